"""Calibration of fixed devices, on logs that are drawn here with a known truth."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import harness
from analytic import predict_devices
from harness.campaign.campaign import Campaign
from harness.field import calibration
from harness.field.held_out import burst_factor
from tests.logs import imported

pytestmark = pytest.mark.slow
LIMIT_DB = {7: -7.5, 12: -20}


def heard(device, gateway, snr_db, kept=True, period_s=600, sf=7, confirmed=False):
    """A link's rows of a log, from the SNR of each frame sent and whether it escaped other loss."""
    counter, phase_s = np.arange(len(snr_db)), 7 * sum(map(ord, device))
    columns = {"time": 1.7e9 + phase_s + period_s * counter, "device": device, "fcnt": counter}
    columns |= {"gateway": gateway, "snr": np.minimum(snr_db, 10).round(1), "sf": sf}
    columns["rssi"] = np.round(-117 + 10 * np.log10(1 + 10 ** (snr_db / 10)))
    columns |= {"frequency": 868_100_000 + 200_000 * (counter % 3), "confirmed": confirmed}
    return pd.DataFrame(columns)[(snr_db > LIMIT_DB[sf]) & kept]


def calibrated(*links, **sites):
    """Write fitted.toml, and return all that `calibrate` warned of."""
    imported(pd.concat(links).sort_values("time").to_csv(index=False), "log.csv", "field", **sites)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        harness.calibrate("field", "fitted.toml")
    assert {each.message.code for each in caught} == {"calibration"}
    return "\n".join(str(each.message) for each in caught)


def run(cases=""):
    with Path("fitted.toml").open("a") as campaign:
        campaign.write(cases and f"[cases.calibrated]\n{cases}")
    with warnings.catch_warnings(action="ignore"):
        return harness.run("fitted.toml", "run", runs=2, jobs=1, report=False)["field"]


def by_device(field, name="by_device", point=0):
    return field[name].to_dataset().isel(point=point).to_dataframe()


def modelled():
    devices = predict_devices(Campaign("fitted.toml", str).scenario)
    return pd.Series(devices["delivered"].values, devices["name"].values)


@pytest.fixture
def random():
    return np.random.default_rng(1)


def test_a_marginal_link_gives_back_its_own_past(random):
    marginal = heard("marginal", "roof", random.normal(-6.85, 1.3, 900))
    warned = calibrated(marginal, heard("strong", "roof", random.normal(12, 5, 300), period_s=1800))
    assert "misses" not in warned
    link = pd.read_csv("fitted-links.csv", index_col="device").loc["marginal"]
    assert link[["loss_db", "spread_db"]].tolist() == pytest.approx([137.85, 1.3], abs=0.3)

    field = run()
    compared = by_device(field).loc["marginal"]
    assert compared["own_past"] == pytest.approx(0.69, abs=0.04)
    for source in ("simulation", "link_model"):
        assert compared[source] == pytest.approx(compared["own_past"], abs=0.02)
    by_sf = by_device(field, "by_sf").loc[7]
    assert by_sf["model_extended"] == pytest.approx(by_sf["simulation"], abs=0.02)
    sources = set(pd.read_csv("run/field-errors.csv").dropna()["source"])
    assert sources >= {"simulation", "own_past", "overall_mean", "sampling_floor"}


def test_a_campaign_that_misses_its_own_data_is_warned_of(random, monkeypatch):
    fit_links = calibration.link_fit.fit_links
    monkeypatch.setattr(
        calibration.link_fit, "fit_links", lambda *given: fit_links(*given).assign(device_loss=0.5)
    )
    warned = calibrated(heard("meter", "roof", random.normal(20, 2, 200)))
    assert "meter (0.50 for 1.00)" in warned


def test_unexplained_loss_stays_with_its_device(random):
    healthy = [heard(name, "roof", random.normal(25, 2, 120), period_s=1800) for name in "ab"]
    faulty = heard("faulty", "roof", random.normal(25, 2, 1200), random.random(1200) < 0.25, 180)
    assert re.search(r"1 device.* faulty \(7\d%\)", calibrated(*healthy, faulty))
    assert modelled()[["a", "b", "faulty"]].tolist() == pytest.approx([1, 1, 0.25], abs=0.025)


