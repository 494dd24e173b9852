"""The traffic of a calibrated campaign."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from analytic import InputError, Scenario
from analytic.radio.channels import MAX_CHANNELS
from harness.field.observations import Observations

_JITTER = 0.1
"""A device is periodic if half of its intervals lie this near their median."""
_BURSTS = 2
"""If the mean interval is this many medians, the median accounts for under half of the time."""
_BRIEF = 0.1
"""A device that sent for less than this fraction of the log's time is warned of."""
_FEWEST_INTERVALS = 4
_RAREST_CHANNEL = 0.1
"""A frequency with less than this fraction of the mean use is for joins, or another network's."""
_ASSUMED_PERIOD_S = 600


@dataclass(frozen=True)
class Traffic:
    """How often, how much and on how many channels a log's devices send."""

    devices: pd.DataFrame
    """It has `sf`, `bandwidth_hz`, `period_s`, `payload_bytes` and `confirmed`."""
    is_periodic: bool
    channels: int | None
    assumptions: list[str]
    """What had to be assumed, where the log does not tell."""

    @classmethod
    def of(cls, observed: Observations) -> Self:
        """Estimate it. What one device's uplinks do not tell is taken from the others'."""
        assumptions = []
        messages, logged = observed.messages, observed.devices
        is_fitted = messages["heard"] & ~observed.held_out & ~messages["is_outdated"]
        fitted = messages[is_fitted | messages["moves"]]
        used = fitted.groupby(["device", "sf", "bandwidth_hz"]).size().sort_values(kind="stable")
        if used.empty:
            raise InputError(
                "the log gives no SF from 7 to 12. Import it again with --region, or with "
                "--column sf=HEADING."
            )
        usual = used.reset_index().drop_duplicates("device", keep="last").set_index("device")
        devices = usual[["sf", "bandwidth_hz"]].reindex(logged.index)

        interval_s = messages.groupby("session")["start_s"].diff()
        # Times that are coarser than the period give intervals of 0, which count to the mean.
        is_timed = messages["device"].map(logged["period_s"].notna()) & bool(
            observed.attrs["timed"]
        )
        interval_s = interval_s.where(is_timed)
        measured = interval_s.where(messages["heard"] & messages["heard"].shift(fill_value=False))
        own = measured.groupby(messages["device"])
        jitter = (measured / own.transform("median") - 1).abs().groupby(messages["device"]).median()
        intervals = interval_s.groupby(messages["device"])
        mean_s = intervals.mean()
        is_fixed = ~messages.groupby("device")["moves"].any()
        # A door sensor's frames come evenly within a burst, and the bursts hours apart.
        in_bursts = is_fixed & (mean_s > _BURSTS * own.median())
        regular = ((jitter < _JITTER) & ~in_bursts)[own.count() >= _FEWEST_INTERVALS]
        is_periodic = bool(regular.mean() > 0.5)
        span_s = np.ptp(messages["start_s"])
        if count := (is_fixed & (intervals.sum() < _BRIEF * span_s) & regular).sum():
            assumptions.append(
                f"{count:,} device(s) sent for under a tenth of the log's time. In the campaign "
                "they keep that rate throughout, which overstates the load."
            )
        if not is_periodic and mean_s.notna().any():
            # A few random intervals would overstate the load, without the wait before and after.
            rest_s = span_s - intervals.sum()
            mean_s += rest_s.clip(0, mean_s.median()) / intervals.count().clip(lower=1)
        devices["period_s"] = own.median()[regular.index[regular]].combine_first(mean_s)
        devices["payload_bytes"] = logged["payload_bytes"]
        devices["confirmed"] = logged["confirmed_share"] > 0.5
        for name, assumed in (
            ("period_s", _ASSUMED_PERIOD_S),
            ("payload_bytes", Scenario().payload_bytes),
        ):
            words, unit = name.split("_")
            if devices[name].isna().all():
                assumptions.append(
                    f"The log gives no {words}, so one of {assumed} {unit} is assumed."
                )
                devices[name] = assumed
            elif count := devices[name].isna().sum():
                assumptions.append(
                    f"{count:,} device(s) show no {words}, and get the others' median."
                )
                devices[name] = devices[name].fillna(np.ceil(devices[name].median()))
        if logged["confirmed_share"].isna().all():
            assumptions.append("The log does not say who asks for ACKs, so no device does.")

        _, counts = np.unique(observed.frequencies_hz, return_counts=True)
        channels = int((counts >= _RAREST_CHANNEL * counts.mean()).sum()) if len(counts) else None
        return cls(devices, is_periodic, channels and min(channels, MAX_CHANNELS), assumptions)
