"""What a log shows of its devices, gateways and links: the nodes under /log of a result."""

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from analytic.arrays import Array, ratio
from analytic.metrics.grid import units_of
from analytic.radio import lora
from harness.field.health import Examined, Finding, examine
from harness.field.log import FieldLog, Name, slices_of
from harness.field.log_traces import airtimes_s
from harness.field.positions import Positions
from harness.field.sessions import LONG_GAP, Messages, creation_times_s, hide_losses

_TIME_BINS, _MESSAGES_PER_BIN = 100, 20
_FEWEST_TICKS = 20
_POWER_EDGES_DBM = np.arange(-170.0, 1, 2)
_DISTANCE_EDGES_M = np.logspace(0, 6, 121)
_LINK_SUMS = ("receptions", "powers", "power", "power_squared", "snrs", "snr")


def summarise_log(
    log: FieldLog, messages: Messages, positions: Positions, formats: Sequence[str]
) -> dict[str, xr.Dataset]:
    """The datasets of the nodes under /log, by their paths."""
    devices, by_sf = _devices(log, messages)
    links, power_counts = _links(log, positions)
    per_device = (
        links.groupby("device")[list(_LINK_SUMS)].sum().reindex(devices.index, fill_value=0)
    )
    devices["gateways"] = np.bincount(links["device"], minlength=len(devices))
    devices["gateways_per_uplink"] = ratio(per_device["receptions"], devices["uplinks"])
    devices = devices.join(_signal(per_device).drop(columns="power_sd_db"))
    devices = devices.join(positions.devices[["x_m", "y_m", "mobile"]])

    per_gateway = links.groupby("gateway")[list(_LINK_SUMS)].sum()
    gateways = _named(log.gateways).assign(
        receptions=per_gateway["receptions"], devices=links.groupby("gateway").size()
    )
    gateways = gateways.join(_signal(per_gateway).drop(columns="power_sd_db"))
    gateways = gateways.join(positions.gateways[["x_m", "y_m"]])

    device, gateway = links["device"].to_numpy(), links["gateway"].to_numpy()
    apart_m = np.hypot(
        *(devices[["x_m", "y_m"]].to_numpy()[device] - positions.gateways_m[gateway]).T
    )
    named_links = pd.DataFrame(
        {
            "device": devices["name"].to_numpy()[device],
            "gateway": gateways["name"].to_numpy()[gateway],
            "receptions": links["receptions"],
            "share_of_uplinks": links["receptions"] / devices["uplinks"].to_numpy()[device],
            "distance_m": np.where(devices["mobile"].to_numpy()[device], np.nan, apart_m),
        }
    ).join(_signal(links))

    time_s = creation_times_s(log, messages, log.uplinks["time_s"])
    links = links.join(named_links[["mean_power_dbm", "mean_snr_db"]])
    lists_all = lists_every_gateway(formats)
    findings = examine(Examined(log, messages, time_s, positions, devices, links, lists_all))
    diversity = np.zeros(1, int)
    for rows, _, _ in log.slices():
        counts = np.bincount(log.uplinks["receptions"][rows], minlength=len(diversity))
        diversity = counts + np.pad(diversity, (0, len(counts) - len(diversity)))
    attrs = {
        "formats": "\n".join(formats),
        "region": log.region or "",
        "timed": int(log.timed),
        "has_counters": int(log.has_counters),
        "time_zero_utc": _dates(log, np.zeros(1))[0],
        "origin_degrees": json.dumps(positions.origin),
    }
    return {
        "log": xr.Dataset(attrs=attrs),
        "log/devices": _dataset(devices, "device"),
        "log/gateways": _dataset(gateways, "gateway"),
        "log/links": _dataset(named_links, "link"),
        "log/findings": _dataset(_findings(log, findings), "finding"),
        "log/by_sf": _dataset(by_sf, "sf"),
        "log/by_time": _dataset(_by_time(log, messages, devices, time_s), "time_s"),
        "log/diversity": _dataset(pd.DataFrame({"uplinks": diversity}), "gateways"),
        "log/power": _power_counts(power_counts),
    }


def lists_every_gateway(formats: Sequence[str]) -> bool:
    """Whether every reception is logged. Helium passes on only those that were paid for."""
    return not any("Helium" in each for each in formats)


def _findings(log: FieldLog, findings: list[Finding]) -> pd.DataFrame:
    table = pd.DataFrame(findings, columns=list(Finding._fields))
    from_s, to_s = table[["from_s", "to_s"]].to_numpy(float).T
    names = {
        kind: [sites[each].name if each >= 0 else "" for each in table[kind]]
        for kind, sites in (("device", log.devices), ("gateway", log.gateways))
    }
    texts = {"kind": table["kind"].map(str), **names, "from_utc": _dates(log, from_s)}
    texts |= {"to_utc": _dates(log, to_s), "what": table["what"]}
    return pd.DataFrame(texts, dtype=object).assign(from_s=from_s, to_s=to_s)


