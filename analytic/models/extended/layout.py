"""The tables of steps 1 to 9 that do not depend on the load, for a network's sample points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from analytic.arrays import Array, keep_freed_memory, ratio
from analytic.models.extended.adr import MOST_REPETITIONS, has_modelled_adr, limits_attempts
from analytic.models.extended.application_downlinks import Offer
from analytic.models.extended.device import Timing
from analytic.models.extended.diversity import (
    CommonLoss,
    GatewaySelection,
    InterfererSample,
    PairwiseOverlap,
)
from analytic.models.extended.downlink import Downlink
from analytic.models.extended.gateway import Gateway
from analytic.models.extended.interference import Interference
from analytic.models.extended.links import FrameKinds, Links
from analytic.models.extended.quadrature import Quadrature, SamplePoints
from analytic.models.extended.slower_retries import Stages
from analytic.radio.propagation import Fading
from analytic.scenario.cell import Cell
from analytic.scenario.population import CONFIRMED

_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Requesters:
    """The points that may need a downlink, with the tables that only they need."""

    rows: Array
    """Their indices among all the points."""
    links: Links
    timing: Timing
    selection: GatewaySelection
    downlink: Downlink


@dataclass(frozen=True)
class PointTables:
    """The tables of some points, in all `Stages`: those of the quadrature, or those of a map."""

    links: Links
    timing: Timing
    copy_timing: Timing
    """The timing of unconfirmed messages, whose copies may not wait for a timeout."""
    overlaps: PairwiseOverlap
    look_up: "scipy.sparse.csr_array"
    """The result of `Interference.look_up`."""
    common_loss: CommonLoss | None
    """It is None if no point is heard by two gateways."""
    requesters: Requesters | None
    """It is None if no point needs a downlink."""


class Layout:
    """The quadrature of a network, and every table that is the same at all its loads.

    The interferer samples are therefore weighted by messages, not by frames.
    """

    def __init__(
        self,
        cell: Cell,
        quadrature: Quadrature,
        probed: tuple[Array, Array] | None = None,
        has_sessions: bool = True,
    ) -> None:
        """`probed` holds the SFs and airtimes of any further frames that `tables_for` will get.

        Without sessions, as in a join storm, there are no application downlinks. With those, the
        cell must have a single load.
        """
        keep_freed_memory()
        self.cell, self.quadrature = cell, quadrature
        scenario = cell.scenario
        has_offer = has_sessions and (scenario.has_application_downlinks or scenario.has_beacons)
        self._all_ask = has_modelled_adr(scenario) or scenario.has_status_requests or has_offer
        self.has_acks = bool(cell.confirmed_share.any()) or self._all_ask
        attempts = MOST_REPETITIONS if limits_attempts(scenario) else scenario.max_transmissions
        self.attempts = attempts if cell.confirmed_share.any() else 1
        self.stages = Stages.of(cell, self.attempts)
        points = self.stages.points(cell, quadrature.points)
        devices = self.stages.with_confirmed(quadrature.expected_devices, 1 / self.stages.count)
        self._message_pps = devices * points.rate_pps
        weights = self._message_pps.sum(axis=0)
        self._requesting_pps = weights if self._all_ask else self._message_pps[CONFIRMED]
        more_sfs, more_s = probed or (points.sf[:0], points.airtime_s[:0])
        self.kinds = FrameKinds.of(
            cell,
            np.append(points.sf, more_sfs),
            np.append(points.airtime_s, more_s),
            np.append(weights, 0 * more_s),
        )
        self._links = links = Links.of(points, self.kinds, Fading.of(scenario), self.has_acks)
        self.fading = links.fading.typical(links.heard * weights)
        self.gateway = Gateway(cell, self.kinds)
        self.offer: Offer | None = None
        if has_offer:
            at_load = self.stages.spread(quadrature.devices(slice(1))[:, 0], 0)
            self.offer = Offer(cell, self.kinds, links, self.fading, at_load)
            self.kinds, self.gateway = self.offer.kinds, self.offer.gateway
        self.interference = Interference(cell, self.kinds, self.fading, self._links, weights)
        self._interferers_by_sf = InterfererSample.by_sf(points, weights)
        self.tables = self._tables(self._links, self._requesting_pps > 0)

    def batches(self, loads: int) -> list[slice]:
        """Split a number of loads into slices whose arrays stay in the processor's cache."""
        step = max(_POINTS_AT_ONCE // len(self.tables.links.points), 1)
        return [slice(start, start + step) for start in range(0, loads, step)]

    def tables_for(self, points: SamplePoints, confirmed: Array) -> PointTables:
        """Return the tables of points that add nothing to the traffic.

        `confirmed` says which of them have confirmed devices, [point].
        """
        asks = self.stages.spread(confirmed | self._all_ask)
        points = self.stages.points(self.cell, points)
        return self._tables(Links.of(points, self.kinds, self._links.law, self.has_acks), asks)

    def _tables(self, links: Links, asks: Array) -> PointTables:
        """Build the tables of some links. `asks` marks the points that may need a downlink."""
        cell, kinds, fading = self.cell, self.kinds, self.fading
        timing = Timing.of(cell, links.points)
        return PointTables(
            links,
            timing,
            timing if cell.scenario.repetitions_wait else Timing.of(cell, links.points, False),
            PairwiseOverlap.of(cell, kinds, fading, links, self._interferers_by_sf),
            self.interference.look_up(links),
            CommonLoss(cell, kinds, fading, links, self._shared_airtime, self._ack_weights)
            if len(links.heard) > 1
            else None,
            self._requesters(links, np.flatnonzero(asks)) if self.has_acks and asks.any() else None,
        )

    def _requesters(self, links: Links, rows: Array) -> Requesters:
        """Build the downlink's tables for the points with these indices."""
        links = links.take(rows)
        return Requesters(
            rows,
            links,
            Timing.of(self.cell, links.points),
            GatewaySelection(
                links, self.fading, self._shared_requests, self.cell.scenario.gateway_choice
            ),
            Downlink(
                self.cell,
                self.kinds,
                self.fading,
                links,
                self._interferers_by_kind,
                self.gateway.sends_freely,
            ),
        )

    @cached_property
    def _interferers_by_kind(self) -> list[InterfererSample]:
        return InterfererSample.by_kind(
            self._links, self._message_pps.sum(axis=0), self.quadrature.uses_rings
        )

    @cached_property
    def _shared_requests(self) -> Array:
        """The fraction of a gateway's requests that each other gateway hears."""
        return self._links.shared(self._requesting_pps)

    @cached_property
    def _shared_airtime(self) -> Array:
        """The fraction of the airtime heard by a gateway that each other gateway hears."""
        return self._links.shared(self._message_pps.sum(axis=0) * self._links.points.airtime_s)

    @cached_property
    def _ack_weights(self) -> Array:
        """Each kind of ACK's fraction of the frames that ACKs cut off, [kind]."""
        kinds, links = self.kinds, self._links
        requesting_pps = links.sum_by_best(self._requesting_pps * links.heard[0]).sum(axis=0)
        cut_off = requesting_pps * (kinds.rx1.ack_airtime_s + kinds.airtime_s)
        return ratio(cut_off, cut_off.sum(), 0.0)
