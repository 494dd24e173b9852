"""Delays and attempts, message by message."""

import numpy as np
import xarray as xr

from analytic.errors import unknown_name
from analytic.evaluation.metrics import describe
from harness.tracing.format import FATES
from harness.tracing.grouping import counted_messages

DELAYS = {
    "latency_s": ("created_s", "first_ended_s"),
    "uplink_delay_s": ("first_sent_s", "delivered_s"),
    "ack_delay_s": ("first_sent_s", "acked_s"),
    "ack_latency_s": ("created_s", "acked_s"),
}


def delays(traces: xr.DataTree, kind: str = "ack_delay_s") -> xr.DataArray:
    """The delay of every counted message that has one. Their mean is the metric of that name."""
    if kind not in DELAYS:
        raise unknown_name("delay", kind, DELAYS)
    messages = counted_messages(traces)
    start, end = DELAYS[kind]
    delay_s = messages[end] - messages[start]
    has_one = np.isfinite(delay_s) & (messages["confirmed"] | (kind == "latency_s"))
    coords = {name: ("message", messages[name][has_one]) for name in ("message", "device", "sf")}
    return xr.DataArray(delay_s[has_one], coords, "message", kind, describe(kind).attrs)


def attempts_per_message(traces: xr.DataTree) -> xr.DataArray:
    """How many counted messages took each number of frames, by fate."""
    messages = counted_messages(traces)
    counts = np.zeros((messages["attempts"].max(initial=0) + 1, len(FATES)), int)
    np.add.at(counts, (messages["attempts"], messages["fate"]), 1)
    coords = {"attempts": np.arange(len(counts)), "fate": list(FATES)}
    table = xr.DataArray(counts, coords, list(coords), "messages")
    return table if table.sel(fate="unknown").any() else table.drop_sel(fate="unknown")
