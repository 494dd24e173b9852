import itertools

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import harness
from analytic import InputError, summarise
from harness import plots
from tests.helpers import small_campaign

MODELS = ["extended", "magrin2022", "elkorbi2018", "sorensen2017", "jung2021", "aloha"]
AT = {"channels": 3, "payload_bytes": 10}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("plots") / "out"
    sweep = {"rate_pps": [3, 0.1, 1], "channels": [1, 3], "payload_bytes": [10, 40]}
    harness.run(small_campaign(models=MODELS, sweep=sweep, runs=2), out, report=False)
    return out


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_the_overlay_draws_the_datas_own_values_in_rising_order(folder):
    result = harness.load(folder)
    upper, lower = plots.overlay(result, "frame_success", at=AT)
    chosen = {**AT, "sf": "all", "rate_pps": [0.1, 1, 3]}
    model = result["models/aloha"]["frame_success"].sel(chosen).values
    mean = summarise(result["simulation"])["frame_success"].sel(chosen).values[0]
    lines = [{line.get_label(): line for line in ax.lines}["aloha"] for ax in (upper, lower)]
    x, y = lines[0].get_data()
    assert (np.diff(x) > 0).all()
    assert y[np.isin(x, [0.1, 1, 3])] == pytest.approx(model)
    assert lines[1].get_ydata() == pytest.approx(model - mean)
    assert (upper.get_ylabel(), lower.get_xlabel()) == (
        "Frames decoded (share)",
        "Load (messages/s)",
    )


def test_a_model_keeps_its_colour_from_figure_to_figure(folder):
    result = harness.load(folder)
    axes = (
        plots.overlay(result, "lost_interference", at=AT)[0],
        plots.parity(result, "frame_success"),
    )
    first, second = (
        {line.get_label(): line.get_color() for line in ax.lines if line.get_label() in MODELS}
        for ax in axes
    )
    assert first.items() < second.items()
    assert len(set(second.values())) == 6


def test_a_key_left_open_is_named(folder):
    with pytest.raises(InputError, match="channels is swept too"):
        plots.overlay(harness.load(folder), "frame_success")


@pytest.mark.parametrize(
    "draw",
    [
        lambda result, traces, ax: plots.overlay(result, "frame_success", at=AT, ax=ax)[0],
        lambda result, traces, ax: plots.parity(result, "frame_success", ax=ax),
        lambda result, traces, ax: plots.loss_causes(result, at=AT, ax=ax),
        lambda result, traces, ax: plots.heat_map(
            result, "confirmed_acked", at={"channels": 1}, ax=ax
        ),
        lambda result, traces, ax: plots.delivery_map(traces, ax=ax),
        lambda result, traces, ax: plots.time_frequency(traces, ax=ax),
        lambda result, traces, ax: plots.delay_cdf(traces, ax=ax),
    ],
)
def test_each_takes_and_returns_axes_with_labels_that_do_not_overlap(folder, draw):
    figure, ax = pyplot.subplots(layout="constrained")
    assert draw(harness.load(folder), harness.traces(folder, rate_pps=1, **AT), ax) is ax
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    drawn, draw_text = [], Text.draw
    figure.canvas.draw()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Text, "draw", lambda text, renderer: (drawn.append(text), draw_text(text, renderer))
        )
        figure.canvas.draw()
    boxes = [
        text.get_window_extent() for text in set(drawn) if text.get_visible() and text.get_text()
    ]
    assert len(boxes) > 5
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
