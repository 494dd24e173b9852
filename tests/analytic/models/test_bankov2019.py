"""The numbers of the paper's Section 6, and its closed forms against sampling."""

from fractions import Fraction

import numpy as np
import pytest

from analytic import Cell, predict, preset
from analytic.models.bankov2019 import Bankov2019, Capture, repeat_collision_probability
from tests.helpers import overall


def bankov(model="bankov2019", **keys):
    return predict(model, "bankov2019", **keys)


def test_loss_ratios_of_section_6_2():
    loss = overall(bankov(sf_allocation=["equal", "explora"]), "loss_ratio")
    assert [f"{each:.1e}" for each in loss] == ["4.1e-05", "1.1e-05"]


def test_accuracy_bound_and_error_rates_of_section_6_1():
    assert round(overall(bankov(), "accuracy_bound_pps").item(), 1) == 0.5
    noisy = bankov(frame_loss_probability=0.1, capture_threshold_db=0, rate_pps=[0.001, 0.5])
    assert overall(noisy, "attempt_failure").round(1).tolist() == [0.1, 0.2]
    both = bankov(capture_threshold_db=0, rate_pps=0.5, interference=["capture", "aloha"])
    with_capture, without = overall(both, "attempt_failure")
    assert round(1 - with_capture / without, 1) == 0.5


def test_capture_probabilities_match_sampled_positions():
    random = np.random.default_rng(2)
    wanted, rival = np.sqrt(random.random((2, 10**6))) * np.exp(
        2j * np.pi * random.random((2, 10**6))
    )
    k = 10 ** (6 / 35.2249)
    capture = Capture.from_geometry(6, 3.52249)
    assert capture.wanted_wins == pytest.approx(np.mean(abs(rival) > k * abs(wanted)), abs=2e-3)
    assert capture.ack_wins == pytest.approx(
        np.mean(abs(rival - wanted) > k * abs(wanted)), abs=2e-3
    )


def test_repeat_collisions_match_sampled_timeouts():
    random = np.random.default_rng(3)
    gap_s = abs(
        random.uniform(-0.7, 0.7, 10**6) + 2 * (random.random(10**6) - random.random(10**6))
    )
    sampled = np.mean((gap_s <= 0.7) | ((gap_s > 1.7) & (gap_s <= 2.0)))
    assert repeat_collision_probability(np.zeros(1), 0.7, 0.3, 2, 1) == pytest.approx(
        sampled, abs=2e-3
    )


@pytest.mark.parametrize("rate_pps", [2e-3, 2e-4, 2e-5])
def test_tiny_loss_ratios_keep_their_digits(rate_pps):
    """Against eq. 26 as printed, in exact fractions."""
    cell = Cell(preset("bankov2019", sf_allocation=7, rate_pps=rate_pps))
    handshake = Bankov2019().handshake(cell, cell.rate_pps * cell.sf_share, cell.device_rate_pps)
    first, retry, log_undisturbed = (
        Fraction(each[0, 0])
        for each in (handshake.first, handshake.retry, handshake.log_undisturbed)
    )
    undisturbed = 1 + log_undisturbed + log_undisturbed**2 / 2 + log_undisturbed**3 / 6
    series = sum((undisturbed * (1 - retry)) ** j for j in range(8))
    exact = float(1 - (first + (1 - first) * undisturbed * retry * series))
    assert exact < 2e-9
    assert handshake.loss_ratio[0, 0] == pytest.approx(exact, rel=1e-9, abs=0)


def test_the_corrected_delay_is_never_shorter_than_a_handshake():
    assert overall(bankov(rate_pps=50), "ack_latency_s") < 3.1
    corrected = bankov("bankov2019:corrected", rate_pps=50)
    assert overall(corrected, "ack_latency_s") > 3.1
    assert corrected["ack_latency_cdf"][-1] == pytest.approx(1)
