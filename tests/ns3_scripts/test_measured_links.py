"""Measured links, sites' excess losses and losses that do not depend on power, in both engines."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from analytic import Site, preset
from harness.simulation.store import run_folder
from harness.tracing.reader import read_traces
from tests.exchanges import PLAIN_CELL, START_S, Device, exchange
from tests.helpers import MODULE_PRESET, needs_module, simulated, table

pytestmark = pytest.mark.slow
both_engines = pytest.mark.parametrize(
    "engine", ["builtin", pytest.param("lorawan", marks=needs_module)]
)
LAW = {
    key: PLAIN_CELL[key]
    for key in ("reference_loss_db", "path_loss_exponent", "gateway_height_m", "device_height_m")
}
GATEWAYS = [Site(0, 0, name="roof"), Site(0, 0, name="mast", excess_loss_db=-4)]


def device(name, at_s=0, **fields):
    """The law loses 120 dB to either gateway."""
    return Site(1000, 0, name=name, period_s=START_S + at_s, **{"sf": 7, **fields})


def powers_dbm(traces):
    """By device and gateway, of the first uplinks."""
    receptions = table(traces, "receptions").query("not at_device")
    receptions["device"] = table(traces, "frames")["device"][receptions["frame"]].values
    return receptions.groupby(["device", "receiver"])["power_dbm"].first().unstack().values


def many_frames(engine, devices, **keys):
    """Each uplink at each gateway, and all downlinks. Periodic frames hardly ever overlap."""
    cell = {"arrivals": "periodic", "warmup_s": 0, "duration_s": 2000 * START_S, **LAW}
    base = MODULE_PRESET if engine == "lorawan" else "textbook"
    network = preset(base, device_sites=devices, gateway_sites=GATEWAYS, **cell | keys)
    run = simulated([network], engine, keep_traces="all").isel(point=0, run=0)
    traces = read_traces(run_folder(Path("simulated"), run["id"].item()))
    frames = table(traces, "frames")[["device", "window"]]
    return table(traces, "receptions").join(frames, on="frame"), table(traces, "messages")


def assert_happens(events, probability):
    assert stats.binomtest(int(events.sum()), len(events), probability).pvalue > 0.001


@both_engines
def test_a_listed_loss_replaces_the_law_the_walls_and_the_excess_but_not_the_gains(engine):
    devices = [
        device("cellar", 0, indoor=True, excess_loss_db=7, confirmed=True),
        device("garden", 100, excess_loss_db=-2),
    ]
    run = exchange(
        engine=engine,
        device_sites=devices,
        gateway_sites=GATEWAYS,
        measured_links=[("cellar", "roof", 111.5), ("garden", "mast", 150)],
        indoor_loss_db=10,
        device_gain_db=-1,
        gateway_gain_db=2,
        extra_loss_db=0.25,
    )
    losses_db = np.array([[111.5, 120 + 10 + 7 - 4], [120 - 2, 150]])
    assert powers_dbm(run.traces) == pytest.approx(14 + 1 - 0.25 - losses_db, abs=1e-4)
    (ack,) = run.downlinks.itertuples()
    assert ack.power_dbm == pytest.approx(ack.tx_power_dbm + 1 - 0.25 - 111.5, abs=1e-4)


def test_a_device_takes_its_sf_from_its_measured_link_however_far_its_gateway_is():
    """Twelve gateways would make a city, in which only the near ones count."""
    gateways = [Site(50_000 * index, 0, name=f"g{index}") for index in range(12)]
    run = exchange(
        device_sites=[device("far", sf=None, excess_loss_db=60)],
        gateway_sites=gateways,
        measured_links=[("far", "g11", 142, 0, 0, 1e-3)],
        sf_allocation="distance",
        sf_margin_db=0,
    )
    # Its answer arrives at -128 dBm, which a device hears from SF9 on.
    assert run.uplinks[["sf", "gateway", "outcome"]].values.tolist() == [[9, 11, "decoded"]]


@both_engines
def test_a_site_without_a_position_has_only_its_listed_links(engine):
    devices = [Site(0, 0, name="lost", period_s=START_S, sf=7, placed=False), device("b", 9)]
    links = [("lost", "mast", 130)]
    run = exchange(
        engine=engine, device_sites=devices, gateway_sites=GATEWAYS, measured_links=links
    )
    unlisted_dbm, listed_dbm = powers_dbm(run.traces)[0]
    assert -np.inf < unlisted_dbm < -300
    assert listed_dbm == pytest.approx(14 - 130)


@both_engines
def test_a_links_spread_replaces_fading_and_shadowing_on_that_link_alone(engine):
    links = [("a", "roof", 141, 5), ("a", "mast", 141, 9), ("b", "roof", 125, 0)]
    receptions, _ = many_frames(
        engine,
        [device("a"), device("b", 7)],
        measured_links=links,
        fading="rayleigh",
        shadowing_db=6,
    )
    uplinks = receptions.query("not at_device")
    by_link = {
        link: each["power_dbm"].values for link, each in uplinks.groupby(["device", "receiver"])
    }
    assert stats.kstest(by_link[0, 0], stats.norm(14 - 141, 5).cdf).pvalue > 0.001
    assert stats.kstest(by_link[0, 1], stats.norm(14 - 141, 9).cdf).pvalue > 0.001
    assert stats.pearsonr(by_link[0, 0], by_link[0, 1]).pvalue > 0.001
    assert by_link[1, 0] == pytest.approx(14 - 125, abs=1e-4)
    rayleigh_mw = 10 ** (by_link[1, 1] / 10)
    assert stats.kstest(rayleigh_mw / rayleigh_mw.mean(), "expon").pvalue > 0.001
    decoded = uplinks.query("device == 0 and receiver == 0")["outcome"] == "decoded"
    assert_happens(decoded, stats.norm.cdf(3 / 5))


def test_a_links_uncertainty_is_drawn_once_a_run():
    devices = [device(f"d{index}", index) for index in range(400)]
    links = [(each.name, "roof", 125, 0, 0, 3) for each in devices]
    receptions, _ = many_frames("builtin", devices, measured_links=links, duration_s=3 * START_S)
    by_device = receptions.query("receiver == 0").groupby("device")["power_dbm"]
    assert by_device.size().min() > 1
    assert (by_device.nunique() == 1).all()
    assert stats.kstest(by_device.first(), stats.norm(14 - 125, 3).cdf).pvalue > 0.001


@both_engines
def test_all_gateways_share_a_devices_loss_and_none_that_of_a_link(engine):
    devices = [device("shared", confirmed=True), device("own", 7, loss_probability=0)]
    links = [("own", "roof", 120, 0, 0.2), ("own", "mast", 120, 0, 0.5)]
    receptions, messages = many_frames(
        engine, devices, measured_links=links, device_loss_probability=0.3, max_transmissions=2
    )
    uplinks = receptions.query("not at_device and outcome in ('decoded', 'noise')")
    lost = uplinks.pivot(index=["device", "frame"], columns="receiver", values="outcome") == "noise"
    assert lost.loc[0][0].equals(lost.loc[0][1])
    assert_happens(lost.loc[0][0], 0.3)
    assert_happens(lost.loc[1][0], 0.2)
    assert_happens(lost.loc[1][1], 0.5)
    undelivered = messages["delivered_s"].isna()
    assert_happens(undelivered[messages["device"] == 0], 0.3**2)
    assert_happens(undelivered[messages["device"] == 1], 0.2 * 0.5)
    # The server answers no lost frame, and loses no answer.
    assert (undelivered == messages["acked_s"].isna())[messages["device"] == 0].all()


@both_engines
def test_a_lost_frame_still_interferes(engine):
    devices = [device("lost", loss_probability=1), Site(5000, 0, "", 7, START_S + 0.01)]
    assert exchange(engine=engine, device_sites=devices).outcomes == ["noise", "interference"]


def test_drawn_devices_have_their_classs_loss():
    run = exchange(Device(), device_loss_probability=1)
    assert run.outcomes == ["noise"]
