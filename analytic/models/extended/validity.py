"""Step 13: where the model gives no number, and where it flags the number that it gives.

It declines where it could be off by over 0.1, and flags where it is often off by over 0.03. The
bounds of those states were read from simulations, and change no value. docs/models/extended.md has
them in a table.
"""

from typing import Any

import numpy as np
import scipy

from analytic.arrays import Array, ratio
from analytic.metrics.catalogue import LOSS_CAUSES
from analytic.metrics.flags import FlagKind, ValidityFlag
from analytic.models.channel_access import unknown_access
from analytic.models.extended import slots
from analytic.models.extended.adr import has_modelled_adr
from analytic.models.extended.allowances import HOUR_S, has_credits
from analytic.models.extended.application_metrics import OF_DOWNLINKS
from analytic.models.extended.clustering import Clustering, gain_of_clear_phases
from analytic.models.extended.fixed_point import Iteration, Network
from analytic.radio import lora
from analytic.scenario.access import SENSING_METHODS
from analytic.scenario.adr import AdrRules
from analytic.scenario.cell import Cell
from analytic.scenario.population import CONFIRMED, UNCONFIRMED

VALIDATED_UP_TO = {
    "devices": 10_000,
    "gateways": 30,
    "rate_pps": 10,
    "max_transmissions": 8,
    "repetitions": 3,
    "payload_bytes": 51,
    "radius_m": 15_000,
    "shadowing_db": 10,
    "channels": 8,
}
"""The highest values that the campaigns `extended`, `extended-knee` and `extended-networks` draw.
Lower ones only bring a network nearer to the closed forms that the model reduces to."""
VALIDATED_DUTY_CYCLES = (0.01, 0.1)
_ROUNDING = 1e-9

_OF_CONFIRMED = (
    *("confirmed_delivery", "confirmed_acked", "loss_ratio", "attempt_failure", "attempts"),
    *("uplink_delay_s", "ack_delay_s", "ack_latency_s", "acked_at_attempt"),
    *("class_acked", "class_delivery", "battery_life_days", "class_battery_life_days"),
    "gateway_duty_cycle_use",
)
_DELAYS = ("latency_s", "class_latency_s", "uplink_delay_s", "ack_delay_s", "ack_latency_s")
_OF_FRAMES = (
    *("frame_success", *LOSS_CAUSES, "airtime_success", "class_frame_success"),
    *("throughput_erlang", "throughput_bps", "decoded_per_device_hour"),
)
_CLUSTERS = "confirmed devices near their duty cycle retry in step, and gather in clusters"


def _declined(reason: str, metrics: tuple[str, ...] = ()) -> ValidityFlag:
    return ValidityFlag(FlagKind.DECLINED, reason, metrics=metrics)


def _inaccurate(state: str, metrics: tuple[str, ...] = ()) -> ValidityFlag:
    reason = f"less exact, by some hundredths, where {state}"
    return ValidityFlag(FlagKind.INACCURATE, reason, metrics=metrics)


NOT_CONVERGED = _declined("the fixed point does not converge")
CLUSTERED = _declined(_CLUSTERS)
CLUSTERED_MINORITY = _declined(f"{_CLUSTERS} (for confirmed traffic)", _OF_CONFIRMED)
CLUSTERED_FRAMES = _declined(f"{_CLUSTERS} (for frames)", (*_OF_FRAMES, "attempt_failure"))
CLUSTERED_SF = _declined(f"{_CLUSTERS} (for their SF)", _OF_CONFIRMED + _OF_FRAMES)
CLUSTERED_CLASS = _declined(
    f"{_CLUSTERS} (for the classes)", ("class_acked", "class_delivery", "class_frame_success")
)
SHARED_KNEE = _declined(
    "many gateways near their ACK capacity hear the same devices, whose retries can overrun them",
    _OF_CONFIRMED,
)
MANY_BEYOND_RX1 = _declined("ADR leaves many devices beyond RX1's range, which back off at random")
SENSING = _declined("devices sense the channel")
LONG_SLOTS = _declined("a slot is a noticeable part of the devices' period")
FULL_SLOTS = _declined("the frames of one slot can take all demodulators")
SLOTTED_DOWNLINKS = _declined("slots fix the timing of downlinks and retries in a busy network")
OUT_OF_CREDIT = _declined("most confirmed devices spend their credits on retries")
CREDIT_BURSTS = _declined(
    "many frames come in bursts from devices that run out of credit (for frames)",
    (*_OF_FRAMES, "attempt_failure"),
)
WAITS_FOR_CREDIT = _declined("messages wait for credits", _DELAYS)
SF_WAITS_FOR_CREDIT = _declined("messages wait for credits (for their SF)", _DELAYS)
SLOWED_UNDER_ADR = _declined("many retries lower the data rate, which ADR then raises again")
SLOWED_OFF_TIMES = _declined("retries at lower data rates keep busy devices in long off times")
ALWAYS_SENDING = _declined("the gateways send for nearly half of the time")
_QUICK = "retries come sooner than the gateways' off times end"
QUICK_RETRIES_WITH_ITEMS = _declined(f"{_QUICK} (for application downlinks)", OF_DOWNLINKS)
ADR_AIRTIME = _declined(
    "ADR's commands are a noticeable part of the gateways' time on air", ("gateway_duty_cycle_use",)
)
RETRIES_CHANGE_BAND = _declined(
    "retries leave the sub-band that has most of the channels", ("gateway_duty_cycle_use",)
)
HUNTING = _declined(
    "The Things Stack's ADR keeps changing the power of fading links",
    ("downlinks_per_uplink", "mean_tx_power_dbm", "battery_life_days", "class_battery_life_days"),
)

