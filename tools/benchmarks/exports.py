"""`export`: time and memory against the data's size, and MAT against CSV."""

import pickle
import sys
import warnings
from functools import partial

import numpy as np

import analytic
import harness
from harness.analysis import export
from tools.benchmarks.measuring import Result, best_time_s, peak_mb

SUFFIXES = (".csv", ".parquet", ".mat")
GROWTH = 10
_LOAD = (
    "import pickle,sys;from harness.analysis import export;data=pickle.load(open(sys.argv[1],'rb'))"
)
_EXPORT = ";export(data,sys.argv[2])"


def exports(folder):
    cell = {"devices": 1200, "confirmed_fraction": 0.5, "rate_pps": 1}
    campaign = {"runs": 2, "scenario": cell, "sweep": {"duration_s": [10_000, 10_000 * GROWTH]}}
    with warnings.catch_warnings(action="ignore"):
        result = harness.run(campaign, folder / "out", report=False)
    short, long = (
        harness.traces(result, duration_s=each) for each in campaign["sweep"]["duration_s"]
    )
    seconds = yield from _growth("traces", short, long, folder)
    frames = long["frames"].sizes["frame"]
    basis = f"{seconds['.mat']:.2f} and {seconds['.csv']:.2f} s for {frames:,} frames"
    yield Result(
        "Export of traces: time as .mat / as .csv",
        seconds[".mat"] / seconds[".csv"],
        basis,
        at_most=1,
    )

    summary = analytic.summarise(result["simulation"])
    few, many = (
        summary.isel(duration_s=np.arange(points) % 2).assign_coords(duration_s=np.arange(points))
        for points in (300, 300 * GROWTH)
    )
    yield from _growth("a summary", few, many, folder)


def _growth(what, small, large, folder):
    """Returns the time that the large one takes, by format."""
    stored = folder / "data.pickle"
    stored.write_bytes(pickle.dumps(large))
    loaded_mb = peak_mb([sys.executable, "-c", _LOAD, str(stored)], ".")
    size_mb, seconds = large.nbytes / 2**20, {}
    for suffix in SUFFIXES:
        path = folder / f"{what}{suffix}"
        small_s = best_time_s(partial(export, small, path))
        seconds[suffix] = best_time_s(partial(export, large, path), repeats=1)
        yield Result(
            f"Export of {what} as {suffix}: time per byte, large / small",
            (seconds[suffix] / large.nbytes) / (small_s / small.nbytes),
            f"{seconds[suffix]:.2f} s for {size_mb:.0f} MB",
            at_most=1.5,
        )
        command = [sys.executable, "-c", _LOAD + _EXPORT, str(stored), str(path)]
        added_mb = max(peak_mb(command, ".") - loaded_mb, 0)
        yield Result(
            f"Export of {what} as {suffix}: added memory / the data's size",
            added_mb / size_mb,
            f"{added_mb:.0f} and {size_mb:.0f} MB",
            at_most=5,
        )
    return seconds
