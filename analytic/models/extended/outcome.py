"""Step 10: what becomes of each point's messages, given the state of the network.

`Layout` holds the tables of steps 1 to 9, which do not depend on the load. `Exchange.outcome`
combines them with the `Conditions` of one iteration. Every device meets the same mean conditions,
whatever its own frames do: this is the mean-field approximation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from analytic.arrays import Array
from analytic.models.extended import slots
from analytic.models.extended.adr import (
    MOST_REPETITIONS,
    AdrTraffic,
    has_modelled_adr,
    limits_attempts,
)
from analytic.models.extended.allowances import Credits, has_credits
from analytic.models.extended.application_downlinks import Served
from analytic.models.extended.class_b_and_c import lost_to_beacons
from analytic.models.extended.device import Device, PeriodicDevice, PoissonDevice, Service
from analytic.models.extended.diversity import none_of, shared_interferers
from analytic.models.extended.downlink import AckCorrelation, OverlapFactors
from analytic.models.extended.gateway import Reception, RequestStream, WindowAvailability
from analytic.models.extended.interference import Survival, sir_thresholds_db
from analytic.models.extended.layout import Layout, PointTables, Requesters
from analytic.models.extended.retransmissions import (
    AckProbabilities,
    Attempts,
    Interferers,
    QueueState,
    ReturnProbabilities,
    attempt_needed,
    follow_attempts,
)
from analytic.models.extended.server import Repeats, status_requests
from analytic.models.extended.transmitter import TINY
from analytic.scenario.population import CONFIRMED, UNCONFIRMED


@dataclass(frozen=True)
class Conditions:
    """The mean field: the state of the network that all points meet in one iteration."""

    frames_pps: Array
    """The uplinks of the whole network that can meet a device's ACK, [load, kind]."""
    reception: Reception
    survival: Survival
    windows: WindowAvailability | None
    """It is None in a network without downlinks."""
    returns: ReturnProbabilities
    queues: QueueState

    @property
    def requests(self) -> RequestStream:
        """How the queues shape the requests."""
        return RequestStream(*self.queues.requests)


@dataclass(frozen=True)
class Traffic:
    """What the devices of one traffic type send and get, for each message that they create."""

    service: Service
    attempts: Attempts
    sent: Array
    """The mean number of frames, [attempt, load, point]."""
    downlinks: Array
    """The mean number of downlinks that are sent to them, [window, load, point]."""
    last_frames: Array
    """The mean number of frames that end a message, [load, point]."""

    @cached_property
    def frames(self) -> Array:
        """The mean number of frames over all attempts, [load, point]."""
        return np.asarray(self.sent.sum(axis=0))


@dataclass(frozen=True)
class Outcome:
    """The fate of each point's messages in one iteration."""

    traffic: tuple[Traffic, Traffic]
    """The unconfirmed and the confirmed traffic."""
    alone: Array
    """The probability that a confirmed frame is decoded if no interferer has stayed with it,
    [attempt, load, point]. It is that of the stage which sends the attempt."""
    interferers: Interferers
    acks: AckProbabilities | None
    senders: tuple[Array, Array] | None
    """For each window, the fraction of its ACKs that each rank sends, [load, rank, point]."""
    lost_at_best: Array
    """The probability that the best gateway loses a frame to each of the catalogue's `LOSS_CAUSES`,
    [cause, load, point]."""
    cut_off_in_queue: Array
    """The further probability that an ACK cuts off a confirmed frame, [attempt, load, point]."""
    served: Served | None = None
    """The application downlinks, which `Network.iterate` adds."""


class _Decoding(NamedTuple):
    """Whether the gateways decode a frame that is sent at a random time."""

    decoded: Array
    """The probability that some gateway does, [load, point]."""
    without_own_sf: Array
    """That probability if there were no interferers of the same SF."""
    fatal: Array
    """The logarithm of their ratio, which acts as a mean number of fatal interferers."""
    no_common_loss: Array | float
    """The probability 1 - c. The next three fields are conditional on there being no such loss."""
    states: Array
    """The probabilities of the states of `shared_interferers`, [state, load, point]."""
    decodes: Array
    """The probability that each gateway decodes it, [state, load, rank, point]."""
    if_heard: Array
    """The same over all states, given that the gateway hears it, [load, rank, point]."""
    survives_at_best: Array
    """The probability that it survives its own SF at the best gateway, [load, point]."""
    at_best: Array
    """The probability that the best gateway decodes it, given that it hears it."""


