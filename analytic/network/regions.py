"""Regional parameters. A region is one table; other code indexes by its data rates."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analytic.arrays import Array
from analytic.network import lora


class DataRate(NamedTuple):
    """A modulation, and the largest application payload that may be sent with it."""

    sf: int
    bandwidth_hz: int
    max_payload_bytes: int


class SubBand(NamedTuple):
    """Channels that share a duty cycle."""

    channels: int
    duty_cycle: float


@dataclass(frozen=True)
class Region:
    """A data rate is its index in `data_rates`."""

    name: str
    carrier_hz: float
    """For the path-loss laws that depend on frequency."""
    data_rates: tuple[DataRate, ...]
    uplink_data_rates: tuple[int, ...]
    """Slowest first."""
    rx1_data_rates: tuple[int, ...]
    """By the uplink's data rate."""
    rx1_delay_s: float
    rx2_data_rate: int
    rx2_hz: int
    uplink_hz: tuple[int, ...]
    """The channels that every device knows."""
    channel_spacing_hz: int
    downlink_hz: tuple[int, ...]
    """Uplink channel n is answered on entry n modulo their number; on itself if there is none."""
    sub_bands: Mapping[str, SubBand]
    rx2_sub_band: str | None
    """The named sub-band whose one channel is RX2's."""
    dwell_time_s: float | None
    tx_powers_dbm: tuple[float, ...]
    """A device's EIRP by power index, highest first."""
    max_downlink_dbm: tuple[float, float]
    """A gateway's highest EIRP in RX1 and in RX2."""

    @property
    def rx2_delay_s(self) -> float:
        """RX2 opens one second after RX1 in every region."""
        return self.rx1_delay_s + 1

    def data_rate(self, sf: int, bandwidth_hz: int = lora.BANDWIDTH_HZ) -> int:
        """The data rate of a modulation."""
        return [(each.sf, each.bandwidth_hz) for each in self.data_rates].index((sf, bandwidth_hz))

    @cached_property
    def data_rate_by_sf(self) -> Array:
        """The uplink data rate that each entry of the `sf` axis stands for."""
        return np.array([self.data_rate(sf) for sf in lora.SFS.tolist()])


EU868 = Region(
    name="EU868",
    carrier_hz=868e6,
    data_rates=(
        DataRate(12, 125_000, 51),
        DataRate(11, 125_000, 51),
        DataRate(10, 125_000, 51),
        DataRate(9, 125_000, 115),
        DataRate(8, 125_000, 242),
        DataRate(7, 125_000, 242),
        DataRate(7, 250_000, 242),
    ),
    uplink_data_rates=(0, 1, 2, 3, 4, 5, 6),
    rx1_data_rates=(0, 1, 2, 3, 4, 5, 6),
    rx1_delay_s=1.0,
    rx2_data_rate=0,
    rx2_hz=869_525_000,
    uplink_hz=(868_100_000, 868_300_000, 868_500_000),
    channel_spacing_hz=200_000,
    downlink_hz=(),
    sub_bands={
        "G": SubBand(15, 0.01),
        "G1": SubBand(3, 0.01),
        "G2": SubBand(2, 0.001),
        "G3": SubBand(1, 0.1),
        "G4": SubBand(1, 0.01),
    },
    rx2_sub_band="G3",
    dwell_time_s=None,
    tx_powers_dbm=(16, 14, 12, 10, 8, 6, 4, 2),
    max_downlink_dbm=(16, 29),
)
"""As in Semtech's LoRaMac-node (RegionEU868.h), without FSK; the gateway's powers are ChirpStack's.
The sub-bands are divided as in Sørensen et al. 2017. G4 is free of its 1% limit only at reduced
power, which "1@1" stands for."""

REGIONS = {region.name: region for region in (EU868,)}
