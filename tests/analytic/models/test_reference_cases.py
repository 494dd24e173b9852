import json

import numpy as np
import pytest

from analytic import predict, preset
from tests.helpers import ROOT

CASES = json.loads((ROOT / "tests/reference/model_cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[f"{c['model']}-{i}" for i, c in enumerate(CASES)])
def test_agrees_with_a_separate_implementation(case):
    scenario = preset(case["model"].partition(":")[0], **case["scenario"])
    prediction = predict(case["model"], scenario)
    for metric, listed in case["expected"].items():
        expected = np.array(listed, float)
        given = np.isfinite(expected)
        # The distribution is a numerical convolution in both implementations.
        relative = 1e-5 if metric == "ack_latency_cdf" else 1e-6
        actual = prediction[metric].values[: len(expected)]
        assert actual[given] == pytest.approx(expected[given], rel=relative, abs=1e-14), metric
