"""Counters from which a delivery follows, but one that means little."""

import xarray as xr

from analytic.wording import some_of

_FEWEST_UPLINKS = 10
_SHORTEST_SESSION = 3
"""Messages. The first and last of a session arrived by definition."""
_MOST_FRAMES_A_MESSAGE = 15
"""The highest NbTrans of LoRaWAN 1.0.4."""
_MOST_NAMED = 5


def doubts_of(devices: xr.Dataset) -> list[str]:
    """Warnings about the devices whose losses the counters hide."""
    uplinks, received, sessions = (devices[each] for each in ("uplinks", "received", "sessions"))
    is_stuck = uplinks > _MOST_FRAMES_A_MESSAGE * received
    restarts = (sessions > 1) & (received < _SHORTEST_SESSION * sessions)
    causes = {
        "hardly ever changes, as when a device forgets it in its sleep": is_stuck,
        "starts anew every few frames, as when a device keeps rebooting or two share a name or "
        "an address": restarts & (uplinks >= _FEWEST_UPLINKS) & ~is_stuck,
    }
    return [
        f"The counter of {some_of(names, _MOST_NAMED)} {cause}. It hides losses, so "
        "do not rely on that delivery."
        for cause, is_so in causes.items()
        if (names := devices["name"].values[is_so.values].tolist())
    ]
