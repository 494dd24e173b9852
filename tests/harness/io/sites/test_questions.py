"""Site files that read in several ways are refused, and each printed answer settles them."""

import re
from pathlib import Path

import pytest

from analytic import InputError, Site
from harness.simulation.loading import load_campaign

pytestmark = pytest.mark.filterwarnings("error::analytic.diagnostics.Diagnostic")

HATA = 'path_loss = "okumura_hata"'
LAYOUTS = """layout,type,id,x,y
small,gateway,0,0,0
small,enddevice,0,300,200
small,enddevice,1,-450,100
large,gateway,0,50,0
large,enddevice,0,2300,900
large,enddevice,1,-1800,-2100
"""


def scenario_of(devices, gateways="", keys=""):
    """With `gateways=None`, the one file serves as both."""
    Path("d.csv").write_text(devices)
    Path("g.csv").write_text(gateways or "")
    named = {None: 'gateways_file = "d.csv"', "": ""}.get(gateways, 'gateways_file = "g.csv"')
    Path("c.toml").write_text(f'[scenario]\ndevices_file = "d.csv"\n{named}\n{keys}\n')
    return load_campaign("c.toml").scenario


def answers_to(*files_and_keys):
    with pytest.raises(InputError) as refusal:
        scenario_of(*files_and_keys)
    return re.findall(r"add under \[scenario\]:((?:\n +[a-z]\S* = .*)+)", str(refusal.value))


def settled(devices, gateways="", keys=""):
    """The scenario that each printed answer gives."""
    return [
        scenario_of(devices, gateways, keys + each) for each in answers_to(devices, gateways, keys)
    ]


@pytest.mark.parametrize(
    ("headings", "cells", "readings"),
    [
        ("z", "1.5", [{"height_m": 1.5}, {"altitude_m": 1.5}]),
        ("elevation (ft)", "100", [{"height_m": 30.48}, {"altitude_m": 30.48}]),
        ("z,elevation", "1.5,898", [{"height_m": 1.5, "altitude_m": 899.5}, {"altitude_m": 1.5}]),
        ("altitude,elevation", "40,12", [{"height_m": 12, "altitude_m": 52}, {"altitude_m": 40}]),
        ("period_min", '"1,500"', [{"period_s": 90_000}, {"period_s": 90}]),
        ("height", "850", [{"altitude_m": 850}, {"height_m": 850}]),
        ("txpower", "1", [{"tx_power_dbm": 14}, {"tx_power_dbm": 1}]),
        ("DR,region", "3,US_902_928_FSB_2", [{"sf": 7}, {"sf": 9}]),
        ("DR,band", "3,EU433", [{"sf": 9}]),
        ("DR,profile", "3,US915 Class A", [{"sf": 7}, {"sf": 9}]),
        ("DR,Frequency (MHz)", "3,903.9", [{"sf": 7}, {"sf": 9}, {"sf": 9}]),
        ("DR,frequency", "3,433175000", [{"sf": 9}]),
        ("Building height,Mast height", "30,3", [{"height_m": 3}]),
        ("Ant Ht (m)", "12", [{"height_m": 12}, {}]),
        ("Reporting", "every 10 min", [{"period_s": 600}, {}]),
        ("Quantity", "50", [{}]),
        ("sf,dr", "7,0", [{"sf": 7}, {"sf": 12}]),
        ("period,interval", "60,5", [{"period_s": 60}, {"period_s": 5}]),
        ("period,uplinks_per_day", "60,24", [{"period_s": 60}, {"period_s": 3600}]),
        ("interval", "hourly", [{}]),
        ("payload", "0102", [{}]),
        ("confrimed", "1", [{"confirmed": True}, {}]),
        ("data_period_min", "2", [{"period_s": 120}, {}]),
        ("Uplink frequency", "15", [{"period_s": 900}, {"period_s": 5760}, {}]),
        ("frequency", "86400", [{"period_s": 5_184_000}, {"period_s": 1}, {}]),
        ("Placement", "Indoor", [{"indoor": True}, {}]),
        ("mounted outdoors", "yes", [{"indoor": False}, {}]),
        ("Indoor/Outdoor", "1", [{}]),
        ("max_sf,used sf", "12,9", [{"sf": 9}, {}]),
    ],
)
def test_a_column_that_reads_in_several_ways(headings, cells, readings):
    scenarios = settled(f"x,y,{headings}\n100,200,{cells}\n")
    assert [each.device_sites for each in scenarios] == [(Site(100, 200, **r),) for r in readings]


