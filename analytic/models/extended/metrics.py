"""Step 15: the metrics of a solved network.

Each metric is a ratio of two sums over the sample points, weighted by their message rates.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from analytic.arrays import Array, jain_index, ratio
from analytic.metrics.catalogue import DISTANCE_RINGS, LOSS_CAUSES, distance_ring
from analytic.models.base import Estimate
from analytic.models.extended import slots
from analytic.models.extended.adr import has_modelled_adr, steady_state_quadrature
from analytic.models.extended.application_metrics import added_sums, downlink_estimate
from analytic.models.extended.energy import battery_metrics
from analytic.models.extended.fixed_point import Iteration, Network
from analytic.models.extended.join_metrics import join_estimate
from analytic.models.extended.layout import Layout
from analytic.models.extended.outcome import Exchange, Outcome, Traffic
from analytic.models.extended.retransmissions import attempt_needed, follow_attempts
from analytic.models.extended.transmitter import TINY
from analytic.models.extended.validity import (
    NOT_CONVERGED,
    access_flags,
    accuracy_flags,
    airtime_flags,
    stack_flags,
    validation_flags,
)
from analytic.radio import lora
from analytic.scenario import window
from analytic.scenario.cell import OVERLOAD, Cell
from analytic.scenario.population import CONFIRMED, UNCONFIRMED


def evaluate(cell: Cell) -> Estimate:
    """Solve the network at all the cell's loads, and return its metrics and flags."""
    return estimate(cell, ((loads, each, *each.solve()) for loads, each in _networks(cell)))


def estimate(cell: Cell, solutions: Iterable[tuple[slice, Network, Iteration, Array]]) -> Estimate:
    """Join the metrics and flags of the solved batches of a cell's loads.

    Each batch has its slice of the loads, its network, and the two results of `Network.solve`.
    """
    duration_s, metrics, flags, validity_flags = window.duration_s(cell), [], [], []
    for loads, network, solved, converged in solutions:
        metrics.append(network_metrics(network, solved.outcome, duration_s[loads]))
        reception, windows = solved.conditions.reception, solved.conditions.windows
        acks_pps = np.array([reception.rx1.acks_pps, reception.rx2.acks_pps])
        if (used := network.layout.gateway.duty_cycle_use(acks_pps, windows)) is not None:
            metrics[-1]["gateway_duty_cycle_use"] = used
        flags.append({OVERLOAD: network.overloaded()})
        found = accuracy_flags(network, solved) | access_flags(network, solved, metrics[-1])
        found |= stack_flags(network, solved, metrics[-1])
        found |= airtime_flags(network, solved, metrics[-1])
        for further in (downlink_estimate, join_estimate):
            own_metrics, own_flags = further(network, solved, metrics[-1])
            metrics[-1] |= own_metrics
            found |= own_flags
        validity_flags.append({NOT_CONVERGED: ~converged} | found)
    return Estimate(
        _joined(metrics),
        _joined(flags),
        validity_flags=validation_flags(cell) | _joined(validity_flags),
    )


@dataclass(frozen=True)
class MessageSums:
    """What each message that a point creates adds, on average, to the sums behind the metrics."""

    sums: dict[str, Array]
    """Each sum by its name, [type, load, point]. A point has the frames of all its `Stages`."""
    of_frames: dict[str, Array]
    """The sums over frames, for the points of all stages."""
    acked_at: Array
    """The probability that a confirmed message is acknowledged at each attempt,
    [attempt, load, point]."""

    @classmethod
    def of(cls, cell: Cell, exchange: Exchange, outcome: Outcome) -> "MessageSums":
        """Collect the sums. A delay is summed over the messages that succeed."""
        points = exchange.tables.links.points
        (unconfirmed, confirmed), stages = outcome.traffic, exchange.stages
        unanswered = follow_attempts(outcome.alone, stages.each_attempt(outcome.interferers))
        delivered_at = _first_success(confirmed, unanswered.ends)
        acked_at = _first_success(confirmed, confirmed.attempts.ends)
        frame_end_s = stages.by_attempt(points.airtime_s[None, None]) + exchange.starts_s
        ack_wait_s = stages.by_attempt(_ack_wait_s(cell, points.sf, outcome))
        frames = _by_type([each.sent for each in outcome.traffic])
        # Copies are sent whatever became of the last, so each has the probabilities of the first.
        first_copy = unconfirmed.attempts.decoded[0]
        decoded = _by_type(
            [unconfirmed.sent * first_copy, confirmed.sent * confirmed.attempts.decoded]
        )
        started = np.array([each.service.started for each in outcome.traffic])
        wait_s = np.array([each.service.wait_s for each in outcome.traffic])
        wait_s = wait_s + slots.mean_wait_s(cell, points.sf)
        acked = _if_confirmed(acked_at)
        ack_delay_s = _if_confirmed(acked_at * (frame_end_s + ack_wait_s))
        first_decoded = _first_success(unconfirmed, unconfirmed.attempts.ends)
        sums = {
            "messages": np.ones_like(frames),
            "started": started,
            "delivered": _by_type([first_decoded, delivered_at]),
            "acked": acked,
            "latency_s": started * (wait_s + points.airtime_s),
            "uplink_delay_s": _if_confirmed(delivered_at * frame_end_s),
            "ack_delay_s": ack_delay_s,
            "ack_latency_s": ack_delay_s + acked * wait_s,
        }
        of_frames = {
            "frames": frames,
            "decoded": decoded,
            **_losses_by_cause(outcome, frames, decoded),
            "downlinks": _by_type([each.downlinks for each in outcome.traffic]),
            "sf": frames * points.sf,
            "tx_power_dbm": frames * points.tx_power_dbm,
            "airtime_s": frames * points.airtime_s,
            "decoded_airtime_s": decoded * points.airtime_s,
            "decoded_bits": decoded * 8 * points.payload_bytes,
        }
        in_use = stages.with_confirmed(stages.first(np.ones_like(frames)))
        sums = {name: stages.first(each) for name, each in sums.items()}
        sums["attempts"] = stages.summed(frames * in_use)
        if outcome.served:
            of_frames = added_sums(of_frames, outcome.served, exchange)
        sums |= {name: stages.summed(each * in_use) for name, each in of_frames.items()}
        return cls(sums, of_frames, stages.first(acked_at))

    def grouped(self, message_pps: Array, member: Array) -> dict[str, Array]:
        """Return each sum per second over groups of points, [type, load, group].

        `message_pps` is [type, load, point], and `member` is a 0-1 matrix of [point, group].
        """
        return {name: (each * message_pps) @ member for name, each in self.sums.items()}


