"""`sensitivity`, from a campaign to its files."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from analytic import Estimate, InputError, Model
from harness.campaign.sweep import spread_over
from tests.ishigami import FIRST_ORDER, TOTAL, ishigami

pytestmark = pytest.mark.filterwarnings("ignore:model-flagged")


class Formula(Model):
    def __init__(self, formula):
        self._formula = formula

    def evaluate(self, cell):
        return Estimate({"y": self._formula(cell.scenario)})


def ranked(formula, sample, **options):
    campaign = {"preset": "textbook", "sample": sample}
    return harness.sensitivity(campaign, "out", model=Formula(formula), report=False, **options)


@pytest.mark.slow
def test_ishigamis_function_as_a_users_model_has_its_known_indices():
    def formula(keys):
        return ishigami(np.log(keys.radius_m / 1000), keys.device_gain_db, keys.gateway_gain_db)

    sample = {
        "scenarios": 200,
        "radius_m": {"from": 1000 * np.exp(-np.pi), "to": 1000 * np.exp(np.pi), "scale": "log"},
        "device_gain_db": {"from": -np.pi, "to": np.pi},
        "gateway_gain_db": {"from": -np.pi, "to": np.pi},
    }
    found = ranked(formula, sample).sel(metric="y")
    assert found.attrs["samples"] == 256
    for index, truth in (("total", TOTAL), ("first_order", FIRST_ORDER)):
        estimate, low, high = found[index].values.T
        assert ((low <= truth) & (truth <= high)).all()
        assert np.abs(estimate - truth).max() < 0.1
    assert pd.read_csv("out/sensitivity.csv")["key"].tolist() == list(sample)[1:]


def test_whole_numbers_and_choices_are_equally_likely():
    evenly = (np.arange(120) + 0.5) / 120
    assert Counter(spread_over("gateways", {"from": 1, "to": 3}, evenly)) == {1: 40, 2: 40, 3: 40}
    assert Counter(spread_over("fading", ["none", "rician"], evenly)) == {"none": 60, "rician": 60}
    assert spread_over("gateways", {"from": 1, "to": 4, "scale": "log"}, np.array([0, 1])) == [1, 4]


@pytest.mark.slow
def test_morris_compares_all_choices_of_a_list_and_gives_them_no_direction():
    sample = {"channels": [1, 2, 3, 4], "extra_loss_db": {"from": 0, "to": 10}}
    found = ranked(lambda keys: keys.channels % 2 - keys.extra_loss_db, sample, method="morris")
    found = found.sel(metric="y", statistic="estimate")
    assert found["mu_star"].sel(key="channels") > 0.5
    assert found["mu"].values.tolist() == pytest.approx([np.nan, -10], nan_ok=True)


@pytest.mark.slow
def test_one_class_or_sf_can_be_ranked():
    """Frames of different SFs do not meet, so each class depends on its own period alone."""
    classes = {"fast": {"sf_allocation": 7}, "slow": {"devices": 50, "sf_allocation": 9}}
    keys = [f"classes.{name}.period_s" for name in classes]
    campaign = {"preset": "textbook", "sample": {key: {"from": 50, "to": 500} for key in keys}}
    campaign["scenario"] = {"devices": 100, "radius_m": 100, "classes": classes}
    campaign["scenario"] |= {"interference": "aloha", "demodulators": "none"}
    named = ["class_frame_success[slow]", "frame_success[7]"]
    options = {"metrics": named, "model": "extended", "method": "morris", "report": False}
    found = harness.sensitivity(campaign, "out", **options)["mu_star"].sel(statistic="estimate")
    assert (found.sel(metric=named, key=keys) > 1e-4).values.tolist() == [[0, 1], [1, 0]]


@pytest.mark.slow
def test_a_metric_with_a_gap_or_without_variance_gets_no_indices():
    sample = {"scenarios": 10, "channels": {"from": 1, "to": 4}}
    with pytest.raises(InputError, match=r"no y at \d+ of 20 points, such as channels=4"):
        ranked(lambda keys: np.nan if keys.channels == 4 else 1, sample, method="morris")
    with pytest.raises(InputError, match="varies too little"):
        ranked(lambda keys: 1, sample)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("keys", "options", "cause"),
    [
        ({"sample": None}, {}, "no table"),
        ({"sample": {"scenarios": 5}}, {}, "no scenario key"),
        ({}, {"samples": 40_000}, "limit is 100,000"),
        ({"runs": 5000}, {}, "limit is 1,000,000 runs"),
        ({"runs": 1}, {}, "runs = 2"),
        ({}, {"method": "fast"}, "unknown method"),
        ({}, {"metrics": "frame_sucess"}, "unknown metric"),
        ({}, {"metrics": "ack_latency_cdf"}, "needs one of the entries"),
        ({}, {"metrics": "frame_success[6]"}, "needs one of the entries"),
        ({}, {"metrics": "class_delivery[meters]"}, "needs a class"),
        ({}, {"model": "aloha", "simulate": True}, "Choose one"),
        ({"sweep": {"channels": [1, 2]}}, {}, "--at channels=1"),
        ({"sweep": {"devices": [1]}}, {}, "would replace"),
    ],
)
def test_what_cannot_be_analysed_is_refused_before_any_run(keys, options, cause):
    with pytest.raises(InputError, match=cause):
        harness.sensitivity({"sample": {"devices": [10, 20]}, **keys}, "out", **options)
    assert not Path("out").exists()


@pytest.mark.slow
def test_the_simulation_of_aloha_has_the_effects_of_its_closed_form(cli):
    Path("c.toml").write_text(
        'preset = "aloha"\nruns = 2\nmodels = ["aloha"]\n'
        "[scenario]\ndevices = 200\nchannels = 1\nairtime_s = 0.1\nsf_allocation = 7\n"
        "duration_s = 1000\n"
        "[sweep]\nrx2_sf = [9, 12]\n"
        "[sample]\nscenarios = 10\nradius_m = { from = 10, to = 20 }\n"
        "rate_pps = { from = 1, to = 4 }\n"
    )
    options = ["--method", "morris", "--metric", "frame_success", "--at", "rx2_sf=9"]
    closed = harness.sensitivity("c.toml", "model", method="morris", at={"rx2_sf": 9})
    ended = cli("sensitivity", "c.toml", *options, "--simulate", "--jobs", "1")
    assert ended.status == 0, ended.err
    assert ended.out.index("rate_pps") < ended.out.index("radius_m")
    folder = Path("results/c-sensitivity")
    found = pd.read_csv(folder / "sensitivity.csv", index_col="key")
    truth = closed["mu"].sel(metric="frame_success", key="rate_pps", statistic="estimate").item()
    assert found.loc["rate_pps", "mu"] == pytest.approx(truth, abs=0.02)
    assert found.loc["radius_m", "mu_star_ci_low"] == 0
    assert (folder / "sensitivity.png").stat().st_size > 0
    records = [json.loads(each.read_text()) for each in folder.glob("sem/data/*/run.json")]
    assert len({each["parameters"]["RngRun"] for each in records}) == 10 * 2
