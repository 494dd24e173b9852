"""The warm-up and the measured window of a run, where the scenario does not give them.

Classes may differ in their rules, so each time is the longest that any part of the cell needs.
Only steady traffic needs a warm-up. Messages at set times decide the window's length instead.
"""

from collections.abc import Callable
from functools import reduce

import numpy as np

from analytic.arrays import Array
from analytic.scenario import access, adr
from analytic.scenario.cell import Cell
from analytic.scenario.population import CONFIRMED
from analytic.scenario.schedule import is_scheduled, last_message_s

MEASURED_MESSAGES = 10_000
MEASURED_DOWNLINKS = 2000
HOUR_S = 3600.0
_PERIODS_TO_EXPIRE = 10
_NOTABLE_ALLOWANCE_SHARE = 0.1
"""A device whose mean need is below this fraction of its allowance hardly ever runs out."""
_LONGEST_S = 1e9
_HEAVIEST_SETTLED_QUEUE = 0.9
_HISTORIES_TO_SETTLE = 4
"""A server may wait for a full history before each step: data rate, power, and a correction."""
_COMMANDS_TO_SETTLE = 4
_LISTED_SHARE_SETTLED = 0.95


def steady_parts(cell: Cell) -> list[Cell]:
    """The parts of a cell that have an arrival process."""
    return [part for part in cell.parts.values() if not is_scheduled(part.scenario)]


def measured_parts(cell: Cell) -> list[Cell]:
    """The parts of a cell that its overall metrics count, which are all but jammers."""
    return [part for index, part in cell.parts.items() if not cell.scenario.jammers[index]]


def _longest_s(cell: Cell, time_s: Callable[[Cell], Array]) -> Array:
    """The longest of the steady parts' times, by load, or 0 if there is no such part."""
    return reduce(np.maximum, map(time_s, steady_parts(cell)), np.zeros_like(cell.rate_pps))


def lifetime_s(cell: Cell) -> float:
    """The longest that a message, or the off time after its ACK, can last."""
    return max(map(_lifetime_s, cell.parts.values()))


def _lifetime_s(cell: Cell) -> float:
    scenario = cell.scenario
    gap_s = cell.longest_airtime_s / cell.device_duty_cycle
    gap_s = gap_s + cell.region.rx2_delay_s + cell.rx2_airtime_s + scenario.retry_max_s
    gap_s = gap_s + access.longest_delay_s(cell)
    longest_s = float((cell.attempt_limits * gap_s)[cell.possible_senders].max())
    if scenario.device_duty_cycle_rule == "hourly_credits" and _spends_credits(cell):
        longest_s = max(longest_s, HOUR_S)
    if cell.confirmed_share.any() and scenario.enforce_gateway_duty_cycle:
        ack_s = cell.rx1_airtime_s[cell.possible_senders[CONFIRMED]].max()
        return max(longest_s, ack_s / min(band.duty_cycle for band in scenario.bands))
    return longest_s


def switch_on_s(cell: Cell) -> Array:
    """The time by which every device has been switched on, by load.

    It is an upper bound on the times and rests of core/switch-on.h, and 0 if no device can stay
    busy.
    """
    return _longest_s(cell, _switch_on_s)


def _switch_on_s(cell: Cell) -> Array:
    scenario = cell.scenario
    if scenario.arrivals == "synchronized":
        return np.full_like(cell.rate_pps, scenario.start_spread_s)
    if scenario.buffer == "parallel":
        return np.zeros_like(cell.rate_pps)
    duty_cycles = {scenario.aggregated_duty_cycle}
    if scenario.enforce_device_duty_cycle:
        duty_cycles |= {band.duty_cycle for band in scenario.bands}
    airtime_s, possible = cell.longest_airtime_s, cell.possible_senders
    windows_s = airtime_s + cell.region.rx2_delay_s + cell.rx2.window_s
    cycles_s = np.array([windows_s, *(airtime_s / each for each in duty_cycles if each < 1)])
    cycles_s = cycles_s + access.slots_s(cell)[cell.region.data_rate_by_sf]
    message_s = cell.attempt_limits * cycles_s.max(axis=0)
    spread_s = message_s + cycles_s.sum(axis=0) - cycles_s.max(axis=0)
    if scenario.device_policy:  # It may take a device to any SF, whose cycles then all count.
        spread_s = spread_s + cycles_s[:, possible.any(axis=0)].sum()
    stays_busy = message_s[possible].max() > fastest_period_s(cell)
    return np.where(stays_busy, spread_s[possible].max(), 0)


