"""Each ready campaign, simulated in full."""

import json
import tomllib

import numpy as np
import pytest

import harness
from analytic import summarise
from analytic.evaluation.metrics import DELIVERY_SHARES
from harness.campaign.document import Document
from harness.campaign.ready import ready_campaigns
from harness.campaign.schema import PRESENTATION_KEYS
from harness.regression.baseline import Baseline
from harness.reporting.verdict import breaches, tolerance_count
from tests.helpers import ROOT

PAPERS = ["sorensen2017", "elkorbi2018", "bankov2019", "jung2021", "magrin2022"]


def run(name):
    """Without traces, which would take over a gigabyte."""
    keys = tomllib.loads(ready_campaigns()[name].read_text("utf-8"))
    keys = {key: each for key, each in keys.items() if key not in PRESENTATION_KEYS}
    assert (
        keys == json.loads((ROOT / f"tests/baselines/{name}.json").read_text("utf-8"))["campaign"]
    )
    document = Document(keys | {"keep_traces": "none"}, ready_campaigns()[name].parent)
    result = harness.run(document, "out", report=False)
    stored = Baseline.read(ROOT / f"tests/baselines/{name}.json").summary
    today = summarise(result["simulation"])
    # Another processor's rounding can turn a run into a different sample, but no further.
    mean, _, _, error, _ = stored["frame_success"].sel(sf="all").values
    assert (np.abs(today["frame_success"].sel(sf="all").values[0] - mean) <= 6 * error + 1e-5).all()
    return result


@pytest.mark.parametrize("name", PAPERS)
def test_each_papers_campaign_keeps_its_tolerances(name):
    result = run(name)
    assert result.attrs["preset"] == name
    assert tolerance_count(result) >= 2
    assert breaches(result) == []


@pytest.mark.parametrize("name", ["quickstart", "all-models"])
def test_the_others_compare_every_model(name):
    result = run(name)
    assert result.attrs["warnings"] == ""
    assert all(errors["mae"].notnull().any() for errors in result["errors"].children.values())
    assert list(result["errors"].children) == list(result["models"].children)


def test_extended_halves_the_best_papers_error_on_200_random_cells():
    errors = run("extended")["errors"].children
    mae = {name: each["mae"].sel(sf="all").to_series() for name, each in errors.items()}
    ours = mae.pop("extended")
    assert errors["extended"]["points"].sel(sf="all", metric="frame_success") == 200
    for share in DELIVERY_SHARES:
        assert ours[share] < 0.01
        assert ours[share] <= min(each[share] for each in mae.values() if share in each) / 2


def test_extended_follows_the_other_regions_on_80_random_cells():
    errors = run("extended-regions")["errors/extended"]["mae"].sel(sf="all").to_series()
    assert errors[["frame_success", "unconfirmed_delivery", "confirmed_delivery"]].max() < 0.01
    assert errors["confirmed_acked"] < 0.02


def share_errors(name):
    """Each point's error in each delivery share, its standard error, and the points' flags."""
    result = run(name)
    summary = summarise(result["simulation"]).sel(sf="all")[list(DELIVERY_SHARES)].to_array()
    predicted = result["models/extended"].dataset.sel(sf="all")
    errors = abs(predicted[list(DELIVERY_SHARES)].to_array() - summary.sel(statistic="mean"))
    return errors, summary.sel(statistic="standard_error"), predicted["flag"]


@pytest.mark.parametrize("name", ["extended-networks", "extended-adr"])
def test_extended_follows_random_networks(name):
    errors, _, _ = share_errors(name)
    assert (errors.mean("scenario") < 0.015).all()
    assert ((errors < 0.04).sum("scenario") >= 0.95 * errors.count("scenario")).all()


def test_extended_follows_the_knee_or_flags_the_cell():
    errors, standard_errors, flag = share_errors("extended-knee")
    off = (errors > 0.025 + 2 * standard_errors).any("variable")
    assert off.mean() < 0.1
    assert (off & ~flag.str.contains("jam each other")).sum() <= 4
    assert not (off & (flag == "")).any()


def test_the_regions_are_compared_at_one_load_and_none_is_outside_the_model():
    result = run("regions")
    assert not result["models/extended"]["flag"].str.contains("outside its").any()
    assert result.attrs["warnings"] == ""


def test_shadowing_costs_one_gateway_more_than_it_costs_three():
    lost = run("shadowing")["simulation"]["lost_sensitivity"].sel(sf="all").mean("run")
    assert lost.sel(shadowing_db=0).values.tolist() == [0, 0]
    assert (lost.sel(gateways=1).diff("shadowing_db") > 0).all()
    assert (lost.sel(gateways=3) <= lost.sel(gateways=1) / 2).all()


def test_adr_saves_energy_everywhere_but_costs_moving_devices_their_delivery():
    result = run("adr")
    means = result["simulation"].dataset.sel(sf="all").mean("run")
    off, steered = means.sel(adr="off", drop=True), means.drop_sel(adr="off")
    assert (steered["energy_per_delivered_mj"] < off["energy_per_delivered_mj"] / 2).all()
    gain = steered["unconfirmed_delivery"] - off["unconfirmed_delivery"]
    assert (gain.sel(case="moving") < 0).all()
    assert (gain.sel(case="still").drop_sel(adr="module") > 0).all()
    assert (steered["adr_settling_s"] > 0).all()
    assert result.attrs["warnings"] == ""
