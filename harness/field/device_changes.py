"""What became of a log's devices, from the findings of `import`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from analytic.wording import some_of
from harness.field.health import Kind
from harness.field.log import Name
from harness.field.positions import Positions

_MOST_NAMED = 5


@dataclass(frozen=True)
class DeviceChanges:
    """Both series are indexed by the log's numbers of the devices that they concern."""

    since_s: pd.Series
    """When a device last moved or got worse. Its earlier messages say nothing of today."""
    last_outage_s: pd.Series
    """When its last outage began."""

    @classmethod
    def of(cls, findings: pd.DataFrame, devices: list[Name]) -> Self:
        """Read the findings about devices."""
        found = findings[(findings["device"] != "") & findings["from_s"].notna()]
        number = pd.Index([each.name for each in devices]).get_indexer(found["device"])

        def last_s(*kinds: Kind) -> pd.Series:
            return found["from_s"].where(found["kind"].isin(kinds)).groupby(number).max().dropna()

        return cls(last_s(Kind.WORSE, Kind.MOVED), last_s(Kind.DEVICE_OUTAGE))

    def at_last_places(self, positions: Positions, fixes: pd.DataFrame) -> Positions:
        """Make a device that was moved once a fixed one, at the median of its fixes since then."""
        is_mobile = positions.devices["mobile"].to_numpy()[fixes["device"]]
        since = fixes[is_mobile & (fixes["time_s"] >= fixes["device"].map(self.since_s))]
        last_m = since.groupby("device")[["x_m", "y_m"]].median().dropna()
        devices = positions.devices.copy()
        devices.loc[last_m.index, ["x_m", "y_m"]] = last_m
        devices.loc[last_m.index, "mobile"] = False
        return replace(positions, devices=devices)

    def are_outdated(self, messages: pd.DataFrame) -> pd.Series:
        """Mark the messages from before their device's last change."""
        return messages["start_s"] < messages["device"].map(self.since_s)

    def account(self, messages: pd.DataFrame, names: pd.Series) -> Iterator[str]:
        """What the campaign makes of the devices that changed, and of those that fell silent."""
        last_s = messages.groupby("device")["start_s"].max()[self.last_outage_s.index]
        for devices, text in (
            (
                self.since_s.index,
                "moved or got worse during the log: {}. The campaign has them as they were since "
                "then.",
            ),
            (
                last_s.index[np.asarray(last_s <= self.last_outage_s)],
                "fell silent, and were still so at the log's end: {}. The campaign has them as "
                "they were while they worked. skip_rows removes them.",
            ),
        ):
            if named := names[devices].tolist():
                yield f"{len(named):,} device(s) {text.format(some_of(named, _MOST_NAMED))}"