UNEVEN_GATEWAYS = ValidityFlag(
    FlagKind.INACCURATE,
    "less exact for the busiest gateway where each has few devices, which are drawn",
    metrics=("gateway_duty_cycle_use",),
)
LOW_ON_CREDIT = _inaccurate("confirmed devices spend their credits on retries", _OF_CONFIRMED)
SOME_SLOWED_UNDER_ADR = _inaccurate("retries lower the data rate, which ADR then raises again")
QUICK_RETRIES = _inaccurate(_QUICK, _OF_CONFIRMED)
OFTEN_SENDING = _inaccurate("the gateways send for over three tenths of the time")
NEAR_DUTY_CYCLE = _inaccurate(
    "confirmed devices near their duty cycle retry in step", _OF_CONFIRMED
)
KNEE = _inaccurate("several gateways are near their ACK capacity", _OF_CONFIRMED)
BUSY_GATEWAYS = _inaccurate("the gateways send for over a fifth of the time", _OF_CONFIRMED)
BEYOND_RX1 = _inaccurate("ADR leaves devices beyond RX1's range")
MANY_SUB_BANDS = ValidityFlag(
    FlagKind.INACCURATE,
    "less exact in latency where busy devices have over two sub-bands",
    metrics=("latency_s", "ack_latency_s", "class_latency_s"),
)


def validation_flags(cell: Cell) -> dict[ValidityFlag, Array]:
    """Mark the loads at which each key is outside its validated range.

    A key that has no effect in the scenario is never flagged.
    """
    scenario = cell.scenario
    values: dict[str, Any] = {
        "devices": cell.devices,
        "gateways": scenario.gateways,
        "rate_pps": cell.rate_pps,
        "max_transmissions": scenario.max_transmissions if cell.confirmed_share.any() else 1,
        "repetitions": scenario.repetitions if cell.unconfirmed_share.any() else 1,
        "payload_bytes": cell.uplink.payload_bytes[None, cell.sf_share > 0],
        "radius_m": scenario.radius_m if cell.listed is None else 0,
        "shadowing_db": scenario.shadowing_db,
        "channels": cell.channels,
    }
    found: dict[ValidityFlag, Array] = {}

    def flag(key: str, value: str, beyond: Any) -> None:
        found[ValidityFlag(FlagKind.UNVALIDATED, f"{key} {value}", (key,))] = np.asarray(beyond)

    for key, most in VALIDATED_UP_TO.items():
        flag(key, f"over {most}", (np.atleast_2d(values[key]) > most * (1 + _ROUNDING)).any(axis=1))
    duty_cycle, (lowest, highest) = scenario.bands[0].duty_cycle, VALIDATED_DUTY_CYCLES
    if cell.region.defaults["duty_cycle"] == 1:
        flag("duty_cycle", "not 1", duty_cycle != 1)
    else:
        flag("duty_cycle", f"not from {lowest} to {highest}", not lowest <= duty_cycle <= highest)
    flag("interference", "not matrix", scenario.interference != "matrix")
    if has_modelled_adr(scenario):
        rules = AdrRules.of(scenario)
        usual = AdrRules.of(scenario.replace(adr_margin_db=None, adr_history=None))
        flag("adr_margin_db", f"not {usual.margin_db:g}", rules.margin_db != usual.margin_db)
        flag("adr_history", f"not {usual.history}", rules.history != usual.history)
    return found