def warmup_s(cell: Cell) -> Array:
    """The scenario's own warm-up, or else the derived one, by load."""
    if cell.scenario.warmup_s is not None:
        return np.full_like(cell.rate_pps, cell.scenario.warmup_s)
    return derived_warmup_s(cell)


def derived_warmup_s(cell: Cell) -> Array:
    """Two message lifetimes, plus the time for a queue to fill and ADR to settle, by load.

    It also spans two hours of any allowance, and a downlink's expiry. A simulation lengthens it
    where that proves too short.
    """
    if cell.scenario.has_joins:  # Joining is a transient, and is measured from its start.
        return np.zeros_like(cell.rate_pps)
    devices = cell.devices
    uplinks_s = _longest_s(cell, lambda part: _filling_s(part) + _adr_settling_s(part, devices))
    queues_s = reduce(np.maximum, map(_downlink_expiry_s, _downlink_parts(cell)), uplinks_s)
    return _whole_seconds(np.maximum(queues_s, 2 * _longest_s(cell, _allowance_s)))


def uses_allowance(cell: Cell) -> bool:
    """Whether a sender may run out of a duty cycle that it keeps by the hour."""
    scenario = cell.scenario
    rolls = scenario.enforce_gateway_duty_cycle and scenario.gateway_duty_cycle_rule != "off_time"
    answers = cell.confirmed_share.any() or scenario.has_adr or scenario.has_application_downlinks
    return bool(rolls and answers) or _spends_credits(cell)


def _spends_credits(cell: Cell) -> bool:
    scenario = cell.scenario
    if not scenario.enforce_device_duty_cycle or scenario.device_duty_cycle_rule == "off_time":
        return False
    message_s = (cell.attempt_limits * cell.longest_airtime_s)[cell.possible_senders].max()
    duty_cycle = min(band.duty_cycle for band in scenario.bands)
    needed = message_s / fastest_period_s(cell).min()
    return bool(duty_cycle < 1 and needed > _NOTABLE_ALLOWANCE_SHARE * duty_cycle)


def _allowance_s(cell: Cell) -> Array:
    """The hour over which an allowance is kept, or 0 where none can run out."""
    return np.full_like(cell.rate_pps, HOUR_S * uses_allowance(cell))


def _downlink_parts(cell: Cell) -> list[Cell]:
    return [part for part in cell.parts.values() if part.scenario.downlink_period_s]


def _downlink_expiry_s(cell: Cell) -> Array:
    if given_s := cell.scenario.downlink_expiry_s:
        return np.full_like(cell.rate_pps, given_s)
    if is_scheduled(cell.scenario):
        return np.full_like(cell.rate_pps, HOUR_S)
    return _whole_seconds(np.maximum(HOUR_S, _PERIODS_TO_EXPIRE * _slowest_period_s(cell, 1)))


def downlink_expiries_s(cell: Cell) -> list[float]:
    """Each traffic class's `downlink_expiry_s`, given or not, at one load. It is 0 if unused."""
    parts = [cell.parts.get(index, cell) for index in range(len(cell.class_devices))]
    return [
        _downlink_expiry_s(each).item() if each.scenario.downlink_period_s else 0 for each in parts
    ]


def _filling_s(cell: Cell) -> Array:
    settling_s = 2 * np.maximum(lifetime_s(cell), switch_on_s(cell))
    if cell.scenario.buffer == "queue":
        # A queue forgets its start with the time constant service / (1 - sqrt(load))^2.
        load = cell.device_rate_pps.max(axis=-1, keepdims=True) * lifetime_s(cell)
        settling_s /= (1 - np.sqrt(np.minimum(load, _HEAVIEST_SETTLED_QUEUE))) ** 2
    return np.asarray(settling_s)