def ratios_and_delays(
    by_type: dict[str, Array], of_frames: dict[str, Array] | None = None
) -> dict[str, Array]:
    """Return the metrics that are ratios of two sums, from the sums of [type, ...].

    `of_frames` holds them again, if frames are grouped otherwise than their messages.
    """
    sums = {name: each.sum(axis=0) for name, each in (of_frames or by_type).items()}
    messages, delivered, acked = by_type["messages"], by_type["delivered"], sums["acked"]
    return {
        "frame_success": ratio(sums["decoded"], sums["frames"]),
        **{name: ratio(sums[name], sums["frames"]) for name in LOSS_CAUSES},
        "airtime_success": ratio(sums["decoded_airtime_s"], sums["airtime_s"]),
        "downlinks_per_uplink": ratio(sums["downlinks"], sums["frames"]),
        "mean_sf": ratio(sums["sf"], sums["frames"]),
        "mean_tx_power_dbm": ratio(sums["tx_power_dbm"], sums["frames"]),
        "attempts": ratio(sums["attempts"], sums["messages"]),
        "unconfirmed_delivery": ratio(delivered[UNCONFIRMED], messages[UNCONFIRMED]),
        "confirmed_delivery": ratio(delivered[CONFIRMED], messages[CONFIRMED]),
        "confirmed_acked": ratio(acked, messages[CONFIRMED]),
        "uplink_delay_s": ratio(sums["uplink_delay_s"], delivered[CONFIRMED]),
        "ack_delay_s": ratio(sums["ack_delay_s"], acked),
        "latency_s": ratio(sums["latency_s"], sums["started"]),
        "ack_latency_s": ratio(sums["ack_latency_s"], acked),
        "loss_ratio": 1 - ratio(acked + delivered[UNCONFIRMED], sums["messages"]),
        "dropped": 1 - ratio(sums["started"], sums["messages"]),
        "attempt_failure": 1 - ratio(acked, by_type["attempts"][CONFIRMED]),
    }


def delivery_ratio(by_type: dict[str, Array]) -> Array:
    """Return the packet delivery ratio (PDR) of all messages, confirmed or not."""
    return ratio(by_type["delivered"].sum(axis=0), by_type["messages"].sum(axis=0))


