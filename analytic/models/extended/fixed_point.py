"""Step 11: the fixed point that joins the devices, the channel and the gateways.

The unknowns (`_State`) are each point's frames per message, and each gateway's ACKs, requests,
returning interferers and queues. `Network.iterate` maps them to the conditions, to each point's
outcome, and back to the unknowns. `solve` finds the state that this leaves unchanged.

If there are several such states, it finds the one that is reached from an idle network. The
retransmissions of each point count at its best gateway alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from analytic.arrays import Array, total
from analytic.models.extended.device import Timing
from analytic.models.extended.downlink_queues import DownlinkQueues
from analytic.models.extended.gateway import Reception, RequestStream
from analytic.models.extended.layout import Layout
from analytic.models.extended.outcome import Conditions, Exchange, Outcome
from analytic.models.extended.retransmissions import (
    DEPTHS,
    QueueInputs,
    QueueState,
    ReturnProbabilities,
    backlog_excess,
    next_cycle,
)
from analytic.models.extended.transmitter import TINY
from analytic.radio import lora
from analytic.scenario.population import CONFIRMED, UNCONFIRMED

_NO_TRAFFIC_PPS = 1e-9

_SHARED_BY_A_PAIR = 3 / 8
"""Two frames that overlap share part of their vulnerable times. Each saves this fraction."""

_Result = TypeVar("_Result")

_TOLERANCE = 1e-6
_PLAIN_STEPS = 3
"""ACKs, retries and queues take a step each to appear; those say nothing about the slope."""
_DEPTH = 4
_ACCELERATED_STEPS = 40
_MOST_STEPS = 400


@dataclass(frozen=True)
class Iteration:
    """The network in one iteration. That of the last iteration is the solution."""

    conditions: Conditions
    outcome: Outcome
    state: Array
    """The packed unknowns from which the other two follow, [load, unknown]."""


@dataclass(frozen=True)
class _State:
    """The unknowns. Each array has its own axis first, and then [load, gateway, kind]."""

    acks_pps: Array
    """The ACKs that are sent in each window."""
    requests_pps: Array
    """The rates at which each window is tried."""
    returns: Array
    """The fields of `ReturnProbabilities`, stacked."""
    queues: QueueState
    frames: Array
    """The frames per message, [type, load, point]."""

    def packed(self) -> Array:
        """Flatten the unknowns for the solver, [load, unknown]."""
        return np.hstack([each.swapaxes(0, 1).reshape(each.shape[1], -1) for each in self._parts()])

    def like(self, rows: Array) -> "_State":
        """Unpack the solver's rows into a state with the shapes of this one."""
        parts, start = [], 0
        for each in self._parts():
            block = rows[:, start : (start := start + each[:, 0].size)]
            parts.append(block.reshape(len(rows), len(each), *each.shape[2:]).swapaxes(0, 1))
        acks_pps, requests_pps, returns, *queues, frames = parts
        return _State(acks_pps, requests_pps, returns, QueueState(*queues), frames)

    def _parts(self) -> tuple[Array, ...]:
        return self.acks_pps, self.requests_pps, self.returns, *self.queues, self.frames


