"""The presets lorasim and flora, and each of the rules that they are made of."""

import numpy as np
import pandas as pd
import pytest
import scipy

import harness
from analytic import InputError, predict, preset, summarise
from analytic.radio.data_rates import DataRateTable
from analytic.radio.propagation import Fading
from harness.simulation.module import check_honoured
from tests.baseline_files import ready_keys
from tests.exchanges import UPLINK_S, Device, at_snr, exchange, heard_at, one_device, policy
from tests.helpers import ROOT, needs_module, simulated, table
from tests.ns3_scripts.test_adr_rules import PERIOD_S, changes, sending
from tests.ns3_scripts.test_uplink_rules import DECODED, LOST, pairs

pytestmark = pytest.mark.slow

LORASIM = pd.read_csv(ROOT / "tests/reference/lorasim.csv")
SF7_SYMBOL_S = 0.001024
both_engines = pytest.mark.parametrize(
    "engine", ["builtin", pytest.param("lorawan", marks=needs_module)]
)


def as_in_lorasim(row):
    keys = {"devices": row.devices, "period_s": row.mean_gap_s, "radius_m": row.radius_m}
    keys |= {"payload_bytes": row.payload_bytes}
    keys |= {} if row.full_collision else {"interference": "aloha"}
    keys |= {
        0: {},
        1: {"channels": 3},
        2: {"sf_allocation": 7, "airtime_s": 0.007072, "preamble_grace_symbols": 0.375},
        3: {
            "coding_rate": "4/5",
            "sf_allocation": "rings",
            "ring_edges_m": (90.15, 200, 200, 200, 200),
            "period_s": 4 * row.mean_gap_s,
        },
        4: {"coding_rate": "4/5", "sf_allocation": int(np.nan_to_num(row.sf))},
    }[row.experiment]
    return preset("lorasim", **keys)


def test_lorasim_gives_the_der_of_lorasims_own_runs():
    networks = [as_in_lorasim(row) for row in LORASIM.itertuples()]
    der = summarise(simulated(networks, runs=6))["frame_success"].sel(sf="all")
    mean, error = der.sel(statistic=["mean", "standard_error"]).transpose("statistic", ...).values
    allowed = 0.01 + 2 * np.hypot(error, LORASIM["standard_error"])
    assert (np.abs(mean - LORASIM["der"]) <= allowed).all()
    assert abs((mean - LORASIM["der"]).mean()) < 0.003


def test_the_ready_campaign_draws_lorasims_results_beside_its_own():
    assert ready_keys("lorasim")
    harness.run("lorasim", "scaling", runs=2)
    points = pd.read_csv("scaling/figures/scaling.csv").groupby("source")["y"]
    assert points.get_group("LoRaSim").tolist() == LORASIM["der"][:15].tolist()
    assert points.get_group("simulation").values == pytest.approx(LORASIM["der"][:15], abs=0.025)


def test_flora_has_floras_times_on_air():
    """FLoRa's application waits a hundred of these, which it lists from SF12 to SF7."""
    waits_s = [171.2128, 85.6064, 49.3568, 24.6784, 13.9776, 7.808]
    assert 100 * DataRateTable.of(preset("flora")).airtime_s[:6] == pytest.approx(waits_s)


def test_pairwise_capture_needs_the_margin_over_each_interferer_and_not_their_sum():
    def interferers(*below_db, at_s=0):
        others = (Device(heard_at(-100 - db), at_s=at_s) for db in below_db)
        return Device(heard_at(-100)), *others

    cases = interferers(6.01, 6.01, 6.01), interferers(20, 5.99, 20), interferers(5.99, at_s=0.06)
    outcomes = exchange(*pairs(*cases), capture_rule="pairwise").outcomes
    assert outcomes[::4] == [DECODED, LOST, LOST]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [LOST, DECODED]),
        ({"preamble_grace_spares": "both"}, [DECODED, DECODED]),
        ({"preamble_grace_spares": "both", "interference": "aloha"}, [LOST, LOST]),
    ],
)
def test_an_overlap_that_ends_within_the_preambles_grace_is_spared(keys, expected):
    within_s = UPLINK_S[7] - 3 * SF7_SYMBOL_S
    cases = [(Device(), Device(at_s=at_s)) for at_s in (within_s + 1e-6, within_s - 1e-6)]
    run = exchange(*pairs(*cases), capture_rule="pairwise", preamble_grace_symbols=3, **keys)
    assert run.outcomes == [*expected, LOST, LOST]


