"""Step 7: whether an ACK that a gateway sends reaches its device.

    arrives = audible exp(-mean number of fatal uplinks) Π_h (1 - P(gateway h's ACK is fatal))

An ACK has a fade of its own. Uplinks interfere only where they share its channel, and each is
judged alone: their interference is not summed. Arrays are [load, rank, point], where the rank is
that of the sender.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from analytic.arrays import Array, squared_distances, total, unit_gauss_nodes
from analytic.models.extended.diversity import GatewaySelection, InterfererSample, eligible_dbm
from analytic.models.extended.gateway import (
    AckTraffic,
    Gateway,
    Reception,
    RequestStream,
    WindowAvailability,
)
from analytic.models.extended.interference import (
    PowerGrid,
    shares_uplink_channels,
    sir_thresholds_db,
)
from analytic.models.extended.links import FrameKinds, Links, overlap_law
from analytic.models.extended.quadrature import systematic_sample
from analytic.models.extended.transmitter import TINY
from analytic.radio import lora
from analytic.radio.propagation import Fading, Link, Tail
from analytic.scenario.cell import Cell
from analytic.scenario.listing import gateway_powers_dbm

_DEVICE_GRID = PowerGrid(-190.0, 2.0, 96)
"""The powers with which other devices' uplinks arrive at a device."""
_PAIRS_AT_ONCE = 200_000
_OTHER_FRAMES = 96


@dataclass(frozen=True)
class OverlapFactors:
    """Factors on the mean number of each rank's ACKs that overlap an ACK for a point."""

    weaker: Array
    """The factor if the rank is weaker than the sender, and so was not tried."""
    passed_over: Array
    """The factor if it is stronger, and so was held or did not decode the frame."""
    at_once: Array
    """The fraction of those ACKs that start with it. The others overlap it uniformly."""


