"""The fixed point that joins devices, channel and gateway.

Arrays are [load, SF, ring], after the attempt where there is one.
"""

from dataclasses import dataclass

import numpy as np

from analytic.arrays import Array
from analytic.models.extended.channel import Channel
from analytic.models.extended.device import (
    Device,
    PeriodicDevice,
    PoissonDevice,
    Service,
    Timing,
    bunching,
)
from analytic.models.extended.gateway import TINY, Gateway, Reception, Requests
from analytic.models.extended.geometry import Rings
from analytic.models.extended.retries import Answers, Attempts, Rivals, follow, still_going
from analytic.network.cell import Cell
from analytic.network.lora import SF_COUNT
from analytic.network.population import CONFIRMED, UNCONFIRMED, device_counts

_PER_SF_STATES = 6
_RARELY_HELD = 1e-4
"""Keeps a ratio of two vanishing chances from unsettling the iteration at the lightest loads."""


@dataclass(frozen=True)
class Traffic:
    """What the devices of one type send."""

    service: Service
    attempts_pps: Array
    """Frames a second, by attempt."""
    frames_pps: Array


@dataclass(frozen=True)
class Round:
    """The network as one pass of the iteration sees it."""

    reception: Reception
    rivals: Rivals
    answers: Answers
    attempts: Attempts
    """Of a confirmed message."""
    confirmed: Traffic


