"""The server's queue of application downlinks for each device, in one iteration.

Each queue is solved by `queueing.waiting`, from the probabilities that the earlier steps have found
for an ACK. A Class B or C device that the server cannot reach unasked is served as one of Class A.
Arrays are [type, load, point], with any further axis first.
"""

from typing import NamedTuple

import numpy as np
import scipy

from analytic.arrays import Array, ratio
from analytic.models.extended import class_b_and_c as b_and_c
from analytic.models.extended.application_downlinks import RX1, RX2, UNSOLICITED, Offer, Served
from analytic.models.extended.diversity import none_of
from analytic.models.extended.gateway import Reception
from analytic.models.extended.outcome import Exchange, Outcome
from analytic.models.extended.queueing import (
    comes_in_time,
    failures_before,
    residual_s,
    sooner_of,
    tries,
    waiting,
)
from analytic.radio.channels import ChannelPlan
from analytic.scenario.population import UNCONFIRMED

_TIMELY_AFTER_RX2_S = 10.0


class _Chances(NamedTuple):
    """One way of emptying a queue. `first_s` and `next_s` are those of `queueing.waiting`."""

    first_s: Array
    next_s: Array
    by_way: Array
    """The fraction of the frames that go in each way."""
    retry_s: Array
    """The mean time after which a confirmed item that is not acknowledged is sent again."""
    retried: Array | float = 1.0
    """The probability that it is, as far as the queue goes."""
    in_time: Array | float = 1.0
    """The probability that the uplink with its ACK is sent while the server still awaits that."""


