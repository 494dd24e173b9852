"""A scenario as the arguments of the project's two programs.

Every plain scenario key is passed under its own name. What needs arithmetic (airtimes, the link
budget, who gets which SF) is worked out here, by the code that the models use.
"""

import json
from typing import Any

import numpy as np

from analytic import Cell, InputError, Scenario, lora, window
from analytic.data_rates import isolation_db
from analytic.population import (
    device_counts,
    gateway_positions_m,
    list_devices,
    relative_rates,
    sf_edges_m,
)
from harness.engines import module
from harness.engines.setup import Setup, as_argument
from harness.tracing.format import NAMES_FILE, RECORDS

MAX_FRAMES_PER_RUN = 2_000_000_000
MAX_LINKS = 50_000_000
DEVICE_TABLE = "devices.txt"
RX2_HZ = 869_525_000

# Orders of magnitude for the estimate shown before a campaign starts.
_STARTUP_S = 0.02
_BUILTIN_FRAMES_PER_S = 1e6
_OVERLAPS_THAT_DOUBLE_THE_COST = 100
_MODULE_FRAMES_PER_S = 3e4
_MODULE_DELIVERIES_PER_S = 1e6


def engine_setup(scenario: Scenario, engine: str = "builtin", fast_path: bool = True) -> Setup:
    """Everything that a run of this scenario needs, apart from its seed."""
    cell = Cell(scenario)
    warmup_s, duration_s = window.warmup_s(cell).item(), window.duration_s(cell).item()
    span_s = warmup_s + duration_s + window.lifetime_s(cell)
    messages, frames = _checked_size(cell, span_s)
    values: dict[str, Any] = {key: value for key, value in scenario if not key.endswith("_sites")}
    values |= {"warmup_s": warmup_s, "duration_s": duration_s}
    values |= _radio(cell) | _band_plan(scenario) | _placement(cell)

    overlapping = frames / span_s * cell.airtime_s[cell.sf_share > 0].max() / cell.channels
    frames_per_s = _BUILTIN_FRAMES_PER_S / (1 + overlapping / _OVERLAPS_THAT_DOUBLE_THE_COST)
    if engine == "lorawan":
        values["fast_path"] = fast_path and module.fast_path_obstacle(scenario) is None
        values["padding_bytes"] = scenario.overhead_bytes - module.HEADER_BYTES
        values["capture_threshold_change_db"] = (
            scenario.capture_threshold_db - lora.ISOLATION_DB[0, 0]
        )
        plain_frames_per_s = min(_MODULE_DELIVERIES_PER_S / scenario.devices, _MODULE_FRAMES_PER_S)
        frames_per_s = _MODULE_FRAMES_PER_S if values["fast_path"] else plain_frames_per_s
    frame_bytes = RECORDS["frames"].itemsize + scenario.gateways * RECORDS["receptions"].itemsize
    return Setup(
        arguments={key: as_argument(value) for key, value in values.items()},
        radius_m=scenario.radius_m,
        channels=cell.channels,
        inputs=_input_files(cell),
        seconds=_STARTUP_S + frames * (3 + scenario.gateways) / 4 / frames_per_s,
        trace_bytes=frames * frame_bytes
        + messages * RECORDS["messages"].itemsize
        + scenario.devices * RECORDS["devices"].itemsize,
        bunched=scenario.arrivals == "periodic"
        and scenario.buffer != "parallel"
        and bool(cell.overloaded.any()),
    )


def _checked_size(cell: Cell, span_s: float) -> tuple[float, float]:
    """Upper estimates of the messages and frames of a run."""
    scenario = cell.scenario
    rate_pps = cell.rate_pps.item()
    frames_pps = rate_pps * (cell.attempt_limits * cell.population.message_share).sum(axis=0)
    if scenario.buffer != "parallel":
        allowed_pps = scenario.devices * cell.device_share * cell.device_duty_cycle / cell.airtime_s
        frames_pps = np.minimum(frames_pps, allowed_pps)
    sizes = rate_pps * span_s, float(frames_pps.sum()) * span_s
    if max(sizes) > MAX_FRAMES_PER_RUN:
        raise InputError(
            f"a run of {span_s:.3g} s could make {max(sizes):.2g} frames or messages; the limit is "
            f"{MAX_FRAMES_PER_RUN:.0e}. Lower rate_pps, warmup_s or duration_s."
        )
    if scenario.devices * scenario.gateways > MAX_LINKS:
        raise InputError(
            f"devices = {scenario.devices} times gateways = {scenario.gateways} is over the limit "
            f"of {MAX_LINKS:,}. Lower one of them."
        )
    return sizes