class Network:
    """A load's state is six numbers per SF, then the frames per confirmed message by ring.

    The six are the rates of ACKs in RX1 and RX2, the two request rates, and the chances that a
    frame is followed in step, as it is and as it would be more if destroyed.
    """

    def __init__(self, cell: Cell) -> None:
        scenario = cell.scenario
        self.cell = cell
        self.rings = Rings.of(cell)
        self.timing = Timing.of(cell)
        share = cell.population.device_share
        if scenario.sf_allocation == "distance":
            # Each device's SF is random, so the others are N - 1 draws from the same shares.
            self._devices = cell.devices[..., None] * share
            own_share = np.broadcast_to(1 / cell.devices, (len(cell.devices), SF_COUNT))
        else:
            self._devices = device_counts(share, cell.devices).astype(float)
            own_share = 1 / np.maximum(self._devices.sum(axis=1), 1)
        sf_pps = self._devices * cell.device_rate_pps[:, None]
        self.message_pps = sf_pps.swapaxes(0, 1)[..., None] * self.rings.weight
        self._channel = Channel(cell, self.rings, (1 - own_share) * bunching(cell, self.timing))
        self._gateway = Gateway(cell)
        arrivals = PoissonDevice if scenario.arrivals == "poisson" else PeriodicDevice
        self._senders: list[Device] = [
            arrivals(self.timing, cell.device_rate_pps, limit, scenario.new_message_ends_retries)
            for limit in (scenario.repetitions, scenario.max_transmissions)
        ]
        never = np.zeros((scenario.repetitions, *self.message_pps.shape[1:]))
        self.unconfirmed = self._traffic(UNCONFIRMED, never)

    def cold_start(self) -> Array:
        """No ACKs and no retries yet: where a real network starts from too."""
        loads = len(self.cell.rate_pps)
        return np.hstack(
            [np.zeros((loads, SF_COUNT * _PER_SF_STATES)), np.ones((loads, self.rings.weight.size))]
        )

    def iterate(self, state: Array) -> tuple[Array, Round]:
        """From the traffic, to what gets through, to the traffic that this brings about."""
        per_sf = (
            state[:, : SF_COUNT * _PER_SF_STATES]
            .reshape(-1, _PER_SF_STATES, SF_COUNT)
            .swapaxes(0, 1)
        )
        rx1_pps, rx2_pps, rx1_requests_pps, rx2_requests_pps, returns, if_destroyed = per_sf
        confirmed_pps = self.message_pps[CONFIRMED]
        per_message = state[:, SF_COUNT * _PER_SF_STATES :].reshape(confirmed_pps.shape)
        frames_pps = confirmed_pps * per_message + self.unconfirmed.frames_pps

        heard_pps = (frames_pps * self.rings.heard).sum(axis=-1)
        reception = self._gateway.receive(heard_pps, rx1_pps, rx2_pps)
        survives, fatal = self._channel.uplink_survival(frames_pps, reception.sending)
        decoded = reception.followed[..., None] * self.rings.heard * survives
        after_hit = returns[..., None] + self._channel.mutual_destruction * if_destroyed[..., None]
        rivals = Rivals(fatal, returns[..., None], np.minimum(after_hit, 1), self.cell.channels)

        requests = Requests(rx1_requests_pps, rx2_requests_pps)
        windows = self._gateway.answer(requests, reception, self._devices[:, CONFIRMED])
        rx1_arrives, rx2_arrives = self._channel.ack_survival(frames_pps)
        released_s = np.maximum(self.timing.retry_s - self._gateway.rx1_hold_s, 0)
        answers = Answers(
            rx1_free=windows.rx1_free[..., None],
            rx1_arrives=rx1_arrives,
            rx2_answers=windows.rx2_free[..., None] * rx2_arrives,
            state_lasts=np.exp(-windows.switching_pps * self.timing.retry_s)[..., None],
            own_release_lasts=np.exp(-windows.reclaim_pps * released_s)[..., None],
        )
        attempts = follow(decoded, rivals, self.cell.scenario.max_transmissions, answers)
        confirmed = self._traffic(CONFIRMED, attempts.ends)

        decoded_pps = confirmed.attempts_pps * attempts.decoded
        in_rx1_pps = (decoded_pps * attempts.rx1_free).sum(axis=(0, -1))
        overflow_pps = np.maximum(decoded_pps.sum(axis=(0, -1)) - in_rx1_pps, 0)
        rx1_requests_pps = in_rx1_pps / (windows.rx1_free + TINY)
        held = 1 - windows.rx1_free
        rx2_requests_pps = (overflow_pps + _RARELY_HELD * rx1_requests_pps) / (held + _RARELY_HELD)
        # The ACK rates follow the new requests at once; taken from the old chances they could
        # exceed what the duty cycles allow.
        windows = self._gateway.answer(
            Requests(rx1_requests_pps, rx2_requests_pps), reception, self._devices[:, CONFIRMED]
        )
        parts = [
            rx1_requests_pps * windows.rx1_free,
            rx2_requests_pps * (1 - windows.rx1_free) * windows.rx2_free,
            rx1_requests_pps,
            rx2_requests_pps,
            *self._followed_in_step(confirmed, attempts),
            (confirmed.frames_pps / (confirmed_pps + TINY)).reshape(len(state), -1),
        ]
        return np.hstack(parts), Round(reception, rivals, answers, attempts, confirmed)

    def _traffic(self, kind: int, ends: Array) -> Traffic:
        needed = still_going(ends)
        last_needed = needed * ends
        last_needed[-1] = needed[-1]
        service = self._senders[kind].serve(needed, last_needed)
        attempts_pps = self.message_pps[kind] * service.started * needed * service.allowed
        return Traffic(service, attempts_pps, attempts_pps.sum(axis=0))

    def _followed_in_step(self, confirmed: Traffic, attempts: Attempts) -> tuple[Array, Array]:
        """One off time after a frame comes its retry, or a message that was waiting."""
        unconfirmed = self.unconfirmed
        leaving_pps = confirmed.attempts_pps[0] * confirmed.service.idles
        leaving_pps += unconfirmed.attempts_pps[0] * unconfirmed.service.idles
        # Were a frame destroyed, an ACK that it would have had becomes a retry.
        acked_pps = (confirmed.attempts_pps * attempts.ends)[:-1].sum(axis=0)
        all_pps = (confirmed.frames_pps + unconfirmed.frames_pps).sum(axis=-1) + TINY
        in_step = self.timing.on_time**2
        return (
            in_step * (1 - leaving_pps.sum(axis=-1) / all_pps),
            in_step * (acked_pps * confirmed.service.idles).sum(axis=-1) / all_pps,
        )
