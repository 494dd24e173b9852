"""A run's metrics from its trace files, in one pass and in bounded memory."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError
from analytic.arrays import Array, ratio
from analytic.bands import MAX_SUB_BANDS
from analytic.metrics import AXES, DISTANCE_RINGS, METRICS, along_axis, jain_index
from analytic.scenario import MAX_ATTEMPTS
from harness.tracing import tallies
from harness.tracing.format import FATES, TABLES, TraceTable
from harness.tracing.steady_state import TIME_BINS, TIMELINE, timeline

METRICS_VERSION = 1
"""Raise it when a metric is added or redefined: stored runs hold their metrics."""

_OPTIONS = 7
_TIME_SLOTS = TIME_BINS + 2
"""The bins of the measured window, with one before and one after it."""


def measure_run(folder: Path, radius_m: float, channels: int) -> dict[str, Array]:
    """Every metric along its axis, and the timeline for the steady-state test."""
    tables = {name: TraceTable(folder, name) for name in TABLES}
    devices = tables["devices"].read()
    try:
        frames = _sum_frames(tables["frames"], devices)
        messages, acked_at_attempt, acked_by_delay = _sum_messages(
            tables["messages"], devices, radius_m
        )
        population = np.bincount(devices["sf"] - 7, minlength=6).reshape(6)
    except (ValueError, IndexError):
        raise InputError(f"a record in {folder} has an SF, device or code out of range.") from None
    duration_s = tables["frames"].end_s - tables["frames"].start_s

    by_option = _keep(frames, 1)
    by_sf = {name: np.append(each[:2].sum(), each[2:]) for name, each in by_option.items()}
    metrics = tallies.frame_metrics(
        {name: _with_total(each) for name, each in by_sf.items()},
        duration_s,
        _with_total(population),
    )
    metrics |= tallies.message_metrics(
        {name: _with_total(each) for name, each in _keep(messages, 1).items()}
    )
    classes = np.append(metrics["unconfirmed_delivery"][1:], metrics["confirmed_delivery"][1:])
    by_band = _keep(frames, 2)
    bands = np.flatnonzero(by_band["frames"]).max(initial=0) + 1
    option_frames = by_option["frames"]
    metrics |= {
        "fairness": along_axis("fairness", jain_index(classes)[None]),
        "acked_at_attempt": ratio(acked_at_attempt, metrics["confirmed_messages"][0]),
        "ack_latency_cdf": ratio(np.cumsum(acked_by_delay)[:-1], metrics["acked_messages"][0]),
        "sub_band_share": along_axis(
            "sub_band_share", ratio(by_band["frames"], metrics["frames"][0])[:bands]
        ),
        "sub_band_loss": 1 - ratio(by_band["decoded"], by_band["frames"]),
        "delivery_by_distance": tallies.delivered_share(_keep(messages, 2))[:DISTANCE_RINGS],
        "option_throughput": np.where(
            option_frames > 0, by_option["decoded_airtime_s"] / duration_s / channels, np.nan
        ),
        "option_loss": 1 - ratio(by_option["decoded"], option_frames),
    }
    ordered = {name: metrics[name] for name in METRICS if name in metrics}
    return ordered | {TIMELINE: timeline(_keep(frames, 0), _keep(messages, 0))}


def _sum_frames(table: TraceTable, devices: Array) -> tallies.Sums:
    """Sums by [time bin, Jung's option, sub-band]."""
    shape = (_TIME_SLOTS, _OPTIONS, MAX_SUB_BANDS + 1)
    payload_bytes = devices["payload_bytes"].astype(float)
    any_wideband = devices["wideband"].any()
    totals: dict[str, Any] = defaultdict(int)
    for frames in _chunks_or_empty(table):
        device = frames["device"].astype(np.intp)
        option = _checked_sf(frames) + 1
        if any_wideband:
            option *= ~devices["wideband"][device]
        # ACKs go to the slot before the window, which is thrown away.
        slot = _time_slot(frames["start_s"], table) * (frames["window"] == 0)
        group = (slot * shape[1] + option) * shape[2] + frames["sub_band"]
        sums = tallies.frame_sums(frames, group, int(np.prod(shape)), payload_bytes[device])
        for name, values in sums.items():
            totals[name] += values
    return {name: values.reshape(shape)[1:-1, :, :-1] for name, values in totals.items()}


def _sum_messages(
    table: TraceTable, devices: Array, radius_m: float
) -> tuple[tallies.Sums, Array, Array]:
    """Sums by [time bin, SF, distance ring], and the ACKs by attempt and by latency."""
    shape = (_TIME_SLOTS, 6, DISTANCE_RINGS + 1)
    rings = np.ceil(devices["distance_m"] / radius_m * DISTANCE_RINGS) - 1
    ring = np.clip(rings, 0, DISTANCE_RINGS).astype(np.uint8)
    delays_s = AXES["delay_s"]
    totals: dict[str, Any] = defaultdict(int)
    by_attempt, by_delay = np.zeros(256), np.zeros(len(delays_s) + 1)
    for messages in _chunks_or_empty(table):
        slot = _time_slot(messages["created_s"], table)
        group = (slot * shape[1] + _checked_sf(messages)) * shape[2] + ring.take(messages["device"])
        for name, values in tallies.message_sums(messages, group, int(np.prod(shape))).items():
            totals[name] += values
        acked = np.flatnonzero(messages["fate"] == FATES.index("acked"))
        acked = acked[(slot[acked] > 0) & (slot[acked] <= TIME_BINS)]
        latency_s = messages["acked_s"][acked] - messages["created_s"][acked]
        by_attempt += np.bincount(messages["attempts"][acked], minlength=len(by_attempt))
        by_delay += np.bincount(np.searchsorted(delays_s, latency_s), minlength=len(by_delay))
    sums = {name: values.reshape(shape)[1:-1] for name, values in totals.items()}
    return sums, by_attempt[1 : MAX_ATTEMPTS + 1], by_delay


def _chunks_or_empty(table: TraceTable) -> Any:
    return table.chunks() if table.records else [table.read()]


def _checked_sf(records: Array) -> Array:
    index = records["sf"] - np.uint8(7)  # Wraps round below SF7.
    if index.max(initial=0) > 5:
        raise ValueError
    return np.asarray(index)


def _time_slot(times_s: Array, table: TraceTable) -> Array:
    """0 before the window, then its bins, then one more. The two edges are decided exactly."""
    times_s = np.ascontiguousarray(times_s)
    scaled = (times_s - table.start_s) * (TIME_BINS / (table.end_s - table.start_s))
    bins = np.clip(scaled, 0, TIME_BINS - 1).astype(np.intp)
    return np.asarray(bins + (times_s >= table.start_s) + (times_s >= table.end_s))


def _keep(sums: tallies.Sums, axis: int) -> tallies.Sums:
    others = tuple(each for each in range(3) if each != axis)
    return {name: values.sum(axis=others) for name, values in sums.items()}


def _with_total(per_sf: Array) -> Array:
    return np.append(per_sf.sum(), per_sf)
