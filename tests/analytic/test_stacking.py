"""A sweep over any key gives what point-by-point calls give, in few evaluations where it can."""

import io
import warnings

import numpy as np
import pytest

import analytic
from analytic.models import grid_answer, progress
from analytic.models.aloha import Aloha
from analytic.models.registry import BUILT_IN_MODELS, find_model
from analytic.models.stacking import takes_stacks

MODELS = [name for name in BUILT_IN_MODELS if takes_stacks(find_model(name))]
LOADS_PPS = [0.02, 3]
# Six points, or three at two loads, have as many rows as there are SFs: a wrong axis would fit.
SWEEPS = {
    "confirmed_fraction": [0, 0.1, 0.37, 0.5, 0.9, 1],
    "payload_bytes": [1, 12, 50],
    "ack_bytes": [12, 20, 40],
    "channels": [1, 2, 8],
    "duty_cycle": [0.001, 0.01, 0.5],
    "aggregated_duty_cycle": [0.001, 0.005, 1],
    "rx2_duty_cycle": [0.01, 0.1, 1],
    "radius_m": [100, 2000, 9000],
    "tx_power_dbm": [-20, 2, 14],
    "sf_allocation": ["equal", "explora", "distance", 7, 12, [1, 0, 0, 0, 1, 1]],
    "retry_min_s": [0, 0.5, 1],
    "retry_max_s": [3, 5, 60],
    "uplink_capture_probability": [0, 0.3, 1],
    "ack_capture_probability": [0, 0.3, 1],
    "frame_loss_probability": [0, 0.1, 0.5],
    "max_transmissions": [1, 2, 8],
    "demodulators": [1, 8, "none"],
    "region": ["EU868", "AS923", "IN865"],
}


@pytest.fixture(autouse=True)
def _without_warnings_of_idle_keys():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no effect")
        yield


def assert_as_point_by_point(model, scenario, key, **loads):
    swept = analytic.predict(model, scenario, **{key: SWEEPS[key]}, **loads)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid_answer, "takes_stacks", lambda _: False)
        alone = analytic.predict(model, scenario, **{key: SWEEPS[key]}, **loads)
    assert list(swept) == list(alone)
    assert swept["flag"].identical(alone["flag"])
    for metric in alone.drop_vars("flag"):
        # A fixed point goes on until all its rows have settled, as in a sweep of the load.
        pair = swept.variables[metric].values, alone.variables[metric].values
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-12, err_msg=f"{key}: {metric}")


@pytest.mark.parametrize("model", MODELS)
def test_every_sweep_gives_the_values_and_flags_of_single_points(model):
    own = analytic.preset(model.partition(":")[0])
    mixed = analytic.preset(confirmed_fraction=0.4, max_transmissions=3, repetitions=2)
    for key, values in SWEEPS.items():
        assert_as_point_by_point(model, mixed, key, rate_pps=LOADS_PPS[: 6 // len(values)])
    for key in ("confirmed_fraction", "payload_bytes", "radius_m"):
        assert_as_point_by_point(model, own, key)


@pytest.mark.parametrize(
    ("model", "keys"),
    [
        ("aloha", "confirmed_fraction payload_bytes channels radius_m sf_allocation duty_cycle"),
        ("sorensen2017", "confirmed_fraction payload_bytes radius_m sf_allocation"),
        ("elkorbi2018:corrected", "confirmed_fraction channels duty_cycle"),
        ("bankov2019", "frame_loss_probability radius_m"),
        ("jung2021", "channels"),
        (
            "magrin2022",
            " ".join(sorted(SWEEPS.keys() - {"max_transmissions", "demodulators", "region"})),
        ),
        ("magrin2022:corrected", "confirmed_fraction payload_bytes ack_bytes duty_cycle"),
    ],
    ids=lambda text: text.split()[0],
)
def test_these_keys_take_one_evaluation(monkeypatch, model, keys):
    kind, calls = type(find_model(model)), []
    evaluate = kind.evaluate
    monkeypatch.setattr(kind, "evaluate", lambda *given: calls.append(1) or evaluate(*given))
    for key in keys.split():
        calls.clear()
        analytic.predict(model, analytic.preset(confirmed_fraction=0.4), **{key: SWEEPS[key]})
        assert len(calls) == 1, key


def test_a_key_that_a_model_needs_as_one_value_splits_the_sweep():
    sweep = {"confirmed_fraction": [0.2, 0.5, 1], "max_transmissions": [1, 4]}
    swept = analytic.predict("magrin2022", **sweep)["confirmed_acked"]
    for attempts in (1, 4):
        alone = analytic.predict("magrin2022", confirmed_fraction=0.5, max_transmissions=attempts)
        here = swept.sel(confirmed_fraction=0.5, max_transmissions=attempts)
        np.testing.assert_allclose(here, alone["confirmed_acked"], rtol=1e-9)


def test_a_users_model_gets_plain_cells_even_if_it_derives_from_ours():
    seen = []

    class Mine(Aloha):
        def evaluate(self, cell):
            seen.append((type(cell), cell.scenario.payload_bytes, cell.airtime_s.shape))
            return super().evaluate(cell)

    analytic.predict(Mine, payload_bytes=[1, 2, 3])
    assert seen == [(analytic.Cell, size, (6,)) for size in (1, 2, 3)]


def test_only_a_long_prediction_shows_its_progress(monkeypatch, capsys):
    analytic.predict("aloha", payload_bytes=[1, 2, 3])
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "_QUIET_S", 0)
    analytic.predict("aloha", payload_bytes=[1, 2, 3], rate_pps=[1, 2])
    assert capsys.readouterr() == ("", "Predicting aloha: 2 of 6 points, about 1 s left\n")

    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal)
    with progress.progress("[bold]mine", 10) as advance:
        advance(4)
    assert "Predicting [bold]mine" in terminal.getvalue()
    assert "4 of 10 points" in terminal.getvalue()
