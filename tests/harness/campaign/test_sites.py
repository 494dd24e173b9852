import re
from pathlib import Path

import numpy as np
import pytest

import harness
from analytic import InputError, Site
from harness.campaign.sites import read_sites, to_local_metres
from tests.helpers import MODULE_PRESET, needs_module, table

CLEAN = "name,x_m,y_m,sf,period_s,confirmed\nMühle,1200.5,-300.25,7,90.5,true\nB 2,-2500,1500,,,\n"
SITES = (Site(1200.5, -300.25, "Mühle", 7, 90.5, True), Site(-2500, 1500, "B 2"))


def sites_of(text, encoding="utf-8"):
    Path("d.csv").write_bytes(text.encode(encoding))
    return read_sites(Path("d.csv"), None)["device_sites"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8"),
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        (CLEAN.replace("name,x_m,y_m,sf,period_s", " Name , X (m), Y [m] ,SF,Period (s)"), "utf-8"),
        ("Survey, 2026\n\n" + CLEAN.replace("true\n", "YES\n,,,,,\n\n"), "utf-8"),
        (CLEAN.replace(",7,", ",SF7,").replace(",,,", ",n/a"), "utf-8"),
        (CLEAN.replace(",7,", ",7.0,").replace("-", "\u2212"), "utf-8"),
        pytest.param(CLEAN, "cp1252", marks=pytest.mark.filterwarnings("ignore:.*Windows-1252")),
    ],
)
def test_a_file_as_people_save_it_reads_as_the_clean_one(text, encoding):
    assert sites_of(text, encoding) == SITES


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x;y\n1.200;3\n", "line 2: x_m = '1.200'. This could be decimals or thousands"),
        ('x,y\n"1,200",3.5\n', "line 2: x_m = '1,200'. This could be"),
        ("x,y\n1,5,2,5\n", "line 2: there are more cells than headings"),
        ("x,y\n\n5,\n", "line 3: y_m = ''"),
        ("x,y\n5 m,1\n", "no unit"),
        ("lat,lon\n95,1\n", "from -90 to 90"),
        ("x,y,sf\n1,1,13\n", "Give 7 to 12"),
        ("x,y,period\n1,1,0\n", "0.001 s or more"),
        ("x,y,confirmed\n1,1,maybe\n", "true or false"),
        ("name,x,y\nA,1,1\nTotal,1,1\n", "looks like a summary"),
        ("x,x_m,y\n1,1,1\n", "two columns for x_m"),
        ("1,2\n3,4\n", "no header line"),
        ("x,y\n", "no rows"),
        ("easting,northing\n725000,5032000\n", "km from the nearest gateway"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(text, expected):
    with pytest.raises(InputError, match=re.escape(expected)):
        sites_of(text)


def test_three_decimals_are_read_where_the_file_shows_its_decimal_mark():
    assert sites_of("x;y\n1,200;3,5\n")[0].x_m == sites_of("x,y\n1.200,3\n")[0].x_m == 1.2


def test_degrees_become_metres():
    """At 45 degrees, a degree of WGS 84 is 111,132 m of latitude and 78,847 m of longitude."""
    for longitude in (11.0, 179.995):
        centre = np.array([[45, longitude]])
        east = (longitude + 0.01 + 180) % 360 - 180
        local_m = to_local_metres(np.array([[45.01, longitude], [45, east]]), centre)
        assert local_m == pytest.approx(np.array([[0, 1111.32], [788.47, 0]]), abs=0.06)


@pytest.mark.parametrize("engine", ["builtin", pytest.param("lorawan", marks=needs_module)])
def test_both_engines_simulate_the_listed_devices(trace, engine):
    Path("dé vices.csv").write_text(CLEAN + "Far,0,30000,,,false\n", encoding="utf-8")
    Path("g.csv").write_text("name,x,y\nHill,0,0\nMast,1200,-300\n")
    files = {"devices_file": "dé vices.csv", "gateways_file": "g.csv"}
    preset = MODULE_PRESET if engine == "lorawan" else None
    traces = trace(
        preset,
        {"engine": engine},
        **files,
        sf_allocation="distance",
        period_s=500,
        arrivals="periodic",
        duration_s=90_500,
    )
    devices, messages = table(traces, "devices"), table(traces, "messages").query("counted")
    assert devices["name"].tolist() == ["Mühle", "B 2", "Far"]
    assert devices["sf"].tolist() == [7, 7, 12]
    assert table(traces, "gateways")["name"].tolist() == ["Hill", "Mast"]
    assert messages.groupby("device").size().tolist() == [1000, 181, 181]
    assert messages.groupby("device")["delivered_s"].count()[2] == 0


def test_gateway_files_can_be_swept():
    Path("d.csv").write_text("x,y,sf\n9000,0,7\n")
    for name, x_m in (("near", 8000), ("far", 0)):
        Path(f"{name}.csv").write_text(f"x,y\n{x_m},0\n")
    campaign = {
        "runs": 2,
        "scenario": {"devices_file": "d.csv", "duration_s": 999},
        "models": ["extended"],
    }
    result = harness.run(
        campaign | {"sweep": {"gateways_file": ["near.csv", "far.csv"]}}, "out", report=False
    )
    assert result["simulation"]["frame_success"].sel(sf="all", run=0).values.tolist() == [1, 0]
    assert result["models/extended"]["frame_success"].sel(sf="all").values == pytest.approx([1, 0])