@pytest.mark.parametrize(
    ("misses", "today", "without_one"),
    [("together", 0.6, 0.6), ("independently", 1 - 0.4**2, 0.6), ("in turn", 1, None)],
)
def test_losing_a_gateway_costs_what_it_alone_heard(random, misses, today, without_one):
    first = random.random(1500) < 0.6
    second = {"together": first, "independently": random.random(1500) < 0.6, "in turn": ~first}
    calibrated(
        heard("meter", "roof", random.normal(25, 2, 1500), first),
        heard("meter", "mast", random.normal(20, 2, 1500), second[misses]),
    )
    assert modelled()["meter"] == pytest.approx(today, abs=0.03)
    if without_one:
        suggested = Path("fitted.toml").read_text().partition('# [cases."a gateway lost"]\n# ')[2]
        change = by_device(run(f"[cases.lost]\n{suggested}"), "changes").loc["meter"]
        expected = [today, without_one]
        assert change[["today", "delivery"]].tolist() == pytest.approx(expected, abs=0.035)


def test_hidden_retries_and_slower_sfs_are_not_counted_twice(random):
    snr_db, slow = random.normal(-8, 3, 900), np.arange(900) % 3 == 0
    calibrated(
        heard("meter", "roof", snr_db, ~slow, confirmed=True),
        heard("meter", "roof", snr_db, slow & (np.arange(900) % 2 == 0), sf=12, confirmed=True),
    )
    compared = by_device(run()).loc["meter"]
    assert compared["simulation"] == pytest.approx(compared["own_past"], abs=0.02)


def test_a_few_messages_of_many_devices_show_their_common_loss(random):
    kept = random.random((150, 12)) < 0.85
    calibrated(
        *(heard(f"d{n}", "roof", random.normal(25, 2, 12), kept[n], 1e5) for n in range(150))
    )
    assert modelled().mean() == pytest.approx(0.85, abs=0.03)


@pytest.mark.parametrize("means_db", [np.linspace(55, -22, 450), np.repeat([35, 17], 225)])
def test_a_device_that_was_moved_is_warned_of(random, means_db):
    still = heard("still", "roof", 30 + 10 * np.log10(random.exponential(size=450)), sf=12)
    warned = calibrated(heard("tester", "roof", random.normal(means_db, 2), sf=12), still)
    assert re.search("1 device.* moved.*: tester", warned)
    assert "no frame came near" not in Path("fitted.toml").read_text()


@pytest.mark.parametrize("cause", ["loss", "power"])
def test_a_device_that_got_worse_is_as_it_was_since_then(random, cause):
    is_late = np.arange(1200) >= 900
    snr_db = random.normal(np.where(is_late & (cause == "power"), -7.5, 8), 2)
    kept = ~is_late | (cause == "power") | (random.random(1200) < 0.5)
    others = (heard(f"d{n}", "roof", random.normal(5, 2, 1200)) for n in range(2))
    gone = heard("gone", "roof", random.normal(5, 2, 300))
    warned = calibrated(heard("worse", "roof", snr_db, kept), gone, *others)
    assert re.search("1 device.* got worse.*: worse", warned)
    assert re.search("1 device.* fell silent.*: gone", warned)
    assert modelled()[["worse", "gone"]].tolist() == pytest.approx([0.5, 1], abs=0.07)


