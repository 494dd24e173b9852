"""`extended` on real firmware and servers: each rule by hand, and whole networks by simulation."""

import itertools

import numpy as np
import pytest

from analytic import Estimate, Model, Site, predict, preset, summarise
from analytic.metrics.catalogue import DELIVERY_SHARES
from analytic.metrics.flags import FlagKind, flag_mask
from analytic.models.extended.allowances import fits_rolling_hour
from analytic.models.extended.server import Repeats, ServerMemory
from analytic.models.registry import BUILT_IN_MODELS
from harness.regression.explain import _steps
from tests.helpers import overall, simulated

pytestmark = pytest.mark.filterwarnings("ignore:model-flagged", "ignore:gateway-duty-cycle")
OLD, NEW = {"device_stack": "loramac-node-4.4"}, {"device_stack": "loramac-node-4.7"}
CONFIRMED = {"confirmed_fraction": 1}


def one_device(x_m=100, sf=7, **keys):
    keys = {"period_s": 1e6, "device_sites": [Site(x_m, 0, sf=sf)]} | keys
    return predict("extended", preset("textbook", **keys))


@pytest.mark.parametrize("load", [0.5, 0.95, 1.1, 3])
def test_a_rolling_hour_admits_what_kaufman_and_roberts_recursion_does(load):
    steps, allowed = np.array([1, 4, 25]), 900  # In units of 40 ms.
    offered = load * allowed / 3 / steps
    weight = 1e-200 * np.eye(allowed + 1)[0]
    for used in range(1, allowed + 1):
        fitting = steps <= used
        weight[used] = (offered * steps)[fitting] @ weight[used - steps[fitting]] / used
    exact = weight.cumsum()[allowed - steps] / weight.sum()
    assert fits_rolling_hour(offered / 3600, steps * 0.04, 0.01) == pytest.approx(exact, abs=0.015)


@pytest.mark.parametrize(("stack", "frames_an_hour"), [(NEW, 24), (OLD, 36 / 1.482752)])
def test_a_saturated_device_sends_what_its_credits_buy(stack, frames_an_hour):
    found = one_device(sf=12, period_s=36, arrivals="periodic", **stack)
    assert overall(found, "attempts") == pytest.approx(frames_an_hour / 100, rel=1e-3)
    assert np.isnan(overall(found, "latency_s"))


def test_only_the_first_frame_that_is_heard_is_answered():
    found = one_device(**CONFIRMED, answered_repeats="none", frame_loss_probability=0.3)
    assert overall(found, "confirmed_delivery") == pytest.approx(1 - 0.3**8, abs=1e-4)
    assert overall(found, "confirmed_acked") == pytest.approx((1 - 0.3**8) * 0.7, abs=1e-4)


def test_the_server_takes_timely_repeats_as_a_count_of_all_histories_says():
    """It takes three frames at most, each within two attempts of the last."""
    decoded, answered, exact = 0.6, 0.3, 0
    for heard in itertools.product([0, 1], repeat=6):
        taken = []
        for attempt in np.flatnonzero(heard):
            if not taken or (attempt - taken[-1] <= 2 and len(taken) < 3):
                taken.append(attempt)
        exact += np.where(heard, decoded, 1 - decoded).prod() * (1 - answered) ** len(taken)
    server, failed = ServerMemory.empty(Repeats(np.ones((6, 2, 1, 1)), 3), (1, 1)), 1
    for attempt in range(6):
        taken, server = server.attempt(attempt, decoded, decoded, answered)
        failed *= 1 - taken.item() * answered
    assert failed == pytest.approx(exact)


def test_the_third_attempt_goes_one_data_rate_slower():
    """The uplink is too weak for SF7, and RX2 alone is strong enough."""
    found = one_device(4600, **CONFIRMED, **OLD, ack_windows="rx2")
    assert overall(found, "confirmed_acked") == pytest.approx(1, abs=1e-4)
    assert found["attempts"].sel(sf="7").item() == pytest.approx(3, abs=1e-3)
    assert found["frame_success"].sel(sf=["7", "8"]).values == pytest.approx([0, 1], abs=1e-4)
    assert overall(found, "mean_sf") == pytest.approx(22 / 3, abs=1e-3)


def test_an_answer_in_rx2_alone_takes_its_time_and_its_band():
    found = one_device(**CONFIRMED, ack_windows="rx2", rx2_sf=9)
    assert overall(found, "ack_delay_s") == pytest.approx(2.206, abs=1e-3)
    use = overall(found, "gateway_duty_cycle_use")
    assert use == pytest.approx(0.144384 / 1e6 / 0.1, rel=1e-3)