class Downlink:
    """The tables that turn the network's traffic into the probability that an ACK arrives."""

    def __init__(
        self,
        cell: Cell,
        kinds: FrameKinds,
        fading: Fading,
        links: Links,
        samples: list[InterfererSample],
        sends_freely: bool = False,
    ) -> None:
        """`samples` holds the interferer sample of each kind of uplink.

        `sends_freely` is that of `Gateway`. Other gateways' ACKs then count for enough to allow for
        the uplinks behind them having met too.
        """
        scenario, kind = cell.scenario, links.kind
        self._links, self._kinds = links, kinds
        self._rx1_channels = min(len(cell.region.downlink_hz) or cell.channels, cell.channels)
        acks = kinds.rx1, kinds.rx2
        # The mean power of an ACK at its device, [window, rank, point].
        dbm = gateway_powers_dbm(scenario)[:, links.gateway] - links.loss_db
        needed_dbm = np.array([each.device_sensitivity_dbm[kind] for each in acks])[:, None]
        self._audible = links.fading.reaches(dbm, needed_dbm) * (
            1 - scenario.frame_loss_probability
        )
        # An audible ACK is no weaker than the sensitivity, however it has faded.
        wanted_dbm = np.maximum(dbm, needed_dbm)

        self._exposure_s = _uplink_exposure_s(
            cell, kinds, fading, links, samples, wanted_dbm, needed_dbm[0]
        )

        # The probability that an overlapping ACK is fatal, and its rise in RX2 if both start at
        # once, [window, rank of the sender, rank of the other gateway, point].
        self._fatal_ack = self._collided = None
        if len(links.heard) > 1 and sends_freely:
            self._collided = 1 - _both_decoded(cell, kinds, fading, links, samples)
            # The fraction of the overlapping ACKs of one SF whose uplinks overlapped on a channel.
            same_sf = kinds.sf[:, None] == kinds.sf
            self._met = [
                same_sf * np.minimum(kinds.airtime_s / each.ack_airtime_s, 1) / cell.channels
                for each in acks
            ]
        if len(links.heard) > 1:
            threshold_db = np.float32(sir_thresholds_db(cell)[0, 0])
            apart_db = wanted_dbm.astype(np.float32)[:, :, None] - dbm.astype(np.float32)[:, None]
            self._fatal_ack = fading.partial_contest.nearest(apart_db - threshold_db)
            ranks = np.arange(len(links.heard))
            self._more_at_once = (
                fading.contest.nearest(apart_db[1] - threshold_db) - self._fatal_ack[1]
            )
            self._fatal_ack[:, ranks, ranks] = self._more_at_once[ranks, ranks] = 0

    def arrives(
        self,
        frames_pps: Array,
        acks_pps: tuple[Array, Array],
        factors: tuple[OverlapFactors, OverlapFactors] | None,
    ) -> list[Array]:
        """Return the probabilities that an ACK arrives in RX1, and in RX2.

        Args:
            frames_pps: The uplinks of the whole network, [load, kind].
            acks_pps: The ACKs sent in RX1 and in RX2, each [load, gateway, kind].
            factors: The result of `AckCorrelation` for each window; None with a single rank.
        """
        probabilities = []
        for window, ack in enumerate((self._kinds.rx1, self._kinds.rx2)):
            fatal = np.tensordot(frames_pps, self._exposure_s[window], 1)
            arrives = self._audible[window] * np.exp(-fatal)
            if self._fatal_ack is not None and factors is not None:
                alike = (ack.sf[:, None] == ack.sf) * 2 * ack.ack_airtime_s
                overlapping = acks_pps[window] @ alike / (1 if window else self._rx1_channels)
                overlapping = self._links.gather(overlapping)
                if self._collided is not None:
                    met = self._links.gather(acks_pps[window] @ (alike * self._met[window]))
                    overlapping = np.maximum(overlapping - met * self._collided, 0)
                arrives *= self._survives_other_acks(window, overlapping, factors[window])
            probabilities.append(arrives)
        return probabilities

    def _survives_other_acks(
        self, window: int, independent: Array, factors: OverlapFactors
    ) -> Array:
        """Return the probability that no other gateway's ACK is fatal.

        `independent` is the mean number of each rank's ACKs that would overlap if gateways were
        independent. A gateway's hold lets at most one of its ACKs overlap.
        """
        assert self._fatal_ack is not None
        overlapping, survives = independent * factors.weaker, np.empty_like(independent)
        passed_over = independent * factors.passed_over
        for sender, fatal in enumerate(self._fatal_ack[window]):
            if window:
                fatal = fatal + factors.at_once * self._more_at_once[sender]
            survives[:, sender] = (1 - fatal * np.minimum(overlapping, 1)).prod(axis=1)
            overlapping[:, sender] = passed_over[:, sender]
        return survives


@dataclass(frozen=True)
class InducedAcks:
    """The ACKs that a gateway starts while a neighbour sends one, [load, gateway, 1].

    The first three fields are multiples of the number ρ T_a that an independent gateway would
    start.
    """

    in_burst: Array
    """The excess that comes from a burst of requests."""
    handed_on: Array
    """Its part of the ACKs that the neighbour, which is now held, would have sent."""
    if_free: Array
    """Those of the usual ACKs that it can start only if it is free to begin with."""
    at_once: Array
    """The fraction of the burst that is taken to start with the neighbour's ACK. The rest has
    uniform lags, and together they have the burst's true mean lag."""

    @classmethod
    def of(
        cls, sending: Array, free: Array, rise: Array, releases: Array, inherited: Array
    ) -> "InducedAcks":
        """Solve the balance equation of a sub-band during a neighbour's ACK.

        The gateway is free with its usual probability f, and its holds end at their usual rate ρ.
        While the ACK lasts it is asked at the rate a = β ρ / f, and so starts

            (f - ρ / a) (1 - exp(-a T_a)) / (1 - q)

        more ACKs than usual. With probability q, two that started together do so again.

        Args:
            sending: The fraction ρ T_a of the time that it sends.
            free: The probability f.
            rise: The factor β.
            releases: The rate at which the burst ends, times T_a.
            inherited: The fraction of the neighbour's requests that come to this gateway.
        """
        asked = rise * sending / free
        not_yet_taken = scipy.special.exprel(-asked)
        # Two that start together are released together, and are then both free more than others.
        again = -np.expm1(-asked) * np.maximum(rise / (rise + 1) - 2 * free, 0)
        in_burst = (rise - 1) * not_yet_taken / (1 - again)
        decay = np.clip(asked + releases, 1e-3, 50)
        handed_on = (1 + in_burst) * free * inherited
        return cls(in_burst, handed_on, not_yet_taken, 1 - 2 / decay + 2 / np.expm1(decay))


