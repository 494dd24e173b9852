"""The analytical models."""

import time
import warnings
from functools import partial

import numpy as np

import analytic
import harness
from analytic.evaluation.metrics import DELIVERY_SHARES
from tools.benchmarks.measuring import Result, best_time_s

LOADS_PPS = {
    "aloha": (0.01, 10),
    "sorensen2017": (0.001, 0.28),
    "elkorbi2018": (0.1, 37),
    "bankov2019": (0.001, 0.5),
    "jung2021": (1, 300),
    "magrin2022": (0.01, 10),
}


def sweeps(_):
    for model, span in LOADS_PPS.items():
        predict = partial(analytic.predict, model, analytic.preset(model))
        singles = [partial(predict, rate_pps=each) for each in np.geomspace(*span, 200)]
        singles_s = best_time_s(lambda calls=singles: [call() for call in calls])
        sweep_s = best_time_s(partial(predict, rate_pps=np.geomspace(*span, 10_000)))
        basis = f"{1000 * sweep_s:.0f} ms; {1000 * singles_s / 200:.1f} ms a call"
        yield Result(
            f"{model}: 10,000 points, in single calls",
            200 * sweep_s / singles_s,
            basis,
            at_most=200,
        )


def extended_against_simulation(folder):
    """The engine's side is `harness.run` on one core, asked for +-0.005 in every delivery share."""
    cell = {"devices": 1200, "arrivals": "periodic", "confirmed_fraction": 1}
    precision = {"max_runs": 200, **dict.fromkeys(DELIVERY_SHARES[1:], 0.005)}
    harness.run({"runs": 1, "scenario": {"duration_s": 1}}, folder / "warm", report=False)
    for rate_pps in (0.01, 0.1, 0.3, 1, 3):
        scenario = {**cell, "rate_pps": rate_pps}
        campaign = {"runs": 3, "keep_traces": "none", "scenario": scenario, "precision": precision}
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = harness.run(campaign, folder / str(rate_pps), jobs=1, report=False)
        engine_s = time.perf_counter() - started
        predict = partial(analytic.predict, "extended", analytic.preset(**scenario))
        single_s = best_time_s(predict, repeats=10)
        swept_s = (
            best_time_s(partial(predict, rate_pps=np.linspace(0.9, 1.1, 100) * rate_pps)) / 100
        )
        basis = f"{engine_s:.2f} s in {result['simulation'].sizes['run']} runs"
        for way, seconds in (("one call", single_s), ("in a sweep", swept_s)):
            what = f"Engine / extended at {rate_pps} messages/s, {way}"
            yield Result(
                what, engine_s / seconds, f"{basis}; {1000 * seconds:.2f} ms", at_least=100
            )
