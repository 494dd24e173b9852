"""Whether a run had settled when its measured window began."""

from collections.abc import Mapping

import numpy as np
import scipy

from analytic.arrays import Array, ratio

TIMELINE = "timeline"
TIME_BINS = 20

_EARLY, _LATE = slice(0, 2), slice(TIME_BINS // 2, None)
_FALSE_ALARM_PROBABILITY = 0.001
_RELATIVE_SIZE = 0.05
_ABSOLUTE_SIZES = {"mean SF": np.log2(1.05), "mean power": 10 * np.log10(1.05)}
"""The same 5%, in airtime and in watts."""


def timeline(frames: Mapping[str, Array], messages: Mapping[str, Array]) -> Array:
    """What the test needs from sums by time bin, as one row. Runs' rows may be added."""
    sent = messages["confirmed_messages"] + messages["unconfirmed_messages"] - messages["dropped"]
    of_frames = [frames[name] for name in ("frames", "decoded", "sf", "tx_power_dbm")]
    return np.concatenate([*of_frames, sent, messages["latency_s"]])


def drifting_quantities(row: Array, adr_late_s: float = 0) -> list[str]:
    """Those whose first tenth differs from the second half, significantly and by enough.

    ADR is among them if it settled some time after the window had begun.
    """
    frames, decoded, sf, power_dbm, sent, latency_s = row.reshape(-1, TIME_BINS)
    series = {
        "frame rate": frames,
        "frame success": ratio(decoded, frames),
        "latency": ratio(latency_s, sent),
        "mean SF": ratio(sf, frames),
        "mean power": ratio(power_dbm, frames),
    }
    drifting = ["ADR"] if adr_late_s > 0 else []
    for name, values in series.items():
        early, late = values[_EARLY], values[_LATE]
        error = late.std(ddof=1) * np.sqrt(1 / len(early) + 1 / len(late))
        noise = error * scipy.special.stdtrit(len(late) - 1, 1 - _FALSE_ALARM_PROBABILITY / 2)
        change = late.mean() - early.mean()
        # Latency only grows as a run settles. A few long waits early on are chance.
        if (change if name == "latency" else abs(change)) > max(
            noise, _ABSOLUTE_SIZES.get(name, _RELATIVE_SIZE * late.mean())
        ):
            drifting.append(name)
    return drifting