def accuracy_flags(network: Network, solved: Iteration) -> dict[ValidityFlag, Array]:
    """Mark the loads at which the network is in a state that the model follows less well."""
    scenario, outcome = network.layout.cell.scenario, solved.outcome
    heard_pps = network.message_pps * network.layout.tables.links.heard.max(axis=0)
    waiting = 1 - np.array([each.service.idles for each in outcome.traffic])
    waiting = _mean(np.hstack(list(waiting)), np.hstack(list(heard_pps)))
    found = {MANY_SUB_BANDS: (len(scenario.bands) > 2) & (waiting > 0.02)}
    if outcome.acks is None:
        return found
    if scenario.has_adr and scenario.ack_windows != "rx2":
        beyond_rx1 = _mean(outcome.acks.rx1_arrives < 0.1, heard_pps.sum(axis=0))
        found[MANY_BEYOND_RX1] = beyond_rx1 > 0.1
        found[BEYOND_RX1] = (beyond_rx1 > 0.05) & ~found[MANY_BEYOND_RX1]
    if network.layout.cell.confirmed_share.any():
        found |= _cluster_flags(network, solved) | _gateway_flags(network, solved)
        # One reason is enough, and a number that is withheld needs no flag.
        withheld = found[CLUSTERED] | found[CLUSTERED_MINORITY]
        found[SHARED_KNEE] &= ~withheld
        for each in (NEAR_DUTY_CYCLE, KNEE, BUSY_GATEWAYS):
            found[each] &= ~(withheld | found[SHARED_KNEE])
    return found


def stack_flags(
    network: Network, solved: Iteration, metrics: dict[str, Array]
) -> dict[ValidityFlag, Array]:
    """Mark the states of real stacks that the model follows less well."""
    layout, confirmed = network.layout, solved.outcome.traffic[CONFIRMED]
    scenario, stages, links = layout.cell.scenario, layout.stages, layout.tables.links
    found: dict[ValidityFlag, Array] = {}

    def grade(stake: Array, bounds: dict[ValidityFlag, float]) -> None:
        """Raise the first flag whose bound the stake exceeds."""
        raised = np.zeros(len(stake), bool)
        for flag, bound in bounds.items():
            found[flag], raised = (stake > bound) & ~raised, raised | (stake > bound)

    def per_confirmed(values: Array) -> Array:
        return _mean(stages.summed(values), stages.first(network.message_pps[CONFIRMED]))

    if layout.gateway.sends_freely:
        sending = solved.conditions.reception.sending[:, links.gateway[0], 0]
        heard_pps = network.message_pps.sum(axis=0) * links.heard[0]
        grade(_mean(sending, heard_pps), {ALWAYS_SENDING: 0.45, OFTEN_SENDING: 0.3})
    if stages.count > 1:
        longer_s = (
            layout.tables.timing.retry_s - stages.each_attempt(layout.tables.timing)[0].retry_s
        )
        found[SLOWED_OFF_TIMES] = (
            per_confirmed(confirmed.frames * longer_s * network.exchange.rate_pps) > 0.05
        )
    if scenario.retry_lowers_data_rate and scenario.has_adr and layout.attempts > 2:
        slowed = confirmed.sent[2] * (links.points.sf > stages.spread(layout.quadrature.points.sf))
        grade(per_confirmed(slowed), {SLOWED_UNDER_ADR: 0.15, SOME_SLOWED_UNDER_ADR: 0.03})
    if has_credits(scenario):
        # Such a device sends as many messages as its failures leave it credit for.
        limited = np.minimum(5 * confirmed.service.without_credit, 1) * (layout.attempts > 1)
        acked = (confirmed.sent * confirmed.attempts.ends).sum(axis=0)
        grade(per_confirmed(acked * limited), {OUT_OF_CREDIT: 0.45, LOW_ON_CREDIT: 0.2})
        frames_pps = network.message_pps * [each.frames for each in solved.outcome.traffic]
        without = [each.service.without_credit for each in solved.outcome.traffic]
        bursting = _mean(np.hstack(without), np.hstack(list(frames_pps)))
        found[CREDIT_BURSTS] = (bursting > 0.4) & ~found[OUT_OF_CREDIT]
        retries = per_confirmed(confirmed.sent[1:].sum(axis=0))
        found[QUICK_RETRIES] = layout.gateway.has_off_time & (retries > 0.5)
        if scenario.has_application_downlinks:
            found[QUICK_RETRIES_WITH_ITEMS] = found[QUICK_RETRIES]
        waits = _credit_waits_s(network, solved) > 0.1 * metrics["latency_s"]
        found[WAITS_FOR_CREDIT], found[SF_WAITS_FOR_CREDIT] = (
            waits[:, 0],
            waits[:, 1:] & ~waits[:, :1],
        )
    return found


