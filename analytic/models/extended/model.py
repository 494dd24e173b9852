"""The model's assumptions, and its answer. docs/models/extended.md has the derivation."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from analytic.arrays import Array
from analytic.models import assumptions, key_groups
from analytic.models.extended.census import Census
from analytic.models.extended.layout import Layout
from analytic.models.extended.metrics import network_metrics
from analytic.models.extended.network import Network, Round
from analytic.models.extended.steering import FOLLOWED, is_steered
from analytic.models.extended.validation import (
    MOST_SHARED_SHADOWING,
    UNSETTLED,
    less_exact,
    shared_shadowing,
    unvalidated,
)
from analytic.models.interface import Assumption, Estimate, Model
from analytic.network import window
from analytic.network.cell import OVERLOAD, Cell
from analytic.network.scenario import Scenario
from analytic.network.support import keys


class _StandingStill(Assumption):
    """A listed device's track is no scenario key."""

    def repairs(self, scenario: Scenario) -> dict[str, Any]:
        changes, sites = super().repairs(scenario), scenario.device_sites
        if sites and sites.tracks:
            changes["device_sites"] = changes.get("device_sites", sites).without(["track"])
        return changes


def _has_settled(scenario: Scenario) -> bool:
    if not scenario.has_adr:
        return True
    derived_s = window.warmup_s(Cell(scenario.replace(warmup_s=None))).item()
    return (scenario.warmup_s or 0) >= derived_s / 2


def _has_own_shadowing(scenario: Scenario) -> bool:
    return not scenario.shadowing_db or shared_shadowing(scenario) < MOST_SHARED_SHADOWING


class Extended(Model):
    """This project's own: whole networks, with buffers, geometry, demodulators and ACKs."""

    citation = "The extended model of lorawan-harness. It is not peer reviewed."
    assumptions = (
        assumptions.NARROWBAND,
        Assumption(
            "The uplink sub-bands have the same duty cycle, and share no other limit",
            {"sub_bands": None, "aggregated_duty_cycle": 1},
            also_true_if=assumptions.has_equal_sub_bands,
        ),
        assumptions.SEPARATE_WINDOWS,
        _StandingStill(**vars(assumptions.NO_MOVEMENT)),
        assumptions.NO_WAIT_AFTER_FAILURE,
        assumptions.NO_NOISE_IN_CAPTURE,
        assumptions.NOTHING_FORGOTTEN,
        assumptions.HALF_DUPLEX,
        assumptions.ONE_ACK,
        assumptions.ONLY_ACKS_GO_DOWN,
        Assumption(
            "Any ADR is ChirpStack's or The Things Stack's, and follows the standard",
            {
                "adr": ["off", *FOLLOWED],
                "adr_repeats": "unconfirmed",
                "adr_server_reads_power": False,
                "retries_take_next_counter": False,
            },
        ),
        Assumption("ADR has had time to settle", {"warmup_s": None}, also_true_if=_has_settled),
        Assumption(
            "Devices stay where they are",
            {"redraw_positions": False},
            also_true_if=assumptions.has_one_frame_per_place,
        ),
        Assumption(
            "Devices that share a gateway do not share their shadowing",
            {"shadowing_distance_m": 0},
            also_true_if=_has_own_shadowing,
        ),
        Assumption("Devices are not synchronized", {"arrivals": ["poisson", "periodic"]}),
        Assumption("Capture compares energies", {"capture_rule": "energy"}),
        Assumption(
            "The gateway sends one ACK at a time, in preference to receiving, and obeys its "
            "duty cycles",
            {
                "parallel_acks": False,
                "rx1_priority": "transmit",
                "rx2_priority": "transmit",
                "enforce_gateway_duty_cycle": True,
            },
            also_true_if=assumptions.has_no_acks,
        ),
        Assumption(
            "A device keeps one waiting message, and retries on a timer",
            {"buffer": "replace", "retry_timer": ["rx2_close", "rx2_open"]},
        ),
    )
    used_keys = (
        key_groups.THROUGH_THE_CELL
        | key_groups.DEVICE_DUTY_CYCLE
        | key_groups.RETRY_TIMEOUT
        | keys("""
            max_transmissions repetitions ack_bytes ack_crc rx2_duty_cycle off_time_from
            rx2_power_dbm frame_loss_probability interference capture_threshold_db iq_inversion
            demodulators rx2_sf sensitivity_first blocked_frames_interfere new_message_ends_retries
            drop_while_busy duration_s rx1_delay_s gateways gateway_sites ack_gateways classes
            fading rician_k_db adr_margin_db adr_history adr_back_off
        """)
    )
    irrelevant_keys = key_groups.CAPTURE_BY_CHANCE | keys(
        """speed_mps mobility queue_messages adr_parameters module_adr_snr
        module_adr_keeps_channels negligible_interference_db"""
    )
    follows_overload = True
    _site_fields = ("payload_bytes", "tx_power_dbm")

    def evaluate(self, cell: Cell) -> Estimate:
        """Solve the fixed point; everything else is a weighted mean over the places."""
        return estimate(cell, ((loads, each, *each.solve()) for loads, each in _networks(cell)))


def estimate(cell: Cell, solutions: Iterable[tuple[slice, Network, Round, Array]]) -> Estimate:
    """From each batch of the cell's loads: its network, its last pass, and which converged."""
    duration_s, metrics, flags, cautions = window.duration_s(cell), [], [], []
    for loads, network, solved, converged in solutions:
        metrics.append(network_metrics(network, solved.outcome, duration_s[loads]))
        flags.append({OVERLOAD: network.overloaded(), UNSETTLED: ~converged})
        cautions.append(less_exact(network, solved))
    return Estimate(
        _joined(metrics), _joined(flags), cautions=unvalidated(cell) | _joined(cautions)
    )


def _networks(cell: Cell) -> Iterator[tuple[slice, Network]]:
    """One layout serves all loads, unless ADR makes the SFs depend on them."""
    if is_steered(cell.scenario):
        for index, load in enumerate(zip(cell.rate_pps, cell.devices, strict=True)):
            alone = Cell(cell.scenario, *load)
            yield (
                slice(index, index + 1),
                Network.at_loads(Layout(alone, Census.of(alone)), slice(1)),
            )
        return
    layout = Layout(cell, Census.of(cell))
    for loads in layout.batches(len(cell.rate_pps)):
        yield loads, Network.at_loads(layout, loads)


def _joined(batches: list[dict[Any, Array]]) -> dict[Any, Array]:
    return {key: np.concatenate([each[key] for each in batches]) for key in batches[0]}
