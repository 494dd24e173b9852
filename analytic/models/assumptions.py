"""Assumptions that several models make."""

import numpy as np

from analytic.models.interface import Assumption
from analytic.network.cell import Cell
from analytic.network.scenario import Scenario

_INTERFERER_MEMORY_S = 2.0
"""The age at which `forget_interferers` forgets."""


def has_no_acks(scenario: Scenario) -> bool:
    """Whether no device asks for an ACK."""
    return not Cell(scenario).confirmed_share.any()


def _is_within_range(scenario: Scenario) -> bool:
    cell = Cell(scenario)
    ranges = cell.ranges
    ack_m = np.where(cell.confirmed_share > 0, np.minimum(ranges.rx1_m, ranges.rx2_m), np.inf)
    range_m = np.minimum(ranges.uplink_m, ack_m)
    reached = (cell.population.outer_m <= range_m) | (cell.sf_share == 0)
    return scenario.fading == "none" and bool(reached.all())


def _has_only_short_frames(scenario: Scenario) -> bool:
    cell = Cell(scenario)
    return bool(cell.airtime_s[cell.sf_share > 0].max() <= _INTERFERER_MEMORY_S)


ONE_GATEWAY = Assumption("There is one gateway", {"gateway_sites": None, "gateways": 1})
UNIFORM_DISC = Assumption("Devices are spread evenly on a disc", {"device_sites": None})
POISSON_ARRIVALS = Assumption("Messages arrive as a Poisson process", {"arrivals": "poisson"})
ALL_IN_RANGE = Assumption(
    "Every frame is above sensitivity",
    {"gateway_sensitivity_dbm": None, "device_sensitivity_dbm": None},
    also_true_if=_is_within_range,
)
NO_FADING = Assumption("There is no fading", {"fading": "none"})
NO_FOREIGN_NOISE = Assumption("Only LoRa frames destroy frames", {"frame_loss_probability": 0})
NO_NOISE_IN_CAPTURE = Assumption("Noise does not weaken capture", {"noise_dbm": None})
NARROWBAND = Assumption("All frames are 125 kHz wide", {"wideband_radius_m": 0})
ONE_SUB_BAND = Assumption(
    "All uplink channels share one sub-band", {"sub_bands": None, "aggregated_duty_cycle": 1}
)
NO_CAPTURE = Assumption(
    "Any overlap on one channel and SF destroys both frames", {"interference": "aloha"}
)
ORTHOGONAL_SFS = Assumption(
    "Different SFs do not interfere", {"interference": ["capture", "aloha"]}
)
ENOUGH_DEMODULATORS = Assumption("Demodulators never run out", {"demodulators": None})
SENT_ONCE = Assumption(
    "Every message is sent once, with no ACK", {"confirmed_fraction": 0, "repetitions": 1}
)
UNHINDERED_DEVICES = Assumption(
    "A device's duty cycle and buffer never hold a message back", {"buffer": "parallel"}
)
EVERY_FRAME_INTERFERES = Assumption(
    "Every frame on the air interferes",
    {"blocked_frames_interfere": True, "forget_interferers": False},
)
NOTHING_FORGOTTEN = Assumption(
    "A gateway forgets no interferer of a long frame",
    {"forget_interferers": False},
    also_true_if=_has_only_short_frames,
)
DEVICES_IGNORE_UPLINKS = Assumption(
    "A listening device ignores other devices' uplinks",
    {"iq_inversion": True},
    also_true_if=has_no_acks,
)
ONLY_ACKS_GO_DOWN = Assumption(
    "Only confirmed messages bring downlinks",
    {"adr_ack_requests": False},
    also_true_if=lambda scenario: not Cell(scenario).unconfirmed_share.any(),
)
ONE_ACK = Assumption(
    "An ACK goes to RX1, or else to RX2", {"ack_windows": "first_free"}, also_true_if=has_no_acks
)
HALF_DUPLEX = Assumption(
    "A sending gateway hears nothing", {"duplex": "half"}, also_true_if=has_no_acks
)

PURE_ALOHA = (
    ONE_GATEWAY,
    POISSON_ARRIVALS,
    ALL_IN_RANGE,
    NO_FOREIGN_NOISE,
    NO_CAPTURE,
    NOTHING_FORGOTTEN,
    ENOUGH_DEMODULATORS,
    SENT_ONCE,
    ONLY_ACKS_GO_DOWN,
)
