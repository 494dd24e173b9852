"""How much a run's metrics must vary with the devices' positions and with rare events.

A few runs may all miss the one device in fifty that is out of range, and then agree exactly. The
scenario knows that such a device can occur, and so sets a floor under the spread between runs.

A metric is a ratio of sums over devices, R = sum(top) / sum(bottom). One device moves it by its
influence, (top - R bottom) / sum(bottom), and the variance is the sum of the squared influences.
"""

from dataclasses import replace

import numpy as np

from analytic.arrays import Array, jain_index, ratio
from analytic.metrics.catalogue import (
    AXES,
    BY_CLASS,
    DISTANCE_RINGS,
    METRICS,
    OPTIONS,
    along_axis,
    distance_ring,
)
from analytic.metrics.device_kinds import Kinds
from analytic.metrics.join_floor import join_spreads
from analytic.metrics.rough_outcomes import Chances, Contention, Outcomes, weighted_variance
from analytic.radio import lora
from analytic.scenario import adr, window
from analytic.scenario.cell import Cell
from analytic.scenario.energy import SECONDS_PER_DAY, SECONDS_PER_HOUR, Transmitters, drain_per_day
from analytic.scenario.key_types import MAX_ATTEMPTS
from analytic.scenario.keys import Scenario

RELATIVE = "energy_per_delivered_mj"
"""The one metric whose floor is a fraction of its value, since only a run knows its currents."""

_ROUNDING = 1e-9
_FAIRNESS_DRAWS = 2000
_SATURATED_BELOW = 0.5
"""A device that can send less than this fraction of its messages hardly ever waits for one."""


