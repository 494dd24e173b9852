"""Devices that are getting worse, have moved, hang on one gateway or lose strong frames."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from analytic.arrays import Array, ratio
from analytic.radio import lora
from harness.field.health.examined import (
    BLOCKS,
    FEWEST_MESSAGES,
    Examined,
    Finding,
    Kind,
    is_within,
)
from harness.field.health.steps import FEWEST_IN_BLOCK, find_step

_LEAST_DROP, _LEAST_MOVE_M = 0.1, 100
_NEAR_THE_LIMIT_DB, _RARELY, _LEAST_LOSS = 5, 0.02, 0.1


def weaknesses(
    seen: Examined, silences: pd.DataFrame | None, of_gateways: list[Finding]
) -> Iterator[Finding]:
    """Find them all, apart from what the devices' long `silences` and the gateways account for."""
    counts = _delivery_by_block(seen, silences, of_gateways)
    era = _eras(seen, of_gateways)
    by_era = np.array([counts * (era == each) for each in range(max(era.max(), 0) + 1)])
    alone, near_limit = _receptions_by_link(seen)
    if seen.log.timed:
        for each in by_era:
            yield from _worse(seen, *each)
        yield from _moved_by_fixes(seen)
    if seen.lists_every_gateway:
        yield from _on_one_gateway(seen, alone)
    # A loss that ends or begins with a change of a gateway is not the device's.
    received, sent, _ = by_era.sum(axis=3).swapaxes(0, 1)
    delivery = np.nan_to_num(ratio(received, sent * (sent >= FEWEST_MESSAGES)), nan=-1)
    best = delivery.argmax(axis=0), np.arange(len(seen.devices))
    yield from _lossy(received[best], sent[best], near_limit)


def _delivery_by_block(
    seen: Examined, silences: pd.DataFrame | None, of_gateways: list[Finding]
) -> Array:
    """The messages received and sent outside outages, and the runs of losses, [3, device, block].

    The outages are a device's own, and those of the gateways that it relies on.
    """
    in_silence = np.zeros(len(seen.messages), bool)
    if silences is not None:
        for before, after in silences[["before", "after"]].dropna().to_numpy(int):
            in_silence[before + 1 : after] = True
    spans_s = defaultdict(list)
    for each in of_gateways:
        if each.kind == Kind.GATEWAY_OUTAGE:
            spans_s[each.gateway].append((each.from_s, each.to_s))
    outages = [(seen.relies_on(gateway), np.array(own)) for gateway, own in spans_s.items()]
    counts = np.zeros((3, len(seen.devices), BLOCKS))
    is_counted = seen.is_judged & seen.devices["delivery"].notna().to_numpy()
    for rows, device, heard in seen.message_slices():
        time_s, counts_here = seen.time_s[rows], is_counted[device] & ~in_silence[rows]
        for relies, own_s in outages:
            counts_here &= ~(relies[device] & is_within(time_s, own_s))
        at = device, seen.block_of(time_s)
        for total, marked in zip(counts, (heard, True, ~heard & np.roll(heard, 1)), strict=True):
            np.add.at(total, at, (marked & counts_here).astype(float))
    return counts


def _eras(seen: Examined, of_gateways: list[Finding]) -> Array:
    """Number the times in which a device's gateways stayed the same, [device, block].

    A block in which one came, went or changed has -1.
    """
    changes = np.zeros((len(seen.devices), BLOCKS), bool)
    for each in of_gateways:
        if each.kind != Kind.GATEWAY_OUTAGE:
            time_s = each.to_s if each.kind == Kind.GATEWAY_NEW else each.from_s
            changes[seen.relies_on(each.gateway), seen.block_of(np.array(time_s))] = True
    return np.where(changes, -1, changes.cumsum(axis=1))


def _receptions_by_link(seen: Examined) -> tuple[Array, Array]:
    """Sum over the receptions.

    Returns the uplinks that each link had alone, and the fraction of each device's whose best SNR
    was near the limit, or unknown.
    """
    log, alone, near_limit = seen.log, np.zeros(len(seen.links)), np.zeros(len(seen.devices))
    for rows, heard, owner in log.slices():
        part = log.uplinks[rows]
        link = seen.link_of(part["device"][owner], heard["gateway"])
        np.add.at(alone, link[part["receptions"][owner] == 1], 1.0)
        best_db = np.full(len(part), -np.inf)
        np.fmax.at(best_db, owner, heard["snr_db"].astype(float))
        needed_db = lora.REQUIRED_SNR_DB[lora.sf_index(part["sf"].clip(lora.SFS[0]))]
        np.add.at(near_limit, part["device"], 1.0 * (best_db < needed_db + _NEAR_THE_LIMIT_DB))
    return alone, ratio(near_limit, seen.devices["uplinks"].to_numpy())