class Network:
    """A layout with its devices, at some loads."""

    def __init__(self, layout: Layout, devices: Array, load_factor: Array) -> None:
        """`devices` is [type, load, point], and `load_factor` scales their messages, [load, 1]."""
        links = layout.tables.links
        self.layout, self._links = layout, links
        self.devices = layout.stages.with_confirmed(devices)
        self.exchange = Exchange(layout, layout.tables, load_factor)
        self.message_pps = self.devices * self.exchange.rate_pps
        self._confirmed_devices = links.sum_by_best(self.devices[CONFIRMED])
        self._own_sf_factor = self._others_on_own_sf()
        # A device's own ACKs and frames never meet. Where there are others they still count, since
        # they make up for part of what devices lose by retrying in step.
        count = layout.stages.first(self.devices).sum(axis=(0, 2))
        self._for_others = np.clip(count - 1, 0, 1)[:, None, None]
        shape = len(load_factor), *links.shape
        self._idle = _State(
            acks_pps=np.zeros((2, *shape)),
            requests_pps=np.zeros((2, *shape)),
            returns=np.zeros((len(ReturnProbabilities._fields), *shape)),
            queues=QueueState(
                free_by_depth=np.ones((DEPTHS, *shape)),
                density_by_depth=np.ones((DEPTHS, *shape)),
                answer_factor=np.ones((layout.attempts, *shape)),
                density_factor=np.ones((layout.attempts + 1, *shape)),
                ack_rate_factor=np.ones((layout.attempts, *shape)),
                requests=np.ones((len(RequestStream._fields), *shape)),
            ),
            frames=np.array(
                [self.exchange.unconfirmed_frames, np.ones_like(self.exchange.rate_pps)]
            ),
        )

    @classmethod
    def at_loads(cls, layout: Layout, loads: slice) -> "Network":
        """Return the network at some of the loads of the layout's cell."""
        cell = layout.cell
        own_pps = cell.population.rate_pps / cell.scenario.devices
        return cls(
            layout,
            layout.quadrature.devices(loads),
            (cell.rate_pps / cell.devices)[loads] / own_pps,
        )

    def solve(self, near: Iteration | None = None) -> tuple[Iteration, Array]:
        """Return the solution, and whether it converged at each load, [load].

        The iteration starts from `near`, the solution of a similar network. Without one it starts
        with no ACKs and no retries, as a real network does.
        """
        idle = self._idle.packed()
        return solve(self.iterate, idle if near is None else near.state[:1] + 0 * idle)

    def overloaded(self) -> Array:
        """Return whether any device creates more than its duty cycle allows, [load, SF]."""
        points = self._links.points
        too_much = self.exchange.rate_pps * points.airtime_s > self.layout.cell.device_duty_cycle
        too_much = self.layout.stages.first(too_much & self.devices.any(axis=0))
        return np.asarray(too_much @ (self.layout.quadrature.points.sf[:, None] == lora.SFS))

    def iterate(self, rows: Array) -> tuple[Array, Iteration]:
        """Map the packed unknowns to their next values, and also return what lies between."""
        layout, rate_pps, state = self.layout, self.exchange.rate_pps, self._idle.like(rows)
        conditions = self._conditions(state)
        own_pps = np.zeros(1)
        if layout.cell.listed is not None:
            own_pps = ((self.devices > 0) * state.frames).sum(axis=0) * rate_pps
        outcome = self.exchange.outcome(conditions, state.frames[CONFIRMED], own_pps)
        empty_pps = np.zeros(1)
        if offer := layout.offer:
            served = DownlinkQueues(offer, self.exchange, outcome, conditions.reception).serve()
            outcome = self.exchange.with_items(outcome, served)
            empty_pps = offer.as_frames_pps(served)
        frames = np.array([each.frames for each in outcome.traffic]) + empty_pps / rate_pps
        acks_pps, requests_pps = self._ack_rates(conditions, outcome)
        following = _State(
            acks_pps=acks_pps,
            requests_pps=requests_pps,
            returns=np.array(return_probabilities(layout, self.message_pps, outcome)),
            queues=next_queue_state(layout, self.devices, rate_pps, outcome, conditions),
            frames=frames,
        )
        return following.packed(), Iteration(conditions, outcome, rows)

    def answers_pps(self, outcome: Outcome) -> Array:
        """Return the downlinks that each point's devices are sent, [window, load, point]."""
        each_pps = self.exchange.rate_pps * np.stack(
            [each.downlinks for each in outcome.traffic], 1
        )
        if self.layout.offer and outcome.served:
            each_pps = self.layout.offer.as_answers_pps(each_pps, outcome.served)
        return np.asarray((each_pps * self.devices).sum(axis=1))

    def _others_on_own_sf(self) -> Array:
        """Return the factor on the interferers of a frame's own SF, [load, 1, kind].

        A drawn device does not interfere with itself.
        """
        cell, first, sf = self.layout.cell, self.layout.stages.first, self.layout.kinds.sf
        points, all_pps = self.layout.quadrature.points, first(self.message_pps.sum(axis=0))
        on_sf = points.sf[:, None] == sf
        sf_pps = all_pps @ on_sf + TINY
        factor = np.ones_like(sf_pps)
        if cell.listed is None:
            # A group of N devices holds N - 1 others, wherever they stand.
            quadrature, devices = self.layout.quadrature, first(self.devices.sum(axis=0))
            in_group = quadrature.group[:, None] == np.arange(quadrature.group.max() + 1)
            group_pps = np.einsum("np,pg,pk->ngk", all_pps, in_group, on_sf, optimize=True)
            group_devices = np.maximum(devices @ in_group, 1)[..., None]
            own_fraction = (group_pps / sf_pps[:, None]) ** 2 / group_devices
            factor *= 1 - own_fraction.sum(axis=1)
        return np.asarray(factor[:, None])

    def _conditions(self, state: _State) -> Conditions:
        """Evaluate the interference and the gateways (steps 4 and 5) for this traffic."""
        interference, gateway = self.layout.interference, self.layout.gateway
        frames_pps = (self.message_pps * state.frames).sum(axis=0)
        (rx1_pps, rx2_pps), others = state.acks_pps, self._for_others
        reception = gateway.receive(interference.heard_pps(frames_pps), rx1_pps, rx2_pps, others)
        acks_pps = rx1_pps * others, rx2_pps * others
        returns = ReturnProbabilities(*np.minimum(state.returns, 1))
        # Interferers that stay together overlap each other, which leaves more room to the others.
        own_sf_factor = self._own_sf_factor * (1 - _SHARED_BY_A_PAIR * returns.persistent)
        windows = None
        if self.layout.has_acks:
            requests_pps = state.requests_pps[0], state.requests_pps[1]
            windows = gateway.availability(requests_pps, reception, self._confirmed_devices)
        return Conditions(
            frames_pps=self._links.sum_by_best(frames_pps).sum(axis=1) * others[:, 0],
            reception=reception,
            survival=interference.survival(frames_pps, acks_pps, own_sf_factor, reception.sending),
            windows=windows,
            returns=returns,
            queues=state.queues,
        )

    def _ack_rates(self, conditions: Conditions, outcome: Outcome) -> tuple[Array, Array]:
        """Return the next rates of ACKs and of requests, each [window, load, gateway, kind].

        The requests are the ACKs that the points were sent, over the probability of a free window.
        """
        if outcome.senders is None or (windows := conditions.windows) is None:
            return self._idle.acks_pps, self._idle.requests_pps
        sent_pps = self.answers_pps(outcome)
        acks_pps = self._links.sum_by_gateway(sent_pps[:, :, None] * outcome.senders)
        requests_pps = acks_pps / (np.array([windows.rx1_free, windows.rx2_free]) + TINY)
        # The ACK rates follow the new requests at once; with the old probabilities they could
        # exceed what the duty cycles allow.
        windows = self.layout.gateway.availability(
            (requests_pps[0], requests_pps[1]), conditions.reception, self._confirmed_devices
        )
        return requests_pps * [windows.rx1_free, windows.rx2_free], requests_pps