def _dataset(table: pd.DataFrame, dimension: str) -> xr.Dataset:
    variables = {}
    for name, column in table.items():
        is_number = pd.api.types.is_numeric_dtype(column)
        values = (
            column.to_numpy()
            if is_number
            else np.array(column.tolist(), object if len(column) else str)
        )
        variables[name] = dimension, values, units_of(name)
    return xr.Dataset(variables, {dimension: table.index.to_numpy()})


def _named(names: Sequence[Name]) -> pd.DataFrame:
    return pd.DataFrame(names, columns=list(Name._fields), dtype=object)


def _dates(log: FieldLog, times_s: Array) -> list[str]:
    if log.time_zero_s is None:
        return [""] * len(times_s)
    moments = np.floor(log.time_zero_s + times_s).astype("datetime64[s]")
    return ["" if each == "NaT" else f"{each}+00:00" for each in np.datetime_as_string(moments)]


def _devices(log: FieldLog, messages: Messages) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A table with a row for each device, and another with a row for each SF."""
    parts = [_of_uplinks(log, messages, rows) for rows in log.whole_devices()]
    table = pd.concat([devices for devices, _ in parts])
    if len(table) < len(log.devices):  # A range test may list a device that was never heard.
        counted = ["uplinks", "received", "longest_gap", "in_long_gaps"]
        table = table.reindex(range(len(log.devices)))
        table[counted] = table[counted].fillna(0).astype(int)
    sizes = np.diff(messages.session_start, append=len(messages))
    expected = np.bincount(messages.session_device, sizes).astype(int)
    counts = {
        "uplinks": table["uplinks"],
        "delivery": table["received"] / expected,
        "delivery_without_long_gaps": table["received"] / (expected - table["in_long_gaps"]),
        "received": table["received"],
        "expected": expected,
        "repeats": table["uplinks"] - table["received"],
        "sessions": np.bincount(messages.session_device),
    }
    devices = _named(log.devices).assign(**counts)
    # The one frame that puts a device into the log says nothing of those that were lost.
    is_lone = (expected == 1) & (table["received"] == 1)
    uncounted = hide_losses(devices) | is_lone if log.has_counters else devices.index
    devices.loc[uncounted, ["delivery", "delivery_without_long_gaps"]] = np.nan
    devices = devices.join(table.drop(columns=["uplinks", "received"]))
    # Times that are coarser than the period give most intervals as 0.
    devices["period_s"] = devices["period_s"].mask(lambda s: s == 0, devices["mean_interval_s"])
    for end in ("first", "last"):
        devices[f"{end}_utc"] = _dates(log, devices.pop(f"{end}_s").to_numpy())
    by_sf = pd.concat([by_sf for _, by_sf in parts]).groupby(level=0).sum(min_count=1)
    by_sf = by_sf.reindex(lora.SFS).fillna({"uplinks": 0}).astype({"uplinks": int})
    by_sf.insert(1, "share", ratio(by_sf["uplinks"], by_sf["uplinks"].sum()))
    return devices, by_sf


def _of_uplinks(
    log: FieldLog, messages: Messages, rows: slice
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The statistics of the devices in one slice, and their uplinks and time on air by SF."""
    part, message = log.uplinks[rows], messages.of_uplink[rows]
    step = np.diff(message, prepend=message[0])
    continues = (np.diff(messages.session_of(message), prepend=-1) == 0) & log.timed
    since_s = np.diff(part["time_s"], prepend=0)
    interval_s = ratio(since_s, np.where(continues & (step > 0), step, 0))
    frames = pd.DataFrame(
        {
            "device": part["device"],
            "time_s": part["time_s"],
            "sf": part["sf"],
            "airtime_s": airtimes_s(part),
            "period_s": np.where(step == 1, interval_s, np.nan),
            "bridged_s": interval_s,
            "spanned_s": np.where(continues, since_s, np.nan),
            "steps": np.where(continues, step, 0),
            **{
                name: np.where(part[name] < 0, np.nan, part[name])
                for name in ("payload_bytes", "confirmed", "adr")
            },
        }
    )
    own = frames.groupby("device")
    heard = np.unique(message)
    # A gap is one between two receptions. Losses at a session's ends are logged, and no outage.
    missing = np.diff(heard, prepend=0) - 1
    missing[np.diff(messages.session_of(heard), prepend=-1) != 0] = 0
    gaps = pd.DataFrame({"missing": missing, "long": np.where(missing > LONG_GAP, missing, 0)})
    own_gaps = gaps.groupby(messages.session_device[messages.session_of(heard)])
    at_sf = frames.groupby(["device", "sf"]).size().unstack(fill_value=0)
    at_sf = at_sf.reindex(columns=lora.SFS, fill_value=0)
    with_sf, steps = at_sf.sum(axis=1), own["steps"].sum()
    # Where times are coarser than the period, as dates are, the span is uncertain by a tick.
    tick_s = frames["spanned_s"].where(frames["spanned_s"] > 0).groupby(frames["device"]).min()
    span_s = own["spanned_s"].sum()
    is_vague = (own["period_s"].median() == 0) & ~(_FEWEST_TICKS * tick_s <= span_s)
    devices = pd.DataFrame(
        {
            "uplinks": own.size(),
            "received": own_gaps.size(),
            "longest_gap": own_gaps["missing"].max(),
            "in_long_gaps": own_gaps["long"].sum(),
            "period_s": own["period_s"].median().fillna(own["bridged_s"].median()),
            "mean_interval_s": span_s / steps.where((steps > 0) & ~is_vague),
            "sf": at_sf.idxmax(axis=1).where(with_sf > 0),
            **{f"sf{sf}_share": ratio(at_sf[sf], with_sf) for sf in lora.SFS},
            "payload_bytes": np.ceil(own["payload_bytes"].median()),
            "confirmed_share": own["confirmed"].mean(),
            "adr_share": own["adr"].mean(),
            "mean_airtime_s": own["airtime_s"].mean(),
            "first_s": own["time_s"].min(),
            "last_s": own["time_s"].max(),
        }
    )
    by_sf = frames.groupby("sf")["airtime_s"]
    return devices, pd.DataFrame({"uplinks": by_sf.size(), "airtime_s": by_sf.sum(min_count=1)})