def least_spreads(scenario: Scenario) -> dict[str, tuple[float, ...]]:
    """A standard deviation between runs for each entry of the metrics that have any."""
    cell = Cell(scenario)
    kinds = Kinds.of(cell)
    contention = Contention(cell, kinds)
    usual = contention.settled()
    columns = _Columns(cell, kinds)
    top, bottom = columns.sums(usual)
    total = np.where(columns.plain, 1, kinds.devices @ bottom)
    value = np.where(columns.plain, 0, ratio(kinds.devices @ top, total, 0.0))

    def influence(outcomes: Outcomes) -> Array:
        tops, bottoms = columns.sums(outcomes)
        return ratio(tops - value * bottoms, total, 0.0)

    usual_influence = ratio(top - value * bottom, total, 0.0)
    by_position = _by_position(scenario, kinds, usual_influence)
    lost, spared = (influence(Outcomes.of(cell, kinds, usual.chances, each)) for each in (0, 1))
    variance = by_position + _by_collision(contention, usual, columns.messages, lost - spared)

    def by_message(chance: Array, effect: Array) -> Array:
        """The variance from events of single messages. `effect` is that of all a device's."""
        count = kinds.devices * columns.messages * chance * (1 - chance)
        return weighted_variance(count, effect / columns.messages[:, None])

    # A ratio's interval allows for rare frames by its trials. A delay's has only this.
    variance += np.where(columns.share, 0, by_message(contention.other_loss(usual), lost - spared))
    # A device that keeps its phase meets the same ACK, or the same frames, in every cycle.
    in_phase = kinds.devices * _keeps_phase(scenario, kinds, usual)
    frame_share = ratio(bottom, total, 0.0)[:, columns.entries["frame_success"]]
    for cause, chance in (
        ("lost_gateway_tx", contention.meets_downlink(usual)),
        ("lost_no_demodulator", contention.finds_no_demodulator(usual)),
    ):
        count = in_phase * chance * (1 - chance)
        variance += weighted_variance(count, lost - spared)
        variance[columns.entries[cause]] += weighted_variance(count, frame_share)
    # So it may find RX1 held in every cycle, and then listens to a long ACK in RX2.
    chances, confirmed = usual.chances, kinds.confirmed
    held = confirmed * (1 - ratio(chances.rx1, chances.hears, 0.0))
    never = np.zeros_like(chances.hears)
    in_rx1, in_rx2 = (
        influence(Outcomes.of(cell, kinds, replace(chances, rx1=rx1, rx2=rx2), None))
        for rx1, rx2 in ((confirmed * chances.hears, never), (never, confirmed * chances.hears_rx2))
    )
    variance += weighted_variance(in_phase * held * (1 - held), in_rx2 - in_rx1)
    if (poisson := kinds.setting(scenario, "arrivals") == "poisson").any():
        waiting = influence(replace(usual, waits=usual.waits + 1)) - usual_influence
        # A uniform wait has a mean square of 4/3 of its squared mean.
        variance += 4 / 3 * by_message(poisson * usual.waits, waiting)
        dropping = influence(replace(usual, frames=usual.frames + 1)) - usual_influence
        attempts = columns.entries["attempts"]
        variance[attempts] += by_message(poisson * (1 - usual.sent), dropping[:, attempts])
    for name in columns.entries.keys() & {"downlink_latency_s", "class_downlink_latency_s"}:
        entries = columns.entries[name]
        delivered = bottom[:, entries]
        size = (delivered > 0) * columns.downlink_wait_deviation_s(usual.chances)[:, None]
        count = kinds.devices * delivered.max(axis=1)
        variance[entries] += weighted_variance(count, ratio(size, total[entries], 0.0))
    # An entry that few devices feed, such as a rare SF's, has a value only in runs that hold one.
    feeding = ratio((kinds.devices @ bottom) ** 2, kinds.devices @ bottom**2, np.inf)
    held = np.minimum(feeding, 1) if scenario.device_sites else -np.expm1(-feeding)
    present = np.where(columns.plain | scenario.redraw_positions, 1, held)
    spread = np.sqrt(variance * present)
    spread[spread < _ROUNDING * ratio(kinds.devices @ np.abs(top), total, 0.0)] = 0
    spreads = {name: spread[entries] for name, entries in columns.entries.items()}
    overall = ratio(spreads[RELATIVE], value[columns.entries[RELATIVE]], 0.0)[:1]
    spreads[RELATIVE] = along_axis(RELATIVE, np.minimum(overall, 1))
    classes = np.concatenate(
        [np.r_[columns.entries[f"{kind}_delivery"]][1:] for kind in ("unconfirmed", "confirmed")]
    )
    classes = classes[total[classes] > 0]
    presence = _presence(kinds, bottom[:, classes] > 0)
    fairness = _of_jain_index(value[classes], spread[classes], presence)
    spreads["fairness"] = along_axis("fairness", fairness)
    if scenario.device_policy or adr.kind_of(scenario.adr) in ("policy", "component"):
        # Where it takes the devices is unknown, but those out of reach are lost all the same,
        # and messages wait as under any other ADR.
        waits = {name: each for name, each in spreads.items() if name.endswith("latency_s")}
        spreads = waits | {
            name: values[:1]
            for name, values in spreads.items()
            if METRICS[name].axis == "sf" and METRICS[name].kind == "share"
        }
    if scenario.has_joins:
        spreads |= join_spreads(cell, kinds, usual.chances)
    # Two digits, so that machines which round differently describe a run alike.
    return {
        name: tuple(float(f"{each:.2g}") for each in np.nan_to_num(values).tolist())
        for name, values in spreads.items()
        if (values > 0).any()
    }


def _of_jain_index(deliveries: Array, spreads: Array, presence: Array) -> Array:
    """The spread of Jain's index, from each class's delivery and its chance of being in a run.

    The index is far from linear in either, so they are drawn, with a fixed seed.
    """
    if len(deliveries) < 2:
        return np.zeros(1)
    random, shape = np.random.default_rng(0), (_FAIRNESS_DRAWS, len(deliveries))
    mean = deliveries.clip(_ROUNDING, 1 - _ROUNDING)
    # A beta distribution has this mean and spread. At its widest, it gives only 0 and 1.
    weight = np.maximum(mean * (1 - mean) / np.maximum(spreads, _ROUNDING) ** 2 - 1, 0.01)
    drawn = random.beta(weight * mean, weight * (1 - mean), shape)
    indices = jain_index(np.where(random.random(shape) < presence, drawn, np.nan))
    known = indices[np.isfinite(indices)]
    return np.array([known.std() if known.size else 0.0])