class AckCorrelation:
    """How often other gateways send during a point's ACK, relative to independent gateways.

    RX2 is asked in bursts, while all the RX1 sub-bands nearby are held. And a weak gateway answers
    because the stronger ones are held.
    """

    def __init__(
        self, gateway: Gateway, selection: GatewaySelection, links: Links, decodes: Array
    ) -> None:
        """`decodes` is the probability that each rank decodes a frame, [load, rank, point]."""
        self._gateway, self._links, self._decodes = gateway, links, decodes
        self._neighbours, self._in_common = (
            selection.neighbours[:, None],
            selection.in_common[:, None],
        )
        self._inherited = self._in_common / np.maximum(self._neighbours, 1)

    def in_rx1(self, reception: Reception, free_when_tried: Array) -> OverlapFactors:
        """Return the factors for RX1, whose requests are taken to be Poisson (β = 1)."""
        held = total(reception.rx1.acks_pps * self._gateway.rx1_hold_s)
        free, same_band = _free(held * reception.band_fraction), self._gateway.bands.same_band
        steady = np.ones_like(free), np.zeros_like(free)
        induced = InducedAcks.of(
            reception.rx1.time_fraction * same_band, free, *steady, self._inherited
        )
        return self._factors(induced, free_when_tried)

    def in_rx2(
        self,
        reception: Reception,
        windows: WindowAvailability,
        requests: RequestStream,
        free_when_tried: Array,
    ) -> OverlapFactors:
        """Return the factors for RX2, where one overflowing request makes the next likelier.

            β = 1 + b ((r B f o' / (ρ o))^s - 1)

        Here r is the rate of RX2's requests, B their bunching by the ACK queues, and o the fraction
        of all requests that overflow. The fraction o' that still do, averaged over T_a, decays from
        1 to o. The probability of the same RX1 sub-band is b, and s is
        `GatewaySelection.in_common`.
        """
        gateway, rx2_pps = self._gateway, total(reception.rx2.acks_pps) + TINY
        free = _free(total(reception.rx2.acks_pps * gateway.rx2_hold_s))
        # The burst ends as soon as one of the RX1 sub-bands is released.
        all_held = np.clip(requests.all_held.min(axis=-1, keepdims=True), 1e-6, 1 - 1e-6)
        holds = _mean(gateway.rx2_ack_s, reception.rx2) / _mean(gateway.rx1_hold_s, reception.rx1)
        releases = (1 + self._neighbours) * holds / (1 - all_held)
        still_held = all_held + (1 - all_held) * scipy.special.exprel(-releases)
        tried_pps = total(reception.rx2.acks_pps / (windows.rx2_free + TINY) * requests.bunching)
        rise = np.maximum(tried_pps * still_held / all_held * free / rx2_pps, 1)
        # The evidence holds for requests in the same sub-band, and for the gateways in common.
        rise = 1 + gateway.bands.same_band * (rise**self._in_common - 1)
        if not gateway.has_off_time:  # Nothing stays held beyond the ACK that holds it.
            rise = np.ones_like(rise)
        induced = InducedAcks.of(reception.rx2.time_fraction, free, rise, releases, self._inherited)
        return self._factors(induced, free_when_tried)

    def _factors(self, induced: InducedAcks, free_when_tried: Array) -> OverlapFactors:
        """Turn each gateway's induced ACKs into factors for each link.

        A burst reaches to both sides of an ACK, at the gateways that hear its frame. For a gateway
        that was passed over, the count is conditioned on its having been unable to answer.
        """
        gateway, heard = self._links.gateway, self._links.heard
        in_burst = induced.in_burst[:, gateway, 0] * heard
        handed_on = induced.handed_on[:, gateway, 0] * heard
        both_sides = 2 * (1 + in_burst) + handed_on
        if_free = induced.if_free[:, gateway, 0] + in_burst + handed_on
        unable = np.maximum(1 - self._decodes * free_when_tried, 1e-9)
        return OverlapFactors(
            weaker=both_sides / 2,
            passed_over=(both_sides - self._decodes * if_free) / unable / 2,
            at_once=induced.at_once[:, gateway, 0] * (1 - 2 / both_sides),
        )