class Exchange:
    """The exchange of uplinks and ACKs between some points and the network, at some loads."""

    def __init__(self, layout: Layout, tables: PointTables, load_factor: Array) -> None:
        """`load_factor` scales each device's message rate, [load, 1]."""
        self._layout, self.tables, self.stages = layout, tables, layout.stages
        scenario = layout.cell.scenario
        self.rate_pps = tables.links.points.rate_pps * load_factor
        copies = MOST_REPETITIONS if has_modelled_adr(scenario) else scenario.repetitions
        stages, points = layout.stages, tables.links.points
        arrivals = PoissonDevice if scenario.arrivals == "poisson" else PeriodicDevice
        timing, preempts = stages.each_attempt(tables.timing)[0], scenario.new_message_ends_retries
        self._devices: list[Device] = [
            arrivals(tables.copy_timing, self.rate_pps, copies, preempts),
            arrivals(timing, self.rate_pps, layout.attempts, preempts),
        ]
        self._after_failure: Device | None = None
        if scenario.wait_after_missed_ack:
            waiting = replace(timing, next_message_s=timing.retry_s)
            self._after_failure = arrivals(waiting, self.rate_pps, layout.attempts, preempts)
        self._lost_to_beacons = lost_to_beacons(scenario, points.airtime_s) if layout.offer else 0
        self._credits = []
        if has_credits(scenario):
            airtime_s = points.airtime_s[None, None]
            by_type = airtime_s.repeat(copies, axis=0), stages.by_attempt(airtime_s)
            self._credits = [Credits.of(scenario, each) for each in by_type]
        gaps_s = np.diff(tables.timing.attempt_starts_s(layout.attempts + 1), axis=0)
        gaps_s = stages.by_attempt(gaps_s)
        self.starts_s = gaps_s.cumsum(axis=0) - gaps_s
        """The mean time from a confirmed message's first attempt to each, [attempt, 1, point]."""
        self._repeats = Repeats.of(scenario, self.starts_s)
        # Unconfirmed messages are sent with all their copies; under ADR they start with one.
        last = np.zeros((copies, *self.rate_pps.shape)) + has_modelled_adr(scenario)
        self._repeating = self.serve(UNCONFIRMED, last)
        self.unconfirmed_frames = self._repeating[1].sum(axis=0)

    def outcome(self, conditions: Conditions, confirmed_frames: Array, own_pps: Array) -> Outcome:
        """Follow each point's messages through their uplinks, ACKs and retries.

        Args:
            conditions: The state of the network.
            confirmed_frames: The frames per confirmed message in the last iteration, [load, point].
            own_pps: The frames that the conditions count, but that come from a point's own device.
        """
        links, reception = self.tables.links, conditions.reception
        decoding = self._decoding(conditions, own_pps)
        interferers = self._returning_interferers(
            conditions.returns, decoding.fatal, decoding.survives_at_best
        )
        alone, at_random, cut_off = self._decoded_in_queues(conditions, decoding)
        acks, senders = None, None
        if (requesters := self.tables.requesters) is not None:
            of_all = decoding.states, decoding.decodes, decoding.if_heard, confirmed_frames
            theirs = (each[..., requesters.rows] for each in of_all)
            acks, by_rank = self._ack_probabilities(requesters, conditions, *theirs)
            acks = AckProbabilities(*map(self._at_all_points, vars(acks).values()))
            senders = self._at_all_points(by_rank[0]), self._at_all_points(by_rank[1])
        alone = self._layout.stages.by_attempt(alone)
        at_random = np.broadcast_to(at_random, self._repeating[1].shape)
        copies = follow_attempts(at_random, [interferers] * len(at_random))
        demodulated = links.gather_best(reception.demodulated)
        return Outcome(
            traffic=(self._unconfirmed(copies, acks), self._confirmed(alone, interferers, acks)),
            alone=alone,
            interferers=interferers,
            acks=acks,
            senders=senders,
            lost_at_best=self._lost_at_best(reception, demodulated, decoding.at_best),
            cut_off_in_queue=cut_off * demodulated * links.heard[0],
        )

    def _decoding(self, conditions: Conditions, own_pps: Array) -> _Decoding:
        """Combine the gateways into the probability that at least one decodes a frame.

            decoded = (1 - c) E_N[1 - Π_g (1 - h_g a_g s_g(N) / (1 - c))]

        Gateway g hears the frame with probability h_g. With probability a_g it demodulates it, and
        no other SF destroys it. The frame survives its own SF with probability s_g(N), in the state
        N of `shared_interferers`. The common loss c is divided out of each gateway's term, so that
        each keeps its own probability. The device's own loss comes on top of it.
        """
        tables, links = self.tables, self.tables.links
        not_dropped = 1 - self._layout.cell.scenario.frame_loss_probability
        spared = self._at_power(conditions.survival.other_sfs)
        spared *= links.gather(conditions.reception.demodulated) * not_dropped
        survives = self._at_power(conditions.survival.own_sf)
        survives = np.minimum(survives * self._self_interference_correction(own_pps), 1)
        states, survives_in_state = shared_interferers(survives, tables.overlaps.pool)
        at_best = (spared * links.kept * survives)[:, 0]
        no_common_loss: Array | float = 1.0
        if tables.common_loss is not None:
            common_loss = tables.common_loss.probability(conditions.reception)
            no_common_loss = np.maximum(1 - common_loss - self._lost_to_beacons, at_best + TINY)
            spared = spared / no_common_loss[:, None]
        kept = 1 - links.points.loss_probability
        no_common_loss, at_best = no_common_loss * kept, at_best * kept
        rest: tuple[Array | float, Array | float] = 1.0, 1.0
        if (missed := links.missed_by_rest) is not None:  # They fare as the weakest rank does.
            rest = missed ** (survives_in_state * spared)[:, :, -1], missed ** spared[:, -1]
            spared = spared * links.kept
        decodes = np.minimum(survives_in_state * spared, 1) * links.heard
        decoded = no_common_loss * (states * (1 - none_of(decodes) * rest[0])).sum(axis=0)
        unheard = none_of(links.heard * np.minimum(spared, 1)) * rest[1]
        without_own_sf = no_common_loss * (1 - unheard)
        return _Decoding(
            decoded=decoded,
            without_own_sf=without_own_sf,
            fatal=np.maximum(np.log((without_own_sf + 1e-12) / (decoded + 1e-12)), 0),
            no_common_loss=no_common_loss,
            states=states,
            decodes=decodes,
            if_heard=np.minimum(spared * survives, 1),
            survives_at_best=survives[:, 0],
            at_best=at_best,
        )

    def _decoded_in_queues(
        self, conditions: Conditions, decoding: _Decoding
    ) -> tuple[Array, Array, Array]:
        """Correct the probability of decoding for the ACK queues at the best gateway.

        A retry stands in a queue, where it meets more frames of its own SF. More ACKs are sent
        there too, which matters if only the best gateway decodes the frame.

        Returns:
            The probability of decoding a confirmed frame, [attempt, load, point], the same for a
            frame at a random time, [load, point], and the fraction of the former that the further
            ACKs have cut off.
        """
        links, reception, queues = self.tables.links, conditions.reception, conditions.queues
        more_fatal = decoding.fatal * (links.gather_best(queues.density_factor) - 1)
        decoded = np.minimum(decoding.decoded * np.exp(-more_fatal), decoding.without_own_sf)
        best, others = decoding.decodes[:, :, 0], decoding.decodes[:, :, 1:]
        only_best = (decoding.states * best * none_of(others)).sum(axis=0)
        only_best *= decoding.no_common_loss / (decoding.decoded + 1e-12)
        clear = np.maximum(links.gather_best(reception.rx1.clear * reception.rx2.clear), 1e-9)
        cut_off = only_best * (1 - clear ** (links.gather_best(queues.ack_rate_factor) - 1))
        return np.minimum(decoded[:-1] * (1 - cut_off), 1), decoded[-1], cut_off

    def _at_all_points(self, of_requesters: Array) -> Array:
        """Spread values from [..., requester] to [..., point], with 0 for the other points."""
        assert self.tables.requesters is not None
        values = np.zeros((*of_requesters.shape[:-1], len(self.tables.links.kind)))
        values[..., self.tables.requesters.rows] = of_requesters
        return values

    def _returning_interferers(
        self, returns: ReturnProbabilities, fatal: Array, survives_at_best: Array
    ) -> Interferers:
        """Return the probabilities that each point's interferers come back at its next attempt.

        An interferer is likelier to retry if this frame destroyed it. One that is destroyed at the
        best gateway is taken to be saved by another as often as this frame is.
        """
        overlaps = self.tables.overlaps
        returns = ReturnProbabilities(*self.tables.links.gather_best(np.array(returns)))
        lost_everywhere = np.minimum((fatal + 1e-9) / (1e-9 - np.log(survives_at_best)), 1)
        destroyed = overlaps.mutual * lost_everywhere
        # Destroyed interferers return more often, so they are a larger part of those that have.
        stays, more = returns.again, returns.again_more_if_destroyed
        destroyed_again = destroyed * (stays + more) / (stays + destroyed * more + TINY)
        probabilities = (
            returns.probability,
            returns.probability + destroyed * returns.more_if_destroyed,
            stays,
            stays + destroyed_again * more,
        )
        first, first_hit, later, later_hit = np.minimum(probabilities, 1) * overlaps.again
        return Interferers(fatal, first, first_hit, later, later_hit, self._layout.cell.channels)

    def _confirmed(
        self, alone: Array, interferers: Interferers, acks: AckProbabilities | None
    ) -> Traffic:
        """Return the confirmed traffic. NbTrans, or too slow a data rate, may end it early."""
        cell, stages = self._layout.cell, self._layout.stages
        by_attempt = stages.each_attempt(interferers), stages.each_attempt(acks) if acks else ()
        attempts = follow_attempts(alone, *by_attempt, self._repeats)
        last: Array | None = None
        if stages.count > 1:
            last = 1.0 - np.roll(stages.can_follow(cell, self.tables.links.points), -1, axis=0)
        if acks and limits_attempts(cell.scenario) and len(alone) > 1:
            by_adr = AdrTraffic.of(
                cell.scenario, alone[0], stages.each_attempt(acks)[0].arrives, None
            ).last
            last = by_adr if last is None else np.maximum(last, by_adr)
        service, of_device = self.serve(CONFIRMED, attempts.ends, last)
        sent, last_frames = stages.own(of_device), of_device[0]
        if stages.count > 1:
            last_frames = stages.own(-np.diff(of_device, axis=0, append=0)).sum(axis=0)
        downlinks = (np.array([attempts.in_rx1, attempts.in_rx2]) * sent).sum(axis=1)
        return Traffic(service, attempts, sent, downlinks, last_frames)

    def with_items(self, outcome: Outcome, served: Served) -> Outcome:
        """Add the application downlinks to an outcome. They end some messages' repetitions."""
        (unconfirmed, confirmed), acks = outcome.traffic, outcome.acks
        if len(unconfirmed.sent) > 1:
            items = served.after_messages_pps[UNCONFIRMED] / self.rate_pps
            unconfirmed = self._unconfirmed(unconfirmed.attempts, acks, items)
        return replace(outcome, traffic=(unconfirmed, confirmed), served=served)

    def _unconfirmed(
        self, copies: Attempts, acks: AckProbabilities | None, items: Array | float = 0.0
    ) -> Traffic:
        """Return the unconfirmed traffic. Under ADR, losses set its repetitions and downlinks.

        `items` is the fraction of the messages in whose windows an application downlink arrives.
        """
        scenario = self._layout.cell.scenario
        service, sent = self._repeating
        asks = has_modelled_adr(scenario) or scenario.has_status_requests
        if acks is None or not (asks or np.any(items)):
            return Traffic(service, copies, sent, np.zeros((2, *self.rate_pps.shape)), sent[0])
        heard, arrives = (sent * attempt_needed(copies.ends) * copies.ends).sum(0), acks.arrives
        requests = status_requests(scenario, self.rate_pps, heard, arrives)
        if has_modelled_adr(scenario):
            adr_traffic = AdrTraffic.of(scenario, copies.decoded[0], arrives, requests)
            ends = _ended_by_downlinks(copies, items / (sent[0] + TINY))
            service, sent = self.serve(UNCONFIRMED, ends, adr_traffic.last)
            heard, requests = sent[0] * copies.decoded[0], adr_traffic.requests
        elif len(sent) > 1:
            status = heard * requests * arrives
            answered = (status + items * (1 - requests)) / (sent[0] + TINY)
            service, sent = self.serve(UNCONFIRMED, _ended_by_downlinks(copies, answered))
        return Traffic(service, copies, sent, heard * requests * acks.sent, sent[0])

    def _at_power(self, table: Array) -> Array:
        """Interpolate a table of `Survival` at each link's power, [load, rank, point]."""
        by_link = self.tables.look_up @ table.reshape(len(table), -1).T
        return np.ascontiguousarray(by_link.T).reshape(-1, *self.tables.links.heard.shape)

    def _self_interference_correction(self, own_pps: Array) -> Array | float:
        """Return the factor on survival that takes a device's own frames out of the tables.

        It is exp(λ 2 T / C P(fatal)), for the device's frame rate λ and an interferer of equal mean
        power. Only listed devices need it; see `fixed_point.Network._others_on_own_sf`.
        """
        if not own_pps.any():
            return 1.0
        cell, points = self._layout.cell, self.tables.links.points
        exposure_s = slots.own_exposure_s(cell, points.sf, points.airtime_s)
        fatal = self._layout.fading.partial_contest(-sir_thresholds_db(cell)[0, 0])
        return np.asarray(np.exp(own_pps * exposure_s / cell.channels * fatal)[:, None])

    def serve(
        self, traffic_type: int, ends: Array, last: Array | None = None
    ) -> tuple[Service, Array]:
        """Return a device's service, and its frames per message created, [attempt, load, point].

        `ends` is the probability that each attempt succeeds, if it takes place, and `last` that no
        further one is allowed.
        """
        over = ends if last is None else last + (1 - last) * ends
        needed = attempt_needed(over)
        last_needed = needed * over
        last_needed[-1] = needed[-1]
        service = self._devices[traffic_type].serve(needed, last_needed)
        if self._after_failure and traffic_type == CONFIRMED:
            fails = 1 - (needed * ends).sum(axis=0)
            service = service.mixed(self._after_failure.serve(needed, last_needed), fails)
        frames = needed * service.allowed
        if self._credits:
            lost, without = self._credits[traffic_type].shortage(
                self.rate_pps * service.started, -np.diff(frames, axis=0, append=0)
            )
            service = replace(service, started=service.started * (1 - lost), without_credit=without)
        if last is not None:
            service = replace(service, allowed=service.allowed * attempt_needed(last))
        return service, service.started * frames

    def _ack_probabilities(
        self,
        requesters: Requesters,
        conditions: Conditions,
        states: Array,
        decodes: Array,
        if_heard: Array,
        frames: Array,
    ) -> tuple[AckProbabilities, tuple[Array, Array]]:
        """Return what becomes of a decoded frame's request, and `Outcome.senders`.

        The arrays are those of `_Decoding` and the frames per message, for the requesters alone.
        """
        links, selection = requesters.links, requesters.selection
        windows, reception = conditions.windows, conditions.reception
        assert windows is not None
        free1 = selection.free_when_tried(links.gather(windows.rx1_free), if_heard)
        free2 = selection.free_when_tried(links.gather(windows.rx2_free), if_heard)
        missed = (states * none_of(decodes)).sum(axis=0)
        if self._layout.cell.scenario.ack_gateways == "any_attempt" and len(links.heard) > 1:
            # A retry may also be answered by a gateway that decoded the attempt before, as long as
            # some gateway decodes the retry itself.
            is_retry = np.maximum(1 - 1 / (frames + TINY), 0)
            earlier = (is_retry[:, None] * links.heard * if_heard)[None]
            sent = selection.senders(decodes + (1 - decodes) * earlier, states, free1, free2)
            sent = np.maximum(sent - selection.senders(earlier, missed[None], free1, free2), 0)
        else:
            sent = selection.senders(decodes, states, free1, free2)
        in_rx1, in_rx2 = sent.sum(axis=2)
        senders = sent[0] / (in_rx1[:, None] + TINY), sent[1] / (in_rx2[:, None] + TINY)
        decoded = 1 - missed + 1e-12
        rx1_free = np.minimum(in_rx1 / decoded, 1)
        rx2_free = np.minimum(in_rx2 / (decoded * (1 - rx1_free) + 1e-12), 1)

        at_each, factors = links.heard * if_heard, None
        if len(links.heard) > 1 and not selection.tries_several:
            factors = (OverlapFactors(*np.multiply.outer([1, 1, 0], np.ones_like(free1))),) * 2
        elif selection.tries_several:
            correlation = AckCorrelation(self._layout.gateway, selection, links, at_each)
            factors = (
                correlation.in_rx1(reception, free1),
                correlation.in_rx2(reception, windows, conditions.requests, free2),
            )
            # Hayward's approximation: requests of peakedness Z take the gateways in groups, so n
            # gateways act as 1 + (n - 1) / Z independent ones.
            gateways = np.maximum(at_each.sum(axis=1) / decoded, 1)
            peakedness = np.maximum(links.gather_best(conditions.requests.peakedness), 1)
            independent = (1 + (gateways - 1) / peakedness) / gateways
            rx1_free, rx2_free = (1 - (1 - each) ** independent for each in (rx1_free, rx2_free))
        arrives = requesters.downlink.arrives(
            conditions.frames_pps, (reception.rx1.acks_pps, reception.rx2.acks_pps), factors
        )
        free_windows = (at_each * links.gather(windows.rx1_free + windows.rx2_free)).sum(axis=1)
        state_lasts, release_lasts, repeated_lasts = self._rx1_memory(requesters, conditions)
        acks = AckProbabilities(
            rx1_free=rx1_free,
            rx1_arrives=(senders[0] * arrives[0]).sum(axis=1),
            rx2_free=rx2_free,
            rx2_arrives=(senders[1] * arrives[1]).sum(axis=1),
            servers=free_windows / (in_rx1 + in_rx2 + 1e-12),
            state_lasts=state_lasts,
            own_release_lasts=release_lasts,
            repeated_release_lasts=repeated_lasts,
            answer_factor=links.gather_best(conditions.queues.answer_factor),
        )
        return acks, senders

    def _rx1_memory(
        self, requesters: Requesters, conditions: Conditions
    ) -> tuple[Array, Array, Array]:
        """Return the three correlations of `AckProbabilities`, at the best gateway, [load, point].

        The sub-band forgets its state as exp(-switching rate x cycle), unless the same device takes
        it again. After the device's own ACK it forgets at the reclaim rate, from the end of that
        hold. With several sub-bands the retry is in another one, and nothing is left.
        """
        links, timing = requesters.links, requesters.timing
        windows, requests, best = conditions.windows, conditions.requests, links.gateway[0]
        assert windows is not None
        forgets = -np.expm1(-windows.switching_pps[:, best, 0] * timing.retry_s)
        moves_on = np.minimum(links.gather_best(requests.holder_moves_on), 1)
        released_s = np.maximum(timing.retry_s - self._layout.gateway.rx1_hold_s[links.kind], 0)
        reclaims = windows.reclaim_pps[:, best, 0] * released_s
        lasts = 1 + np.expm1(-reclaims) * links.gather_best(requests.in_front)
        # Once a device has had two ACKs in a row, only first attempts can have come between.
        retries = timing.on_time * np.maximum(1 - links.gather_best(requests.first_attempts), 0)
        lasts_again = np.maximum(np.exp(-reclaims * (1 - retries)), lasts)
        same_band = (timing.sub_bands == 1) * self._layout.gateway.bands.same_band
        if has_credits(self._layout.cell.scenario):  # Its retry may even meet its own ACK's hold.
            free = links.gather_best(windows.rx1_free)
            held = -free / np.maximum(1 - free, 1e-9)
            if self._layout.cell.scenario.gateway_choice == "window_first":
                held = held * none_of(links.heard[1:])
            lasts, lasts_again = np.where(released_s > 0, [lasts, lasts_again], held)
        return same_band * (1 - forgets * moves_on), same_band * lasts, same_band * lasts_again

    def _lost_at_best(self, reception: Reception, demodulated: Array, if_heard: Array) -> Array:
        """Split the best gateway's losses by cause, in the order in which the engine tests them.

        The causes are interference, no free demodulator, the gateway sending, and a weak signal.
        """
        links = self.tables.links
        heard, full = links.heard[0], links.gather_best(reception.no_demodulator)
        if self._layout.cell.scenario.sensitivity_first:
            too_weak, full = 1 - heard + 0 * full, full * heard
        else:
            too_weak = (1 - heard) * (1 - reception.sending[:, links.gateway[0], 0] - full)
        cut_off = 1 - heard * demodulated - full - too_weak
        return np.maximum([heard * (demodulated - if_heard), full, cut_off, too_weak], 0)


def _ended_by_downlinks(copies: Attempts, answered: Array) -> Array:
    """Return the probability that a downlink ends a message at each copy, [attempt, load, point].

    One arrives for the fraction `answered` of the messages, after the first copy that is decoded.
    """
    first = attempt_needed(copies.ends) * copies.ends
    ended = first * np.minimum(answered / (first.sum(axis=0) + TINY), 1)
    return np.asarray(np.minimum(ended / (1 - ended.cumsum(axis=0) + ended + 1e-12), 1))
