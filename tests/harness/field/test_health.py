"""What a log's report tells an operator, on made-up networks with known faults."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.logs import Uplink, imported, node

HOUR_S, HOURS = 3600, 96


def network(seed=0, devices=8, period_s=900, poisson=False):
    """A row for each frame at each of two gateways, which both hear well."""
    random = np.random.default_rng(seed)
    count = 2 * HOURS * HOUR_S // period_s
    gaps_s = random.exponential(period_s, (devices, count)) if poisson else np.full(count, period_s)
    time_s = np.cumsum(gaps_s, axis=-1) + random.uniform(0, period_s, (devices, 1))
    index = pd.MultiIndex.from_product([range(devices), range(count)], names=["device", "fcnt"])
    sent = pd.DataFrame({"hour": time_s.ravel() / HOUR_S}, index).reset_index()
    rows = sent[sent["hour"] < HOURS].merge(pd.Series(["east", "west"], name="gateway"), "cross")
    return rows.assign(power=random.normal(-105, 3, len(rows)))


def findings(rows, **options):
    rows = rows.assign(
        device="d" + rows["device"].astype(str),
        time=(1_700_000_000 + HOUR_S * rows["hour"]).round(2),
        rssi=rows["power"].round(),
        snr=(rows["power"] + 117).round(1),
        sf=rows.get("sf", 9),
    ).drop(columns=["hour", "power"])
    found = node(imported(rows.to_csv(index=False), **options)[0], "findings")
    return found.assign(hours=list((found[["from_s", "to_s"]].to_numpy() / HOUR_S).round()))


def the_finding(rows):
    (found,) = findings(rows).itertuples()
    return found


def chance(rows, seed=1):
    """A uniform number for each message, the same at every gateway."""
    message = rows.groupby(["device", "fcnt"]).ngroup()
    return np.random.default_rng(seed).random(len(rows))[message]


@pytest.mark.slow
def test_a_healthy_network_with_losses_in_bursts_has_no_findings():
    rows = network(devices=200, poisson=True)
    random = np.random.default_rng(2)
    # Each link's level wanders from one four hours to the next, near the limit of -129.5 dBm.
    spell = rows.groupby(["device", "gateway", rows["hour"] // 4]).ngroup()
    rows["power"] += -18 + random.normal(0, 3, len(rows))[spell]
    heard = rows[rows["power"] > -129.5]
    assert 0.9 < len(heard) / len(rows) < 0.96
    assert findings(heard).empty


def test_a_gateway_s_outage_is_dated():
    found = the_finding(network().query("not (gateway == 'west' and 30 < hour < 40)"))
    assert (found.kind, found.gateway, *found.hours) == ("gateway outage", "west", 30, 40)


def test_an_outage_of_all_gateways_is_one_finding_and_no_device_s_fault():
    found = the_finding(network().query("not 30 < hour < 50"))
    assert (found.kind, found.gateway, *found.hours) == ("gateway outage", "", 30, 50)


def test_a_gateway_that_died_takes_its_own_devices_with_it():
    rows = network().query("(gateway == 'west') == (device < 4) and not (device < 4 and hour > 70)")
    found = findings(rows).query("kind != 'hangs on one gateway'")
    assert found[["kind", "gateway"]].values.tolist() == [["gateway gone silent", "west"]]


def faded(seed=0, devices=30, period_s=1800):
    """Under Rayleigh fading, with links from the limit to 30 dB over it."""
    rows, random = network(seed, devices, period_s), np.random.default_rng(seed)
    link = rows.groupby(["device", "gateway"]).ngroup()
    fading_db = 10 * np.log10(random.exponential(size=len(rows)))
    return rows.assign(power=random.uniform(-131, -100, 2 * devices)[link] + fading_db)


def faults(rows):
    return findings(rows.query("power > -129.5")).query("kind != 'hangs on one gateway'")


@pytest.mark.parametrize(
    ("silent", "kind", "hours"),
    [
        ("hour < 20", "new gateway", [0, 20]),
        ("hour < 88", "new gateway", [0, 88]),
        ("hour > 10", "gateway gone silent", [10, 96]),
        ("hour > 70", "gateway gone silent", [70, 96]),
        ("hour > 93", "gateway outage", [93, 96]),
        ("50 < hour < 90", "gateway outage", [50, 90]),
    ],
)
def test_a_silent_gateway_is_one_finding_and_no_device_s_fault(silent, kind, hours):
    (found,) = faults(faded().query(f"not (gateway == 'west' and {silent})")).itertuples()
    assert (found.kind, found.gateway) == (kind, "west")
    assert found.hours == pytest.approx(hours, abs=1)


def test_a_gateway_that_is_off_each_night_has_neither_come_nor_gone():
    rows = faded().query("gateway == 'east' or 9 < hour % 24 < 15")
    assert faults(rows)["kind"].tolist() == ["gateway outage"] * 5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("change_db", "hour"), [(-12, 48), (-12, 29), (-6, 61), (12, 35)])
def test_a_change_of_all_a_gateway_s_links_is_the_gateway_s(seed, change_db, hour):
    rows = faded(seed)
    rows["power"] += change_db * rows.eval(f"gateway == 'west' and hour > {hour}")
    (found,) = faults(rows).itertuples()
    assert (found.kind, found.gateway) == ("gateway changed", "west")
    assert found.hours[0] == pytest.approx(hour, abs=1)


def test_a_power_that_adr_lowers_everywhere_is_no_finding():
    rows = faded().assign(sf=7)
    rows["power"] += 8 - 12 * (rows["hour"] > 40)
    assert not {"gateway changed", "moved"} & {*faults(rows.query("power > -124.5"))["kind"]}


@pytest.mark.parametrize("hours", ["hour > 45", "hour < 45"])
def test_a_strong_link_that_vanishes_or_appears_is_a_change(hours):
    found = faults(network().query(f"not (device == 2 and gateway == 'west' and {hours})"))
    assert found[["kind", "device", "gateway"]].values.tolist() == [["moved", "d2", "west"]]


@pytest.mark.parametrize("gateway_fault", ["10 < hour < 30", "hour < 30"])
def test_a_gateway_s_fault_does_not_hide_a_device_s(gateway_fault):
    rows = network().query(f"not (gateway == 'west' and {gateway_fault})")
    rows = rows.query("not (device == 1 and gateway == 'east' and fcnt % 3 > 0)")
    is_bad = (rows["device"] == 1) & (rows["hour"] > 64)
    rows = rows[~is_bad | (chance(rows) < 0.55)]
    assert faults(rows).query("kind == 'getting worse'")["device"].tolist() == ["d1"]


@pytest.mark.parametrize(
    ("silent", "words", "hours"),
    [("30 < hour < 40", "40 messages were lost", [30, 40]), ("hour > 60", "since", [60, 96])],
)
def test_a_device_s_outage_is_dated(silent, words, hours):
    found = the_finding(network().query(f"not (device == 3 and {silent})"))
    assert (found.kind, found.device, *found.hours) == ("device outage", "d3", *hours)
    assert words in found.what


def test_a_device_that_rests_each_night_has_no_outage():
    rows = network(period_s=300).query("device > 0 or hour % 12 < 3")
    assert findings(rows.assign(fcnt=rows.groupby(["device", "gateway"]).cumcount())).empty


def test_a_device_that_gets_worse_is_told_from_one_that_gets_better():
    rows = network(period_s=300)
    is_bad = (rows["device"] == 2) & (rows["hour"] > 64) | (rows["device"] == 5) & (
        rows["hour"] < 32
    )
    found = findings(rows[~is_bad | (chance(rows) < 0.6)]).query("kind == 'getting worse'")
    assert (found["device"].tolist(), found["hours"].iloc[0][0]) == (["d2"], 64)


def test_a_gradual_decline_is_found():
    """However clear it is, a straight line over 12 blocks has no step with a t over 5.6."""
    rows = network(period_s=120)
    loss = 0.6 * rows["hour"] / HOURS * (rows["device"] < 4)
    found = findings(rows[chance(rows) >= loss]).query("kind == 'getting worse'")
    assert found["device"].tolist() == ["d0", "d1", "d2", "d3"]


def test_short_bursts_that_happen_to_come_late_are_no_decline():
    """Each of the last blocks has two bursts of six losses, which chance gives now and then."""
    rows = network(period_s=300)
    is_lost = (rows["device"] == 2) & (rows["hour"] > 72) & (rows["fcnt"] % 48 < 6)
    assert "getting worse" not in {*findings(rows[~is_lost])["kind"]}


def test_a_moved_device_is_told_from_a_gateway_with_a_new_antenna():
    rows = network()
    rows.loc[(rows["gateway"] == "east") & (rows["hour"] > 24), "power"] += 12
    rows.loc[(rows["device"] == 1) & (rows["hour"] > 48), "power"] -= 13
    gateway, device = findings(rows).itertuples()
    assert (gateway.kind, gateway.gateway, gateway.hours[0]) == ("gateway changed", "east", 24)
    assert (device.kind, device.device, device.hours[0]) == ("moved", "d1", 48)


def test_fixes_tell_a_moved_device_from_one_that_walks():
    def kinds(latitudes):
        log = [Uplink(n, 60 * n, fix=(each, 11.0)) for n, each in enumerate(latitudes)]
        return node(imported(log)[0], "findings").query("device != ''")["what"].tolist()

    assert kinds([48.0] * 30 + [48.01] * 30) == ["Its fixes show that it was moved by 1,112 m."]
    assert kinds(np.linspace(48, 48.01, 60)) == []


def test_a_device_that_one_gateway_serves_is_named():
    found = the_finding(network().query("not (device == 4 and gateway == 'east' and fcnt % 4 > 0)"))
    assert (found.kind, found.device, found.gateway) == ("hangs on one gateway", "d4", "west")
    assert "75% of its uplinks were heard only by west" in found.what


def test_loss_at_high_power_is_told_from_fading():
    rows = network()
    rows.loc[rows["device"] == 0, "power"] -= 25
    rows = rows[(rows["power"] > -129.5) & ((rows["device"] != 6) | (chance(rows) < 0.7))]
    found = the_finding(rows)
    assert (found.kind, found.device) == ("loss at high power", "d6")


@pytest.mark.slow
def test_findings_reach_the_report_and_the_map():
    rows = network().query("not (device == 3 and hour > 60)")
    rows = rows.assign(lat=48 + rows["device"] / 1000, lon=11.5, gateway_lat=48, gateway_lon=11.49)
    findings(rows, out="out")
    page = Path("out/report.html").read_text("utf-8")
    assert page.index("It has not been heard since.") < page.index("What was read")
    assert pd.read_csv("out/findings.csv")["device"].tolist() == ["d3"]
    features = json.loads(Path("out/sites.geojson").read_text("utf-8"))["features"]
    (marked,) = (each for each in features if each["properties"]["findings"])
    assert (len(features), marked["properties"]["name"]) == (10, "d3")
    assert marked["geometry"]["coordinates"] == pytest.approx([11.5, 48.003], abs=1e-6)