@pytest.mark.parametrize(
    ("server", "period_s", "messages"),
    [("chirpstack", 3600, 24), ("tts", 3600, 25), ("tts", 100, 201), ("tts", 1e5, 2)],
)
def test_a_status_request_comes_once_in_its_cycle(server, period_s, messages):
    found = one_device(server=server, period_s=period_s, arrivals="periodic")
    assert overall(found, "downlinks_per_uplink") == pytest.approx(1 / messages, rel=2e-3)


@pytest.mark.parametrize(("choice", "fraction"), [("one", 0.5), ("gateway_first", 1)])
def test_chirpstack_shares_the_acks_among_the_gateways_with_a_good_margin(choice, fraction):
    gateways = [Site(0, 0), Site(500, 0), Site(3000, 0)]
    found = one_device(**CONFIRMED, gateway_sites=gateways, gateway_choice=choice)
    use = overall(found, "gateway_duty_cycle_use")
    assert use == pytest.approx(fraction * 0.041216 / 1e6 / 0.01, rel=1e-3)


@pytest.mark.slow
def test_networks_on_real_stacks_agree_with_the_engine():
    cell = {"devices": 600, "confirmed_fraction": 0.5, "warmup_s": 7200, "duration_s": 3600}
    scenarios = [
        preset("ttn-eu868", **cell, period_s=300),
        preset("chirpstack-eu868", **cell, period_s=600, gateways=3),
        preset("textbook", **cell, **NEW, server="tts", period_s=900),
        preset("textbook", **cell, **OLD, server="chirpstack", period_s=1500, radius_m=5000),
        preset("textbook", **cell, **NEW, server="chirpstack", period_s=9000, channels=1).replace(
            gateways=2, sf_allocation=12, ack_windows="rx2", duration_s=30_000
        ),
    ]
    summary = summarise(simulated(scenarios, runs=4)).sel(sf="all")
    for index, scenario in enumerate(scenarios):
        prediction = predict("extended", scenario)
        for metric in DELIVERY_SHARES:
            found = summary[metric].isel(point=index).sel(statistic=["mean", "standard_error"])
            mean, error = found.values
            assert overall(prediction, metric) == pytest.approx(mean, abs=0.03 + 2 * error)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {**NEW, "server": "chirpstack", "devices": 20, "sf_allocation": 12, "period_s": 150},
        {**OLD, "server": "chirpstack", "adr": "chirpstack", "frame_loss_probability": 0.3},
        {"retry_lowers_data_rate": True, "devices": 300, "sf_allocation": 9, "period_s": 300},
        {"server": "chirpstack", "devices": 3000, "rate_pps": 8, "ack_windows": "rx2"}
        | {"sf_allocation": 7, "max_transmissions": 1},
    ],
    ids=["out of credit", "slowed under ADR", "longer off times", "always sending"],
)
def test_it_declines_the_states_that_it_does_not_follow(keys):
    found = predict("extended", preset("textbook", **CONFIRMED, **keys)).sel(sf="all")
    assert np.isnan(found["confirmed_acked"])
    assert flag_mask(found["flag"], FlagKind.DECLINED, metric="confirmed_acked")


@pytest.mark.parametrize(
    ("keys", "metric", "kind"),
    [
        ({"adr": "chirpstack"}, "gateway_duty_cycle_use", FlagKind.DECLINED),
        ({"adr": "tts"}, "downlinks_per_uplink", FlagKind.DECLINED),
        ({"adr": "tts"}, "battery_life_days", FlagKind.DECLINED),
        (
            {"gateways": 4, "radius_m": 2500, "confirmed_fraction": 1},
            "gateway_duty_cycle_use",
            FlagKind.INACCURATE,
        ),
    ],
)
def test_downlinks_that_it_may_undercount_are_not_given_plainly(keys, metric, kind):
    found = predict("extended", preset("chirpstack-eu868", devices=100, period_s=600, **keys))
    assert flag_mask(found["flag"], kind, metric=metric)
    assert not flag_mask(found["flag"], kind, metric="frame_success")