def _free(held: Array) -> Array:
    """Return the fraction of the time that is not held, kept above 0."""
    return np.asarray(np.maximum(1 - held, 1e-9))


def _mean(by_kind: Array, sending: AckTraffic) -> Array:
    """Average a value, [kind], over a window's ACKs, to [load, gateway, 1]."""
    weights = sending.acks_pps + TINY
    return np.asarray(total(by_kind * weights) / total(weights))


def _both_decoded(
    cell: Cell, kinds: FrameKinds, fading: Fading, links: Links, samples: list[InterfererSample]
) -> Array:
    """Return the probability that two frames which meet are both decoded, [rank, point].

    One is the point's, at its best gateway. The other is at the gateway of each rank, and is one of
    those that this gateway answers. A gateway that is loud at the device seldom decodes it.
    """
    both, threshold_db = np.ones_like(links.heard), sir_thresholds_db(cell)[0, 0]
    for kind, sample in enumerate(samples):
        chosen, weights = systematic_sample(sample.weights, _OTHER_FRAMES)
        if not len(chosen):
            continue
        other_dbm = (sample.points.tx_power_dbm - sample.points.loss_db.T)[:, chosen]
        least_dbm = other_dbm.max(axis=0)
        if cell.scenario.gateway_choice == "one":
            least_dbm = np.minimum(least_dbm, eligible_dbm(kinds.sf[kind]))
        answers = (other_dbm >= least_dbm) / (other_dbm >= least_dbm).sum(axis=0) * weights + 1e-12
        answers, other_dbm = (answers / total(answers)).astype("f4"), other_dbm.astype("f4")
        # The uplinks are as far apart as their ACKs.
        apart = min(kinds.rx1.ack_airtime_s[kind] / kinds.airtime_s[kind], 1)
        lags = (np.arange(len(chosen)) * np.sqrt(2) + 0.5) % 1
        lead_db = (threshold_db + 10 * np.log10(1 - apart * lags)).astype("f4")
        rows = np.flatnonzero(links.kind == kind)
        needed_dbm = kinds.uplink.gateway_sensitivity_dbm[kind]
        own_dbm, gateway = links.uplink_dbm[:, rows, None].astype("f4"), links.gateway[:, rows]
        wanted_dbm = np.maximum(own_dbm[0], needed_dbm)
        survives = 1 - fading.contest.nearest(wanted_dbm - other_dbm[gateway[0]] - lead_db)
        for rank, each in enumerate(gateway):
            lost = fading.contest.nearest(other_dbm[each] - own_dbm[rank] - lead_db)
            both[rank, rows] = (survives * (1 - lost) * answers[each]).sum(axis=-1)
    return both


def _uplink_exposure_s(
    cell: Cell,
    kinds: FrameKinds,
    fading: Fading,
    links: Links,
    samples: list[InterfererSample],
    wanted_dbm: Array,
    rx1_sensitivity_dbm: Array,
) -> Array:
    """Return the time that turns a frame rate into a mean number of uplinks that cost an ACK.

        exposure = (T_a + T) / C P(X > 1)

    X is the normalised interference of one uplink, and `wanted_dbm` the power of the ACK,
    [window, rank, point]. RX2 is also lost to an uplink that keeps the device locked in RX1. The
    result is [window, kind of uplink, rank, point].
    """
    kind, walls_db, thresholds_db = links.kind, links.points.walls_db, sir_thresholds_db(cell)
    exposure_s = np.zeros((2, len(kinds), *links.heard.shape))
    shared, lock_s = shares_uplink_channels(cell), _lock_window_s(cell, kinds)
    for other, sample in enumerate(samples if any(shared) else ()):
        arriving, site = _uplink_powers(cell, links, sample)
        stronger = _stronger_than(arriving, fading.contest)
        for window in np.flatnonzero(shared):
            ack = (kinds.rx1, kinds.rx2)[window]
            largest, at_largest = overlap_law(ack.ack_airtime_s, kinds.airtime_s[other])
            threshold_db = thresholds_db[lora.sf_index(ack.sf), lora.sf_index(kinds.sf[other])]
            # An uplink with this power outside the walls is fatal at the largest overlap.
            fatal_dbm = wanted_dbm[window] + walls_db
            fatal_dbm -= (threshold_db + 10 * np.log10(largest))[kind]
            fatal = at_largest[kind] * _look_up(stronger, site, fatal_dbm)
            for overlap, weight in zip(*unit_gauss_nodes(2), strict=True):
                partly = _look_up(stronger, site, fatal_dbm - 10 * np.log10(overlap))
                fatal += weight * (1 - at_largest[kind]) * partly
            vulnerable_s = (ack.ack_airtime_s + kinds.airtime_s[other]) / cell.channels
            exposure_s[window, other] = fatal * vulnerable_s[kind]
        if lock_s[other]:
            audible = _stronger_than(arriving, fading.own)
            locks = _look_up(audible, site, rx1_sensitivity_dbm + walls_db)
            locks *= links.points.sf == kinds.sf[other]
            exposure_s[1, other] += locks * lock_s[other] / cell.channels
    return exposure_s


