"""The figures and tables that a campaign declares, and the models' curves."""

import re
from pathlib import Path

import pandas as pd
import pytest

import harness
from analytic import InputError, summarise
from analytic.metrics.charts import COLUMNS
from harness.campaign.figures import read_declared
from harness.results.assembly import predict_models
from harness.results.captions import gap_sentences
from harness.results.curves import curve_nodes
from harness.simulation.loading import load_campaign
from tests.declared_figures import ALOHA, FIGURE, points_of, predicted, success


@pytest.mark.slow
def test_a_run_draws_the_figure_with_its_own_numbers_and_report_redraws_it():
    readings = [{"label": "Half", "at": {"channels": 2, "rate_pps": 4}, "published": 50}]
    figure = FIGURE | {"y_factor": 100, "y_label": "$%", "caption": "<b>", "readings": readings}
    result = harness.run(ALOHA | {"figures": {"Fig. 1": figure}}, "out")
    points = pd.read_csv("out/figures/fig_1.csv").query("series == 'channels=2'")
    line, marks = (points[points["source"] == each] for each in ("aloha", "simulation"))
    assert len(line) >= 200
    assert line["y"].to_numpy() == pytest.approx(100 * success(line["x"], 2), rel=1e-3)
    summary = summarise(result["simulation"])["frame_success"].sel(channels=2, sf="all").values
    assert pytest.approx(100 * summary[:3]) == marks[["y", "ci_low", "ci_high"]].to_numpy().T
    page = Path("out/report.html").read_text("utf-8")
    assert "Fig. 1. &lt;b&gt; Half: published 50, aloha 78.1 (+56.3%), ns-3 7" in page
    files = sorted(Path("out/figures").glob("f*"))
    assert [each.name for each in files] == ["fig_1.csv", "fig_1.pdf", "fig_1.png"]
    before = [each.read_bytes() for each in files]
    harness.report("out")
    assert [each.read_bytes() for each in files] == before
    assert "figures" not in result.attrs["campaign"].replace("standard_figures", "")
    harness.run(ALOHA, "out")
    assert not list(Path("out/figures").glob("f*"))


def test_a_figure_calls_the_classes_by_their_names_unless_it_has_labels_for_them():
    figure = {"metric": "class_delivery", "x": "channels", "panels": "traffic_class"}
    figure |= {"at": {"traffic_class": [1, 2]}, "labels": {"traffic_class": {"2": "Alarms"}}}
    keys = {"scenario": {"classes": {"meters": {}, "alarms": {"devices": 5}}}}
    campaign = load_campaign(keys | {"sweep": {"channels": [1, 2]}, "figures": {"a": figure}})
    (read,), _ = read_declared(campaign, ())
    assert [line.panel for line in read.declaration.lines] == ["meters", "Alarms"]


@pytest.mark.slow
def test_the_latencys_distribution_is_read_from_the_traces():
    figure = {"metric": "ack_latency_cdf", "x": "delay_s", "x_range": [3, 6]}
    keys = {"preset": "bankov2019", "runs": 2, "scenario": {"duration_s": 2000}}
    result = harness.run(keys | {"figures": {"a": figure}}, "out", report=False)
    traced = points_of(result).set_index("x")["y"]
    tallied = result["simulation"]["ack_latency_cdf"].mean("run").sel(delay_s=[3, 3.5, 4, 5, 6])
    assert len(traced) == 61
    assert traced[[3, 3.5, 4, 5, 6]].to_numpy() == pytest.approx(tallied.values)


def test_a_reciprocal_axis_is_evenly_covered_over_its_range():
    campaign = {"sweep": {"period_s": [100, 200], "channels": [1]}}
    axis = {"x": "1/period_s", "x_factor": 1000, "x_label": "Load", "x_range": [1, 21]}
    points = points_of(predicted(campaign, **axis, curve_points=5)).sort_values("x")
    assert points["x"].tolist() == pytest.approx([1, 5, 6, 10, 11, 16, 21])
    assert points["y"].to_numpy() == pytest.approx(success(points["x"]), rel=1e-3)


def test_at_chooses_and_orders_and_labels_name():
    labels = {"channels": {"2": "two"}, "metric": "[{}]"}
    metrics = ["frame_success", "lost_interference"]
    result = predicted(metric=metrics, panels="metric", at={"channels": [2, 1]}, labels=labels)
    lines = points_of(result).groupby(["panel", "series"], sort=False)["y"].first()
    assert list(lines.index) == [(f"[{m}]", s) for m in metrics for s in ("two", "channels=1")]
    assert lines.iloc[2] == pytest.approx(1 - success(1, 2), rel=2e-3)


