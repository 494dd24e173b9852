"""Ping slots and continuous reception: the downlinks that need no uplink.

They are sent in RX2's sub-band. Unlike an ACK, they wait until a gateway is free, so a gateway
carries them all, and they take their time from the answers in RX1 and RX2.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from analytic.arrays import Array, ratio, total
from analytic.models.extended.gateway import Gateway, Reception, WindowAvailability
from analytic.models.extended.links import FrameKinds
from analytic.models.extended.queueing import allowance_wait_s, server_wait_s
from analytic.radio.channels import ChannelPlan
from analytic.radio.data_rates import downlink_airtime_s
from analytic.scenario.cell import Cell
from analytic.scenario.keys import Scenario
from analytic.scenario.window import HOUR_S

BEACON_PERIOD_S = 128.0
BEACON_RESERVED_S = 2.12
BEACONLESS_S = 7200.0
"""A device finds its ping slots for this long after the last beacon that it decoded."""
_PING_WINDOW_S = 122.88
_MOST_PING_SLOTS = 128


class ServerTimes(NamedTuple):
    """A server's times for Classes B and C. ns3-scripts/server/downlink-rules.h has the same."""

    class_b_lead_s: float
    """The mean time from a downlink's creation until a ping slot may take it."""
    class_c_lead_s: float
    rest_s: float
    """A queue rests for this long after an uplink, and after a frame in Class C."""
    timeouts_s: tuple[float, float] | None
    """A confirmed downlink holds its queue this long in Class B and C. Without them, it does so
    until an uplink that began within `ACK_WITHIN_S` would have ended, and is then sent again."""


ACK_WITHIN_S = 8.0
SERVER_TIMES = {
    "standard": ServerTimes(0, 0, 0, None),
    "chirpstack": ServerTimes(1.5, 0.5, 5, None),
    "tts": ServerTimes(2.7, 0.73, 0, (600, 300)),
}


def ping_period_s(periodicity: Array) -> Array:
    """Return the mean time between a device's ping slots."""
    return np.asarray(BEACON_PERIOD_S * 2.0**periodicity / _MOST_PING_SLOTS)


def ping_wait_s(periodicity: Array) -> Array:
    """Return the mean time from a random instant to the next ping slot, Σ E[gap^2] / (2 x 128 s).

    The n slots of a beacon period are d = 122.88 s / n apart. The gap across the beacon is longer
    by 5.12 s, and by the difference of two offsets that are uniform on d, of variance d^2 / 6.
    """
    slots = BEACON_PERIOD_S / ping_period_s(periodicity)
    apart_s = _PING_WINDOW_S / slots
    across_s = apart_s + BEACON_PERIOD_S - _PING_WINDOW_S
    return np.asarray(((slots - 1 + 1 / 6) * apart_s**2 + across_s**2) / (2 * BEACON_PERIOD_S))


def beacon_airtime_s(scenario: Scenario) -> float:
    """Return the time on air of a beacon, as that of a downlink of its size, or 0 without any."""
    beacon = scenario.region_table.beacon
    airtime_s = downlink_airtime_s(scenario, np.array(beacon.data_rate), beacon.phy_bytes)
    return float(airtime_s) * scenario.has_beacons


def lost_to_beacons(scenario: Scenario, airtime_s: Array) -> Array:
    """Return the probability that an uplink overlaps a beacon, which all gateways send at once."""
    spoilt_s = beacon_airtime_s(scenario) + airtime_s
    return np.minimum(spoilt_s * scenario.has_beacons / BEACON_PERIOD_S, 1)


@dataclass(frozen=True)
class Unsolicited:
    """The Class B and C frames that each gateway sends. Arrays are [gateway, 1]."""

    scenario: Scenario
    frames_pps: Array
    time_fraction: Array
    """The fraction of the time that they take, Σ λ T."""
    residual_s: Array
    """The mean time that the frame on the air has left, Σ λ T^2 / 2."""

    @property
    def duty_cycle(self) -> float:
        """The fraction of the time that the server lets a gateway send them."""
        scenario = self.scenario
        legal = ChannelPlan.of(scenario).window_duty_cycles[1]
        if not scenario.enforce_gateway_duty_cycle or legal == 1:
            return 1.0
        return legal * (scenario.downlink_duty_cycle_share if self.rolls else 1)

    @property
    def rolls(self) -> bool:
        """Whether the duty cycle is an allowance over a rolling hour, and not an off time."""
        rule = self.scenario.gateway_duty_cycle_rule
        return self.scenario.enforce_gateway_duty_cycle and rule == "rolling_hour"

    @property
    def load(self) -> Array:
        """The fraction ρ that they use of the capacity, which is duty cycle / T frames a second."""
        return self.time_fraction / self.duty_cycle

    @property
    def held(self) -> Array:
        """The fraction of the time that they hold the sub-band."""
        return np.minimum(self.time_fraction if self.rolls else self.load, 1 - 1e-3)

    def delays(self, reception: Reception, kinds: FrameKinds, airtime_s: Array) -> "GatewayDelays":
        """Return what keeps a frame from a gateway, given the answers that this sends.

        The sub-band is one server, whose holds are H = T / duty cycle under an off time and T
        otherwise. An answer does not wait, so it adds only its residual hold. `airtime_s` is the
        mean time on air of the frames, for which a beacon leaves no room either.
        """
        stretch = 1 if self.rolls else 1 / self.duty_cycle
        rx1, rx2 = reception.rx1, reception.rx2
        beacon_s = (BEACON_RESERVED_S + airtime_s) * self.scenario.has_beacons
        in_band_s = self.residual_s + total(rx2.acks_pps * kinds.rx2.ack_airtime_s**2) / 2
        residual_s = in_band_s * stretch**2 + total(rx1.acks_pps * kinds.rx1.ack_airtime_s**2) / 2
        busy = self.held + rx2.time_fraction * stretch + rx1.time_fraction
        allowance_s = np.zeros_like(busy)
        if self.rolls and self.duty_cycle < 1:
            used = (self.time_fraction + rx2.time_fraction) / self.duty_cycle
            allowance_s = allowance_wait_s(used, self.duty_cycle * HOUR_S / airtime_s, HOUR_S)
        return GatewayDelays(
            busy=np.minimum(busy, 1 - 1e-3),
            residual_hold_s=ratio(residual_s, busy, 0.0),
            line_s=server_wait_s(self.held, residual_s + beacon_s**2 / (2 * BEACON_PERIOD_S)),
            allowance_s=allowance_s,
        )