class DownlinkQueues:
    """The queues of a network's points, given the outcome of their uplinks."""

    def __init__(
        self, offer: Offer, exchange: Exchange, outcome: Outcome, reception: Reception
    ) -> None:
        assert outcome.acks is not None
        self._offer, self._scenario, self._acks = offer, offer.cell.scenario, outcome.acks
        self._reception, self._timing = reception, exchange.tables.timing
        self._times = b_and_c.SERVER_TIMES[self._scenario.downlink_rules]
        self._period_s = 1 / exchange.rate_pps
        self._decoded = outcome.traffic[UNCONFIRMED].attempts.decoded[0]
        self._commands = outcome.traffic[UNCONFIRMED].downlinks.sum(axis=0)
        windows = self._acks.sent * offer.items.fits[:2, None]
        self._by_window = np.array([*ratio(windows, windows.sum(0), 0.0), 0 * self._decoded])[
            :, None
        ]
        self._success = self._sent_per_message(outcome, windows.sum(axis=0))
        self._frames_pps = uplink_pps = exchange.rate_pps * np.array(
            [each.frames for each in outcome.traffic]
        )
        self._ack_heard = np.where(offer.answers, self._decoded, _heard_per_message(outcome))
        unsolicited = (
            offer.unsolicited_arrives(uplink_pps, reception)
            if offer.listens.any()
            else 0 * uplink_pps
        )
        self._arrives = np.array(
            np.broadcast_arrays(self._acks.rx1_arrives, self._acks.rx2_arrives, unsolicited)
        )

    def serve(self) -> Served:
        """Solve every queue."""
        offer, riding = self._offer, self._riding()
        sums = (1 - offer.listens) * offer.items.fits[RX1] * self._sums(riding, riding)
        if offer.listens.any():
            unasked = self._unasked(riding)
            sums += offer.listens * self._sums(
                unasked, riding if self._times.timeouts_s else unasked
            )
        (delivered, acked, delay_s, after_messages_pps, empty_pps), sent_pps = sums[:5], sums[5:]
        # An item shares the frame of a MAC command or an ACK, which every confirmed uplink gets.
        alone = ratio(empty_pps * self._decoded * offer.polls, sent_pps[:2].sum(axis=0), 0.0)
        alone[UNCONFIRMED] = np.maximum(1 - self._commands / self._success[UNCONFIRMED], 0)
        added_pps, latency_s = np.minimum(alone, 1) * sent_pps[:2], ratio(delay_s, delivered, 0.0)
        return Served(
            delivered,
            acked,
            latency_s,
            sent_pps,
            self._arrives,
            added_pps,
            after_messages_pps,
            empty_pps,
            offer.empty_s,
        )

    def _sums(self, first: _Chances, again: _Chances) -> Array:
        """Return an item's delivery, ACK and delay, and the rates that `serve` unpacks.

        A confirmed item that is not acknowledged is sent `again`, as often as the limit and its
        expiry allow. Those frames load the queue as new items would.
        """
        offer, items, region = self._offer, self._offer.items, self._offer.cell.region
        arrives, arrives_again = ((each.by_way * self._arrives).sum(0) for each in (first, again))
        gap_s = first.retry_s
        most = offer.confirmed * np.minimum(
            self._scenario.downlink_attempts - 1, offer.expiry_s / gap_s
        )
        acked = self._ack_heard * np.minimum(first.in_time / first.retried, 1)
        retries = (
            (1 - arrives * acked)
            * first.retried
            * tries(1 - (1 - arrives_again * acked) * first.retried, most)
        )
        ends = 1 - (1 - arrives_again) * first.retried
        later = (1 - arrives) * first.retried * arrives_again * tries(ends, most)
        queue = waiting(
            items.rate_pps * (1 + retries),
            first.first_s,
            first.next_s,
            offer.expiry_s,
            offer.places,
        )

        end_s = items.airtime_s + np.array([[region.rx1_delay_s], [region.rx2_delay_s], [0]])
        delay_s = (first.by_way * self._arrives * end_s[:, None, None]).sum(axis=0)
        delay_s += (arrives + later) * queue.wait_s + later * (
            1 + failures_before(ends, most)
        ) * gap_s
        arrivals, ahead = arrives + retries * arrives_again, items.rate_pps * queue.wait_s
        polled = offer.polls * ahead / (1 + ahead)
        empty_pps = items.rate_pps * arrivals * np.where(offer.answers, 1, polled)
        sent_pps = items.rate_pps * (first.by_way + retries * again.by_way)
        riding_pps = (sent_pps * self._arrives)[:UNSOLICITED].sum(axis=0)
        after_messages_pps = riding_pps * (1 - polled * arrives * self._decoded)
        of_items = arrives + later, arrivals * self._ack_heard * first.in_time, delay_s
        return np.asarray(queue.sent * [*of_items, after_messages_pps, empty_pps, *sent_pps])

    def _sent_per_message(self, outcome: Outcome, answered: Array) -> Array:
        """Return the probability s that a waiting item is sent after one of a message's frames."""
        (unconfirmed, confirmed), decoded = outcome.traffic, self._decoded
        copies = ratio(unconfirmed.frames, unconfirmed.sent[0], 1.0)
        is_timely = self._timing.retry_s < self._offer.cell.region.rx2_delay_s + _TIMELY_AFTER_RX2_S
        repeats = self._scenario.answered_repeats
        of_copies = np.where(
            is_timely if repeats == "timely" else repeats == "all",
            1 - (1 - decoded * answered) ** copies,
            (1 - (1 - decoded) ** copies) * answered,
        )
        sent = confirmed.service.allowed * (confirmed.attempts.in_rx1 + confirmed.attempts.in_rx2)
        of_attempts = 1 - (1 - sent).prod(axis=0)
        return np.maximum([unconfirmed.sent[0] * of_copies, confirmed.sent[0] * of_attempts], 1e-9)

    def _riding(self) -> _Chances:
        """Return the chances of Class A, in which an item rides in the windows after an uplink.

        Messages come every P. After a frame with FPending, an empty uplink fetches the next item a
        time c later, if the frame arrives and the uplink is answered. With that probability κ,

            S = κ c + (1 - κ) P / s.
        """
        offer, acks, timing = self._offer, self._acks, self._timing
        first_s = residual_s(self._period_s, self._success, self._scenario.arrivals != "poisson")
        poll_s = timing.next_message_s if timing.sub_bands == 1 else timing.busy_s
        poll_s = np.clip(poll_s, timing.busy_s + offer.items.airtime_s[RX1], self._period_s)
        own = self._own_holds(poll_s, offer.items.rate_pps * first_s)
        answered = 1 - (1 - acks.rx1_free * (1 - own[RX1])) * (1 - acks.rx2_free * (1 - own[RX2]))
        fetches = offer.polls * (self._by_window * self._arrives).sum(0) * self._decoded * answered
        next_s = fetches * poll_s + (1 - fetches) * self._period_s / self._success
        return _Chances(first_s, next_s, self._by_window, self._period_s / self._success)

    def _own_holds(self, poll_s: Array, ahead: Array) -> tuple[Array, Array]:
        """Return the probabilities that an empty uplink meets the off times of its own items.

        Only a gateway without a neighbour matters. Each such uplink finds RX1 held, and every
        second one of a series finds RX2 held too. `ahead` is the mean number of waiting items.
        """
        offer, scenario = self._offer, self._scenario
        if not offer.gateway.has_off_time:
            return np.zeros(1), np.zeros(1)
        duty_cycles = np.array(ChannelPlan.of(scenario).window_duty_cycles)
        lasts = (offer.items.airtime_s[:2] / duty_cycles[:, None])[:, None] > poll_s
        alone = 1 if scenario.gateway_choice == "one" else none_of(offer.links.heard[1:])
        rx1 = lasts[RX1] * alone * offer.gateway.bands.same_band
        return rx1, rx1 * lasts[RX2] * ahead / (1 + 2 * ahead)

    def _unasked(self, riding: _Chances) -> _Chances:
        """Return the chances of Classes B and C. An uplink that comes first takes the item along.

            R = lead + wait for a slot or in the gateway's line + Σ rate x E[rest^2] / 2

        A device's queue rests after an uplink, and after an item.
        """
        offer, items, times = self._offer, self._offer.items, self._times
        uplink_pps, rest_s = self._success / self._period_s, times.rest_s * items.in_class_c
        wait_s, spacing_s = self._wait_for_gateway_s()
        first_s = wait_s + np.where(items.in_class_b, times.class_b_lead_s, times.class_c_lead_s)
        after_uplink_s = max(times.rest_s, offer.cell.region.rx2_delay_s)
        first_s = first_s + (uplink_pps * after_uplink_s**2 + items.rate_pps * rest_s**2) / 2
        first_s, rides = sooner_of(first_s, uplink_pps)
        next_s = np.maximum(spacing_s, np.maximum(rest_s, items.airtime_s[UNSOLICITED]))

        # A confirmed item holds the queue until an uplink comes, at once or not, or a timeout ends.
        usual_s = b_and_c.ACK_WITHIN_S + offer.cell.longest_airtime_s.max()
        timeout_s = np.where(items.in_class_b, *times.timeouts_s or (usual_s, usual_s))
        uplinks = uplink_pps * timeout_s
        holds = offer.confirmed * (1 - offer.answers * self._arrives[UNSOLICITED] * self._decoded)
        first_s = (
            first_s + items.rate_pps * holds * scipy.special.gammainc(2, uplinks) / uplink_pps**2
        )
        next_s = next_s / (1 + next_s * uplink_pps) - holds * np.expm1(-uplinks) / uplink_pps
        by_way = rides * self._by_window + (1 - rides) * np.eye(3)[UNSOLICITED, :, None, None, None]
        first_s = np.maximum(first_s, 1e-9)
        # Under The Things Stack it then waits on, until the next item takes its place.
        ousted_pps = items.rate_pps if times.timeouts_s else np.inf
        is_periodic = self._scenario.arrivals != "poisson"
        in_time = comes_in_time(self._period_s, is_periodic, timeout_s, ousted_pps)
        if not times.timeouts_s:
            # An empty uplink comes too late if the device is in an off time that lasts long enough.
            late_s = np.maximum(self._timing.next_message_s - timeout_s, 0)
            at_once = np.maximum(1 - (self._frames_pps + items.rate_pps) * late_s, in_time)
            in_time = np.where(offer.answers, at_once, in_time)
            return _Chances(first_s, next_s, by_way, usual_s + first_s, in_time=in_time)
        in_time = np.where(offer.answers, 1, in_time)
        kept = comes_in_time(1 / uplink_pps, is_periodic, timeout_s, ousted_pps)
        return _Chances(first_s, next_s, by_way, riding.first_s * kept, kept, in_time)

    def _wait_for_gateway_s(self) -> tuple[Array, Array]:
        """Return the mean wait for a free ping slot or for the line, and the time between slots."""
        offer, links, senders = self._offer, self._offer.links, self._offer.senders
        delays = offer.unsolicited.delays(self._reception, offer.kinds, offer.mean_airtime_s)
        by_rank = np.array(delays)[:, :, links.gateway, 0]
        busy, hold_s, line_s, allowance_s = (by_rank * senders).sum(axis=2)
        if (
            self._scenario.gateway_choice != "one"
        ):  # A ping may go through any gateway that is free.
            others = (1 - senders) * links.heard
            busy = busy * none_of(others * (1 - by_rank[0]))
            hold_s = hold_s / (1 + others.sum(axis=0))
        slots_s = offer.ping_wait_s + b_and_c.blocked_slots_s(offer.ping_period_s, busy, hold_s)
        in_class_b = offer.items.in_class_b
        spacing_s = in_class_b * offer.ping_period_s / (1 - busy)
        return np.where(in_class_b, slots_s, line_s) + allowance_s, spacing_s


def _heard_per_message(outcome: Outcome) -> Array:
    """Return the probability that some frame of a message that is sent is decoded."""
    unconfirmed, confirmed = outcome.traffic
    by_copies = unconfirmed.service.allowed * unconfirmed.attempts.ends
    by_attempts = confirmed.service.allowed * outcome.alone
    return np.array([1 - (1 - each).prod(axis=0) for each in (by_copies, by_attempts)])