def test_a_site_stands_at_its_last_position_or_at_none(random, cli):
    def at(rows, east_m):
        return rows.assign(lat=0.1, lon=10 + east_m / 111_320, gateway_lat=0.1, gateway_lon=10)

    def snr_db(distance_m):
        return random.normal(0 - 33 * np.log10(distance_m / 1000), 2, 120)

    east_m = np.geomspace(150, 1400, 40)
    links = [at(heard(f"d{n}", "roof", snr_db(m)), m) for n, m in enumerate(east_m)]
    moved_m = np.repeat([200, 1200], 60)
    links += [at(heard("moved", "roof", snr_db(moved_m).clip(-7)), moved_m)]
    links += [heard("nowhere", "mast", snr_db(500))]
    calibrated(*links)
    assert cli("map", "fitted.toml", "--points", 3, "--out", "map").status == 0
    devices = pd.read_csv("map/map-devices.csv", index_col="name")
    assert devices.loc["moved", "distance_m"] == pytest.approx(1200, abs=10)
    assert devices.loc["nowhere", ["x_m", "latitude", "distance_m"]].isna().all()
    (path,) = Path("map").glob("*.geojson")
    kinds = [each["properties"]["kind"] for each in json.loads(path.read_text())["features"]]
    assert (kinds.count("device"), kinds.count("gateway")) == (41, 1)


def test_without_positions_there_is_no_map_and_no_site(random, cli):
    calibrated(heard("meter", "roof", random.normal(-7, 3, 200)))
    assert not {"x_m", "latitude"} & {*pd.read_csv("fitted-devices.csv")}
    assert "Environment: measured links only" in cli("predict", "fitted.toml", "--no-report").out
    Path("candidates.csv").write_text("name,x_m,y_m\neast,3000,0\n")
    target = "--target", "unconfirmed_delivery>=0.95", "--candidates", "candidates.csv"
    for done in (cli("map", "fitted.toml"), cli("plan", "fitted.toml", *target)):
        assert (done.status, "positions" in done.err) == (2, True)


def test_cellars_stay_weak_and_get_the_new_gateway(random, cli):
    distance_m = np.r_[np.geomspace(150, 1400, 40), np.full(6, 300)]
    angle = np.r_[random.uniform(-1.5, 1.5, 40), np.pi + np.linspace(-0.25, 0.25, 6)]
    names = [f"street-{n}" for n in range(40)] + [f"cellar-{n}" for n in range(6)]
    sites = {"name": names, "x_m": distance_m * np.cos(angle), "y_m": distance_m * np.sin(angle)}
    pd.DataFrame(sites).round().to_csv("devices.csv", index=False)
    Path("gateways.csv").write_text("name,x_m,y_m\nroof,0,0\n")
    Path("more.csv").write_text("name,x_m,y_m\nroof,0,0\nnew,-330,0\n")
    Path("candidates.csv").write_text("name,x_m,y_m\nfar-east,1100,0\nbeside,-330,0\n")
    snr_db = 4 - 33 * np.log10(distance_m / 1000) + random.normal(0, 2, 46)
    snr_db[40:] = -7
    links = [
        heard(name, "roof", random.normal(each, 2.5, 72), period_s=3600)
        for name, each in zip(names, snr_db, strict=True)
    ]
    calibrated(*links, devices="devices.csv", gateways="gateways.csv")
    excess_db = pd.read_csv("fitted-devices.csv", index_col="name")["excess_loss_db"][names]
    assert excess_db.values == pytest.approx([0] * 40 + [28.3] * 6, abs=2.5)
    target = "--target", "unconfirmed_delivery>=0.97", "--candidates", "candidates.csv"
    assert cli("plan", "fitted.toml", *target, "--out", "planned").status == 0
    assert pd.read_csv("planned/gateways.csv")["name"].tolist() == ["roof", "beside"]

    field = run('[cases.new]\ngateways_file = "more.csv"\n')
    assert by_device(field)["simulation"][names[40:]].mean() == pytest.approx(0.58, abs=0.06)
    assert field["errors/point"].values.tolist() == ["case=calibrated"]
    assert by_device(field, "changes")["change"][names[40:]].min() > 0.25

    # A changed network is never an error, even where no point is today's.
    text = Path("fitted.toml").read_text().partition("\n[cases.calibrated]")[0]
    Path("fitted.toml").write_text(text.replace("fitted-gateways.csv", "more.csv"))
    done = cli("run", "fitted.toml", "--runs", 1, "--jobs", 1, "--no-report")
    assert ("What if" in done.out, "Error in delivery" in done.out) == (True, False)