def test_the_grace_is_in_the_symbols_of_the_later_frame():
    def ending_after(sf9_symbols):
        later = Device(heard_at(-120), 9, UPLINK_S[7] - sf9_symbols * 4 * SF7_SYMBOL_S)
        return Device(heard_at(-60)), later

    cases = pairs(ending_after(1.99), ending_after(2.01))
    run = exchange(*cases, capture_rule="pairwise", preamble_grace_symbols=2)
    assert run.outcomes[1::2] == [DECODED, LOST]


@pytest.mark.parametrize("interference", ["aloha", "capture"])
@pytest.mark.parametrize(("interfere", "outcome"), [(True, LOST), (False, DECODED)])
def test_frames_under_the_sensitivity_can_be_left_out(interference, interfere, outcome):
    wanted, weak, heard = (Device(heard_at(dbm)) for dbm in (-128, -130.01, -129.99))
    cases = pairs((weak, weak, wanted), (weak, heard, wanted), (heard, weak, wanted))
    run = exchange(*cases, interference=interference, weak_frames_interfere=interfere)
    assert run.outcomes[2::3] == [outcome, LOST, LOST]


def test_a_device_with_a_fixed_channel_draws_it_once(trace):
    traces = trace(devices=600, rate_pps=1, duration_s=3000, channel_choice="fixed")
    by_device = table(traces, "frames").groupby("device")["frequency_hz"]
    assert by_device.size().mean() > 4
    assert (by_device.nunique() == 1).all()
    counts = by_device.first().value_counts()
    assert len(counts) == 3
    assert scipy.stats.chisquare(counts).pvalue > 0.01


def test_fixed_channels_are_refused_in_several_sub_bands():
    with pytest.raises(InputError, match="channel_choice"):
        preset("ttn-eu868", channel_choice="fixed")


@pytest.mark.parametrize(
    ("engine", "duty_cycle"),
    [("builtin", 1), ("builtin", 0.1), pytest.param("lorawan", 1, marks=needs_module)],
)
def test_a_gap_from_the_end_is_longer_by_the_frame_and_its_off_time(engine, duty_cycle, trace):
    def messages(gap_from):
        keys = {"devices": 1, "period_s": 2000, "sf_allocation": 12, "radius_m": 100}
        keys |= {"adr": "chirpstack", "warmup_s": 0, "duration_s": 40_000, "gap_from": gap_from}
        keys |= {"aggregated_duty_cycle": duty_cycle, "overhead_bytes": 13}
        return table(trace(campaign={"engine": engine}, **keys), "messages")[:10]

    start, end = messages("start"), messages("end")
    assert set(end["sf"]) == {12, 7}
    longer_s = np.diff(end["created_s"]) - np.diff(start["created_s"])
    assert longer_s == pytest.approx(end["sf"].map(UPLINK_S)[:-1] / duty_cycle, abs=1e-6)


@both_engines
def test_log_normal_fading_is_normal_in_db_and_drawn_for_each_frame(engine):
    keys = {"fading": "lognormal", "fading_sigma_db": 5, "duration_s": 20_000}
    fades_db = one_device(10, x_m=heard_at(-90), engine=engine, **keys).uplinks["power_dbm"] + 90
    assert len(fades_db) == 2000
    assert scipy.stats.kstest(fades_db, scipy.stats.norm(0, 5).cdf).pvalue > 0.01


def test_the_models_log_normal_fading_has_the_normal_tails():
    fading = Fading.of(preset("flora", fading_sigma_db=8))
    levels_db = np.array([-16.0, 0, 8])
    assert fading.own(levels_db) == pytest.approx(scipy.stats.norm.sf(levels_db, 0, 8))
    contest = scipy.stats.norm.sf(levels_db, 0, 8 * np.sqrt(2))
    assert fading.contest(levels_db) == pytest.approx(contest, abs=1e-4)
    assert fading.shares.sum() == pytest.approx(1)
    assert not Fading.of(preset("flora", fading_sigma_db=0)).fades


def test_extended_follows_log_normal_fading():
    keys = {"devices": 1000, "rate_pps": 1, "radius_m": 5000, "fading": "lognormal"}
    networks = [preset("textbook", **keys, fading_sigma_db=db) for db in (3.57, 12)]
    measured = simulated(networks, runs=4)["frame_success"].sel(sf="all").mean("run")
    predicted = [
        predict("extended", each)["frame_success"].sel(sf="all").item() for each in networks
    ]
    assert predicted == pytest.approx(measured.values, abs=0.01)


def test_a_gateway_that_answers_only_in_rx1_drops_what_finds_it_held():
    devices = Device(confirmed=True), Device(at_s=1.5, confirmed=True)
    assert exchange(*devices).downlinks["window"].tolist() == ["rx1", "rx2"]
    run = exchange(*devices, ack_windows="rx1")
    assert run.downlinks["window"].tolist() == ["rx1"]
    assert run.messages["fate"].tolist() == ["acked", "exhausted"]


