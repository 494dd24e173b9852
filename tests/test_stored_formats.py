"""What each released format version stored must still open, whole."""

import shutil

import pandas as pd
import pytest

import harness
from harness import analysis
from tests.helpers import ROOT, mean_and_error


@pytest.mark.parametrize("sample", sorted((ROOT / "tests/stored").iterdir()), ids=lambda p: p.name)
def test_the_results_traces_and_baseline_open(sample):
    shutil.copytree(sample, "old")
    result = harness.load("old/output")
    rows = pd.read_csv("old/output/summary.csv", dtype={"sf": str}).query("source == 'simulation'")
    for row in rows[rows["sf"].isin(["all", "12"])].itertuples():
        assert mean_and_error(result, row.metric, row.sf)[0] == pytest.approx(row.value)

    by_sf = analysis.metrics_by(harness.traces("old/output"), "sf")
    first_run = result["simulation"].dataset.sel(run=0, sf="all")
    for count in ("frames", "messages"):
        assert by_sf[count].sum() == first_run[count].item() > 0

    assert harness.check("old/baseline.json").passed
    assert harness.report("old/output").is_file()
