"""Step 5: which uplinks a gateway demodulates, and which receive windows it has free.

Each decoded frame that needs a downlink is a *request*. An ACK of airtime T_a *holds* its sub-band
for H = T_a / duty cycle, and a request that finds the sub-band held is turned away. RX1 is tried
first, and then RX2. The gateway is half duplex, and sends in preference to receiving. An ACK
therefore cuts frames off, and one receive delay later there is a *lull* in the requests.

Under a rolling hour, or with no duty cycle, an ACK holds only the `Transmitter`. Arrays are
[load, gateway, kind], or [load, gateway, 1] for a whole gateway.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from analytic.arrays import Array, total
from analytic.models.extended.allowances import fits_rolling_hour
from analytic.models.extended.interference import sir_thresholds_db
from analytic.models.extended.links import FrameKinds
from analytic.models.extended.sub_bands import SubBands
from analytic.models.extended.transmitter import TINY, Transmitter
from analytic.models.teletraffic import erlang_b
from analytic.radio.channels import ChannelPlan
from analytic.scenario.cell import Cell

_RARE = 1e-4
"""It keeps a ratio of two vanishing probabilities from unsettling the lightest loads."""
_SELDOM_FITS = 1e-9
"""The requests of a kind are found from its ACKs, so some must be sent."""
_ALLOWANCE_PASSES = 3
"""Each pass cuts the error by about the fraction of the time that the gateway sends."""


@dataclass(frozen=True)
class AckTraffic:
    """The ACKs that a gateway sends in one receive window."""

    acks_pps: Array
    """Their rate ρ, by the kind of frame that they answer."""
    time_fraction: Array
    """The fraction of the time spent on sending them, Σ ρ T_a."""
    clear: Array
    """The probability that none of them overlaps an uplink of each kind."""

    @property
    def open(self) -> Array:
        """The probability that none overlaps an uplink, or is on the air when its ACK is due."""
        return np.asarray(np.maximum((1 - self.time_fraction) * self.clear, 1e-9))


@dataclass(frozen=True)
class Reception:
    """What a gateway does with the frames that it hears, apart from interference."""

    rx1: AckTraffic
    rx2: AckTraffic
    sending: Array
    """The fraction of the time that the gateway sends, in either window."""
    offered_erlang: Array
    """The load offered to the demodulators."""
    no_demodulator: Array
    """The probability that a frame finds the gateway listening, but no demodulator free."""
    demodulated: Array
    """The probability that a frame finds a demodulator, and that no ACK overlaps it."""
    band_fraction: Array
    """The fraction of RX1's ACKs in the sub-band that stands for all. See `SubBands`."""


@dataclass(frozen=True)
class WindowAvailability:
    """The state in which a request finds a gateway, if it is not a retry."""

    rx1_free: Array
    """The probability that the ACK can be sent in RX1."""
    rx2_free: Array
    """The probability that it can be sent in RX2, given that RX1 was not free."""
    switching_pps: Array
    """The rate at which the RX1 sub-band forgets whether it was free or held."""
    reclaim_pps: Array
    """The same rate just after the sub-band has become free."""
    sub_band_shares: Array
    """The fraction of a window's ACKs that each sub-band sends, [sub-band, window, ...]. One that
    is asked more often is also free less often, so it is not that of the requests."""


class RequestStream(NamedTuple):
    """How the requests at a gateway differ from a Poisson process, because of retransmissions.

    `fixed_point.next_queue_state` computes it.
    """

    first_attempts: Array
    """The fraction of the confirmed frames that are first attempts."""
    all_held: Array
    """The fraction of the requests that find no gateway free in RX1."""
    holder_moves_on: Array
    """The probability that the device which holds RX1 does not take it again a cycle later."""
    in_front: Array
    bunching: Array
    peakedness: Array
    """The last three fields are those of `retransmissions.AckQueues`."""