def return_probabilities(
    layout: Layout, message_pps: Array, outcome: Outcome
) -> ReturnProbabilities:
    """Average over each gateway's frames whether their device sends again a cycle later.

    Every frame is followed by a retry, a copy or a waiting message, except the last one before the
    device is idle. `message_pps` is [type, load, point].
    """
    tables = layout.tables
    in_step, summed = _overlap_again(layout, tables.timing), tables.links.sum_by_best
    by_type = in_step
    if tables.copy_timing is not tables.timing:
        by_type = np.array([[_overlap_again(layout, tables.copy_timing)], [in_step]])
    sent = np.array([each.frames for each in outcome.traffic])
    leaving = np.array([each.last_frames * each.service.idles for each in outcome.traffic])
    frames = summed(message_pps * sent) + TINY
    returning = np.maximum(summed(message_pps * (sent - leaving) * by_type), 0)
    confirmed, confirmed_pps = outcome.traffic[CONFIRMED], message_pps[CONFIRMED]
    # Were a frame destroyed, an ACK that it would have had becomes a retry.
    acked = (confirmed.sent * confirmed.attempts.ends)[:-1].sum(axis=0)
    spared = summed(confirmed_pps * acked * confirmed.service.idles * in_step)
    # Only retries gather interferers, since copies are sent whether they met one or not.
    persistent = summed(confirmed_pps * (confirmed.sent * confirmed.attempts.persistent).sum(0))
    back = returning.copy()
    back[CONFIRMED] += spared
    type_fraction = back / (back.sum(axis=0) + _NO_TRAFFIC_PPS)
    return ReturnProbabilities(
        probability=returning.sum(axis=0) / frames.sum(axis=0),
        more_if_destroyed=spared / frames.sum(axis=0),
        again=(type_fraction * returning / frames).sum(axis=0),
        again_more_if_destroyed=type_fraction[CONFIRMED] * spared / frames[CONFIRMED],
        persistent=persistent / frames.sum(axis=0),
    )