def airtime_flags(
    network: Network, solved: Iteration, metrics: dict[str, Array]
) -> dict[ValidityFlag, Array]:
    """Mark the loads at which the downlinks, or the powers that they set, are not well known."""
    cell, traffic = network.layout.cell, solved.outcome.traffic
    scenario, found = cell.scenario, {}
    if scenario.adr == "tts" and scenario.fading != "none":
        found[HUNTING] = np.ones(len(network.message_pps[0]), bool)
    if (used := metrics.get("gateway_duty_cycle_use")) is None:
        return found
    if 2 / 3 < max(band.channels for band in scenario.bands) / cell.channels < 1:
        confirmed = traffic[CONFIRMED]
        retries = _mean(confirmed.sent[1:].sum(axis=0), network.message_pps[CONFIRMED])
        found[RETRIES_CHANGE_BAND] = retries > 0.1
    if has_modelled_adr(scenario):
        commands_pps = traffic[UNCONFIRMED].downlinks * network.message_pps[UNCONFIRMED]
        answers_pps = network.answers_pps(solved.outcome).sum(axis=(0, 2))
        found[ADR_AIRTIME] = commands_pps.sum(axis=(0, 2)) > 0.1 * answers_pps
    if scenario.gateways > 1 and cell.listed is None and not scenario.enforce_gateway_duty_cycle:
        devices = network.layout.stages.first(network.devices).sum(axis=(0, 2))
        is_few = (devices < 100 * scenario.gateways) & (used[:, 0] > 1 / 3)
        found[UNEVEN_GATEWAYS] = is_few & np.logical_not(found.get(ADR_AIRTIME, False))
    return found


def _credit_waits_s(network: Network, solved: Iteration) -> Array:
    """Return roughly the mean wait for credit, overall and by SF, [load, entry].

    A message that finds none waits for the rest of the hour, unless a newer one replaces it.
    """
    first, sf = network.layout.stages.first, network.layout.quadrature.points.sf
    without = np.array([each.service.without_credit for each in solved.outcome.traffic])
    waits = network.message_pps * without * np.minimum(1 / network.exchange.rate_pps, HOUR_S) / 2
    member = np.column_stack([np.ones(len(sf)), sf[:, None] == lora.SFS])
    waiting, created = (first(each).sum(axis=0) @ member for each in (waits, network.message_pps))
    return ratio(waiting, created, 0.0)


def access_flags(
    network: Network, solved: Iteration, metrics: dict[str, Array]
) -> dict[ValidityFlag, Array]:
    """Decline where channel access changes more than how frames overlap, and how long they wait."""
    cell, links = network.layout.cell, network.layout.tables.links
    scenario, everywhere = cell.scenario, np.ones(len(network.message_pps[0]), bool)
    if unknown := unknown_access(cell):
        return {unknown: everywhere}
    if scenario.access != "slotted":
        return {SENSING: everywhere} if scenario.access in SENSING_METHODS else {}
    slot_s = slots.slot_s(cell, links.points.sf)
    slot_erlang = _mean(network.exchange.rate_pps * slot_s, network.message_pps.sum(axis=0))
    frames_pps = (network.message_pps * [each.frames for each in solved.outcome.traffic]).sum(0)
    heard = frames_pps[:, None] * links.heard * np.maximum(slot_s, links.points.airtime_s)
    together = links.sum_by_gateway(heard).sum(axis=-1)
    # Of a Poisson number N of frames that start together, E[max(N - demodulators, 0)] find none.
    most, exceeds = scenario.demodulators or np.inf, scipy.special.pdtrc
    blocked = np.nan_to_num(together * exceeds(most - 1, together) - most * exceeds(most, together))
    lost = metrics["lost_interference"][:, 0] + metrics["lost_gateway_tx"][:, 0]
    return {
        LONG_SLOTS: slot_erlang > 0.02,
        FULL_SLOTS: blocked.sum(axis=-1) > 0.01 * together.sum(axis=-1),
        SLOTTED_DOWNLINKS: (metrics["downlinks_per_uplink"][:, 0] > 0.02) & (lost > 0.1),
    }