@pytest.mark.parametrize(
    ("heading", "on", "off"),
    [("is_disabled", "false", "TRUE"), ("Active", "1", "0"), ("Status", "ok", "Decommissioned")],
)
def test_a_site_that_is_out_of_service_is_asked_about(heading, on, off):
    scenarios = settled(f"x,y,{heading}\n100,200,{on}\n300,50,{off}\n")
    assert [each.devices for each in scenarios] == [1, 2]


def test_x_and_y_beside_another_file_s_degrees_are_degrees():
    gateways, rows = "lat,lon\n45.40,11.87\n", "\n11.88,45.41\n11.86,45.42\n"
    plain = scenario_of("lon,lat" + rows, gateways).device_sites
    assert scenario_of("X,Y" + rows, gateways).device_sites == plain


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        ("Site,x,y\nMill,100,0\nWeir,900,300\nTotal,1000,300", [["Mill", "Weir"]]),
        ("name,x,y\nA,100,0\nAverage:,1,3\nMax,100,0\nGrand total,,", [["A"]]),
        ("no,id,x,y\n1,A,100,0\nSumme (1),,100,0", [["A"]]),
        (",x,y\n,100,0\nTOTAL,100,0", [[""]]),
        (
            "id,x,y\nA,1,2\nB,30,40\nC,500,600\nYht.,531,642",
            [["A", "B", "C"], ["A", "B", "C", "Yht."]],
        ),
        ("name,x,y\nA,100,0\nB,,\nC,5,5", [["A", "C"]]),
        ("name,lat,lon\nA,45.4,11.8\nB,0,0", [["A"]]),
        ("name,DevEUI,x,y\nA,0a,1,1\nB,0b,2,2\nA,0A,1,1", [["A", "B"], ["A", "B", "A"]]),
        ("t,device,x,y\n0,A,1,0\n0,B,2,0\n9,A,3,0", [["A", "B"], ["A", "B"], ["A", "B", "A"]]),
        ("Scenario,name,x,y\n1,A,1,0\n2,B,2,0\n,C,3,0", [["A", "C"], ["A", "B", "C"]]),
        ("name,x,y,region\nA,1,1,EU868\nB,2,2,AS923", [["A"], ["A", "B"]]),
    ],
)
def test_a_row_that_may_be_no_device_of_the_network(rows, names):
    assert [[site.name for site in each.device_sites] for each in settled(rows)] == names


@pytest.mark.parametrize(
    ("headings", "cells", "reading"),
    [
        ("Indoor/Outdoor", "Indoor", {"indoor": True}),
        ("indoor", "Outdoor", {"indoor": False}),
        ("outdoor", "no", {"indoor": True}),
        ("outdoor,indoor", "1,0", {"indoor": False}),
        ("Uplink frequency", "15 min", {"period_s": 900}),
        ("Frequency (h)", "2", {"period_s": 7200}),
        ("frequency,interval", "868.1,60", {"period_s": 60}),
        ("frequency", "868100000", {}),
        ("frequency", "915 MHz", {}),
        ("frequency", "EU868", {}),
        ("Tower height (ft)", "100", {"height_m": 30.48}),
        ("Mast (ft)", "100", {"height_m": 30.48}),
        ("Tower,gain,indoor temperature", "7,0,21", {}),
        ("EIRP", "10", {"tx_power_dbm": 10}),
        ("DR,profile,Frequency (MHz),serial", "3,EU868 A,868.1,US-4123", {"sf": 9}),
        ("Height (m ASL)", "230", {"altitude_m": 230}),
        (
            "Ground elevation (m a.s.l.),Antenna height (m AGL)",
            "12,30",
            {"height_m": 30, "altitude_m": 42},
        ),
        ("height (ft above ground)", "100", {"height_m": 30.48}),
        ("Unconfirmed", "no", {"confirmed": True}),
        ("interval", "PT1H30M", {"period_s": 5400}),
        ("is_disabled,active,Status,Qty", "false,yes,0,1", {}),
    ],
)
def test_a_column_that_reads_in_one_way(headings, cells, reading):
    assert scenario_of(f"x,y,{headings}\n100,200,{cells}\n").device_sites == (
        Site(100, 200, **reading),
    )