def _presence(kinds: Kinds, feeds: Array) -> Array:
    """The probability that a run holds a device of a kind that feeds an entry."""
    absent = np.maximum(1 - _means_within(kinds.group, kinds.devices, feeds), 0)
    return np.asarray(1 - np.prod(absent ** kinds.devices[:, None], axis=0))


def _by_position(scenario: Scenario, kinds: Kinds, influence: Array) -> Array:
    """The variance from which kinds the devices of each group turn out to be."""
    # A device that moves sees many positions in one run, so its first says little.
    still = np.array([1 - each.mobile_fraction for each in scenario.by_class])[kinds.traffic_class]
    if scenario.device_sites and not scenario.has_random_links:
        return np.zeros(influence.shape[1])
    if scenario.redraw_positions:  # A device keeps only its data rate.
        influence = _means_within(kinds.group * 256 + kinds.data_rate, kinds.devices, influence)
    deviation = influence - _means_within(kinds.group, kinds.devices, influence)
    return weighted_variance(kinds.devices, np.sqrt(still)[:, None] * deviation)


def _by_collision(contention: Contention, usual: Outcomes, messages: Array, effect: Array) -> Array:
    """The variance from collisions. `effect` is that of one device losing every first attempt.

    A collision may take two frames. Two devices that keep their phases and overlap once do so
    throughout the run, whenever they choose the same channel.
    """
    cell, kinds = contention.cell, contention.kinds
    frames = contention.frames_per_collision

    def variance(chance: Array, meetings: Array, share: Array | float) -> Array:
        count = kinds.devices * meetings * np.exp(-chance) * -np.expm1(-chance) / frames
        return weighted_variance(count, effect * (share * frames)[:, None])

    cycle_s = kinds.period_s / usual.sent
    _, alike = np.unique([kinds.data_rate, kinds.period_s], axis=1, return_inverse=True)
    others = np.maximum(np.bincount(alike.ravel(), kinds.devices)[alike.ravel()] - 1, 0)
    spread_s = kinds.setting(cell.scenario, "start_spread_s")
    is_spread = (kinds.setting(cell.scenario, "arrivals") == "synchronized") & (spread_s > 0)
    cycle_s = np.where(is_spread, np.minimum(spread_s, cycle_s), cycle_s)
    in_phase = 2 * others * contention.airtime_s / cycle_s * contention.loses
    lasting = variance(in_phase, _keeps_phase(cell.scenario, kinds, usual), 1 / cell.channels)
    at_random = np.isin(kinds.setting(cell.scenario, "arrivals"), ("poisson", "burst"))
    by_chance = at_random * contention.overlaps(usual.frames) * contention.loses
    return np.asarray(lasting + variance(by_chance, messages, 1 / messages))


def _keeps_phase(scenario: Scenario, kinds: Kinds, usual: Outcomes) -> Array:
    """Whether a kind draws its phase once for a run: by its period, or else by its duty cycle."""
    arrivals = kinds.setting(scenario, "arrivals")
    is_spread = (arrivals == "synchronized") & (kinds.setting(scenario, "start_spread_s") > 0)
    is_saturated = (arrivals == "poisson") & (usual.sent < _SATURATED_BELOW)
    return np.asarray((arrivals == "periodic") | is_spread | is_saturated)


def _means_within(label: Array, weights: Array, values: Array) -> Array:
    """Each row replaced by the weighted mean of the rows that share its label."""
    labels, index = np.unique(label, return_inverse=True)
    member = (index == np.arange(len(labels))[:, None]) * weights
    return np.asarray((member @ values / member.sum(axis=1, keepdims=True))[index])