def next_queue_state(
    layout: Layout, devices: Array, rate_pps: Array, outcome: Outcome, conditions: Conditions
) -> QueueState:
    """Advance the ACK queues by one step of `next_cycle`, from the flows of this iteration.

    All the windows and gateways that can answer a request are treated as one pool. By Little's law
    its hold is the fraction of requests refused over the rate of ACKs.

    `devices` is [type, load, point], and `rate_pps` is one device's message rate, [load, point].
    """
    last, reception = conditions.queues, conditions.reception
    if outcome.acks is None or not layout.cell.confirmed_share.any():
        return last
    links, airtime_s = layout.tables.links, layout.kinds.airtime_s
    message_pps = devices * rate_pps
    heard_pps = message_pps * links.heard.max(axis=0)
    flows = _flows(layout, message_pps[CONFIRMED], outcome)
    confirmed = outcome.traffic[CONFIRMED]
    sent_pps = confirmed.sent * heard_pps[CONFIRMED]
    sent = links.sum_by_best(sent_pps) + TINY
    idles = links.sum_by_best(sent_pps * confirmed.service.idles_after) / sent
    frames, decoded = sent.sum(axis=0), total(flows.decoded)
    busy = np.minimum(total(flows.refused) / decoded, 1)
    hold_s = busy / total(flows.answered) + TINY
    # A frame meets the queues only among the confirmed frames, and only if they outlast it.
    unconfirmed = links.sum_by_best(heard_pps[UNCONFIRMED] * outcome.traffic[UNCONFIRMED].frames)
    queued = frames / (frames + unconfirmed) * hold_s / (hold_s + airtime_s)
    # Devices with the frame rates λ act as (Σ λ)^2 / Σ λ^2 equally busy ones.
    each_pps = rate_pps * outcome.traffic[CONFIRMED].frames * links.heard.max(axis=0)
    equal_devices = frames**2 / (links.sum_by_best(devices[CONFIRMED] * each_pps**2) + TINY)

    inputs = _queue_inputs(layout, reception, flows, sent, idles, hold_s, queued, equal_devices)
    by_depth = (np.moveaxis(each, 0, -1) for each in (last.free_by_depth, last.density_by_depth))
    queues = next_cycle(inputs, *by_depth)

    requests = RequestStream(
        first_attempts=total(sent[0]) / total(frames),
        all_held=total(flows.overflowing) / decoded,
        holder_moves_on=1 - flows.reclaiming_rx1 / (total(flows.in_rx1) + _NO_TRAFFIC_PPS),
        in_front=queues.in_front,
        bunching=queues.bunching,
        peakedness=total(queues.peakedness * flows.decoded) / decoded,
    )
    # The frames that an ACK cuts off come later than its own, and a queue is one hold long.
    still_in_queue = np.exp(-_cut_off_after_s(layout, reception) / hold_s)
    following = QueueState(
        free_by_depth=np.moveaxis(queues.free, -1, 0),
        density_by_depth=np.moveaxis(queues.density, -1, 0),
        answer_factor=queues.answer_factor / _backlog_factor(flows, sent, busy, hold_s),
        density_factor=1 + queued * (queues.density_factor - 1),
        ack_rate_factor=1 + (queues.ack_rate_factor - 1) * still_in_queue,
        requests=np.array(np.broadcast_arrays(*requests)),
    )
    # Where next to nothing is decoded, these are ratios of rounding errors, and never settle.
    known = flows.decoded / (flows.decoded + _NO_TRAFFIC_PPS)
    return QueueState(*(1 + (each - 1) * known for each in following))