def network_metrics(network: Network, outcome: Outcome, duration_s: Array) -> dict[str, Array]:
    """Return the catalogue's metrics, each [load, entry].

    The entries are the whole network and then each SF, or else the rings of distance, the attempts
    or the classes. `duration_s` is the length of the measured window, [load, 1].
    """
    layout, first = network.layout, network.layout.stages.first
    cell, points, frame_sf = layout.cell, layout.quadrature.points, layout.tables.links.points.sf
    sums, message_pps = MessageSums.of(cell, network.exchange, outcome), first(network.message_pps)
    on_sf = np.column_stack([np.ones(len(frame_sf)), frame_sf[:, None] == lora.SFS])
    by_sf = frames_by_sf = sums.grouped(message_pps, on_sf[: len(points)])
    if layout.stages.count > 1:  # A message counts to its first SF, and a frame to its own.
        frames_by_sf = by_sf | {
            name: (each * network.message_pps) @ on_sf for name, each in sums.of_frames.items()
        }
    devices = first(network.devices).sum(axis=0) @ on_sf[: len(points)]

    def summed(name: str) -> Array:
        in_use = network.devices.sum(axis=0) @ on_sf > 0
        return np.where(in_use, frames_by_sf[name].sum(axis=0), np.nan)

    ring = distance_ring(points.distance_m, cell.scenario.radius_m)
    delivery = ratio(by_sf["delivered"], by_sf["messages"])
    confirmed_pps = message_pps[CONFIRMED]
    acked_at = ratio((sums.acked_at * confirmed_pps).sum(axis=-1), confirmed_pps.sum(axis=-1))
    metrics = ratios_and_delays(by_sf, frames_by_sf) | {
        "frames": summed("frames") * duration_s,
        "sf_share": summed("frames") / summed("frames")[:, :1],
        "throughput_erlang": summed("decoded_airtime_s"),
        "throughput_bps": summed("decoded_bits"),
        "decoded_per_device_hour": ratio(3600 * summed("decoded"), devices),
        "fairness": jain_index(np.hstack(list(delivery[..., 1:]))),
        "acked_at_attempt": acked_at.T,
        "delivery_by_distance": delivery_ratio(
            sums.grouped(message_pps, np.eye(DISTANCE_RINGS + 1)[ring, :-1])
        ),
    }
    if not cell.scenario.is_all_placed:
        del metrics["delivery_by_distance"]
    metrics["downlinks_per_uplink"] = metrics["downlinks_per_uplink"][:, :1]
    if classes := cell.scenario.classes:
        by_class = sums.grouped(message_pps, np.eye(len(classes))[points.traffic_class])
        each = ratios_and_delays(by_class)
        metrics |= {
            "class_delivery": delivery_ratio(by_class),
            "class_acked": each["confirmed_acked"],
            "class_frame_success": each["frame_success"],
            "class_latency_s": each["latency_s"],
        }
    return metrics | battery_metrics(network, outcome)


def _networks(cell: Cell) -> Iterator[tuple[slice, Network]]:
    """Yield the batches of loads. They share a layout, unless it depends on the load."""
    scenario = cell.scenario
    is_beyond_uplinks = scenario.has_joins or scenario.has_application_downlinks
    if has_modelled_adr(scenario) or is_beyond_uplinks:
        for index, load in enumerate(zip(cell.rate_pps, cell.devices, strict=True)):
            alone = Cell(cell.scenario, *load)
            yield (
                slice(index, index + 1),
                Network.at_loads(Layout(alone, steady_state_quadrature(alone)), slice(1)),
            )
        return
    layout = Layout(cell, steady_state_quadrature(cell))
    for loads in layout.batches(len(cell.rate_pps)):
        yield loads, Network.at_loads(layout, loads)


def _joined(batches: list[dict[Any, Array]]) -> dict[Any, Array]:
    """Concatenate the batches' arrays along the loads, key by key."""
    return {key: np.concatenate([each[key] for each in batches]) for key in batches[0]}


def _by_type(values: list[Array]) -> Array:
    """Sum each traffic type's array over its attempts or windows, to [type, load, point]."""
    return np.array([each.sum(axis=0) for each in values])


def _if_confirmed(values: Array) -> Array:
    """Do the same for a quantity that is 0 for unconfirmed traffic."""
    return _by_type([0 * values, values])


def _ack_wait_s(cell: Cell, sf: Array, outcome: Outcome) -> Array:
    """Return the mean time from the end of a frame to that of its ACK, [attempt, load, point]."""
    attempts, index = outcome.traffic[CONFIRMED].attempts, lora.sf_index(sf)
    rx1_s = cell.region.rx1_delay_s + cell.rx1_airtime_s[index]
    rx2_s = cell.region.rx2_delay_s + cell.rx2_airtime_s[index]
    in_rx1 = attempts.in_rx1 * (outcome.acks.rx1_arrives if outcome.acks else 0)
    return np.asarray(rx2_s + ratio(in_rx1, attempts.ends, 0.0) * (rx1_s - rx2_s))


def _losses_by_cause(outcome: Outcome, frames: Array, decoded: Array) -> dict[str, Array]:
    """Split the lost frames of each message among the `LOSS_CAUSES`, [type, load, point].

    A lost frame counts to the cause at its best gateway. Only interference and being cut off
    change between attempts, so interference gets what the other causes leave.
    """
    unconfirmed, confirmed = outcome.traffic
    causes = outcome.lost_at_best + np.array([TINY, 0, 0, 0])[:, None, None]
    first_lost = 1 - unconfirmed.attempts.decoded[0]
    others = [frames * first_lost * each for each in causes[1:] / causes.sum(axis=0)]
    in_queue = _if_confirmed(confirmed.sent * outcome.cut_off_in_queue)
    others[1] += np.clip(in_queue, -others[1], frames - decoded - sum(others))
    return dict(zip(LOSS_CAUSES, [frames - decoded - sum(others), *others], strict=True))


def _first_success(traffic: Traffic, success: Array) -> Array:
    """Return the fraction of the messages created that first succeed at each attempt."""
    service = traffic.service
    return np.asarray(service.started * service.allowed * attempt_needed(success) * success)