class GatewayDelays(NamedTuple):
    """What a Class B or C frame meets at each gateway, [load, gateway, 1]."""

    busy: Array
    """The probability that it cannot go at a random time."""
    residual_hold_s: Array
    """The mean time until it can, if so."""
    line_s: Array
    """Its mean wait in the gateway's line, in Class C."""
    allowance_s: Array
    """Its mean wait for the hourly allowance."""


def blocked_slots_s(period_s: Array, busy: Array, residual_hold_s: Array) -> Array:
    """Return the mean time that a downlink loses to ping slots at which no gateway is free.

        b max(P, P / 2 + residual hold) / (1 - b)

    It waits for the end of the hold and then for a slot, which is at least one ping period P.
    """
    return np.asarray(busy * np.maximum(period_s, period_s / 2 + residual_hold_s) / (1 - busy))


class SharedGateway(Gateway):
    """A gateway that also sends beacons, pings and Class C frames."""

    def __init__(self, cell: Cell, kinds: FrameKinds, unsolicited: Unsolicited) -> None:
        super().__init__(cell, kinds)
        self._unsolicited = unsolicited
        beacon_s, beacons_pps = (
            beacon_airtime_s(cell.scenario),
            cell.scenario.has_beacons / BEACON_PERIOD_S,
        )
        self._sending = np.minimum(unsolicited.time_fraction, unsolicited.duty_cycle - 1e-3)
        starts_pps = unsolicited.frames_pps / (1 - self._sending)
        self._clear = (1 - self._sending) * np.exp(-starts_pps * kinds.airtime_s)
        self._clear *= 1 - lost_to_beacons(cell.scenario, kinds.airtime_s)
        self._outside_beacons = [
            1 - beacons_pps * (BEACON_RESERVED_S + each.ack_airtime_s)
            for each in (kinds.rx1, kinds.rx2)
        ]
        self._as_rx2_pps = (
            (unsolicited.time_fraction + beacons_pps * beacon_s)
            / kinds.rx2.ack_airtime_s
            / len(kinds)
        )
        scenario = cell.scenario
        only_items = scenario.has_application_downlinks and not (
            cell.confirmed_share.any() or scenario.has_adr
        )
        self.allowance_share = scenario.downlink_duty_cycle_share if only_items else 1.0
        """The fraction of a rolling hour that answers may fill."""
        taken = self.bands.asked[:, 1] * self._sending
        self._rolling = {
            band: np.maximum(legal * self.allowance_share - taken[band], 1e-6)
            for band, legal in self._rolling.items()
        }

    def duty_cycle_use(self, acks_pps: Array, windows: WindowAvailability | None) -> Array | None:
        """Count those frames too, as frames of the same time on air in RX2."""
        acks_pps = np.array([acks_pps[0], acks_pps[1] + self._as_rx2_pps])
        return super().duty_cycle_use(acks_pps, windows)

    def receive(
        self, heard_pps: Array, rx1_pps: Array, rx2_pps: Array, for_others: Array | float = 1.0
    ) -> Reception:
        """Add the uplinks that those frames cut off, whose times are independent of the answers."""
        alone = super().receive(heard_pps, rx1_pps, rx2_pps, for_others)
        return replace(
            alone,
            sending=1 - (1 - alone.sending) * (1 - self._sending),
            no_demodulator=alone.no_demodulator * (1 - self._sending),
            demodulated=alone.demodulated * self._clear,
        )

    def availability(
        self, requests_pps: tuple[Array, Array], reception: Reception, devices: Array
    ) -> WindowAvailability:
        """Take their time from the windows.

        They turn a request for RX1 away while they are on the air. In RX2's sub-band they carry the
        load ρ whatever the requests do, so with the holds H of those it is free with probability

            (1 - ρ) / (1 + r H).
        """
        in_rx1 = (1 - self._sending) * self._outside_beacons[0]
        in_rx2 = (1 - self._unsolicited.held) * self._outside_beacons[1]
        free = super().availability((requests_pps[0] * in_rx1, requests_pps[1]), reception, devices)
        return replace(free, rx1_free=free.rx1_free * in_rx1, rx2_free=free.rx2_free * in_rx2)
