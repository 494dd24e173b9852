"""The claims of the paper's Section VI."""

import numpy as np
import pytest

from analytic import predict
from tests.helpers import overall


def magrin(model="magrin2022", **keys):
    return predict(model, "magrin2022", **keys)


def test_retries_keep_delivery_above_nine_tenths_at_one_message_a_second():
    delivery = overall(magrin(max_transmissions=[1, 2, 4, 8]), "confirmed_delivery")
    assert (delivery > 0.9).tolist() == [False, True, True, True]


def test_fairness_is_one_at_light_load_and_ranks_the_allocations_as_in_figure_9():
    fairness = magrin(
        confirmed_fraction=0.3,
        repetitions=8,
        rate_pps=[1, 10],
        sf_allocation=["equal", "explora"],
        confirmed_sf_allocation=["equal", "explora"],
    )
    light, heavy = overall(fairness, "fairness").reshape(2, 4)
    assert light.min() > 0.999
    assert (np.diff(heavy) > 0).all()


def test_the_ack_delay_falls_at_high_load_only_when_corrected():
    printed, corrected = (
        overall(magrin(model, rate_pps=[1, 10, 30]), "ack_delay_s")
        for model in ("magrin2022", "magrin2022:corrected")
    )
    assert (np.diff(printed) > 0).all()
    assert (np.diff(corrected) < 0).all()


def test_the_attempts_distribution_sums_to_the_acknowledged_share():
    prediction = magrin(rate_pps=[0.05, 2], max_transmissions=4)
    assert prediction["acked_at_attempt"].notnull().sum("attempt").values.tolist() == [4, 4]
    assert prediction["acked_at_attempt"].sum("attempt").values == pytest.approx(
        overall(prediction, "confirmed_acked")
    )


def test_without_duty_cycles_the_printed_form_is_flagged_and_the_corrected_one_is_sound():
    free = {"duty_cycle": 1, "rx2_duty_cycle": 1}
    assert "eq. 7 exceeds 1" in magrin(**free)["flag"].item()
    assert magrin("magrin2022:corrected", **free)["flag"] == ""
