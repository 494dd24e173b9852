"""The built-in engine, under the module's presets, against the module's own results."""

import pytest

from tests.helpers import MODULE_RUNS, assert_matches_row, mean_and_error, row_name


@pytest.mark.parametrize("row", MODULE_RUNS, ids=row_name)
def test_matches_the_lorawan_module(simulate, row):
    result = simulate(row["preset"], campaign={"keep_traces": "none"}, **row["scenario"])
    for metric in row["measured"]:
        assert_matches_row(mean_and_error(result, metric)[0], metric, row, 0.01, 0.05)
