"""`extended` as a whole: against the lorawan module and the built-in engine, and its flags."""

import numpy as np
import pytest

import harness
from analytic import InputError, Site, predict, preset, summarise
from analytic.metrics.catalogue import CORE_METRICS, DELIVERY_SHARES
from analytic.metrics.flags import FlagKind, masks_by_flag
from tests.helpers import (
    MODULE_RUNS,
    assert_matches_row,
    overall,
    row_name,
    simulated,
)

pytestmark = pytest.mark.filterwarnings("ignore:model-flagged")
CONFIRMED = {"confirmed_fraction": 1}
WIDE = {"radius_m": 7000, "rate_pps": 2, "confirmed_fraction": 0.2, "max_transmissions": 4}
NETWORKS = {
    "retries in step": {**CONFIRMED, "sf_allocation": 7, "rate_pps": 0.3},
    "RX2 shuts RX1": {**CONFIRMED, "sf_allocation": 7, "rate_pps": 2, "duty_cycle": 0.1},
    "a lull after the hold": {"confirmed_fraction": 0.3, "rate_pps": 1, "max_transmissions": 4}
    | {"payload_bytes": 20, "radius_m": 3000, "rx2_sf": 9},
    "collisions in step": {**CONFIRMED, "devices": 200, "sf_allocation": 12, "rate_pps": 0.04}
    | {"channels": 1, "interference": "aloha"},
    "only confirmed interferers stay": {"devices": 600, "confirmed_fraction": 0.25, "rate_pps": 2.3}
    | {"sf_allocation": 7, "payload_bytes": 26, "radius_m": 2700, "channels": 1, "rx2_sf": 9},
    "bursts in RX2": {**CONFIRMED, "gateways": 3, "radius_m": 2000, "sf_allocation": "explora"}
    | {"rate_pps": 0.3, "max_transmissions": 1, "payload_bytes": 22},
    "weak gateways answer": {**CONFIRMED, "gateways": 19, "devices": 600, "period_s": 90}
    | {"sf_allocation": 7, "max_transmissions": 1, "rx2_sf": 9},
    "shadowing and fading": WIDE
    | {"gateways": 7, "shadowing_db": 8, "fading": "rayleigh", "sf_allocation": "distance"},
    "ACKs drown other gateways": WIDE
    | {**CONFIRMED, "region": "IN865", "gateways": 4, "rx1_power_dbm": 30, "sf_allocation": 9},
    "classes": {"gateways": 3, "radius_m": 5000, "period_s": 900}
    | {"classes": {"a": {"payload_bytes": 50, "indoor_fraction": 0.5}, "b": CONFIRMED}},
    "adr": {"devices": 150, "period_s": 300, "gateways": 3, "radius_m": 5000, "adr": "chirpstack"}
    | {"sf_allocation": 12, "shadowing_db": 4},
}
JAMMING = {"collisions in step", "only confirmed interferers stay"}


@pytest.mark.slow
def test_tracks_the_lorawan_module_and_declines_at_most_one_row_in_ten():
    declined = []
    for row in MODULE_RUNS:
        prediction = predict("extended", preset(row["preset"], **row["scenario"]))
        if any(each.kind is FlagKind.DECLINED for each in masks_by_flag(prediction["flag"])):
            declined.append(row_name(row))
            continue
        for metric in row["measured"]:
            assert_matches_row(overall(prediction, metric), metric, row, 0.02, 0.10)
    assert len(declined) <= len(MODULE_RUNS) / 10, declined


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.slow
def test_the_ratios_and_the_latency_are_those_simulated(name):
    scenario = preset("textbook", **NETWORKS[name])
    summary, prediction = summarise(simulated([scenario], runs=4)), predict("extended", scenario)
    assert prediction.attrs["broken_assumptions"] == ""
    shares = [*DELIVERY_SHARES, "frame_success", "sf_share", "class_delivery", "class_acked"]
    # Where retries jam each other, it does not follow at which attempt they get through.
    delays = ["latency_s"] + ([] if name in JAMMING else ["ack_latency_s"])
    for metric in [each for each in shares if each in summary] + delays:
        mean, error = summary[metric].sel(statistic=["mean", "standard_error"]).values[:, 0]
        entries = slice(None if metric.startswith(("sf_", "class_")) else 1)
        allowed = (0.025 if metric in shares else 0.12 * mean) + 3 * error
        assert not (abs(prediction[metric].values - mean) > allowed)[entries].any(), metric
        assert np.isfinite(prediction[metric].values[0]) == np.isfinite(mean[0]), metric