def _cluster_flags(network: Network, solved: Iteration) -> dict[ValidityFlag, Array]:
    """Compare what clusters may cost each ratio with the bounds."""
    points, traffic = network.layout.tables.links.points, solved.outcome.traffic
    confirmed, confirmed_pps = traffic[CONFIRMED], network.message_pps[CONFIRMED]
    clustering = Clustering.of(network, solved)
    acks_at_stake = (confirmed.sent * confirmed.attempts.ends).sum(axis=0) * clustering.of_acks
    acks_at_stake = np.maximum(acks_at_stake, gain_of_clear_phases(solved, confirmed.attempts.ends))
    decoded = (confirmed.sent * confirmed.attempts.decoded).sum(axis=0)
    delivered = np.minimum(decoded, confirmed.service.started)
    acks = _mean(acks_at_stake, confirmed_pps)
    clustered = (acks > 0.09) | (_mean(delivered * clustering.of_frames, confirmed_pps) > 0.12)

    frames_pps = (network.message_pps * [each.frames for each in traffic]).sum(axis=(0, 2))
    # Saturated devices drop many messages, so a stake can be small per message and large per frame.
    frames_at_stake = np.maximum(
        decoded * clustering.of_frames, gain_of_clear_phases(solved, confirmed.attempts.decoded)
    )
    frames = ratio((frames_at_stake * confirmed_pps).sum(axis=-1), frames_pps, 0.0)
    minority = (confirmed.frames * confirmed_pps).sum(axis=-1) < 0.2 * frames_pps

    def in_part(member: Array) -> Array:
        """Mark the clustered groups of points in a network that is not, [load, group]."""
        at_stake = ratio((acks_at_stake * confirmed_pps) @ member, confirmed_pps @ member, 0.0)
        return np.asarray((at_stake > 0.3) & ~clustered[:, None])

    classes = np.arange(len(network.layout.cell.by_class))
    return {
        CLUSTERED: clustered & ~minority,
        CLUSTERED_MINORITY: clustered & minority,
        CLUSTERED_FRAMES: ~clustered & (frames > 0.08),
        CLUSTERED_SF: in_part(points.sf[:, None] == lora.SFS),
        CLUSTERED_CLASS: in_part(points.traffic_class[:, None] == classes).any(axis=-1),
        NEAR_DUTY_CYCLE: acks > 0.04,
    }


def _gateway_flags(network: Network, solved: Iteration) -> dict[ValidityFlag, Array]:
    """Mark the states of the gateways in which requests bunch more than step 8 allows for."""
    layout, acks = network.layout, solved.outcome.acks
    assert acks is not None
    links, confirmed = layout.tables.links, solved.outcome.traffic[CONFIRMED]
    heard_pps = network.message_pps[CONFIRMED] * links.heard.max(axis=0)
    frames_pps = heard_pps * confirmed.frames
    refused = _mean((1 - acks.rx1_free) * (1 - acks.rx2_free), frames_pps)
    acked = _mean((confirmed.sent * confirmed.attempts.ends).sum(axis=0), heard_pps)
    sending = _mean(solved.conditions.reception.sending[:, links.gateway[0], 0], frames_pps)
    gateways = _mean(links.heard.sum(axis=0), heard_pps) * layout.gateway.has_off_time
    # Long frames cannot bunch much without destroying each other, which `Clustering` covers.
    can_bunch = (layout.attempts > 2) & (_mean(links.points.sf, heard_pps) < 10.5)
    return {
        SHARED_KNEE: can_bunch & (gateways > 4.5) & (refused > 0.04) & (acked > 0.55),
        KNEE: (gateways > 2.5) & (refused > 0.3) & (acked > 0.5) & (acked < 0.95),
        BUSY_GATEWAYS: (not layout.gateway.has_off_time) & (sending > 0.2),
    }


def _mean(values: Any, weights: Array) -> Array:
    """Average over the points, to [load]."""
    return ratio((values * weights).sum(axis=-1), weights.sum(axis=-1), 0.0)