def duration_s(cell: Cell) -> Array:
    """The time for 10,000 messages, one lifetime, and two ADRACKReq cycles, by load.

    With messages at set times, it is the time until the last of those can have been finished.
    """
    if cell.scenario.duration_s is not None:
        return np.full_like(cell.rate_pps, cell.scenario.duration_s)
    if scheduled := [part for part in cell.parts.values() if is_scheduled(part.scenario)]:
        end_s = max(last_message_s(part.scenario) + lifetime_s(part) for part in scheduled)
        return _whole_seconds(np.full_like(cell.rate_pps, max(end_s, _joining_s(cell))))
    # Devices that start together ask for downlinks together, once in each cycle.
    adr_period_s = _longest_s(cell, lambda part: part.scenario.has_adr * _slowest_period_s(part))
    least_s = np.maximum(lifetime_s(cell), 2 * (adr.ACK_LIMIT + 1) * adr_period_s)
    rate_pps = sum(part.rate_pps for part in measured_parts(cell))
    least_s = np.maximum(least_s, _longest_s(cell, _allowance_s).clip(min=_joining_s(cell)))
    if parts := _downlink_parts(cell):
        downlinks_pps = sum(each.devices / each.scenario.downlink_period_s for each in parts)
        least_s = np.maximum(least_s, MEASURED_DOWNLINKS / downlinks_pps)
    return _whole_seconds(np.maximum(MEASURED_MESSAGES / rate_pps, least_s))


def _joining_s(cell: Cell) -> float:
    """The time until the last device has had the first hour of its join back-off."""
    joining = (each for each in cell.scenario.by_class if each.activation == "otaa")
    return max((each.power_up_spread_s + HOUR_S for each in joining), default=0.0)


def _adr_settling_s(cell: Cell, devices: Array) -> Array:
    """The time for a few histories to fill, a back-off to end, and every LinkADRReq to be sent."""
    scenario = cell.scenario
    if not scenario.has_adr:
        return np.zeros_like(cell.rate_pps)
    rules = adr.AdrRules.of(scenario)
    # A policy's history is long by default, which says little about how fast it acts.
    is_open = adr.kind_of(scenario.adr) == "policy" and scenario.adr_history is None
    messages = _HISTORIES_TO_SETTLE * (20 if is_open else max(rules.history, 20))
    allowed = cell.region.allows_sf
    rx1_share, rx2_share = sum(each.duty_cycle for each in scenario.bands), scenario.rx2_duty_cycle
    if not scenario.enforce_gateway_duty_cycle:
        rx1_share = rx2_share = 1
    downlinks_pps = max(
        min(rx1_share, 1) / cell.rx1_airtime_s[allowed].max(),
        rx2_share / cell.rx2_airtime_s[allowed].max(),
    )
    commanding_s = _COMMANDS_TO_SETTLE * devices / scenario.gateways / downlinks_pps
    return np.asarray(messages * _slowest_period_s(cell) + back_off_s(cell) + commanding_s)


def back_off_s(cell: Cell) -> Array:
    """How long an unheard device may take to reach the slowest data rate, or 0 without back-off."""
    return _longest_s(cell, _back_off_s)


def _back_off_s(cell: Cell) -> Array:
    if not cell.scenario.has_adr or cell.scenario.adr_back_off == "none":
        return np.zeros_like(cell.rate_pps)
    sfs = int(cell.region.allows_sf.sum())
    messages = adr.ACK_LIMIT + adr.ACK_DELAY * sfs
    if cell.scenario.adr_back_off == "flora":
        messages = (adr.ACK_LIMIT + adr.ACK_DELAY) * (sfs - 1)
    return np.asarray(messages * _slowest_period_s(cell))


def fastest_period_s(cell: Cell) -> Array:
    """The period of the devices that send most often, by load."""
    if cell.senders is None:
        return np.asarray(1 / cell.device_rate_pps.max(axis=-1, keepdims=True))
    own_s = cell.senders.period_s[cell.senders.devices > 0].min()
    return np.asarray(own_s * cell.population.rate_pps / cell.rate_pps)


def _slowest_period_s(cell: Cell, listed_share: float = _LISTED_SHARE_SETTLED) -> Array:
    """The period of the slowest devices, within the fastest fraction of a list."""
    if cell.senders is None:
        period_s = 1 / cell.device_rate_pps[:, cell.sf_share > 0].min(axis=-1, keepdims=True)
    else:
        share = 1 if cell.listed is None else listed_share
        own_s = np.quantile(cell.senders.period_s[cell.senders.devices > 0], share, method="higher")
        period_s = own_s * cell.population.rate_pps / cell.rate_pps
    off_s = cell.longest_airtime_s[cell.region.allows_sf].max() / cell.device_duty_cycle
    return np.asarray(np.maximum(period_s, off_s))


def _whole_seconds(seconds: Array) -> Array:
    return np.asarray(np.ceil(np.minimum(np.round(seconds, 6), _LONGEST_S)))