class _Flows(NamedTuple):
    """Rates of confirmed frames, summed into their best gateway, [load, gateway, kind].

    The last five are rates of decoded frames times a quantity. Divided by `decoded`, each gives the
    mean of that quantity.
    """

    decoded: Array
    """Decoded frames, without the repeats that the server drops."""
    overflowing: Array
    """Decoded frames that find no gateway free in RX1."""
    refused: Array
    """Those that find none free in RX2 either."""
    answered: Array
    """Frames whose ACK is sent."""
    acked: Array
    """Frames whose ACK arrives."""
    in_rx1: Array
    reclaiming_rx1: Array
    """Frames whose RX1 ACK is lost, and whose retry takes RX1 again."""
    fatal: Array
    cycles_pps: Array
    in_step: Array
    servers: Array
    pool: Array
    """The quantity is the number of gateways that hear a request."""


def _flows(layout: Layout, confirmed_pps: Array, outcome: Outcome) -> _Flows:
    """Sum each point's outcome into its best gateway. `confirmed_pps` is [load, point]."""
    traffic, acks, tables = outcome.traffic[CONFIRMED], outcome.acks, layout.tables
    assert acks is not None
    assert tables.requesters is not None
    attempts, in_step = traffic.attempts, tables.timing.in_step**2
    decoded, in_rx1 = (traffic.sent * attempts.requests).sum(axis=0), traffic.sent * attempts.in_rx1
    lost_in_rx1 = in_rx1[:-1].sum(axis=0) * (1 - acks.rx1_arrives)
    per_message = _Flows(
        decoded=decoded,
        overflowing=decoded * (1 - acks.rx1_free),
        refused=decoded * (1 - acks.rx1_free) * (1 - acks.rx2_free),
        answered=(in_rx1 + traffic.sent * attempts.in_rx2).sum(axis=0),
        acked=(traffic.sent * attempts.ends).sum(axis=0),
        in_rx1=in_rx1.sum(axis=0),
        reclaiming_rx1=lost_in_rx1 * in_step * acks.repeated_release_lasts,
        fatal=decoded * outcome.interferers.fatal,
        cycles_pps=decoded / tables.timing.retry_s,
        in_step=decoded * in_step,
        servers=decoded * acks.servers,
        pool=decoded * (1 + tables.requesters.selection.neighbours[tables.links.gateway[0]]),
    )
    return _Flows(*tables.links.sum_by_best(np.array(per_message) * confirmed_pps) + TINY)


def _queue_inputs(
    layout: Layout,
    reception: Reception,
    flows: _Flows,
    sent: Array,
    idles: Array,
    hold_s: Array,
    queued: Array,
    equal_devices: Array,
) -> QueueInputs:
    """Turn the flows into the ratios that `next_cycle` takes. See `next_queue_state`."""
    frames, decoded = sent.sum(axis=0), total(flows.decoded)
    servers = np.maximum(total(flows.servers) / decoded, 1)
    # Gateways that share their requests are all busy for less time than one would be alone.
    all_busy_s = hold_s * np.minimum(servers * decoded / total(flows.pool), 1)
    apart = (1 - flows.in_step / flows.decoded) * (1 - _timeouts_agree(layout, all_busy_s))
    clear = reception.rx1.clear * reception.rx2.clear
    arrives = flows.acked / flows.answered
    return QueueInputs(
        requests=np.minimum(hold_s * decoded, 1e6),
        own_fraction=flows.decoded / decoded,
        clear=clear,
        answered=np.minimum(arrives * flows.decoded / frames / (clear + TINY), 1),
        fatal=queued * flows.fatal / flows.decoded,
        idles=idles,
        in_step=1 - apart,
        attempt_fractions=sent / frames,
        servers=servers,
        devices=equal_devices * flows.pool / flows.decoded,
    )


def _overlap_again(layout: Layout, timing: Timing) -> Array:
    """Return the probability that two overlapping frames overlap again if both are resent, [point].

    They do if both are in step, or if their random timeouts happen to agree.
    """
    airtime_s = layout.tables.links.points.airtime_s
    by_timeouts = (1 - timing.on_time**2) * _timeouts_agree(layout, 2 * airtime_s)
    return np.asarray(timing.in_step**2 + by_timeouts / timing.sub_bands**2)


