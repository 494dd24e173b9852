"""The numbers of the paper's Section V, and queueing theory."""

import numpy as np
import pytest

from analytic import predict
from tests.helpers import overall

AIRTIME_S = 0.05 / 0.0146


def sorensen(model="sorensen2017", **keys):
    return predict(model, "sorensen2017", **keys)


def test_service_ratio_limits():
    shares = sorensen(sub_bands="G+G1", rate_pps=[1e-9, 100])["sub_band_share"].sel(sub_band=1)
    assert shares.values == pytest.approx([15 / 18, 0.5])


def test_the_papers_stated_frame_gives_capacities_a_little_below_the_printed_ones():
    """The preset's airtime is inferred from those capacities, so it cannot confirm them."""
    stated = {"coding_rate": "4/8", "low_rate_optimisation": False, "sub_bands": "G+1@1"}
    capacity_pps = overall(
        sorensen(**stated, aggregated_duty_cycle=[0.05, 0.075]), "device_capacity_pps"
    )
    airtime_s = (12.25 + 8 + 11 * 8) * 0.032768  # 63 bytes are 11 blocks at SF12.
    assert capacity_pps == pytest.approx([0.05 / airtime_s, 0.075 / airtime_s])
    assert capacity_pps == pytest.approx([0.0146, 0.0219], rel=0.04)


def test_capacity_is_set_by_the_tighter_of_the_two_duty_cycles():
    prediction = sorensen(sub_bands="G+G1", airtime_s=2, aggregated_duty_cycle=[0.015, 0.05])
    assert overall(prediction, "device_capacity_pps") == pytest.approx([0.0075, 0.01])


@pytest.mark.parametrize("model", ["sorensen2017", "sorensen2017:erlang"])
def test_one_sub_band_waits_as_m_d_1(model):
    load, hold_s = np.array([0.1, 0.5, 0.99]), AIRTIME_S / 0.01
    latency_s = overall(sorensen(model, period_s=hold_s / load), "latency_s")
    assert latency_s == pytest.approx(AIRTIME_S + hold_s * load / (2 * (1 - load)))


def test_equal_sub_bands_make_the_two_forms_agree():
    chain, erlang = (
        overall(sorensen(model, sub_bands="G+G1+G4+2@0.01", rate_pps=0.9), "latency_s")
        for model in ("sorensen2017", "sorensen2017:erlang")
    )
    assert chain == pytest.approx(erlang)


def test_an_unstable_queue_has_no_latency():
    prediction = sorensen(rate_pps=0.3)
    assert np.isnan(overall(prediction, "latency_s"))
    assert "unstable" in prediction["flag"].item()


def test_corrected_a_lone_device_never_collides():
    assert (
        overall(sorensen("sorensen2017:corrected", devices=1, rate_pps=1e-3), "frame_success") == 1
    )