class _ReceiveWindow:
    """The timing of one receive window, and of a sub-band in which it is answered.

    The methods take `ack_pps`, the rates ρ of the ACKs in a single sub-band.
    """

    def __init__(
        self, cell: Cell, kinds: FrameKinds, ack_s: Array, delay_s: float, duty_cycle: float
    ) -> None:
        scenario = cell.scenario
        hold_s = ack_s / duty_cycle
        self.ack_s, self.delay_s = ack_s, delay_s
        self.hold_s = np.maximum(hold_s - ack_s * (scenario.off_time_from == "start"), ack_s)
        # A frame starting in an off time is safe until that ends. By [ACK's kind, frame's kind].
        self._safe_s = np.minimum(kinds.airtime_s, (self.hold_s - ack_s)[:, None])
        self._exposed_s = kinds.airtime_s - self._safe_s
        self._outlasted = self._exposed_s.any()
        # The lull lasts T_a + T, from one receive delay after the ACK's start. It begins
        # `_early_s` after the end of the ACK's hold, and `_late_s` of it falls after that end.
        self._early_s = np.maximum(delay_s - self.hold_s, 0)
        lull_ends_s = delay_s + ack_s[:, None] + kinds.airtime_s
        self._late_s = np.maximum(lull_ends_s - np.maximum(self.hold_s, delay_s)[:, None], 0)
        self._recalled_s = np.minimum(self.hold_s[:, None], delay_s + kinds.airtime_s / 2)

    def no_ack_starts(self, ack_pps: Array) -> Array:
        """Return the probability that no ACK starts during a frame that began in silence.

            1 - Σ_l ρ_l (min(T, H_l - T_a,l) + wait_l) / (1 - Σ_l ρ_l T_a,l)

        The sum counts, for each ACK, the start times before it that it spoils. The wait matters
        only for a frame that outlasts the off time.
        """
        spoilt = ack_pps @ self._safe_s
        if self._outlasted:
            spoilt = spoilt + _weighted(ack_pps, self._waits_s(ack_pps, self._exposed_s))
        return np.asarray(
            np.maximum(1 - spoilt / np.maximum(1 - total(ack_pps * self.ack_s), 1e-9), 0)
        )

    def clear_if_free(self, ack_pps: Array) -> Array:
        """Return P(no ACK of a sub-band overlapped a frame | the sub-band is free for its ACK).

        An ACK that overlapped the frame would usually still hold the sub-band, so this is 1 unless
        the lull reaches beyond the hold. Just before a free instant, holds end at the rate of the
        requests, and long before it at their mean rate. One passes into the other as the sub-band
        forgets its state.
        """
        if not self._late_s.any():
            return np.ones_like(ack_pps)
        free = self._free(ack_pps)
        all_pps = total(ack_pps) + TINY
        recent = np.exp(-self._early_s * (all_pps / free + 1 / self.hold_s))
        just_before = _weighted(recent * ack_pps / free, self._waits_s(ack_pps, self._late_s))
        one_hold_s = np.minimum(self._late_s, self.hold_s[:, None])
        long_before_s = one_hold_s + self._waits_s(ack_pps, self._late_s - one_hold_s)
        long_before = _weighted((1 - recent) * ack_pps, long_before_s)
        # Looking back a time y from a free instant, a hold counts only with min(H, y).
        long_before /= free + ack_pps @ self._recalled_s
        return np.maximum(1 - just_before - long_before, 1e-9)

    def idle_hold_s(
        self, ack_pps: Array, other: AckTraffic, other_s: Array, frame_s: Array
    ) -> Array:
        """Return the time J by which the other window's ACKs in effect lengthen each hold.

        Such an ACK shuts this window while it lasts, and again during its lull. A hold that ends in
        an outage of length L frees the sub-band to no use, which adds

            J = ρ' ∫ min(x, H) dx,    x from 0 to L.

        The two outages act as one if no request comes between them. `other` holds the other
        window's rates ρ', `other_s` its ACK airtimes, [kind], and `frame_s` the mean airtime of a
        request.
        """

        def wasted(outage_s: Array) -> Array:
            """Integrate min(x, H) over an outage, [..., its kind, this kind]."""
            within_s = np.minimum(outage_s[..., None], self.hold_s)
            return np.asarray(within_s * (outage_s[..., None] - within_s / 2))

        lull_s = other_s + frame_s
        free_pps = total(ack_pps) / self._free(ack_pps)
        as_one = np.exp(-free_pps * np.maximum(self.delay_s - other_s, 0))[..., None]
        apart = wasted(other_s) + wasted(lull_s)
        both = apart + as_one * (wasted(other_s + lull_s) - apart)
        return _weighted(other.acks_pps, both)

    def freed_again(self, ack_pps: Array, after_s: float) -> tuple[Array, Array]:
        """Return the probability f that a sub-band is free, and how far it has recovered.

        A time t after it was held, it is free with probability f (1 - exp(-t / (f H))), for the
        mean hold H. The second result is the factor in brackets.
        """
        free = self._free(ack_pps)
        held_s = (total(ack_pps * self.hold_s) + TINY) / (total(ack_pps) + TINY)
        return free, -np.expm1(-after_s / (free * held_s))

    def _free(self, ack_pps: Array) -> Array:
        """Return the fraction of the time that the sub-band is free, f = 1 - Σ ρ H."""
        return np.asarray(np.maximum(1 - total(ack_pps * self.hold_s), 1e-9))

    def _waits_s(self, ack_pps: Array, span_s: Array) -> Array:
        """Return the mean of min(span, wait for a free sub-band's next request)."""
        free_pps = (total(ack_pps) / self._free(ack_pps) + TINY)[..., None]
        return np.asarray(-np.expm1(-free_pps * span_s) / free_pps)


