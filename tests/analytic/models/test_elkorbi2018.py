"""The numbers of the paper's Section V, and its counting against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import stats

from analytic import Cell, predict, preset
from analytic.models.elkorbi2018 import half_length_peak_cdf, peak_overlap_cdf
from tests.helpers import overall


def test_aloha_throughput_of_section_v():
    prediction = predict(
        "elkorbi2018", "elkorbi2018", interference="aloha", period_s=[16.158, 8.079]
    )
    # The paper does not state its payload; 30 bytes is inferred.
    assert overall(prediction, "throughput_bps") == pytest.approx([2640, 3140], rel=0.006)
    # It also prints 223 frames an hour per device at the lighter load, 0.5% of each channel.
    cell = Cell(preset("elkorbi2018"))
    assert cell.device_rate_pps[0] * cell.airtime_s / cell.channels == pytest.approx(
        [0.005] * 6, rel=1e-3
    )
    sent_per_hour = overall(prediction, "decoded_per_device_hour") / overall(
        prediction, "frame_success"
    )
    assert sent_per_hour[0] == pytest.approx(223, abs=0.5)


def test_the_peak_overlap_matches_every_order_of_starts_and_ends():
    load, expected = 0.4, np.zeros(14)
    for count in range(10):
        for starts in itertools.product([0, 1], repeat=count):
            level = count - sum(starts) + np.cumsum([0, *(2 * np.array(starts) - 1)])
            expected[int(level.max())] += stats.poisson.pmf(count, 2 * load) / 2**count
    cdf = peak_overlap_cdf(np.array([[load]]), 14)[0]
    assert cdf == pytest.approx(np.cumsum(expected), abs=1e-7)


def test_the_peak_over_half_an_airtime_matches_sampling():
    random = np.random.default_rng(4)
    peaks = []
    for count in random.poisson(1.5 * 2, 20_000):
        starts = random.uniform(-1, 0.5, count)
        instants = np.maximum(starts, 0)[:, None]
        peaks.append(((starts <= instants) & (instants < starts + 1)).sum(axis=1).max(initial=0))
    sampled = np.cumsum(np.bincount(peaks, minlength=20)) / len(peaks)
    assert half_length_peak_cdf(np.array([[2.0]]), 20)[0] == pytest.approx(sampled, abs=0.012)


def test_cross_sf_interference_stays_between_aloha_and_orthogonal():
    cases = predict("elkorbi2018", "elkorbi2018", interference=["aloha", "matrix", "capture"])
    assert (np.diff(overall(cases, "throughput_bps")) > 0).all()


def test_a_load_too_heavy_to_sum_is_flagged_and_missing():
    prediction = predict("elkorbi2018", "elkorbi2018", devices=[300, 10**6])
    assert np.isnan(overall(prediction, "frame_success")).tolist() == [False, True]
    assert "not evaluated" in prediction["flag"].values[1]