class _Columns:
    """Every entry of the metrics that the outcomes speak of, side by side."""

    def __init__(self, cell: Cell, kinds: Kinds) -> None:
        self._cell, self._kinds = cell, kinds
        self._duration_s = window.duration_s(cell).item()
        self.messages = self._duration_s / kinds.period_s
        self._is_measured = ~np.array(cell.scenario.jammers)[kinds.traffic_class]
        self.entries: dict[str, slice] = {}
        self.plain = self.share = np.empty(0, bool)
        table = cell.data_rates.take(kinds.data_rate)
        table = replace(table, payload_bytes=kinds.payload_bytes, airtime_s=kinds.airtime_s)
        ring = distance_ring(kinds.distance_m, cell.scenario.radius_m)
        channels = np.zeros(len(AXES["sub_band"]))
        channels[: len(cell.scenario.bands)] = [band.channels for band in cell.scenario.bands]
        self._table = table
        self._part = {
            "sf": np.column_stack([np.ones(len(ring)), table.sf[:, None] == lora.SFS]),
            "distance_fraction": ring[:, None] == np.arange(DISTANCE_RINGS),
            "option": np.transpose(
                [(table.sf == sf) & (table.bandwidth_hz == hz) for sf, hz in OPTIONS]
            ),
            "sub_band": channels / channels.sum(),
            "traffic_class": kinds.traffic_class[:, None] == np.arange(len(AXES["traffic_class"])),
            "attempt": np.ones(MAX_ATTEMPTS),
            "delay_s": np.ones(len(AXES["delay_s"])),
        }

    def sums(self, outcomes: Outcomes) -> tuple[Array, Array]:
        """The numerators (tops) and denominators (bottoms) of one device, by kind and entry."""
        tops, bottoms = [], []
        plain: list[bool] = []
        share: list[bool] = []
        for name, (top, bottom) in self._ratios(outcomes).items():
            axis = METRICS[name].axis
            counts = self._is_measured | (axis == "traffic_class")
            part = self._part[axis] * (counts * self.messages)[:, None]
            self.entries[name] = slice(len(plain), len(plain) + part.shape[1])
            plain += [bottom is None] * part.shape[1]
            share += [METRICS[name].kind == "share"] * part.shape[1]
            tops.append(part * top.reshape(len(part), -1))
            part = part[:, :1] * np.ones(part.shape[1]) if name == "sf_share" else part
            bottoms.append(part * (0 if bottom is None else bottom[:, None]))
        self.plain, self.share = np.array(plain), np.array(share)
        return np.hstack(tops), np.hstack(bottoms)

    def _ratios(self, outcomes: Outcomes) -> dict[str, tuple[Array, Array | None]]:
        """Each metric's top and bottom, per message. A plain sum has no bottom."""
        cell, table, chances = self._cell, self._table, outcomes.chances
        confirmed = self._kinds.confirmed.astype(float)
        one, unconfirmed = np.ones_like(confirmed), 1 - confirmed
        frames, decoded, sent = outcomes.frames, outcomes.decoded, outcomes.sent
        delivered, acked = outcomes.delivered_at.sum(axis=1), outcomes.acked_at.sum(axis=1)
        too_weak = frames * (1 - chances.in_range)
        ended_s = table.airtime_s[:, None] + np.arange(MAX_ATTEMPTS) * outcomes.gap_s[:, None]
        ack_airtime_s = cell.data_rates.ack_airtime_s
        rx1_s = cell.region.rx1_delay_s + ack_airtime_s[table.rx1_data_rate]
        rx2_s = cell.region.rx2_delay_s + ack_airtime_s[table.rx2_data_rate]
        in_rx2 = ratio(chances.rx2, chances.rx1 + chances.rx2, 0.0)[:, None]
        acked_at = np.hstack([outcomes.acked_at * (1 - in_rx2), outcomes.acked_at * in_rx2])
        acked_s = np.hstack([ended_s + rx1_s[:, None], ended_s + rx2_s[:, None]])
        ack_delay_s = (acked_at * acked_s).sum(axis=1)
        within = np.einsum("ka,kad->kd", acked_at, acked_s[..., None] <= AXES["delay_s"])
        wait_s = outcomes.waits * outcomes.longest_wait_s / 2
        erlang = decoded * table.airtime_s / self._duration_s
        kinds = self._kinds
        senders = Transmitters(*(getattr(kinds, name) for name in Transmitters._fields))
        acked_pps = acked / kinds.period_s
        answers_pps = acked_pps * (1 - in_rx2[:, 0]), acked_pps * in_rx2[:, 0]
        drain = drain_per_day(cell, senders, frames / kinds.period_s, answers_pps)
        ratios: dict[str, tuple[Array, Array | None]] = {
            "battery_life_days": (1 / self.messages, drain / self.messages),
            "frames": (frames, None),
            "frame_success": (decoded, frames),
            "lost_interference": (frames - too_weak - decoded, frames),
            "lost_no_demodulator": (0 * frames, frames),
            "lost_gateway_tx": (0 * frames, frames),
            "lost_sensitivity": (too_weak, frames),
            "unconfirmed_delivery": (unconfirmed * delivered, unconfirmed),
            "confirmed_delivery": (confirmed * delivered, confirmed),
            "confirmed_acked": (acked, confirmed),
            "uplink_delay_s": (
                confirmed * (outcomes.delivered_at * ended_s).sum(axis=1),
                confirmed * delivered,
            ),
            "ack_delay_s": (ack_delay_s, acked),
            "latency_s": (sent * (wait_s + table.airtime_s), sent),
            "ack_latency_s": (ack_delay_s + acked * wait_s, acked),
            "loss_ratio": (1 - acked - unconfirmed * delivered, one),
            "dropped": (1 - sent, one),
            "attempt_failure": (confirmed * frames - acked, confirmed * frames),
            "attempts": (frames, one),
            "airtime_success": (decoded * table.airtime_s, frames * table.airtime_s),
            "throughput_erlang": (erlang, None),
            "throughput_bps": (8 * decoded * table.payload_bytes / self._duration_s, None),
            "decoded_per_device_hour": (3600 * decoded / self._duration_s, 1 / self.messages),
            "sf_share": (frames, frames),
            "mean_sf": (frames * table.sf, frames),
            "mean_tx_power_dbm": (frames * self._kinds.tx_power_dbm, frames),
            RELATIVE: (
                delivered,
                one,
            ),  # Its inverse varies by the same fraction, and stays finite.
            "messages": (one, None),
            "unconfirmed_messages": (unconfirmed, None),
            "confirmed_messages": (confirmed, None),
            "confirmed_attempts": (confirmed * frames, None),
            "acked_messages": (acked, None),
            "acked_at_attempt": (outcomes.acked_at, confirmed),
            "ack_latency_cdf": (within, acked),
            "sub_band_loss": (frames - decoded, frames),
            "delivery_by_distance": (delivered, one),
            "option_throughput": (erlang / cell.channels, None),
            "option_loss": (frames - decoded, frames),
            "sub_band_frames": (frames, None),
            "ring_messages": (one, None),
            "option_frames": (frames, None),
        }
        if cell.scenario.has_application_downlinks:
            ratios |= self._of_downlinks(chances)
        ratios |= self._of_allowances(outcomes, ratios.get("downlink_messages", (0 * one,))[0])
        if cell.scenario.classes:
            ratios["delivered"] = delivered, one
            ratios |= {name: ratios[of] for name, of in BY_CLASS.items() if of in ratios}
            del ratios["delivered"]
        return ratios

    def _of_downlinks(self, chances: Chances) -> dict[str, tuple[Array, Array | None]]:
        """The same for application downlinks, which in Class A wait for an uplink to arrive."""
        kinds, scenario = self._kinds, self._cell.scenario
        periods_s = np.array([each or np.inf for each in scenario.of_classes("downlink_period_s")])
        created = kinds.period_s / periods_s[kinds.traffic_class]
        in_a = kinds.setting(scenario, "device_class") == "A"
        expiry_s = np.ravel(window.downlink_expiries_s(self._cell))[kinds.traffic_class]
        arrives_pps = chances.in_range * chances.survives / kinds.period_s
        sent = -np.expm1(-arrives_pps * expiry_s)
        delivered = created * sent * np.where(in_a, chances.hears, chances.hears_rx2)
        wait_s = in_a * np.fmin(ratio(1, arrives_pps), expiry_s / 2)
        confirmed = kinds.setting(scenario, "downlink_confirmed")
        return {
            "downlink_delivery": (delivered, created),
            "downlink_acked": (confirmed * delivered * chances.in_range, confirmed * created),
            "downlink_latency_s": (delivered * wait_s, delivered),
            "downlink_messages": (created, None),
            "confirmed_downlink_messages": (confirmed * created, None),
        }

    def downlink_wait_deviation_s(self, chances: Chances) -> Array:
        """The standard deviation of one downlink's wait for an uplink or a ping slot, by kind.

        If uplinks come every T and arrive with the probability p, the wait is uniform within T, and
        geometric in whole periods: its variance is T^2 (1/12 + (1 - p) / p^2). For Poisson uplinks
        it is T^2 / p^2. No wait that ends at an expiry is more spread than a uniform one.
        """
        kinds, scenario = self._kinds, self._cell.scenario
        arrives = chances.in_range * chances.survives
        at_random = kinds.setting(scenario, "arrivals") == "poisson"
        squared = np.where(at_random, 1, arrives**2 / 12 + 1 - arrives)
        for_uplink_s = ratio(kinds.period_s * np.sqrt(squared), arrives, np.inf)
        for_slot_s = 2.0 ** kinds.setting(scenario, "ping_periodicity") / np.sqrt(12)
        device_class = kinds.setting(scenario, "device_class")
        wait_s = np.select([device_class == "A", device_class == "B"], [for_uplink_s, for_slot_s])
        expiry_s = np.ravel(window.downlink_expiries_s(self._cell))[kinds.traffic_class]
        return np.asarray(np.fmin(wait_s, expiry_s / np.sqrt(12)))

    def _of_allowances(
        self, outcomes: Outcomes, downlinks: Array
    ) -> dict[str, tuple[Array, Array | None]]:
        """The same for duty cycles and fair use. A message comes with so many `downlinks`."""
        kinds, scenario, each_device = self._kinds, self._cell.scenario, 1 / self.messages
        joins = (kinds.setting(scenario, "activation") == "otaa") * each_device
        # ADR keeps commanding a device that loses its uplinks or the commands.
        unsettled = 1 - outcomes.chances.in_range * outcomes.chances.hears
        asks = np.maximum(kinds.confirmed, (kinds.setting(scenario, "adr") != "off") * unsettled)
        answers = asks * outcomes.decoded + downlinks + joins
        # Most go in RX1, where the few at a slow data rate take most of the time.
        rx1_s = answers * self._cell.data_rates.ack_airtime_s[self._table.rx1_data_rate]
        allowed = scenario.gateways * sum(band.duty_cycle for band in scenario.bands)
        use = rx1_s / (allowed * self._duration_s)
        if scenario.enforce_gateway_duty_cycle:  # The slope of load / (1 + load).
            use /= (1 + (kinds.devices * self.messages) @ use) ** 2
        at_once = ratio(joins, answers, 0.0) * max(self._duration_s / SECONDS_PER_HOUR - 1, 0)
        ratios: dict[str, tuple[Array, Array | None]] = {
            "gateway_duty_cycle_use": (use, None),
            "gateway_duty_cycle_peak": (use * (self._in_busiest_hour(rx1_s) + at_once), None),
            "joining_devices": (joins, None),
        }
        if scenario.fair_use:
            days = each_device * self._duration_s / SECONDS_PER_DAY
            ratios |= {
                "fair_use_airtime_s": (outcomes.frames * kinds.airtime_s, days),
                "fair_use_downlinks": (answers, days),
                "fair_use_devices": (each_device, None),
            }
        return ratios

    def _in_busiest_hour(self, answers_s: Array) -> Array:
        """How many times its mean number m of messages a device has in the busiest of H hours.

        An hour lies z = √(2 ln H) deviations σ above the mean by having exp(z a / σ) times as many
        messages whose answers take the time a. A device whose answers outweigh all others' makes
        its own busiest hour the network's, with about m + z √m + z² / 6 messages (Bernstein).
        """
        kinds, scenario = self._kinds, self._cell.scenario
        hourly = SECONDS_PER_HOUR / kinds.period_s
        z = np.sqrt(2 * np.log(max(self._duration_s / SECONDS_PER_HOUR, 1)))
        deviation_s = np.sqrt(kinds.devices @ (hourly * answers_s**2) / scenario.gateways)
        at_random = kinds.setting(scenario, "arrivals") == "poisson"
        most = np.where(at_random, hourly + z * np.sqrt(hourly) + z**2 / 6, np.ceil(hourly))
        return np.asarray(
            np.exp(np.minimum(z * ratio(answers_s, deviation_s, 0.0), np.log(most / hourly)))
        )