def test_offsets_and_unheard_links_under_rayleigh_fading(random):
    gateways_m = np.array([[-1200, 0], [1200, 0], [0, 1500]])
    devices_m, offsets_db = random.uniform(-2500, 2500, (300, 2)).round(), np.array([-6, 0, 6])
    for kind, position_m in {"d": devices_m, "g": gateways_m}.items():
        table = pd.DataFrame(position_m, columns=["x_m", "y_m"])
        table.assign(name=[f"{kind}{n}" for n in table.index]).to_csv(f"{kind}.csv", index=False)
    decades = np.log10(np.linalg.norm(devices_m[:, None] - gateways_m, axis=2) / 1000)
    loss_db = 128 + 35 * decades + offsets_db + random.normal(0, 6, decades.shape)
    links = [
        heard(f"d{d}", f"g{g}", 131 - loss + 10 * np.log10(random.exponential(size=45)), True, 1e5)
        for (d, g), loss in np.ndenumerate(loss_db)
    ]
    calibrated(*links, devices="d.csv", gateways="g.csv")
    scenario = Campaign("fitted.toml", str).scenario
    assert scenario.fading == "rayleigh"
    true_db = 128 + 35 * np.log10(scenario.reference_distance_m / 1000)
    assert scenario.path_loss_exponent == pytest.approx(3.5, abs=0.25)
    assert [scenario.reference_loss_db, scenario.shadowing_db] == pytest.approx(
        [true_db, 6], abs=0.7
    )
    found_db = pd.read_csv("fitted-gateways.csv", index_col="name")["excess_loss_db"].sort_index()
    assert found_db.values == pytest.approx(offsets_db, abs=1)
    unheard = pd.read_csv("fitted-links.csv").query("uncertainty_db > 0")
    true_db = loss_db[tuple(unheard[n].str[1:].astype(int) for n in ("device", "gateway"))]
    assert len(unheard) > 100
    # The table has the median of the faded loss.
    assert (unheard["loss_db"] - true_db).mean() == pytest.approx(1.6, abs=1)


def test_bursts_widen_the_interval_as_much_as_they_vary(random):
    site = pd.Series(np.repeat(np.arange(200), 1000))
    independent = pd.Series(random.random(len(site)) < 0.7)
    in_tens = pd.Series(np.repeat(random.random(len(site) // 10) < 0.7, 10))
    assert burst_factor(site, independent).median() < 1.1
    assert burst_factor(site, in_tens).mean() == pytest.approx(10, rel=0.1)


def test_the_interval_and_the_floor_of_bursty_devices_hold(random):
    kept = np.repeat(random.random((60, 90)) < 0.7, 10, axis=1)
    calibrated(
        *(heard(f"d{n}", "roof", random.normal(25, 2, 900), kept[n], 1e4) for n in range(60))
    )
    with warnings.catch_warnings(action="ignore"):
        compared = by_device(harness.predict("fitted.toml", "out", report=False)["field"])
    assert ((compared["field_low"] < 0.7) & (compared["field_high"] > 0.7)).mean() >= 0.85
    true_error = (compared["field"] - 0.7).abs().mean()
    assert compared["sampling_floor"].mean() == pytest.approx(true_error, rel=0.25)


@pytest.mark.parametrize(
    ("counters", "snr_db", "delivery"),
    [([40], -6, 0), ([10, 160], -6, 0), ([10, 14, 160], -6, 0), ([40], 9, 1)],
    ids=["once", "twice", "thrice", "once and strongly"],
)
def test_a_device_that_is_seldom_heard_is_weak_unless_its_power_says_otherwise(
    random, counters, snr_db, delivery
):
    others = [heard(f"meter {each}", "roof", random.normal(5, 5, 300)) for each in range(5)]
    rare = heard("rare", "roof", np.where(np.isin(np.arange(300), counters), snr_db, -30.0))
    calibrated(rare, *others)
    assert modelled()["rare"] == pytest.approx(delivery, abs=0.04)
