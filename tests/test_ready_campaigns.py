"""Each ready campaign that draws no random scenarios, simulated in full."""

import numpy as np
import pytest

import harness
from analytic import summarise
from harness.campaign.document import Document
from harness.campaign.ready import ready_campaigns
from harness.regression.baseline import Baseline
from harness.reporting.verdict import breaches, tolerance_count
from tests.baseline_files import baseline_file, ready_keys

PAPERS = ["sorensen2017", "elkorbi2018", "bankov2019", "jung2021", "magrin2022"]


def run(name):
    """Without traces, which would take over a gigabyte."""
    document = Document(ready_keys(name) | {"keep_traces": "none"}, ready_campaigns()[name].parent)
    result = harness.run(document, "out", report=False)
    stored = Baseline.read(baseline_file(name)).summary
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