def _links(log: FieldLog, positions: Positions) -> tuple[pd.DataFrame, Array]:
    """The sums for each link, and the counts of receptions by distance and power."""
    parts = []
    counts = np.zeros((len(_DISTANCE_EDGES_M), len(_POWER_EDGES_DBM) - 1), int)
    for rows, heard, owner in log.slices():
        part, power_dbm = log.uplinks[rows], heard["power_dbm"].astype(float)
        codes = (part["device"][owner].astype(np.int64) << 32) + heard["gateway"]
        codes, link = np.unique(codes, return_inverse=True)
        snr_db = heard["snr_db"]
        terms = (None, ~np.isnan(power_dbm), power_dbm, power_dbm**2, ~np.isnan(snr_db), snr_db)
        sums = [np.bincount(link, None if each is None else np.nan_to_num(each)) for each in terms]
        parts.append(pd.DataFrame(dict(zip(_LINK_SUMS, sums, strict=True)), codes))

        apart_m = np.hypot(
            *(positions.sent_from_m(part)[owner] - positions.gateways_m[heard["gateway"]]).T
        )
        # An unknown distance sorts last, into a row of its own.
        ring = np.maximum(np.searchsorted(_DISTANCE_EDGES_M, apart_m) - 1, 0)
        level = np.searchsorted(_POWER_EDGES_DBM, power_dbm) - 1
        cells = (ring * counts.shape[1] + level)[(level >= 0) & (level < counts.shape[1])]
        counts += np.bincount(cells, minlength=counts.size).reshape(counts.shape)
    links = pd.concat(parts).groupby(level=0).sum()
    codes = links.index.to_numpy(np.int64)
    links = links.assign(device=codes >> 32, gateway=codes & 0xFFFFFFFF)
    return links.reset_index(drop=True), counts


def _signal(sums: pd.DataFrame) -> pd.DataFrame:
    mean_dbm = ratio(sums["power"], sums["powers"])
    squares = np.maximum(sums["power_squared"] - sums["powers"] * mean_dbm**2, 0)
    return pd.DataFrame(
        {
            "mean_power_dbm": mean_dbm,
            "power_sd_db": np.sqrt(ratio(squares, np.maximum(sums["powers"] - 1, 0))),
            "mean_snr_db": ratio(sums["snr"], sums["snrs"]),
        },
        sums.index,
    )


def _power_counts(counts: Array) -> xr.Dataset:
    coords = {
        "distance_m": np.sqrt(_DISTANCE_EDGES_M[1:] * _DISTANCE_EDGES_M[:-1]),
        "power_dbm": (_POWER_EDGES_DBM[1:] + _POWER_EDGES_DBM[:-1]) / 2,
    }
    return xr.Dataset(
        {
            "receptions": ("power_dbm", counts.sum(axis=0)),
            "placed_receptions": (("distance_m", "power_dbm"), counts[:-1]),
        },
        coords,
    )


def _by_time(
    log: FieldLog, messages: Messages, devices: pd.DataFrame, time_s: Array
) -> pd.DataFrame:
    """Delivery over time, of the devices whose counters tell it."""
    count = int(np.clip(len(messages) // _MESSAGES_PER_BIN, 1, _TIME_BINS))
    edges_s = np.linspace(0, log.end_s + 1, count + 1)
    is_counted = devices["delivery"].notna().to_numpy()[messages.session_device]
    received, expected = np.zeros((2, count), int)
    for rows in slices_of(len(messages)):
        counts = is_counted[messages.session_of(np.arange(rows.start, rows.stop))]
        expected += np.histogram(time_s[rows][counts], edges_s)[0]
        counts &= messages.first_uplink[rows] >= 0
        received += np.histogram(time_s[rows][counts], edges_s)[0]
    columns = {"received": received, "expected": expected, "delivery": ratio(received, expected)}
    return pd.DataFrame(columns, (edges_s[1:] + edges_s[:-1]) / 2)