class _Rx1State(NamedTuple):
    """The solution for RX1. It has the fields of `WindowAvailability`, and what RX2 depends on."""

    free: Array
    held: Array
    """The probability that a request finds the sub-band itself held."""
    regained: Array
    """The factor on RX1's probability of being free, when an RX2 ACK starts."""
    load_erlang: Array
    switching_pps: Array
    reclaim_pps: Array


class Gateway:
    """A gateway with one half-duplex transmitter, its sub-bands and a bank of demodulators."""

    def __init__(self, cell: Cell, kinds: FrameKinds) -> None:
        scenario, region = cell.scenario, cell.region
        plan, obeys = ChannelPlan.of(scenario), scenario.enforce_gateway_duty_cycle
        rolls = obeys and scenario.gateway_duty_cycle_rule == "rolling_hour"
        rx1_duty_cycle, rx2_duty_cycle = plan.window_duty_cycles if obeys and not rolls else (1, 1)
        self._rx1 = _ReceiveWindow(
            cell, kinds, kinds.rx1.ack_airtime_s, region.rx1_delay_s, rx1_duty_cycle
        )
        self._rx2 = _ReceiveWindow(
            cell, kinds, kinds.rx2.ack_airtime_s, region.rx2_delay_s, rx2_duty_cycle
        )
        self.has_off_time = min(rx1_duty_cycle, rx2_duty_cycle) < 1
        self._uses = np.array([scenario.ack_windows != "rx2", scenario.ack_windows != "rx1"])
        self.bands = bands = SubBands(cell, rx1_duty_cycle)
        # The fraction of an hour that ACKs may fill, in each sub-band that keeps a rolling hour.
        self._rolling = {each: bands.duty_cycles[each] for each in bands.limited if rolls}
        self._airtime_s = kinds.airtime_s
        # Of two frames on one channel and SF, both are decoded only if they barely overlap.
        barely = 10 ** (-sir_thresholds_db(cell)[0, 0] / 10)
        excluded_s = np.minimum(kinds.airtime_s[:, None], kinds.airtime_s) * (1 - barely / 2)
        self._excluded_s = (kinds.sf[:, None] == kinds.sf) * excluded_s / cell.channels
        self.sends_freely = scenario.gateway_choice != "window_first" or (
            len(bands.limited) > 0 and not self.has_off_time
        )
        """Whether it has a real server's rules, under which long ACKs may follow each other."""
        self._transmitter = Transmitter(cell, kinds, self._excluded_s, self.sends_freely)
        self._demodulators = scenario.demodulators
        self._by_length = np.argsort(kinds.airtime_s)
        # The demodulator time used by a frame of each kind (row), each airtime after an ACK.
        self._used_s = np.minimum(kinds.airtime_s[:, None], kinds.airtime_s[self._by_length])

    def receive(
        self, heard_pps: Array, rx1_pps: Array, rx2_pps: Array, for_others: Array | float = 1.0
    ) -> Reception:
        """Return what becomes of heard frames, given the rates of the ACKs in RX1 and RX2.

            demodulated = silent (quiet (1 - B) + relief)

        The gateway is silent when the frame starts, and stays quiet until its end. B and the relief
        come from `_blocking`. Several RX1 sub-bands are taken to be independent. Only the fraction
        `for_others` of the ACKs can cut a frame off, since a device waits for its own.
        """
        sending1, sending2 = total(rx1_pps * self._rx1.ack_s), total(rx2_pps * self._rx2.ack_s)
        fraction = self.bands.typical_fraction(total(rx1_pps * self._rx1.hold_s))
        quiet1 = self._rx1.no_ack_starts(rx1_pps * fraction) ** (1 / fraction)
        quiet2 = self._rx2.no_ack_starts(rx2_pps)
        sending = np.minimum(sending1 + sending2, 1)
        silent, quiet = 1 - sending * for_others, 1 - (1 - quiet1 * quiet2) * for_others
        blocking, relief = self._blocking(heard_pps, quiet)
        return Reception(
            rx1=AckTraffic(rx1_pps, sending1, np.maximum(1 - sending1, 0) * quiet1),
            rx2=AckTraffic(rx2_pps, sending2, np.maximum(1 - sending2, 0) * quiet2),
            sending=sending,
            offered_erlang=total(heard_pps * self._airtime_s),
            no_demodulator=silent * (blocking - relief) * np.ones_like(quiet),
            # The frames that gain from a restart come early in an off time, so none is cut short.
            demodulated=silent * (quiet * (1 - blocking) + np.minimum(relief, quiet * blocking)),
            band_fraction=fraction,
        )

    def _blocking(self, heard_pps: Array, quiet: Array) -> tuple[Array, Array]:
        """Return Erlang's B for the demodulators, and the relief by which ACKs lower it on average.

        Each ACK frees every demodulator. A time t after such a restart the offered load is only Σ_l
        λ_l min(T_l, t). The rise of B is summed over the airtimes by the trapezoidal rule, with
        `quiet` as the probability that the last restart lies more than each airtime back.
        """
        if self._demodulators is None:
            return 0 * total(quiet), 0 * total(quiet)
        blocking = erlang_b(heard_pps @ self._used_s, self._demodulators)
        restarted = 1 - quiet[..., self._by_length]
        rise = blocking.copy()
        rise[..., 1:] -= blocking[..., :-1]
        restarted[..., 1:] += restarted[..., :-1].copy()
        return blocking[..., -1:], total(rise * restarted) / 2

    def availability(
        self, requests_pps: tuple[Array, Array], reception: Reception, devices: Array
    ) -> WindowAvailability:
        """Return the probabilities that a request finds RX1, or else RX2, free.

        Each sub-band is a loss system with one server. A request of kind s finds it free with

            free_s = gamma_s / (1 + Σ_l r_l gamma_l (H_l + J_l)).

        With gamma = 1 and J = 0 this is Erlang's formula. The factor gamma says how much likelier
        a decoded frame is to find the sub-band free than a random instant is, and J is the time
        that the other window wastes.

        Args:
            requests_pps: The rates r at which RX1, and RX2, are tried.
            reception: The result of `receive`, with the ACKs that are being sent.
            devices: The number of confirmed devices for which this is the best gateway.
        """
        if not self.has_off_time:
            return self._availability_without_off_time(np.array(requests_pps), reception)
        asked_pps = requests_pps[0] + requests_pps[1] + TINY
        frame_s = total(asked_pps * self._airtime_s) / total(asked_pps)
        rx1 = self._rx1_state(requests_pps[0], reception, devices, frame_s)
        if not self._uses[0]:  # It is as if RX1 were always held.
            always = np.ones_like(rx1.free)
            rx1 = rx1._replace(free=0 * always, held=always, load_erlang=always / TINY)
        rx2_free = self._rx2_free(requests_pps[1], reception, rx1, frame_s) * self._uses[1]
        shares = self.bands.shares(self.bands.free(rx1.load_erlang / reception.band_fraction))
        return WindowAvailability(rx1.free, rx2_free, rx1.switching_pps, rx1.reclaim_pps, shares)

    def duty_cycle_use(self, acks_pps: Array, windows: WindowAvailability | None) -> Array | None:
        """Return the airtime of the busiest gateway and sub-band over its allowance, [load, 1].

        `acks_pps` is [window, load, gateway, kind]. The result is None where no band has a limit.
        """
        bands, ack_s = self.bands, np.array([self._rx1.ack_s, self._rx2.ack_s])[:, None, None]
        if not len(bands.limited):
            return None
        shares = windows.sub_band_shares if windows else bands.asked
        used = (shares * acks_pps * ack_s).sum(axis=(1, -1)) / bands.duty_cycles[:, None, None]
        return np.asarray(used[bands.limited].max(axis=(0, 2))[:, None])

    def _rx1_state(
        self, requests_pps: Array, reception: Reception, devices: Array, frame_s: Array
    ) -> _Rx1State:
        """Solve the loss system of one RX1 sub-band. `frame_s` is a request's mean airtime."""
        rx1, rx2, fraction = self._rx1, self._rx2, reception.band_fraction
        band_pps, same_band = reception.rx1.acks_pps * fraction, self.bands.same_band
        # A device never meets the off time of its own ACK, because its own off time is longer.
        own_hold = np.minimum(band_pps * rx1.hold_s / np.maximum(devices, 1), 0.5)
        # By Bayes' rule, P(free | not cut off) / P(free) = P(not cut off | free) / P(not cut off).
        clear = reception.rx1.clear**fraction + TINY
        gamma = rx1.clear_if_free(band_pps) / clear / (1 - own_hold)
        # The transmitter must not be busy in RX2 or in another sub-band either.
        other_bands = (1 - same_band) * reception.rx1.time_fraction
        silent = np.maximum(1 - reception.rx2.time_fraction - other_bands, 0)
        # RX2 sends because RX1 was held a second before, so it wastes less of RX1's free time.
        # The frames that it cuts off would have asked later still.
        free, regained = rx1.freed_again(band_pps, rx2.delay_s - rx1.delay_s)
        regained = 1 - same_band * (1 - regained)
        shut = 1 - reception.rx2.open
        _, later = rx1.freed_again(band_pps, rx2.delay_s + (self._airtime_s + rx2.ack_s) / 2)
        later = 1 - same_band * (1 - later)
        not_sending = 1 - reception.rx2.time_fraction * regained
        usable = np.maximum(not_sending * (1 - (1 - reception.rx2.clear) * later), 1e-9)
        gamma *= usable / (1 - shut) * self._regularity(rx1, reception.rx1)

        free_pps = requests_pps * fraction * gamma * silent
        idle_s = rx1.idle_hold_s(band_pps, reception.rx2, rx2.ack_s, frame_s) / usable
        hold_s = rx1.hold_s + idle_s * (1 - free * regained + _RARE) / (1 - free + _RARE)
        load = total(free_pps * hold_s) + TINY
        held = np.maximum(1 - gamma / (1 + load), 0)
        return _Rx1State(
            free=(1 - held) * silent,
            held=held,
            regained=regained,
            load_erlang=load,
            # This rate gives the held time of a two-state Markov process its true variance.
            switching_pps=2 * load * (1 + load) / (total(free_pps * hold_s**2) + TINY),
            reclaim_pps=total(free_pps) * (1 + load) / load,
        )

    def _rx2_free(
        self, requests_pps: Array, reception: Reception, rx1: _Rx1State, frame_s: Array
    ) -> Array:
        """Solve the loss system of RX2, whose requests are the overflow of RX1.

        They come only while RX1 is held, as an interrupted Poisson process. With RX1's load A and
        switching rate w, the interruptions lengthen each hold by (1 - exp(-w H)) / (w A).
        """
        rx2 = self._rx2
        gamma = rx2.clear_if_free(reception.rx2.acks_pps) / (reception.rx2.clear + TINY)
        gamma *= self._regularity(rx2, reception.rx2)
        # A request that RX1 turned away because RX2 was sending finds RX2 held.
        gamma *= (rx1.held + _RARE) / (1 - rx1.free + _RARE)
        gamma *= np.maximum(1 - reception.rx1.time_fraction * rx1.regained, 0)
        overflow_pps = total(requests_pps * gamma) + TINY
        idle_s = rx2.idle_hold_s(reception.rx2.acks_pps, reception.rx1, self._rx1.ack_s, frame_s)
        hold_s = rx2.hold_s + idle_s / reception.rx1.open
        hold_s = total(requests_pps * gamma * hold_s) / overflow_pps
        switched = -np.expm1(-rx1.switching_pps * hold_s)
        interrupted_s = switched / (rx1.switching_pps * rx1.load_erlang + TINY)
        interrupted_s *= self.bands.same_band
        return np.asarray(np.minimum(gamma / (1 + overflow_pps * (hold_s + interrupted_s)), 1))

    def _regularity(self, window: _ReceiveWindow, sending: AckTraffic) -> Array:
        """Return the part of gamma that comes from decoded frames being more regular than Poisson.

        A decoded frame had its channel and SF to itself, so fewer requests fall into the hold of
        its ACK.
        """
        excluded = sending.acks_pps @ np.minimum(self._excluded_s, window.hold_s[:, None])
        return np.asarray(1 / np.maximum(1 - excluded, 1e-3))

    def _availability_without_off_time(
        self, requests_pps: Array, reception: Reception
    ) -> WindowAvailability:
        """A window is free if its sub-band's allowance has room, and the transmitter is free.

        Only a request that finds the transmitter free can use the allowance, and only one that fits
        the allowance can take the transmitter, so each probability is found from the other in turn.
        """
        transmitter_free = 1 - reception.sending
        for _ in range(_ALLOWANCE_PASSES if self._rolling else 1):
            by_band = self._within_allowance(requests_pps * transmitter_free)
            fits = (self.bands.asked * by_band).sum(axis=0) if self._rolling else by_band[0]
            free = self._transmitter.free(
                requests_pps[0 if self._uses[0] else 1],
                fits * self._uses[:, None, None, None],
                np.array([reception.rx1.acks_pps, reception.rx2.acks_pps]),
                reception.rx1.clear * reception.rx2.clear,
            )
            transmitter_free = np.array(free) / fits
        # Nothing that holds the transmitter lasts until a retry.
        at_once_pps = np.full_like(reception.sending, 1 / TINY)
        return WindowAvailability(*free, at_once_pps, at_once_pps, self.bands.shares(by_band))

    def _within_allowance(self, offered_pps: Array) -> Array:
        """Return the probability that an ACK fits the rolling hour, [sub-band, window, ...]."""
        fits = np.ones((len(self.bands.asked), *offered_pps.shape))
        airtime_s = np.append(self._rx1.ack_s, self._rx2.ack_s)
        for band, duty_cycle in self._rolling.items():
            in_band_pps = np.dstack(list(offered_pps * self.bands.asked[band]))
            fits[band] = np.split(fits_rolling_hour(in_band_pps, airtime_s, duty_cycle), 2, axis=-1)
        return np.maximum(fits, _SELDOM_FITS)

    @property
    def rx1_hold_s(self) -> Array:
        """The time H for which an ACK holds the RX1 sub-band, [kind]."""
        return np.asarray(self._rx1.hold_s)

    @property
    def rx2_ack_s(self) -> Array:
        """The airtime of an ACK in RX2, [kind]."""
        return self._rx2.ack_s

    @property
    def rx2_hold_s(self) -> Array:
        """The time H for which an ACK holds the RX2 sub-band, [kind]."""
        return np.asarray(self._rx2.hold_s)


def _weighted(weights: Array, values: Array) -> Array:
    """Sum `values`, [..., ACK's kind, kind], over the ACKs' kinds with these weights."""
    return np.asarray((weights[..., None] * values).sum(axis=-2))