@pytest.mark.parametrize(
    ("keys", "file"),
    [
        ("device_gain_db = 6", "d"),
        ("gateway_gain_db = 6", "g"),
        ("[sweep]\ndevice_gain_db = [6, 0]", "d"),
        ('[scenario.classes.a]\n[sweep]\n"classes.a.device_gain_db" = [6]', "d"),
        ("[scenario.classes.a]\ndevice_gain_db = 6", "d"),
    ],
)
def test_an_eirp_is_refused_beside_a_gain(keys, file):
    with pytest.raises(InputError, match=rf"{file}\.csv: EIRP includes"):
        scenario_of("x,y,EIRP\n100,0,10\n", "x,y,EIRP\n0,0,14\n", keys)


def test_a_site_s_own_gain_is_not_ignored_unasked():
    devices = "x,y,antenna_gain_dbi\n100,0,2\n"
    assert [each.device_gain_db for each in settled(devices)] == [2, 0]
    assert [each.device_gain_db for each in settled(devices + "200,0,5\n")] == [0]


@pytest.mark.parametrize("headings", ["x_m,y_m", "X,Y"])
def test_degrees_under_the_headings_of_metres(headings):
    as_degrees, _, as_metres = settled(f"{headings}\n11.8715,45.4121\n11.8715,45.4301\n")
    assert as_degrees.radius_m == 1001  # Half of 0.018 degrees of latitude.
    assert as_metres.device_sites[0] == Site(11.8715, 45.4121)


def test_web_mercator_is_undone_once_it_is_named():
    files = "X,Y\n1321000,5687000\n", "X,Y\n1321000,5686000\n"
    lines = 'columns.x_m = "X [EPSG:3857]"', 'columns.x_m = "X [m]"'
    assert [each.strip().replace(".gateways", "") for each in answers_to(*files)] == [*lines]
    # A metre of the map is the cosine of 45.4 degrees on the ground.
    assert [scenario_of(*files, each).radius_m for each in lines] == [
        pytest.approx(702, abs=2),
        1000,
    ]


@pytest.mark.parametrize("form", ["X,Y\n{},{}\n", "WKT\nPOINT ({} {})\n"])
def test_web_mercator_that_looks_like_utm_is_asked_about(form):
    """These are in Paris, where a metre of the map is the cosine of 48.9 degrees on the ground."""
    files = form.format(261_800, 6_251_500), form.format(261_800, 6_250_500)
    lines = [each.strip().replace(".gateways", "") for each in answers_to(*files)]
    radii_m = [scenario_of(*files, each).radius_m for each in lines]
    assert radii_m == [pytest.approx(658, abs=2), 1000]


@pytest.mark.parametrize("header", ["x_m,y_m", "Easting,Northing", "utm_x,utm_y"])
def test_a_heading_that_says_metres_or_utm_is_believed(header):
    files = f"{header}\n261800,6251500\n", f"{header}\n261800,6250500\n"
    assert scenario_of(*files).radius_m == 1000


def test_a_helium_elevation_is_a_height():
    files = "lat,lon\n45.43,11.88\n", "name,lat,lng,elevation,gain\ntiger,45.41,11.88,3,1.2\n"
    keys = f'{HATA}\ncolumns.gain_db = ""'
    assert settled(*files, keys)[0].gateway_sites[0].height_m == 3
    assert answers_to(files[0], files[1] + "tower,45.42,11.88,350,3\nshed,45.4,11.88,5,3", keys)


