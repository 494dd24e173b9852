"""Predictions for each listed device, and for one more device anywhere on a map.

The network is solved once. New sample points then meet its conditions without changing them.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from analytic.arrays import Array, without_overshoot
from analytic.diagnostics import Code, warn
from analytic.errors import InputError
from analytic.metrics.catalogue import BY_CLASS, describe
from analytic.metrics.flags import FlagKind, phrases
from analytic.models.answer import validity_flags_of
from analytic.models.extended.adr import (
    has_modelled_adr,
    steady_state_points,
    steady_state_quadrature,
)
from analytic.models.extended.fixed_point import Network
from analytic.models.extended.layout import Layout
from analytic.models.extended.metrics import (
    MessageSums,
    delivery_ratio,
    estimate,
    ratios_and_delays,
)
from analytic.models.extended.model import Extended
from analytic.models.extended.outcome import Exchange
from analytic.models.extended.quadrature import (
    SamplePoints,
    class_groups,
    drawn_points,
    listed_points,
    random_dimensions,
    sobol_points,
)
from analytic.models.prediction import assumption_flags
from analytic.radio import lora
from analytic.radio.data_rates import uplink_airtime_s
from analytic.radio.environments import describe_environment
from analytic.scenario.cell import Cell
from analytic.scenario.keys import Scenario
from analytic.scenario.listing import gateway_positions_m, movement_area
from analytic.scenario.population import CONFIRMED
from analytic.scenario.presets import as_scenario

MOST_MAP_POINTS = 1001
_POINTS_AT_ONCE = 8192
_POINTS_IN_ALL = 2**19
_DRAWS = (64, 512)
"""The fewest and the most outcomes of the random losses that a position is averaged over."""


def predict_devices(scenario: Scenario) -> xr.Dataset:
    """Predict each listed device with `extended`, as the mean over runs.

    Args:
        scenario: A scenario with `device_sites`. Its shadowing and walls are averaged over.

    Returns:
        The ratios and delays along `device`, in the order of the list, as `metrics_by` in
            `harness.analysis` gives them from traces. `delivered` is the packet delivery ratio
            (PDR) of confirmed and unconfirmed messages together. The attribute `flag` holds the
            validity flags of the whole network, which are also issued as a warning. A variable
            that the model declines to predict is NaN, and so is an unknown position.

    Example:
        >>> sites = [analytic.Site(500, 0, sf=7), analytic.Site(9000, 0, sf=7)]
        >>> network = analytic.preset(device_sites=sites, period_s=3600)
        >>> analytic.predict_devices(network)["delivered"].values.round()
        array([1., 0.])
    """
    if scenario.device_sites is None:
        raise InputError(
            "no device is listed. Give devices_file or device_sites, or predict a map of the area."
        )
    network = SolvedNetwork(scenario)
    devices = network.devices()
    network.warn_of_flag(devices.data_vars)
    return devices


def predict_map(scenario: Scenario | str = "eu868", points: int = 41) -> xr.Dataset:
    """Predict one more device with `extended`, at each point of a square grid.

    The device is the scenario's average: its class, its SF and its traffic type are assigned
    as theirs are, and its shadowing and walls are averaged over. It follows the scenario's keys,
    not the SFs, walls or payloads that listed devices have of their own.

    Args:
        scenario: A scenario or a preset's name. The square encloses its disc or its listed sites.
        points: The number of points along each side.

    Returns:
        The variables of `predict_devices`, along `y_m` and `x_m`. The coordinates `gateway_x_m`
        and `gateway_y_m` say where the gateways stand.

    Example:
        >>> area = analytic.predict_map(analytic.preset(radius_m=6000), points=11)
        >>> area["delivered"].dims  # For area["delivered"].plot()
        ('y_m', 'x_m')
    """
    check_map_points(points)
    scenario = as_scenario(scenario)
    if not scenario.has_places:
        raise InputError(
            "a map needs the positions of the sites. Use predict_devices without them."
        )
    network = SolvedNetwork(scenario)
    area = network.area(points)
    network.warn_of_flag(area.data_vars)
    return area


def check_map_points(points: int) -> None:
    """Refuse an unusable size of map, before the network is solved."""
    if not isinstance(points, int | np.integer) or not 2 <= points <= MOST_MAP_POINTS:
        raise InputError(f"points = {points!r} is not accepted. Give 2 to {MOST_MAP_POINTS}.")


class SolvedNetwork:
    """A solved network, in which single devices can be predicted without changing it."""

    def __init__(self, scenario: Scenario) -> None:
        cell = Cell(scenario)
        self._layout = Layout(cell, steady_state_quadrature(cell), _possible_frames(cell))
        self._rx1_load_erlang = self._layout.quadrature.rx1_load_erlang
        network = Network.at_loads(self._layout, slice(None))
        solved, converged = network.solve()
        self._conditions = solved.conditions
        whole = estimate(cell, [(slice(None), network, solved, converged)])
        self.flags = [*assumption_flags(Extended(), cell.scenario), *validity_flags_of(whole, cell)]
        """The validity flags of the whole network."""
        self._flag = "; ".join(phrases(self.flags))

    def warn_of_flag(self, variables: Iterable[Hashable]) -> None:
        """Issue a warning if the model flags any of these variables for the whole network."""
        names = set(map(str, variables))
        if "delivered" in names:
            names |= {"unconfirmed_delivery", "confirmed_delivery"}
        names |= {name for name, of in BY_CLASS.items() if of in names}
        if flags := [each for each in self.flags if any(map(each.concerns, names))]:
            warn(Code.MODEL_FLAGGED, f"The model flags this network: {'; '.join(phrases(flags))}.")

    def declines(self, variable: str) -> bool:
        """Return whether a variable is NaN: it is declined for the network, an SF or a class."""
        names = [variable, *(name for name, of in BY_CLASS.items() if of == variable)]
        declined = (each for each in self.flags if each.kind is FlagKind.DECLINED)
        return any(each.concerns(name) for each in declined for name in names)

    def devices(self) -> xr.Dataset:
        """Return the result of `predict_devices`. The scenario must list its devices."""
        cell = self._layout.cell
        listed, sites = cell.listed, cell.scenario.device_sites
        assert listed is not None
        assert sites is not None
        sums = self._sums(
            len(sites),
            lambda device, draws: steady_state_points(
                cell,
                listed_points(cell, device, draws),
                listed.confirmed[device],
                self._rx1_load_erlang,
            ),
            np.eye(2)[:, listed.confirmed],
            own_frames_count=True,
        )
        where_m = np.where(sites.placed, [*listed.antennas.position_m.T, listed.distance_m], np.nan)
        coords = dict(zip(("x_m", "y_m", "distance_m"), where_m, strict=True))
        coords |= {"name": np.array([site.name for site in sites], object)}
        coords = {name: ("device", values) for name, values in coords.items()}
        return self._dataset(sums, {"device": np.arange(len(sites))}).assign_coords(coords)

    def area(self, points: int) -> xr.Dataset:
        """Return the result of `predict_map`, as a sum over the groups of the quadrature."""
        cell = self._layout.cell
        *centre_m, radius_m = movement_area(cell.scenario)
        x_m, y_m = (each + np.linspace(-radius_m, radius_m, points) for each in centre_m)
        position_m = np.stack(np.meshgrid(x_m, y_m), axis=-1).reshape(-1, 2)
        parts = []
        for index, (part, devices) in enumerate(
            zip(cell.by_class, cell.class_devices, strict=True)
        ):
            expected = part.population.device_share * devices
            for sf in class_groups(part):
                by_type = expected.sum(axis=1) if sf is None else expected[:, lora.sf_index(sf)]
                # ADR treats the two types differently; otherwise one pass serves both.
                for these in np.diag(by_type) if has_modelled_adr(cell.scenario) else [by_type]:
                    if these.any():
                        sample_points = partial(
                            _on_the_map,
                            cell,
                            self._rx1_load_erlang,
                            index,
                            sf,
                            these[1] > 0,
                            position_m,
                        )
                        parts.append(
                            self._sums(
                                points**2, sample_points, np.outer(these, np.ones(points**2))
                            )
                        )
        sums = {name: np.sum([each[name] for each in parts], axis=0) for name in parts[0]}
        placed = sites.placed if (sites := cell.scenario.gateway_sites) else True
        gateway_x_m, gateway_y_m = np.where(placed, gateway_positions_m(cell.scenario).T, np.nan)
        area = self._dataset(sums, {"y_m": y_m, "x_m": x_m})
        return area.assign_coords(gateway_x_m=gateway_x_m, gateway_y_m=gateway_y_m)

    def _sums(
        self,
        sites: int,
        points_of: Callable[[Array, Array], SamplePoints],
        by_type: Array,
        own_frames_count: bool = False,
    ) -> dict[str, Array]:
        """Return `MessageSums` per second at each site, averaged over its random losses,
        [type, site].

        Args:
            sites: The number of sites.
            points_of: It makes sample points from the indices of their sites, and their draws.
            by_type: The number of devices at each site, [type, site].
            own_frames_count: Whether the solved network includes these devices' frames.
        """
        scenario = self._layout.cell.scenario
        nodes, draws = 1, np.empty((1, 0))
        if dimensions := random_dimensions(scenario):
            nodes = int(np.clip(2 ** int(np.log2(max(_POINTS_IN_ALL / sites, 1))), *_DRAWS))
            draws = sobol_points(nodes, dimensions)
        parts, step = [], _POINTS_AT_ONCE // nodes
        for start in range(0, sites, step):
            rows = np.arange(start, min(start + step, sites))
            sample_points = points_of(rows.repeat(nodes), np.tile(draws, (len(rows), 1)))
            devices = by_type[:, None, rows.repeat(nodes)]
            sums = self._message_sums(
                sample_points, devices[CONFIRMED, 0] > 0, devices * own_frames_count
            ).sums
            weights = devices * sample_points.rate_pps
            parts.append(
                {
                    name: (each * weights).reshape(2, -1, nodes).mean(-1)
                    for name, each in sums.items()
                }
            )
        return {name: np.hstack([each[name] for each in parts]) for name in parts[0]}

    def _message_sums(
        self, sample_points: SamplePoints, confirmed: Array, counted: Array
    ) -> MessageSums:
        """Return the sums of some points. `counted` marks the devices that the network includes.

        A device's outcome depends a little on its own frames per message, so with downlinks a first
        pass finds those.
        """
        layout = self._layout
        exchange = Exchange(layout, layout.tables_for(sample_points, confirmed), np.ones((1, 1)))
        frames = np.array([exchange.unconfirmed_frames, np.ones_like(exchange.rate_pps)])
        for _ in range(1 + layout.has_acks):
            own_pps = (layout.stages.with_confirmed(counted) * frames).sum(
                axis=0
            ) * exchange.rate_pps
            outcome = exchange.outcome(self._conditions, frames[1], own_pps)
            frames = np.array([each.frames for each in outcome.traffic])
        return MessageSums.of(layout.cell, exchange, outcome)

    def _dataset(self, sums: dict[str, Array], coords: dict[str, Array]) -> xr.Dataset:
        """Turn the sums into labelled metrics, with the network's flag."""
        values = {"delivered": delivery_ratio(sums), **ratios_and_delays(sums)}
        # `delivered` is a ratio too, although the catalogue does not list it.
        ratios = ["delivered", *(name for name in values if describe(name).kind == "share")]
        values |= {name: without_overshoot(values[name]) for name in ratios}
        values |= {name: np.nan * values[name] for name in values if self.declines(name)}
        shape = [len(each) for each in coords.values()]
        variables = {
            name: (list(coords), each.reshape(shape), describe(name).attrs)
            for name, each in values.items()
        }
        environment = describe_environment(self._layout.cell.scenario)
        attrs = {"model": "extended", "environment": environment, "flag": self._flag}
        return xr.Dataset(variables, coords, attrs)


def _on_the_map(
    cell: Cell,
    rx1_load_erlang: float,
    traffic_class: int,
    sf: int | None,
    confirmed: bool,
    position_m: Array,
    rows: Array,
    draws: Array,
) -> SamplePoints:
    """Return sample points at the positions that `rows` selects, in the ADR steady state."""
    drawn = drawn_points(cell, traffic_class, position_m[rows], draws, sf)
    return replace(steady_state_points(cell, drawn, confirmed, rx1_load_erlang), site=rows)


def _possible_frames(cell: Cell) -> tuple[Array, Array]:
    """Return the SF and airtime of every frame that a device of the scenario could send."""
    sfs = lora.SFS[cell.region.allows_sf]
    data_rate = cell.region.data_rate_by_sf[lora.sf_index(sfs)]
    by_class = [part.data_rates.payload_bytes[data_rate] for part in cell.by_class]
    sizes = np.unique(np.hstack([*by_class, cell.listed.payload_bytes if cell.listed else []]))
    airtime_s = uplink_airtime_s(
        cell.scenario, np.tile(data_rate, len(sizes)), sizes.repeat(len(sfs))
    )
    return np.tile(sfs, len(sizes)), airtime_s