def _timeouts_agree(layout: Layout, within_s: Array) -> Array:
    """Return the mean fraction of a span that stays in place when two random timeouts shift it.

    The shift is their difference. With x the span over the range of the timeout, the fraction is x
    (1 - x / 3) for x < 1, and 1 - 1 / (3 x) above.
    """
    scenario = layout.cell.scenario
    lengths = within_s / max(scenario.retry_max_s - scenario.retry_min_s, 1e-9) + TINY
    return np.where(lengths < 1, lengths * (1 - lengths / 3), 1 - 1 / (3 * lengths))


def _backlog_factor(flows: _Flows, sent: Array, busy: Array, hold_s: Array) -> Array:
    """Return the factor by which a larger backlog divides the probability of an answer.

    It is 1 + b x excess / (usual backlog), with the excess of `backlog_excess`. The usual backlog
    is the number of frames in a cycle, or in a hold if that is longer. `sent` holds the frame
    rates, and it and the result are [attempt, load, gateway, kind].
    """
    frames = sent.sum(axis=0)
    # One more device leaves a cycle sooner only if the gateway was free for two of its frames.
    succeeds = total(flows.acked) / total(frames)
    lasts = (1 - total(sent[-1]) / total(frames)) * (1 - succeeds * (1 - busy))
    cycles_pps = total(flows.cycles_pps) / total(flows.decoded)
    lasts = np.clip(lasts, 0, 1) ** (cycles_pps * flows.decoded / flows.cycles_pps)
    excess = backlog_excess(busy, succeeds, lasts, sent / frames)
    return np.asarray(1 + busy * excess / (total(frames) * np.maximum(1 / cycles_pps, hold_s)))


def _cut_off_after_s(layout: Layout, reception: Reception) -> Array:
    """Return the mean time from the end of an answered frame to that of one its ACK cuts off."""
    kinds, region = layout.kinds, layout.cell.region
    in_rx1, in_rx2 = (1 - each.clear + TINY for each in (reception.rx1, reception.rx2))
    rx1_s = region.rx1_delay_s + kinds.rx1.ack_airtime_s / 2
    rx2_s = region.rx2_delay_s + kinds.rx2.ack_airtime_s / 2
    return np.asarray((in_rx1 * rx1_s + in_rx2 * rx2_s) / (in_rx1 + in_rx2) + kinds.airtime_s / 2)


def solve(step: Callable[[Array], tuple[Array, _Result]], start: Array) -> tuple[_Result, Array]:
    """Find non-negative rows that `step` leaves unchanged, by Anderson's acceleration.

    The rows are independent problems. A row stops moving once it has converged, so its result does
    not depend on the others.

    Returns:
        The second result of the last step, and whether each row converged.
    """
    state = start
    images: list[Array] = []
    residuals: list[Array] = []
    for count in range(_MOST_STEPS):
        image, result = step(state)
        residual = image - state
        converged = np.abs(residual).max(axis=-1) <= _TOLERANCE
        if converged.all():
            break
        if count >= _ACCELERATED_STEPS:
            following = (state + image) / 2  # Slow but sure, for a row that cycles.
        elif count < _PLAIN_STEPS:
            following = image
        else:
            images, residuals = [*images[-_DEPTH:], image], [*residuals[-_DEPTH:], residual]
            following = _extrapolated(images, residuals)
        state = np.where(converged[:, None], state, following)
    return result, converged


def _extrapolated(images: list[Array], residuals: list[Array]) -> Array:
    """Return the combination of the recent images whose residuals cancel best."""
    if len(images) == 1:
        return images[0]
    changes = np.stack([residuals[-1] - each for each in residuals[:-1]], axis=1)
    moves = np.stack([images[-1] - each for each in images[:-1]], axis=1)
    gram = changes @ changes.swapaxes(1, 2)
    gram += np.eye(len(images) - 1) * (1e-8 * gram + 1e-100)
    weights = np.linalg.solve(gram, changes @ residuals[-1][..., None])
    mixed = images[-1] - (weights * moves).sum(axis=1)
    # Far from the solution the mix can overshoot; within a factor of two it cannot do harm.
    return np.asarray(np.minimum(np.maximum(mixed, images[-1] / 2), images[-1] * 2))