@pytest.mark.parametrize("rate_pps", [2, 6])
def test_an_overloaded_gateway_spends_all_of_each_rolling_hour_and_no_more(rate_pps):
    """Two sub-bands of 1% carry ACKs of 41.2 ms, and one of 10% carries those of 144.4 ms."""
    keys = {"confirmed_fraction": 1, "sf_allocation": 7, "radius_m": 100, "rate_pps": rate_pps}
    found = predict("extended", preset("ttn-eu868", status_request_uplinks=None, **keys))
    acks_pps = overall(found, "downlinks_per_uplink") * overall(found, "attempts") * rate_pps
    assert acks_pps == pytest.approx(0.02 / 0.041216 + 0.1 / 0.144384, rel=0.005)
    assert 0.995 < overall(found, "gateway_duty_cycle_use") <= 1


@pytest.mark.parametrize("rate_pps", [0.1, 0.5, 2])
@pytest.mark.parametrize("second", [(7, 0.01), (1, 0.01), (3, 0.001)])
def test_each_sub_band_of_rx1_is_a_loss_system_of_its_own(second, rate_pps):
    """Erlang's formula for one server, with ACKs of 41.2 ms and next to no lost uplinks."""
    channels, duty_cycles = np.array([(1, 0.01), second]).T
    keys = {"sub_bands": "1@0.01+{}@{}".format(*second), "ack_windows": "rx1", "devices": 5000}
    keys |= {"confirmed_fraction": 1, "max_transmissions": 1, "sf_allocation": 7, "radius_m": 100}
    found = predict("extended", preset("textbook", rate_pps=rate_pps, **keys))
    asked = channels / channels.sum()
    load = rate_pps * overall(found, "frame_success") * asked * 0.041216 / duty_cycles
    answered = overall(found, "downlinks_per_uplink") / overall(found, "frame_success")
    assert answered == pytest.approx(asked @ (1 / (1 + load)), rel=0.02)
    assert overall(found, "gateway_duty_cycle_use") == pytest.approx(
        max(load / (1 + load)), abs=0.02
    )


@pytest.mark.parametrize(
    ("sub_bands", "is_given"), [("7@0.01+1@0.01", False), ("5@0.01+3@0.01", True)]
)
def test_retries_in_very_unequal_sub_bands_leave_the_duty_cycle_unknown(sub_bands, is_given):
    found = predict("extended", preset(sub_bands=sub_bands, confirmed_fraction=1, rate_pps=0.1))
    assert np.isfinite(overall(found, "confirmed_acked"))
    assert np.isfinite(overall(found, "gateway_duty_cycle_use")) == is_given


def test_a_status_request_ends_the_repetitions_of_its_message():
    """Every second message finds a request due, and is sent once where the others go thrice."""
    keys = {"repetitions": 3, "status_request_uplinks": 2, "sf_allocation": 7, "radius_m": 100}
    found = predict("extended", preset("textbook", devices=1, period_s=1e5, **keys))
    assert overall(found, "attempts") == pytest.approx(2, abs=0.01)


def test_it_declines_the_frames_of_devices_that_send_as_their_credit_returns():
    found = predict("extended", preset("textbook", **OLD, devices=12, period_s=4, sf_allocation=10))
    assert np.isnan(overall(found, "frame_success"))
    assert np.isfinite(overall(found, "unconfirmed_delivery"))


@pytest.mark.parametrize("adr", ["tts", "chirpstack"])
def test_a_device_that_no_command_reaches_sends_each_message_once(adr):
    found = one_device(x_m=50_000, sf=12, adr=adr, duration_s=1e8)
    assert overall(found, "frames") == pytest.approx(100, rel=1e-3)


def test_explain_charges_each_rule_of_a_stack_and_not_its_name():
    scenario = preset("magrin2022").replace(parallel_acks=False, buffer="replace")
    scenario = scenario.replace(server="tts", **OLD)
    model = BUILT_IN_MODELS["magrin2022"]()
    causes, steps = _steps(model, scenario)
    assert "The server answers every repeated frame" in causes
    assert "A gateway keeps an off time after each downlink" in causes
    assert not any("standard's" in each for each in causes)
    left = {key for each in model.broken_assumptions(steps[0]) for key in each.settings}
    assert left == {"server", "device_stack"}


@pytest.mark.parametrize(
    "keys",
    [{"arrivals": "burst"}, {"activation": "otaa"}, {"server": "tts"}, NEW, {"device_class": "C"}],
)
def test_a_model_that_names_no_keys_is_flagged_for_a_new_feature(keys):
    class Mine(Model):
        def evaluate(self, cell):
            return Estimate({})

    broken = Mine().broken_assumptions(preset("textbook", **keys))
    assert keys.keys() <= {key for each in broken for key in each.settings}
