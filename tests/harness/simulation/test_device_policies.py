"""A user's policy for the devices, in lockstep with the built-in engine."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy

import harness
from analytic import InputError, preset
from tests.exchanges import (
    EMPTY_RX2_S,
    START_S,
    UPLINK_S,
    Device,
    at_snr,
    device_policy,
    exchange,
    one_device,
    policy,
)
from tests.harness.simulation.processes import processes_working_in
from tests.helpers import same_numbers, simulated, stored_runs, table

pytestmark = pytest.mark.slow

SMALL = {"devices": 10, "period_s": 300, "sf_allocation": 9, "warmup_s": 0, "duration_s": 6000}
BUSY = {"devices": 100, "period_s": 20, "sf_allocation": "equal", "warmup_s": 0, "duration_s": 300}
BUSY |= {"confirmed_fraction": 0.2, "max_transmissions": 4, "enforce_device_duty_cycle": False}
CAD_S = 0.004096


def run(reference, out="out", sweep=None, top=None, **scenario):
    scenario = SMALL | {"device_policy": reference} | scenario
    campaign = {"runs": 2, "preset": "textbook", "scenario": scenario, "sweep": sweep or {}}
    return harness.run(campaign | (top or {}), out, report=False)


def mean_sf(result):
    return result["simulation"]["mean_sf"].sel(sf="all").mean("run").values.tolist()


def printed():
    (file,) = Path("simulated").glob("sem/data/*/stdout")
    return [json.loads(line) for line in file.read_text().splitlines()]


def assert_same_tables(*scenarios):
    ids = simulated([preset("textbook", **each) for each in scenarios], keep_traces="all")["id"]
    first, second = (Path("simulated/sem/data", each, "traces") for each in ids.values.ravel())
    for name in ("messages", "frames", "receptions", "sensings"):
        assert (first / f"{name}.bin").read_bytes() == (second / f"{name}.bin").read_bytes(), name
    assert (first / "frames.bin").stat().st_size > 50_000


@pytest.mark.parametrize("keys", [{}, {"enforce_device_duty_cycle": True, "duration_s": 900}])
def test_a_policy_that_returns_none_changes_nothing(keys):
    assert_same_tables(BUSY | keys, BUSY | keys | {"device_policy": device_policy("return None")})


@pytest.mark.parametrize("arrivals", ["periodic", "poisson"])
def test_devices_that_a_policy_saturates_do_not_stay_in_step(trace, arrivals):
    keys = {"devices": 400, "period_s": 10, "sf_allocation": 7, "arrivals": arrivals}
    keys |= {"warmup_s": 0, "duration_s": 700, "device_policy": device_policy("return Send(sf=12)")}
    starts_s = table(trace(**keys), "frames").groupby("device")["start_s"]
    cycle_s = 100 * UPLINK_S[12]
    assert scipy.stats.kstest(starts_s.nth(1) / cycle_s % 1, "uniform").pvalue > 0.001
    assert starts_s.nth(2).to_numpy() - starts_s.nth(1).to_numpy() == pytest.approx(cycle_s)


@pytest.mark.parametrize("buffer", ["replace", "parallel"])
def test_slots_as_a_policy_give_the_built_in_ones_traces(buffer):
    body = "slot_ns = round((device.airtime_s + 0.002) * 1e9)\n"
    body += "return Send(delay_s=-round(device.now_s * 1e9) % slot_ns / 1e9)"
    network = BUSY | {"buffer": buffer}
    assert_same_tables(
        network | {"access": "slotted"}, network | {"device_policy": device_policy(body)}
    )


def test_csma_as_a_policy_gives_the_built_in_ones_traces():
    """Many devices are within `channel_busy` at once, and finish in another order."""
    body = "device.channel_busy(0) and device.channel_busy(0)"
    network = BUSY | {"channels": 1}
    assert_same_tables(
        network | {"access": "csma"}, network | {"device_policy": device_policy(body)}
    )


def test_a_policy_sees_what_its_device_knows():
    show = "print(json.dumps([{}, *(getattr(device, name) for name in NAMES)]))"
    names = "index now_s attempt sf tx_power_dbm channels airtime_s confirmed free_channels"
    reference = device_policy(
        show.format("None") + "\nreturn Send(0, 7 + 2 * (device.attempt - 1), 13)",
        f"import json; NAMES = {names.split()}",
        after=show.format("acked"),
    )
    keys = {"sub_bands": "1@0.1+2@0.01", "max_transmissions": 2, "warmup_s": 0, "duration_s": 10}
    keys |= {"gateway_sensitivity_dbm": (-100, -100, -130, -130, -130, -130)}
    exchange(Device(confirmed=True), device_policy=reference, retry_min_s=3, **keys)
    closed_s = UPLINK_S[7] + 2 + EMPTY_RX2_S
    acked_s = closed_s + 3 + UPLINK_S[9] + 1 + 0.144384
    calls = printed()
    assert [each[:-1] for each in calls] == [
        pytest.approx(each)
        for each in (
            [None, 0, 0, 1, 7, 14, 3, UPLINK_S[7], True],
            [False, 0, closed_s, 1, 7, 13, 3, UPLINK_S[7], True],
            [None, 0, closed_s + 3, 2, 7, 13, 3, UPLINK_S[7], True],
            [True, 0, acked_s, 2, 9, 13, 3, UPLINK_S[9], True],
        )
    ]
    assert [each[-1] for each in calls] == [[0, 1, 2]] * 3 + [[1, 2]]


def test_send_sets_the_time_channel_sf_and_power():
    reference = device_policy("return Send(channel=2, sf=9, tx_power_dbm=5, delay_s=1.5)")
    result = exchange(Device(), device_policy=reference, channels=3)
    sent = result.uplinks[["start_s", "frequency_hz", "sf", "tx_power_dbm", "airtime_s"]]
    assert sent.values.tolist() == [pytest.approx([1.5, 868.5e6, 9, 5, UPLINK_S[9]])]
    assert table(result.traces, "settings")[["sf", "cause"]].values.tolist() == [[9, "policy"]]
    assert result.metrics["frames"].sel(sf="9") == 1


def test_sensing_takes_time_and_wait_asks_again():
    body = "busy = device.channel_busy(0)\nprint(json.dumps([device.index, device.now_s, busy]))\n"
    body += "return Wait(seconds=1) if busy else None"
    result = exchange(Device(), Device(at_s=0.02), device_policy=device_policy(body, "import json"))
    calls = [[index, now_s - START_S, busy] for index, now_s, busy in printed()[2:5]]
    expected = [[0, CAD_S, False], [1, 0.02 + CAD_S, True], [1, 1.02 + 2 * CAD_S, False]]
    assert calls == [pytest.approx(each) for each in expected]
    assert result.uplinks["start_s"].tolist() == pytest.approx([CAD_S, 1.02 + 2 * CAD_S])


def test_the_duty_cycle_of_the_chosen_channel_and_sf_binds():
    reference = device_policy("return Send(channel=0, sf=9)")
    result = one_device(1, device_policy=reference, sub_bands="1@0.01+1@0.1", duration_s=100)
    assert np.diff(result.uplinks["start_s"]) == pytest.approx(100 * UPLINK_S[9])


def test_devices_that_a_policy_saturates_are_spread_over_their_cycle():
    """At SF7 they would keep up with their messages, and so all start within seconds."""
    keys = {"devices": 200, "period_s": 10, "sf_allocation": 7, "duration_s": 148.2752}
    network = preset("aloha", buffer="replace", enforce_device_duty_cycle=True, **keys)
    slowed = network.replace(device_policy=device_policy("return Send(sf=12)"))
    metrics = simulated([slowed], runs=3).sel(sf="all").mean("run")
    assert metrics["frames"] == 200
    assert metrics["frame_success"].item() == pytest.approx((1 - 0.02 / 3) ** 199, abs=0.06)


def test_the_scenarios_access_follows_the_policy():
    reference = device_policy("return Send(delay_s=0.6)")
    result = exchange(Device(), device_policy=reference, access="slotted", slot_s=0.5)
    assert result.uplinks["start_s"].tolist() == [1]


def test_a_jammer_follows_no_policy():
    classes = {"plain": {"devices": 1}, "jam": {"devices": 1, "jammer": True}}
    reference = device_policy("return Send(sf=8)", after="assert device.index == 0")
    traces = harness.traces(run(reference, devices=2, classes=classes), run=0)
    assert table(traces, "frames").groupby("device")["sf"].unique().tolist() == [[8], [9]]


def test_it_runs_beside_an_adr_policy_and_the_later_choice_holds():
    adr = policy("return LinkSettings(sf=8, tx_power_dbm=10) if len(device.history) == 2 else None")
    own = device_policy("if device.now_s in (200, 600): return Send(sf=9, tx_power_dbm=11)")
    keys = {"x_m": at_snr(10), "duration_s": 900, "adr": adr, "device_policy": own}
    sent = one_device(200, **keys).uplinks[["sf", "tx_power_dbm"]].values.tolist()
    assert sent == [[7, 14], [9, 11], [8, 10], [9, 11], [9, 11]]
    assert not processes_working_in(Path("simulated"))


def test_draws_repeat_with_the_seed_and_an_edit_makes_runs_stale():
    reference = device_policy("return Send(sf=self.random.integers(7, 13))")
    first, before = run(reference), stored_runs("out")
    assert same_numbers(first, run(reference, "again"))
    assert np.ptp(first["simulation"]["mean_sf"].sel(sf="all").values) > 0
    run(reference)
    assert stored_runs("out") == before
    assert mean_sf(run(device_policy("return Send(sf=8)"))) == 8


def test_parameters_can_be_swept():
    reference = device_policy("return Send(sf=self.sf)", attributes="sf = 7")
    assert mean_sf(run(reference, sweep={"device_policy_sf": [8, 10]})) == [8, 10]
    with pytest.raises(InputError, match="device_policy_fs sets no attribute"):
        run(reference, device_policy_fs=8)


@pytest.mark.parametrize(
    ("body", "message", "keys"),
    [
        ("return 1 / 0", "ZeroDivisionError", {}),
        ("return Send(channel=3)", "channel = 3 is impossible .* from 0 to 2", {}),
        ("return Send(channel=True)", "channel = True is impossible", {}),
        ("return Send(sf=10)", "sf = 10 is impossible .* from 7 to 9", {"payload_bytes": 100}),
        ("return Send(sf=11)", "sf = 11 is impossible .* from 7 to 10", {"region": "US915"}),
        ("return Send(tx_power_dbm=15)", "tx_power_dbm = 15 is impossible .* power, 14", {}),
        ("return Send(delay_s=-1)", "delay_s = -1 is impossible", {}),
        ("return Wait(float('nan'))", "seconds = nan is impossible", {}),
        ("device.channel_busy(-1)", "ValueError: channel = -1 is impossible", {}),
        ("return Wait(0)", "device . has waited or sensed 10,000 times", {}),
        ("return Wait(3600)", "with seconds = 3600, .* for over a day", {}),
        ("while True: device.channel_busy(0)", ".* has waited or sensed 10,000", {"devices": 1}),
        ("device.channel_busy(0); 1 / (3 - device.index)", "Zero", {"arrivals": "synchronized"}),
    ],
)
def test_a_wrong_answer_is_told_its_own_line_and_leaves_no_process(body, message, keys):
    with pytest.raises(harness.SimulationError, match=f"device.py, line 6: {message}"):
        run(device_policy(body), top={"runs": 1}, **keys)
    assert not processes_working_in(Path("out"))


def test_what_would_silently_do_nothing_is_an_error():
    with pytest.raises(harness.SimulationError, match="line 5: before_send assigned to its device"):
        run(device_policy("device.sf += 1"), top={"runs": 1})
    misspelt = device_policy("return None", attributes="def after_sent(self, device, acked): pass")
    with pytest.raises(InputError, match="has after_sent, but no after_send"):
        run(misspelt, top={"runs": 1})


@pytest.mark.parametrize(
    ("body", "attributes", "line"),
    [
        ("if device.index:\n    return Wait(1)\nharness.Send(sf=12)", "", 7),
        ("answer = Wait(1)", "", 5),
        ("self.choose()", "choose = None\n    def choose(self): return Send(sf=12)", 4),
    ],
)
def test_an_answer_that_is_never_returned_is_refused_before_any_run(body, attributes, line):
    forgetful = device_policy(body, "import harness", attributes)
    with pytest.raises(InputError, match=f"line {line + 1}: this .* is never returned"):
        run(forgetful, top={"runs": 1})


def test_an_answer_that_may_be_returned_is_accepted():
    body = "answer = Send(sf=12)\nif device.index < 0:\n    return answer"
    assert mean_sf(run(device_policy(body), top={"runs": 1})) == 9


def test_a_policy_that_hangs_is_told_its_line_while_other_devices_sense():
    body = "while device.index == 5: pass\ndevice.channel_busy(0)"
    top = {"runs": 1, "decision_timeout_s": 2}
    with pytest.raises(harness.SimulationError, match=r"device\.py, line 6: it was still here"):
        run(device_policy(body), top=top, arrivals="synchronized")


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ("return 9", "", "line 5: before_send returned 9"),
        ("pass", "device.channel_busy(0)", "line 8: RuntimeError: only before_send can sense"),
    ],
)
def test_other_misuses_are_explained(before, after, message):
    with pytest.raises(harness.SimulationError, match=message):
        run(device_policy(before, after=after), top={"runs": 1}, adr=policy("pass"))


def test_a_class_of_the_other_kind_is_refused_before_any_run():
    with pytest.raises(InputError, match=r"no subclass Mine of harness\.DevicePolicy"):
        run(policy("pass"))
