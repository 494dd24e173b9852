"""Devices that never fall idle are at unrelated phases, so their collisions have a closed form."""

from pathlib import Path

import numpy as np
import pytest
import scipy

from analytic import Site, preset
from harness.simulation.store import run_folder
from harness.tracing.reader import read_traces
from tests.exchanges import EMPTY_RX2_S, UPLINK_S
from tests.helpers import MODULE_PRESET, needs_module, simulated, table

pytestmark = pytest.mark.slow

ENGINES = ["builtin", pytest.param("lorawan", marks=needs_module)]
NEAR = {"radius_m": 500, "interference": "aloha", "demodulators": None}
NO_OFF_TIME = {"enforce_device_duty_cycle": False}
CYCLE_S = 100 * UPLINK_S[12]
WINDOWS_S = UPLINK_S[12] + 2 + EMPTY_RX2_S


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("arrivals", ["poisson", "periodic"])
@pytest.mark.parametrize("paced_by", ["off time", "windows"])
def test_saturated_devices_collide_as_independent_phases_do(engine, arrivals, paced_by):
    """Each other device overlaps a frame with probability 2 T / cycle, on one of three channels."""
    base = preset(MODULE_PRESET if engine == "lorawan" else "textbook")
    airtime_s = UPLINK_S[7]
    if paced_by == "off time":
        devices, keys = 100, {}
        cycle_s = airtime_s * (99 if base.off_time_from == "start" else 100)
    else:
        devices, keys, cycle_s = 40, NO_OFF_TIME, airtime_s + 2 + EMPTY_RX2_S
    keys |= {"devices": devices, "sf_allocation": 7, "payload_bytes": 23 - base.overhead_bytes}
    keys |= {"arrivals": arrivals, "period_s": cycle_s / 10, "duration_s": 5 * cycle_s}
    runs = simulated([base.replace(**NEAR, **keys)], engine, runs=12).sel(sf="all")
    if (engine, arrivals, paced_by) == ("lorawan", "poisson", "windows"):
        # The module loses a message that comes while RX2 is open, and waits for the next.
        cycle_s *= 5 * devices / runs["frames"].mean().item()
    else:
        assert runs["frames"].mean() == pytest.approx(5 * devices, rel=0.005)
    success = runs["frame_success"].values.ravel()
    error = scipy.stats.sem(success)
    assert error < 0.02
    truth = (1 - 2 * airtime_s / cycle_s / 3) ** (devices - 1)
    assert success.mean() == pytest.approx(truth, abs=3.5 * error)


SF12 = {"devices": 600, "sf_allocation": 12, "period_s": 30, "duration_s": 300}
UNANSWERED = {"confirmed_fraction": 1, "frame_loss_probability": 0.999}
JAMMERS = {"users": {}, "jammers": {"devices": 300, "period_s": 0.12}}
LISTED = [Site(100.0, float(y_m), "", 12, 30) for y_m in range(600)]


@pytest.mark.parametrize(
    ("keys", "cycle_s"),
    [
        (SF12 | {"warmup_s": 0}, CYCLE_S),
        (SF12 | {"period_s": 100, "arrivals": "periodic"}, CYCLE_S),
        (SF12 | {"buffer": "queue", "queue_messages": 2, "warmup_s": 300}, CYCLE_S),
        (SF12 | {"aggregated_duty_cycle": 0.004, "duration_s": 400}, 2.5 * CYCLE_S),
        (SF12 | {"sub_bands": "3@0.01+3@0.01"}, CYCLE_S),
        (SF12 | {"sub_bands": "3@0.01+3@0.001", "duration_s": 10 * CYCLE_S}, 10 * CYCLE_S),
        (SF12 | {"period_s": 220, "arrivals": "periodic", "repetitions": 3}, CYCLE_S),
        (SF12 | {"period_s": 220, "arrivals": "periodic"} | UNANSWERED, CYCLE_S),
        (SF12 | {"period_s": 0.5, "duration_s": 10} | NO_OFF_TIME, WINDOWS_S),
        (SF12 | {"period_s": 1e6, "duration_s": 10, "classes": JAMMERS} | NO_OFF_TIME, WINDOWS_S),
        ({"device_sites": LISTED, "duration_s": 300}, CYCLE_S),
        (SF12 | {"period_s": 1e6, "classes": {"a": {}, "b": {"period_s": 30}}}, CYCLE_S),
    ],
)
def test_the_frames_of_one_cycle_are_spread_evenly_over_it(keys, cycle_s):
    runs = simulated([preset("textbook", **NEAR, **keys)], keep_traces="all")
    folder = run_folder(Path("simulated"), runs["id"].item())
    frames = table(read_traces(folder), "frames").query("counted and window == 'uplink'")
    last_band = frames[frames["sub_band"] == frames["sub_band"].max()]
    phases = last_band.groupby("device")["start_s"].last() / cycle_s % 1
    assert len(phases) > 250
    assert scipy.stats.kstest(phases, "uniform").pvalue > 0.001


def test_devices_that_retry_are_at_every_attempt_of_their_messages(trace):
    frames = table(trace(**NEAR, **SF12, **UNANSWERED, warmup_s=16.1 * CYCLE_S), "frames")
    attempts = frames.query("counted and window == 'uplink'").groupby("device")["attempt"].first()
    assert np.bincount(attempts)[1:] == pytest.approx([75] * 8, abs=32)  # Four sigma.


@pytest.mark.parametrize(
    "keys",
    [
        {"arrivals": "synchronized"},
        {"arrivals": "periodic", "buffer": "parallel"},
        {"arrivals": "periodic", "period_s": 149},
        {"arrivals": "periodic", "sf_allocation": 7, "adr": "chirpstack"},
    ],
)
def test_synchronized_devices_and_those_that_fall_idle_are_on_from_the_start(trace, keys):
    keys = SF12 | {"warmup_s": 0} | keys
    first_s = table(trace(**NEAR, **keys), "messages").groupby("device")["created_s"].min()
    assert len(first_s) == keys["devices"]
    assert first_s.max() <= (0 if keys["arrivals"] == "synchronized" else keys["period_s"])