@pytest.mark.slow
def test_three_busy_devices_form_no_longer_a_queue_than_three_can():
    busy = {**CONFIRMED, "devices": 3, "period_s": 20, "sf_allocation": 7}
    scenario = preset(
        "textbook", devices=100, sf_allocation=9, period_s=3600, classes={"a": busy, "b": {}}
    )
    summary, prediction = summarise(simulated([scenario], runs=4)), predict("extended", scenario)
    for metric in ("confirmed_acked", "frame_success"):
        mean = summary[metric].sel(statistic="mean").values[0, 0]
        assert prediction[metric].values[0] == pytest.approx(mean, abs=0.025)


def test_predicted_classes_are_matched_by_name_whatever_their_order():
    near, far = {"sf_allocation": 12}, {"sf_allocation": 7}
    cases = {"one": {"classes": {"a": near, "b": far}}, "two": {"classes": {"b": far, "a": near}}}
    campaign = {
        "preset": "textbook",
        "models": ["extended"],
        "scenario": {"radius_m": 8000},
        "cases": cases,
    }
    delivery = harness.predict(campaign, "out", report=False)["models/extended"]["class_delivery"]
    assert delivery["class_name"].values[:2].tolist() == ["a", "b"]
    assert delivery.values[0, :2] == pytest.approx(delivery.values[1, :2])
    assert delivery.values[0, 0] > delivery.values[0, 1] + 0.5


@pytest.mark.parametrize("sites", [{"devices": 1}, {"device_sites": [Site(50.0, 0.0)]}])
def test_a_device_loses_nothing_to_its_own_frames_and_acks(sites):
    """It is busy for half of its period, so each retry would delay several messages."""
    keys = {"sf_allocation": 12, "period_s": 300, "arrivals": "periodic", "confirmed_fraction": 1}
    found = predict("extended", preset("textbook", radius_m=100, **sites, **keys)).sel(sf="all")
    assert found["attempts"].item() == pytest.approx(1, abs=1e-6)
    assert found["latency_s"].item() == pytest.approx(1.482752, abs=1e-3)


def test_gives_every_main_metric_per_sf_and_delivery_by_distance():
    prediction = predict("extended", confirmed_fraction=0.5, radius_m=6000, rate_pps=1)
    assert all(prediction[metric].notnull().all() for metric in ("frames", *CORE_METRICS))
    by_distance = prediction["delivery_by_distance"].values
    assert (np.diff(by_distance) < 0).all()


@pytest.mark.parametrize(("apart_m", "is_flagged"), [(100.0, True), (3000.0, False)])
def test_devices_that_share_their_shadowing_break_an_assumption(apart_m, is_flagged):
    sites = [Site(500.0, 0.0), Site(500.0, apart_m)]
    found = predict(
        "extended", preset("textbook", device_sites=sites, shadowing_db=8, shadowing_distance_m=500)
    )
    assert ("share their shadowing" in found["flag"].item()) == is_flagged


def test_more_gateways_than_the_sample_points_can_serve_are_refused():
    with pytest.raises(InputError, match="at most 256 gateways"):
        predict("extended", gateways=257)


@pytest.mark.parametrize("confirmed_fraction", [0, 1])
def test_nothing_is_said_about_a_kind_of_traffic_that_no_class_has(confirmed_fraction):
    classes = {"a": {"period_s": 6000}, "b": {"period_s": 12_000}}
    scenario = preset(
        "textbook", devices=200, confirmed_fraction=confirmed_fraction, classes=classes
    )
    assert predict("extended", scenario)["flag"].item() == ""


@pytest.mark.slow
@pytest.mark.parametrize("repetitions", [1, 2, 3])
def test_a_message_waits_only_while_both_sub_bands_are_held(repetitions):
    keys = {"devices": 20, "sf_allocation": 12, "period_s": 900, "repetitions": repetitions}
    scenario = preset("ttn-eu868", **keys)
    mean = summarise(simulated([scenario], runs=2)).sel(statistic="mean")
    found = overall(predict("extended", scenario), "latency_s")
    assert found == pytest.approx(overall(mean, "latency_s").item(), rel=0.15)


def test_nothing_is_said_about_rings_in_which_no_listed_device_stands():
    scenario = preset(device_sites=[Site(1500.0, 0.0)], radius_m=700, period_s=3600)
    assert predict("extended", scenario)["flag"].item() == ""
