"""An imported log as tables for `calibrate`, and the part that is held out from the fit."""

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from analytic import InputError
from analytic.arrays import Array
from analytic.diagnostics import Code, warn
from analytic.metrics.result import LOG_NODE
from harness.field.availability import WHOLE_LOG, Availability
from harness.field.device_changes import DeviceChanges
from harness.field.jackknife import blocks_of, cells_of
from harness.field.log import Name
from harness.field.positions import Listing, Positions
from harness.field.reception import unrounded_power_dbm
from harness.field.sessions import LONG_GAP
from harness.results.run_traces import traces
from harness.results.tree import ResultSource, load

HELD_OUT_ONE_IN = 3
_MESSAGES_PER_STRETCH, _STRETCHES = 15, (12, 96)
_WELL_LOCATED_FRACTION = 2 / 3
_BEYOND_CHANCE = 5
"""Where so many receptions are expected, there is none in under 1% of cases."""
_GLITCH_STEPS, _GPS_ERROR_M = 8, 20


@dataclass(frozen=True)
class Observations:
    """What a log observed. `messages` are sorted by device and time, and `receptions` name a row.

    A message's `counts` is false where it says nothing of delivery: in a long gap or an outage of
    the whole log, and at the ends of a session, which are heard by definition. So it is where it
    `is_outdated` by a change of its device, and it then has no receptions. A lost message has the
    `sf` last heard before it.
    """

    messages: pd.DataFrame
    receptions: pd.DataFrame
    devices: pd.DataFrame
    """It has the columns of devices.csv."""
    gateways: list[Name]
    """The log's, and then the predecessors of those that changed."""
    positions: Positions
    frequencies_hz: Array
    attrs: dict[str, Any]
    availability: Availability
    changes: DeviceChanges

    @classmethod
    def read(cls, source: ResultSource, listings: dict[str, Listing]) -> Self:
        """Read the output folder of `import`. The site files add positions."""
        result = load(source, [LOG_NODE])
        if LOG_NODE not in result.children:
            raise InputError(
                "this is no imported field log. Make one with `lorawan-harness import LOG`."
            )
        log, tables = result[LOG_NODE], traces(result)
        device_table = _frame(log, "devices")
        names = [
            list(map(Name._make, each[["name", "label"]].to_numpy()))
            for each in (device_table, _frame(log, "gateways"))
        ]
        own = ["x_m", "y_m", "height_m", "tx_power_dbm"]
        origin = json.loads(log.attrs["origin_degrees"])
        positions = Positions(
            origin and tuple(origin),
            _frame(tables, "devices")[[*own, "mobile"]].astype(dict.fromkeys(own, float)),
            _frame(tables, "gateways").reindex(columns=own).astype(float),
        ).with_listings(listings, names[0], names[1])
        findings, frames = _findings(log), _frame(tables, "frames")
        changes = DeviceChanges.of(findings, names[0])
        positions = changes.at_last_places(positions, _frame(tables, "positions"))
        messages = _messages(tables, frames, positions)
        heard = _frame(tables, "receptions")
        sent = frames.loc[heard["frame"]].set_axis(heard.index)
        receptions = pd.DataFrame(
            {
                "message": messages.index.get_indexer(sent["message"]),
                "gateway": heard["receiver"],
                **{name: heard[name].astype(float) for name in ("power_dbm", "snr_db")},
                **{name: sent[name] for name in ("device", "sf", "bandwidth_hz", "attempt")},
            }
        )
        frequencies_hz = frames["frequency_hz"][frames["frequency_hz"] > 0].to_numpy()
        attrs = {**log.attrs, "title": result.attrs["title"]}
        messages = messages.reset_index(drop=True)
        availability, gateways = Availability.of(findings, names[1]), names[1]
        time_s = messages["start_s"].to_numpy()[receptions["message"]]
        for number, gateway, until_s in availability.predecessors.itertuples():
            is_earlier = (receptions["gateway"] == gateway) & (time_s < until_s)
            receptions["gateway"] = np.where(is_earlier, number, receptions["gateway"])
            gateways.append(Name(f"{gateways[gateway].name} before its change"))
            positions.gateways.loc[number] = positions.gateways.loc[gateway]
        messages["is_outdated"] = changes.are_outdated(messages)
        receptions = receptions[~messages["is_outdated"].to_numpy()[receptions["message"]]]
        messages = _with_counts(messages, receptions, availability)
        return cls(
            messages,
            receptions,
            device_table,
            gateways,
            positions,
            frequencies_hz,
            attrs,
            availability,
            changes,
        )

    def as_if_fixed(self) -> Self:
        """The same observations, with every moving device treated as a fixed one."""
        positions = replace(self.positions, devices=self.positions.devices.assign(mobile=False))
        return replace(self, positions=positions, messages=self.messages.assign(moves=False))

    @property
    def lists_every_gateway(self) -> bool:
        """Whether every reception is logged. Helium passes on only those that were paid for."""
        return "Helium" not in self.attrs["formats"]

    @cached_property
    def follows_tracks(self) -> bool:
        """Whether most lost messages of moving devices can be located from nearby GPS fixes."""
        unfixed = self.messages.query("moves and counts and not has_fix")
        return bool(unfixed.empty or unfixed["well_located"].mean() >= _WELL_LOCATED_FRACTION)

    @cached_property
    def cell(self) -> Array:
        """The small square in which a moving device sent each message, or -1 for others."""
        messages = self.messages
        located = messages["moves"] & messages["x_m"].notna()
        located &= messages["has_fix"] | self.follows_tracks
        cell = np.full(len(messages), -1)
        cell[located] = cells_of(messages.loc[located, ["x_m", "y_m"]].to_numpy())
        return cell

    @cached_property
    def held_out(self) -> Array:
        """True in the last third of a fixed device's messages, and a walk's every third stretch.

        The thirds are those of the time since the last gateway came, and since the device last
        changed, so that the fit sees both.
        """
        messages = self.messages
        since_s = self.availability.since_s.to_numpy().max(initial=-np.inf)
        is_void = messages["in_blackout"] | messages["is_outdated"]
        recent = messages["device"][(messages["start_s"] >= since_s) & ~is_void]
        own = recent.groupby(recent)
        late = own.cumcount() * HELD_OUT_ONE_IN >= own.transform("size") * (HELD_OUT_ONE_IN - 1)
        held_out = np.array(late.reindex(messages.index, fill_value=False) & ~messages["moves"])
        if (walked := self.cell >= 0).any():
            position_m = messages.loc[walked, ["x_m", "y_m"]].to_numpy()
            count = int(np.clip(walked.sum() // _MESSAGES_PER_STRETCH, *_STRETCHES))
            stretch = blocks_of(position_m, self.cell[walked], count)
            # Stretches are taken in order of distance, so that both parts span all distances.
            away_m = (
                pd.Series(self.positions.nearest_gateway_m(position_m)).groupby(stretch).median()
            )
            rank = away_m.fillna(0).rank(method="first").to_numpy()
            held_out[walked] = rank[stretch] % HELD_OUT_ONE_IN == HELD_OUT_ONE_IN - 1
        return held_out

    @cached_property
    def fitted_messages(self) -> pd.DataFrame:
        """The messages that count, and are not held out."""
        return self.messages[self.messages["counts"] & ~self.held_out]

    @cached_property
    def fitted_receptions(self) -> pd.DataFrame:
        """The receptions that are not held out, and have both a power and an SF."""
        heard = self.receptions
        usable = heard["power_dbm"].notna() & (heard["sf"] > 0)
        heard = heard[usable & ~self.held_out[heard["message"]]]
        return heard.assign(power_dbm=unrounded_power_dbm(heard))


def _frame(tree: xr.DataTree | xr.DataArray, name: str) -> pd.DataFrame:
    return tree[name].to_dataset().to_dataframe().rename_axis(None)


def _findings(log: xr.DataTree | xr.DataArray) -> pd.DataFrame:
    if "findings" in log.children:
        return _frame(log, "findings")
    warn(
        Code.CALIBRATION,
        "This import is of an earlier release, which did not look for outages. Every gateway is "
        "taken to have been on the air throughout. Import the log again.",
    )
    texts = pd.DataFrame(columns=["kind", "device", "gateway", "from_utc", "to_utc"])
    return texts.assign(from_s=np.nan, to_s=np.nan)


def _with_counts(
    messages: pd.DataFrame, receptions: pd.DataFrame, availability: Availability
) -> pd.DataFrame:
    """Add `counts`. What a device lost while its best gateway was silent makes no gap long."""
    lost, time_s = ~messages["heard"], messages["start_s"]
    links = receptions.groupby(["device", "gateway"]).size().sort_values(kind="stable")
    best = links.reset_index().groupby("device")["gateway"].last()
    in_blackout = lost & availability.is_off(WHOLE_LOG, time_s)
    unexplained = lost & ~in_blackout & ~availability.is_off(messages["device"].map(best), time_s)
    gap = unexplained.groupby((~lost).cumsum()).transform("sum")
    # A device that is hardly ever heard has such gaps by chance.
    missing = gap * messages.groupby("device")["heard"].transform("mean")
    in_long_gap = lost & ~in_blackout & (gap > LONG_GAP) & (missing > _BEYOND_CHANCE)
    counts = ~(in_long_gap | in_blackout | messages["at_an_end"] | messages["is_outdated"])
    return messages.assign(in_blackout=in_blackout, in_long_gap=in_long_gap, counts=counts)


def _messages(tables: xr.DataTree, frames: pd.DataFrame, positions: Positions) -> pd.DataFrame:
    first = frames[frames["attempt"] == 1].set_index("message")
    table = first[["device", "start_s", "frame_counter", "sf", "bandwidth_hz"]]
    table = table.assign(heard=first["outcome"] == "decoded").sort_values(["device", "start_s"])
    for name in ("sf", "bandwidth_hz"):
        known = table[name].where(table[name] > 0).groupby(table["device"])
        table[name] = known.ffill().fillna(known.bfill())
    opens = (table["device"].diff() != 0) | (table["frame_counter"].diff() != 1)
    table["session"] = opens.cumsum()
    table["at_an_end"] = table["heard"] & (opens | opens.shift(-1, fill_value=True))

    table["moves"] = positions.devices["mobile"].to_numpy()[table["device"]]
    fixes = _frame(tables, "positions").drop_duplicates(["device", "time_s"])
    keys = pd.MultiIndex.from_frame(table[["device", "start_s"]])
    fix_m = fixes.set_index(["device", "time_s"])[["x_m", "y_m"]].reindex(keys).to_numpy()
    fixed_m = positions.devices[["x_m", "y_m"]].to_numpy()[table["device"]]
    table[["x_m", "y_m"]] = np.where(table[["moves"]], fix_m, fixed_m)
    table.loc[_glitches(table), ["x_m", "y_m"]] = np.nan
    table["has_fix"] = table["x_m"].notna()
    return _with_gaps_bridged(table, positions)


def _glitches(table: pd.DataFrame) -> pd.Index:
    """The fixes that lie far from both of their neighbours, which lie near each other."""
    fixes = table[table["moves"] & table["x_m"].notna()]
    at, own = fixes[["x_m", "y_m"]], fixes.groupby("session")[["x_m", "y_m"]]
    before, after = own.shift(1), own.shift(-1)
    to_m, from_m, past_m = (
        np.hypot(each["x_m"], each["y_m"]) for each in (at - before, after - at, after - before)
    )
    usual_m = to_m.groupby(fixes["device"]).transform("mean").clip(_GPS_ERROR_M)
    return fixes.index[np.minimum(to_m, from_m) > _GLITCH_STEPS * np.maximum(past_m, usual_m)]


def _run_lengths(marked: pd.Series) -> pd.Series:
    """For each marked row, the length of the run of marked rows that it is in."""
    return marked.groupby((~marked).cumsum()).transform("sum").where(marked, 0)


def _with_gaps_bridged(table: pd.DataFrame, positions: Positions) -> pd.DataFrame:
    """A message without a fix is put on the line between the fixes around it, if those are near.

    It is `well_located` if, at its usual speed, the device cannot have strayed from there by more
    than half its distance to a gateway.
    """
    known = table[["start_s", "x_m", "y_m"]].where(table["has_fix"]).groupby(table["session"])
    before, after = known.ffill(), known.bfill()
    steps_m = np.hypot(*known.diff()[["x_m", "y_m"]].to_numpy().T)
    pace_m = pd.Series(steps_m, table.index).groupby(table["device"]).transform("mean")
    gap = _run_lengths(~table["has_fix"])
    part = (table["start_s"] - before["start_s"]) / (after["start_s"] - before["start_s"])
    for axis in ("x_m", "y_m"):
        between = before[axis] + part.fillna(0).clip(0, 1) * (after[axis] - before[axis])
        table[axis] = table[axis].fillna(between.where(gap <= LONG_GAP))
    away_m = positions.nearest_gateway_m(table[["x_m", "y_m"]].to_numpy())
    return table.assign(distance_m=away_m, well_located=pace_m * (gap + 1) / 2 <= away_m / 2)