@pytest.mark.parametrize(
    ("figure", "message"),
    [
        ({"metrc": "x"}, "Did you mean 'metric'"),
        ({"metric": "frame_sucess"}, "Did you mean 'frame_success'"),
        ({"metric": []}, "metric is missing"),
        ({"x": "devices"}, "unknown key for x 'devices'"),
        ({"x": "none"}, "x is missing"),
        ({"series": []}, "channels has 2 values, and the figure has no room"),
        ({"panels": "channels"}, "channels is used twice"),
        ({"at": {"channels": 3}}, "channels = 3 is not in the sweep"),
        ({"at": {"channels": []}}, "must name each value once"),
        ({"models": "extended"}, "unknown model 'extended'"),
        ({"x_scale": "log", "x_range": [0, 1]}, "on a log scale above 0"),
        ({"models": "aloha", "metric": "fairness"}, "aloha gives no fairness"),
        ({"y_range": [1, 0]}, "the lower end first"),
        ({"x_range": [-5, 1]}, "x_range reaches too far: rate_pps = -5"),
        ({"y_factor": 100}, "Give y_label"),
        ({"bars": True}, "bars need names"),
        ({"labels": {"channels": "c"}}, "Give text like"),
        ({"labels": {"channels": {"1": "c", "2": "c"}}}, "both called 'c'"),
        ({"readings": [{"label": "a", "at": {"rate_pps": 2}}]}, "channels is left open"),
        ({"readings": [{"label": "a", "at": {"rate_pps": -1, "channels": 1}}]}, "rate_pps = -1"),
        ({"at": {"channels": {"from": 1}}}, "and not a range"),
        ({"function": "absent.py:f"}, "there is no Python file"),
    ],
)
def test_a_mistake_is_named_before_anything_is_simulated(figure, message):
    with pytest.raises(InputError, match=rf'\[figures."Fig. 1"\] .*{re.escape(message)}'):
        harness.run(ALOHA | {"figures": {"Fig. 1": FIGURE | figure}}, "out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        (FIGURE, "stands directly under"),
        ({"Fig": {"1": FIGURE}}, "a dot in quotes"),
        ({"Fig. 1": FIGURE, "fig 1": FIGURE}, "both be saved as fig_1"),
    ],
)
def test_so_is_one_in_the_names(figures, message):
    with pytest.raises(InputError, match=message):
        harness.run(ALOHA | {"figures": figures}, "out")


@pytest.mark.slow
def test_functions_give_points_and_tables_whose_text_stays_text():
    Path("own.py").write_text(
        "import pandas as pd\n"
        "def table(result, scenario_at):\n"
        "    rows = pd.DataFrame({'a/b': ['=1+1'], 'n': [-scenario_at(channels=2).channels / 4]})\n"
        "    rows.attrs['caption'] = 'Computed.'\n"
        "    return rows\n"
        "def points(result, scenario_at):\n"
        "    return pd.DataFrame({'source': 'published', 'series': '$x', 'x': [2], 'y': [0.5]})\n"
        "def wrong(result, scenario_at):\n"
        "    return pd.DataFrame({'x': [2], 'y': [0.5]})\n"
    )
    tables = {"tables": {"T": {"function": "own.py:table", "caption": "Typed."}}}
    result = predicted(tables, report=True, function="own.py:points")
    assert points_of(result).iloc[-1][["series", "x", "y"]].tolist() == ["$x", 2, 0.5]
    assert Path("out/figures/t.csv").read_text() == "a/b,n\n'=1+1,-0.5\n"
    assert "Typed. Computed." in Path("out/report.html").read_text("utf-8")
    with pytest.raises(InputError, match="lack source"):
        predicted(function="own.py:wrong")


@pytest.mark.parametrize(
    ("keys", "report", "points"), [({}, True, 9), ({}, False, 0), ({"curve_points": 5}, False, 5)]
)
def test_a_slow_model_gets_few_more_points(keys, report, points):
    campaign = load_campaign(ALOHA | {"standard_figures": True, "models": ["extended"]} | keys)
    nodes = curve_nodes(campaign, predict_models(campaign), report)
    assert sum(each.sizes["curve_point"] for each in nodes.values()) == points


@pytest.mark.slow
def test_a_metric_without_a_value_is_warned_of_and_the_page_is_still_drawn():
    with pytest.warns(UserWarning, match="missing-data.*'a'.*fairness"):
        predicted(report=True, metric="fairness")
    assert Path("out/figures/a.png").exists()


def test_the_caption_names_the_worst_point_by_its_interval_and_not_the_noisiest():
    (figure,), _ = read_declared(load_campaign(ALOHA | {"figures": {"a": FIGURE}}), ())
    simulated = {"y": [0.9, 0.5, 0.1], "ci_low": [0.4, 0.49, 0.1], "ci_high": [1, 0.51, 0.1]}
    model = {"y": [0.5, 0.55, 0.9], "flagged": [False, False, True]}
    points = pd.concat(
        pd.DataFrame(COLUMNS | {"source": source, "x": [1.0, 2, 3]} | values)
        for source, values in (("simulation", simulated), ("m", model))
    )
    assert gap_sentences(points.reset_index(drop=True), figure) == [
        "m is outside ns-3's interval at 1 of 2 unflagged points, and furthest off with 0.55 "
        "against 0.5 (at 2)."
    ]


@pytest.mark.slow
def test_flagged_points_can_be_left_out_and_the_caption_counts_them():
    figure = {"metric": "lost_interference", "x": "rate_pps", "hide_flagged": True}
    keys = {"preset": "sorensen2017", "runs": 1, "models": ["sorensen2017"]}
    keys |= {"scenario": {"warmup_s": 0, "duration_s": 2000}, "sweep": {"rate_pps": [0.1, 0.5]}}
    result = harness.run(keys | {"figures": {"a": figure}}, "out", report=False)
    assert points_of(result).query("source == 'simulation'")["x"].tolist() == [0.1]
    assert "left out as flagged: 1." in result["figures/a"].caption