def _worse(seen: Examined, received: Array, sent: Array, runs: Array) -> Iterator[Finding]:
    delivery = ratio(received, np.where(sent >= FEWEST_IN_BLOCK, sent, 0))
    overall = ratio(received.sum(axis=1), sent.sum(axis=1))
    per_block = ratio(sent.sum(axis=1), (sent > 0).sum(axis=1))
    # If losses come in R times fewer runs than by chance, a Markov chain's mean varies 2 R - 1
    # times as much.
    by_chance = ratio(received * (sent - received), sent, 0.0).sum(axis=1)
    bursts = np.maximum(2 * ratio(by_chance, runs.sum(axis=1), 1.0) - 1, 1)
    least_variance = bursts * ratio(overall * (1 - overall), per_block)
    step = find_step(delivery, least_variance, may_be_gradual=True)
    for each in np.flatnonzero(step.is_certain & (step.before - step.after >= _LEAST_DROP)):
        what = f"Its delivery fell from {step.before[each]:.2f} to {step.after[each]:.2f}."
        yield Finding(Kind.WORSE, what, int(each), -1, step.block[each] * seen.block_s)


def _moved_by_fixes(seen: Examined) -> Iterator[Finding]:
    """A device with GPS has moved if it stood at one position, and then at another."""
    uplinks = seen.log.uplinks
    for rows in seen.log.whole_devices() if seen.is_mobile.any() else ():
        part = uplinks[rows][seen.is_mobile[uplinks["device"][rows]]]
        fixes = pd.DataFrame({"device": part["device"], "time_s": part["time_s"]})
        fixes["at"] = seen.positions.sent_from_m(part) @ [1, 1j]
        for device, own in fixes.dropna().groupby("device"):
            at, quarter = own["at"].to_numpy(), min(len(own) // 4, FEWEST_MESSAGES)
            if quarter < FEWEST_IN_BLOCK:
                continue
            ends = [
                np.median(e.real) + 1j * np.median(e.imag) for e in (at[:quarter], at[-quarter:])
            ]
            is_first, is_last = (np.abs(at - each) < _LEAST_MOVE_M / 2 for each in ends)
            moved_m = abs(ends[1] - ends[0])
            if moved_m >= _LEAST_MOVE_M and (is_first | is_last).mean() >= 1 - _LEAST_DROP:
                what = f"Its fixes show that it was moved by {moved_m:,.0f} m."
                yield Finding(Kind.MOVED, what, device, -1, own["time_s"][is_last].iloc[0])


def _on_one_gateway(seen: Examined, alone: Array) -> Iterator[Finding]:
    if len(seen.log.gateways) == 1:
        yield Finding(Kind.ONE_GATEWAY, "It is the log's only gateway.", -1, 0)
        return
    fraction = alone / seen.of_links(seen.devices["uplinks"])
    for link in np.flatnonzero((fraction > 0.5) & seen.of_links(seen.is_judged)):
        device, gateway = seen.links.loc[link, ["device", "gateway"]].astype(int)
        name = seen.log.gateways[gateway].name
        what = f"{fraction[link]:.0%} of its uplinks were heard only by {name}."
        yield Finding(Kind.ONE_GATEWAY, what, device, gateway)


def _lossy(received: Array, sent: Array, near_limit: Array) -> Iterator[Finding]:
    """Had fading caused the losses, many other frames would have come in barely."""
    loss = 1 - ratio(received, sent)
    is_lossy = loss - 2 * np.sqrt(ratio(loss * (1 - loss), sent)) >= _LEAST_LOSS
    found = np.flatnonzero(is_lossy & (near_limit <= _RARELY))
    for each in found[np.argsort(-loss[found], kind="stable")]:
        what = (
            f"It loses {loss[each]:.0%} outside outages, although its frames arrive well above "
            "the limit. Look for interference, or a fault in the device or the backhaul."
        )
        yield Finding(Kind.NOT_POWER, what, each)