@pytest.mark.parametrize("heading", ["z", "altitude"])
def test_heights_in_one_file_and_altitudes_in_the_other(heading):
    first, _ = settled(f"x,y,{heading}\n300,0,1.5\n", f"x,y,{heading}\n0,0,915\n")
    assert (first.device_sites[0].height_m, first.uses_altitudes) == (1.5, False)


def test_a_third_coordinate_in_both_files_is_a_question_only_for_a_law_of_heights():
    files = "x,y,z\n300,0,0\n0,50,2\n", "x,y,z\n0,0,15\n"
    assert scenario_of(*files).uses_altitudes
    as_heights = "".join(answers_to(*files, HATA)[::2])
    scenario = scenario_of(files[0].replace(",0\n", ",1\n"), files[1], HATA + as_heights)
    assert [each.height_m for each in (*scenario.device_sites, *scenario.gateway_sites)] == [
        1,
        2,
        15,
    ]
    assert scenario_of(*files[:1], "x,y\n0,0\n", f'{HATA}\ncolumns.z_m = ""').devices == 2


def test_layouts_in_one_file_are_taken_one_at_a_time():
    (line, _) = answers_to(LAYOUTS, None)
    small = scenario_of(LAYOUTS, None, line)
    assert (small.devices, small.gateways, small.radius_m) == (2, 1, 461)


@pytest.mark.parametrize(
    "keys",
    [
        '[sweep]\nrows.layout = ["small", "LARGE"]',
        '[cases.a]\nrows.layout = "small"\n[cases.b]\nskip_rows = { layout = "small" }',
        'rows.layout = "small"\n[cases.a]\n[cases.b]\n"rows.layout" = "large"',
    ],
)
def test_layouts_are_swept_or_made_cases(keys):
    scenario_of(LAYOUTS, None, keys)
    campaign = load_campaign("c.toml")
    assert [campaign.scenario_at(point).radius_m for point in campaign.grid] == [461, 2799]
    assert campaign.likely_mistakes() == []


def test_rows_of_unknown_type_among_gateways():
    gateways = "type,x,y\nIndoor gateway,0,0\nOutdoor,9,9\n"
    assert [each.gateways for each in settled("x,y\n1,1\n", gateways)] == [1, 2]


def test_one_file_for_both_needs_something_that_tells_them_apart():
    text = "is_gw,x,y\n1,0,0\n0,5,5\n0,9,9\n"
    lines = answers_to(text, None)[0].replace("HEADING", "is_gw").replace("VALUE", "1")
    scenario = scenario_of(text, None, lines)
    assert (scenario.devices, scenario.gateways) == (2, 1)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0,0\n5,5\n5,5\n",
        "x,y\n10.5,20.25\n50,80\n",
        "x,y\n0,0\n100,0\n0,100\n100,100\n",
        "x,y\n9,9\n9,-9\n-9,9\n-9,-9\n0,0\n",
        "x_m,y_m\n1.5,2.25\n8,7.5\n",
        "name,x,y\nMax,1,1\nTotal Access 4,2,2\nMean Street,3,3\n",
        "Site,x,y\nFarm,1,1\nFarm,2,2\n",
        "name,eui,x,y\nmeter,0a,1,1\nmeter,0b,2,2\n",
        "x,y,power\n1,1,mains\n2,2,3.6 V\n",
        "x,y,tx_power\n1,1,2\n2,2,14\n",
        "x,y,tx_power_dbm\n1,1,0\n2,2,5\n",
        "x,y,payload_bytes,payload\n1,1,2,0102\n",
        "x,y,elevation\n1,1,250\n2,2,480\n",
        "x,y,z\n1,1,0\n2,2,0\n",
        "x,y,period_min,uplinks_per_day\n1,1,7,206\n",
        "x,y,height_agl\n1,1,850\n",
        "x,y,elevation,height\n1,1,12,3\n",
        "x,y,layout,region\n1,1,A,North\n2,2,A,EU863-870\n",
        "x,y,power_source,building_height,sample_rate,payload_decoder\n1,1,2,30,4,v2\n",
    ],
)
def test_an_ordinary_file_is_read_without_a_question(text):
    assert scenario_of(text).devices == text.count("\n") - 1
