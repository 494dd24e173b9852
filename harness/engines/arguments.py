"""A scenario as the arguments of the project's two programs.

Every plain scenario key is passed under its own name. What needs arithmetic (airtimes, the link
budget, who gets which data rate) is worked out by the code that the models use.
"""

from typing import Any

import numpy as np

from analytic import Cell
from analytic.network import adr, lora, neighbourhood, window
from analytic.network.channel_plan import ChannelPlan
from analytic.network.data_rates import (
    downlink_airtime_s,
    isolation_by_data_rate_db,
    uplink_airtime_s,
)
from analytic.network.key_types import MAX_PHY_BYTES
from analytic.network.link import Link
from analytic.network.scenario import RATE_KEYS
from harness.engines.placement import class_periods_s, placement_arguments


def scenario_arguments(cell: Cell, exact: bool) -> dict[str, Any]:
    """What both programs read, apart from the load. Unless `exact`, weak links are left out."""
    left_out = ("device_sites", "gateway_sites", "classes", "adr_parameters", *RATE_KEYS)
    return {
        **{key: value for key, value in cell.scenario if key not in left_out},
        **_data_rates(cell),
        **_airtimes(cell),
        **_adr(cell),
        **_link(cell),
        **_least_losses(cell, exact),
        **_channels(cell),
        **placement_arguments(cell),
    }


def load_arguments(cell: Cell) -> dict[str, Any]:
    """All that changes with the load, which is what most sweeps vary."""
    return {
        **{key: getattr(cell.scenario, key) for key in RATE_KEYS},
        "warmup_s": window.warmup_s(cell).item(),
        "duration_s": window.duration_s(cell).item(),
        "crowd_allowance_db": neighbourhood.crowd_allowance_db(cell),
        "class_period_s": class_periods_s(cell),
    }


def _data_rates(cell: Cell) -> dict[str, Any]:
    table = cell.data_rates
    return {
        "data_rate_sf": table.sf,
        "data_rate_bandwidth_hz": table.bandwidth_hz,
        "data_rate_window_s": table.window_s,
        "data_rate_gateway_sensitivity_dbm": table.gateway_sensitivity_dbm,
        "data_rate_device_sensitivity_dbm": table.device_sensitivity_dbm,
        "data_rate_noise_floor_dbm": lora.noise_floor_dbm(table.bandwidth_hz),
        "data_rate_required_snr_db": lora.REQUIRED_SNR_DB[lora.sf_index(table.sf)],
        "data_rate_rx1": table.rx1_data_rate,
        "data_rate_rx2": table.rx2_data_rate,
        "isolation_db": isolation_by_data_rate_db(cell.scenario, table).ravel(),
        "rx1_delay_s": cell.region.rx1_delay_s,
        "rx2_delay_s": cell.region.rx2_delay_s,
    }


def _airtimes(cell: Cell) -> dict[str, Any]:
    """A row for every pair of data rate and size that a frame of the run can have."""
    scenario, table = cell.scenario, cell.data_rates
    data_rates = np.arange(len(table.sf))
    sent = np.zeros((len(data_rates), MAX_PHY_BYTES + 1), bool)
    for part in cell.by_class:
        sent[data_rates, part.data_rates.payload_bytes] = True
    if (listed := cell.listed) is not None:
        sent[listed.data_rate, listed.payload_bytes] = True
        sent[:, listed.payload_bytes[listed.by_chance]] = True
    downlink_bytes = [scenario.ack_bytes]
    if scenario.has_adr:
        sizes = np.flatnonzero(sent.any(axis=0))
        sent[:, [*sizes, *(sizes + adr.ANSWER_BYTES).clip(max=MAX_PHY_BYTES)]] = True
        downlink_bytes.append(scenario.ack_bytes + adr.REQUEST_BYTES)
    downlinks = np.tile(data_rates, len(downlink_bytes)), np.repeat(downlink_bytes, len(data_rates))
    sent[~np.isin(data_rates, cell.region.uplink_data_rates)] = False
    sent[:, MAX_PHY_BYTES + 1 - scenario.overhead_bytes :] = False
    uplinks = np.nonzero(sent)
    return {
        "uplink_data_rate": uplinks[0],
        "uplink_bytes": uplinks[1] + scenario.overhead_bytes,
        "uplink_airtime_s": uplink_airtime_s(scenario, *uplinks),
        "downlink_data_rate": downlinks[0],
        "downlink_bytes": downlinks[1],
        "downlink_airtime_s": downlink_airtime_s(scenario, *downlinks),
    }


def _adr(cell: Cell) -> dict[str, Any]:
    """A policy is known by its files, wherever they lie."""
    scenario, rules = cell.scenario, adr.AdrRules.of(cell.scenario)
    allowed = cell.region.data_rate_by_sf[cell.region.allows_sf]
    return {
        "adr": "policy" if adr.kind_of(scenario.adr) == "policy" else scenario.adr,
        "adr_margin_db": rules.margin_db,
        "adr_history": rules.history,
        "adr_takes_mean": rules.takes_mean,
        "adr_power_steps": rules.power_steps,
        "adr_power_floor_dbm": rules.power_floor_dbm,
        "adr_slowest_data_rate": allowed.min(),
        "adr_fastest_data_rate": allowed.max(),
    }


def _link(cell: Cell) -> dict[str, Any]:
    return {
        f"link_{name}": value for name, value in vars(Link.without_gains(cell.scenario)).items()
    }


def _least_losses(cell: Cell, exact: bool) -> dict[str, Any]:
    bound = neighbourhood.LeastLoss
    to_gateways = bound() if exact else bound.to_gateways(cell)
    of_interferers = bound() if exact else bound.of_interferers(cell)
    fades = cell.scenario.fading != "none"
    return {
        "least_gateway_loss_at_1m_db": to_gateways.at_1m_db,
        "least_gateway_exponent": to_gateways.exponent,
        "least_interferer_loss_at_1m_db": of_interferers.at_1m_db,
        "least_interferer_exponent": of_interferers.exponent,
        "fading_allowance_db": neighbourhood.FADING_ALLOWANCE_DB if fades else 0,
    }


def _channels(cell: Cell) -> dict[str, Any]:
    plan = ChannelPlan.of(cell.scenario)
    return {
        "channel_hz": plan.frequency_hz,
        "channel_sub_band": plan.sub_band,
        "channel_rx1": plan.rx1_channel,
        "wide_channels": plan.wide_channels,
        "rx2_channel": plan.rx2_channel,
        "sub_band_duty_cycle": plan.duty_cycle,
        "sub_band_downlink_dbm": plan.downlink_dbm,
    }