def _radio(cell: Cell) -> dict[str, Any]:
    return {
        **{f"rate_{name}": values for name, values in vars(cell.rates).items()},
        "link_loss_at_1m_db": cell.link.loss_at_1m_db,
        "link_exponent": cell.link.exponent,
        "link_gateway_height_m": cell.link.gateway_height_m,
        "link_device_height_m": cell.link.device_height_m,
        "isolation_db": isolation_db(cell.scenario).ravel(),
    }


def _band_plan(scenario: Scenario) -> dict[str, Any]:
    """Channels are 200 kHz apart and end at 868.5 MHz. The frequencies only label them."""
    channels = [band.channels for band in scenario.bands]
    uplink_hz = 868_500_000 - 200_000 * np.arange(sum(channels))[::-1]
    return {
        "channel_hz": [*uplink_hz, RX2_HZ],
        "band_channels": [*channels, 1],
        "band_duty_cycle": [*(band.duty_cycle for band in scenario.bands), scenario.rx2_duty_cycle],
    }


def _placement(cell: Cell) -> dict[str, Any]:
    """Groups of devices to draw, each uniform on an annulus."""
    scenario, population = cell.scenario, cell.population
    sfs, shares = lora.SFS, population.device_share
    inner_m, outer_m = population.inner_m, population.outer_m
    edges_m = sf_edges_m(scenario, cell.rates)
    if scenario.sf_allocation == "distance" or (edges_m is not None and scenario.gateways > 1):
        # The program measures each device's distance to its nearest gateway.
        sfs, shares = np.zeros(1, int), shares.sum(axis=1, keepdims=True)
        inner_m, outer_m = np.zeros(1), np.full(1, scenario.radius_m)
    elif edges_m is not None and 0 < scenario.wideband_radius_m < outer_m[0]:
        wideband = (scenario.wideband_radius_m / outer_m[0]) ** 2
        sfs = np.append(7, sfs)
        shares = np.hstack([shares[:, :1] * [wideband, 1 - wideband], shares[:, 1:]])
        inner_m = np.array([0, scenario.wideband_radius_m, *inner_m[1:]])
        outer_m = np.append(scenario.wideband_radius_m, outer_m)
    relative = relative_rates(scenario, cell.rates)
    gateway_x_m, gateway_y_m = gateway_positions_m(scenario).T
    return {
        "gateway_x_m": gateway_x_m,
        "gateway_y_m": gateway_y_m,
        "device_table": DEVICE_TABLE if scenario.device_sites else None,
        "group_devices": device_counts(shares, scenario.devices).ravel(),
        "group_confirmed": np.repeat([0, 1], len(sfs)),
        "group_sf": np.tile(sfs, 2),
        "group_inner_m": np.tile(inner_m, 2),
        "group_outer_m": np.tile(outer_m, 2),
        "sf_edges_m": edges_m,
        "rate_period_s": scenario.mean_period_s * (relative[:6] @ cell.device_share) / relative,
    }


def _input_files(cell: Cell) -> dict[str, bytes]:
    scenario = cell.scenario
    files = {}
    if scenario.device_sites:
        listed = list_devices(scenario, cell.rates)
        table = np.column_stack([listed.position_m, listed.sf, listed.confirmed, listed.period_s])
        rows = (" ".join(f"{value:.12g}" for value in row) for row in table.tolist())
        files[DEVICE_TABLE] = "\n".join(rows).encode()
    listings = {"devices": scenario.device_sites, "gateways": scenario.gateway_sites}
    names = {
        table: [site.name for site in sites]
        for table, sites in listings.items()
        if sites and any(site.name for site in sites)
    }
    if names:
        files[NAMES_FILE] = json.dumps(names).encode()
    return files