def test_the_power_step_is_a_key_that_a_policy_follows_too():
    run = sending(4, 12.2, sf=7, adr="chirpstack", adr_power_step_db=3)
    assert run.uplinks["tx_power_dbm"].tolist() == [14, 5, 5, 5]
    lowest = policy("return LinkSettings(tx_power_dbm=device.min_tx_power_dbm + 3)")
    run = sending(2, 12.2, sf=7, adr=lowest, adr_power_step_db=3)
    assert run.uplinks["tx_power_dbm"].tolist() == [14, 5]


@pytest.mark.parametrize(
    ("snr_db", "sf", "dbm"), [(-0.6, 11, 14), (-0.4, 10, 14), (13.1, 7, 11), (50, 7, 2)]
)
def test_flora_rounds_to_the_nearest_step_at_the_twentieth_uplink(snr_db, sf, dbm):
    """At SF12 the spare is the SNR + 20 - 15 dB."""
    assert changes(sending(39, snr_db, adr="flora")) == [(19, sf, dbm, "command")]


def test_flora_sends_its_decision_even_if_nothing_changes():
    run = sending(61, 7.5, sf=7, adr="flora")
    assert changes(run) == []
    assert (run.downlinks["start_s"] // PERIOD_S).tolist() == [19, 39, 59]


@pytest.mark.parametrize(("snr", "sf"), [("db", 12), ("db_over_sensitivity", 7), ("ratio", 7)])
def test_flora_can_measure_from_the_sensitivity(snr, sf):
    """10 dB over the sensitivity is a ratio of 10, and 13 dB one of 20. Those give 15, 18, and 25
    dB of spare: five, six and eight steps."""
    powers = {"db": [14, 14], "db_over_sensitivity": [14, 11], "ratio": [14, 5]}[snr]
    for over_db, dbm in zip((10, 13), powers, strict=True):
        run = sending(21, -142.5 + over_db + 117.031, adr="flora", flora_adr_snr=snr)
        assert run.uplinks[["sf", "tx_power_dbm"]].values[-1].tolist() == [sf, dbm]


@pytest.mark.parametrize("method", ["max", "mean"])
def test_flora_takes_the_best_gateways_copies_of_the_last_19_uplinks(method):
    keys = {"fading": "lognormal", "gateways_x_m": (0, 1), "flora_adr_method": method}
    uplinks = sending(601, 14, sf=7, adr="flora", **keys).uplinks
    snrs_db, dbm = uplinks["snr_db"].values[:600].reshape(-1, 20), uplinks["tx_power_dbm"].values
    steps = np.round((getattr(np, method)(snrs_db[:, 1:], axis=1) + 7.5 - 15) / 3)
    assert dbm[20::20].tolist() == np.clip(dbm[:600:20] - 3 * steps, 2, 14).tolist()
    assert len(set(dbm)) > 1


def test_floras_device_asks_once_and_slows_down_every_96_unanswered_messages():
    run = one_device(
        PERIOD_S, 7, x_m=at_snr(-60), duration_s=200 * PERIOD_S, adr="flora", adr_back_off="flora"
    )
    assert changes(run) == [(96, 8, 14, "back_off"), (192, 9, 14, "back_off")]
    assert np.flatnonzero(run.uplinks["adr_ack_request"]).tolist() == [64, 160]


def test_floras_back_off_keeps_the_power_that_a_device_policy_chose(tmp_path):
    (tmp_path / "quiet.py").write_text(
        "from harness import DevicePolicy, Send\n"
        "class Quiet(DevicePolicy):\n"
        "    def before_send(self, device):\n"
        "        return Send(tx_power_dbm=7)\n"
    )
    keys = {"adr": "flora", "adr_back_off": "flora", "device_policy": "quiet.py:Quiet"}
    assert changes(sending(100, -60, 7, **keys))[1:] == [(96, 8, 7, "back_off")]


def test_flora_decides_early_on_an_adr_ack_request():
    run = sending(70, 13.1, adr="flora", adr_history=100, adr_back_off="flora")
    assert changes(run) == [(64, 7, 11, "command")]


@pytest.mark.parametrize(
    "keys",
    [
        {"adr": "flora"},
        {"adr_power_step_db": 3, "adr": "tts"},
        {"channel_choice": "fixed"},
        {"preamble_grace_symbols": 3},
        {"weak_frames_interfere": False},
    ],
)
def test_the_lorawan_engine_refuses_by_name_what_the_module_lacks(keys):
    with pytest.raises(InputError, match=f"{next(iter(keys))} = "):
        check_honoured(preset("lorawan-0.3.5", **keys), "lorawan-0.3.5")