def _uplink_powers(cell: Cell, links: Links, sample: InterfererSample) -> tuple[Array, Array]:
    """Return the distribution of the power with which a sample's uplinks arrive at each site.

    The power is that outside the site's walls. Links between devices have no shadowing, and a
    device does not interfere with itself.

    Returns:
        The distribution, [site, node], and each point's row in it, [point].
    """
    points, others, nodes = links.points, sample.points, _DEVICE_GRID.nodes
    sites, first, site = np.unique(points.site, return_index=True, return_inverse=True)
    points_m = np.column_stack([points.position_m, points.level_m])[first]
    others_m = np.column_stack([others.position_m, others.level_m])
    sent_dbm = others.tx_power_dbm + 2 * cell.scenario.device_gain_db - others.walls_db
    link, powers = Link.without_gains(cell.scenario), np.zeros((len(sites), nodes))
    step = _PAIRS_AT_ONCE // max(len(others), 1)
    for rows in (slice(start, start + step) for start in range(0, len(sites), step)):
        squared_m = squared_distances(points_m[rows], others_m)
        below, above = _DEVICE_GRID.locate(sent_dbm - link.loss_over_db(squared_m))
        weights = sample.weights * (sites[rows, None] != others.site)
        index = (below + nodes * np.arange(len(below))[:, None]).ravel()
        tally = np.bincount(index, (weights * (1 - above)).ravel(), len(below) * nodes)
        tally += np.bincount(index + 1, (weights * above).ravel(), len(below) * nodes)
        powers[rows] = tally.reshape(-1, nodes)
    return powers, site


def _stronger_than(powers: Array, fades: Tail) -> Array:
    """Return the fraction of the uplinks whose faded power exceeds each node's, [site, node].

    The lowest node stands for any lower power, and the highest for any higher one.
    """
    stronger = powers @ fades(_DEVICE_GRID.dbm - _DEVICE_GRID.dbm[:, None])
    stronger[:, 0], stronger[:, -1] = powers.sum(axis=1), 0
    return np.asarray(stronger)


def _look_up(table: Array, site: Array, dbm: Array) -> Array:
    """Interpolate a table of [site, node] at each point's site and power."""
    below, above = _DEVICE_GRID.locate(dbm)
    index = below + site * _DEVICE_GRID.nodes
    return np.asarray(table.take(index) * (1 - above) + table.take(index + 1) * above)


def _lock_window_s(cell: Cell, kinds: FrameKinds) -> Array:
    """Return the time in which an uplink of each kind can make a device miss RX2, [kind].

    Without IQ inversion, a device in RX1 locks onto another's uplink, and may stay locked until RX2
    has opened.
    """
    if cell.scenario.iq_inversion or cell.region.downlink_hz or cell.scenario.rx1_data_rate_offset:
        return np.zeros(len(kinds))
    between_s, window_s = cell.region.rx2_delay_s - cell.region.rx1_delay_s, kinds.rx1.window_s
    return np.asarray(np.clip(kinds.airtime_s + window_s - between_s, 0, window_s))
