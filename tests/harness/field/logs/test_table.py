"""Logs that are tables."""

import json
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import harness
from analytic import InputError
from harness.analysis import metrics_by
from tests.logs import EUI, device, every_minute, imported, node


def test_ttn_mapper_writes_null_for_zero():
    row = device(
        "Session,DevID,DevEui,Time,FCnt,SpreadingFactor,GatewayId,Rssi,Snr,AccuracySource,\n"
        f"a,n,{EUI},1710331200000000000,null,7,one,-110,null,gps\n"
        f"a,n,{EUI},1710331200000000000,null,7,two,-110,null,gps\n"
        f"a,n,{EUI},1710331260000000000,3,7,one,-110,null,gps\n"
        f"b,n,{EUI},1710331320000000000,9,7,one,-110,null,gps\n"
    )
    assert (row.uplinks, row.sessions, row.delivery, row.mean_snr_db) == (3, 2, 3 / 5, 0)


def test_a_spreadsheet_s_table_is_read():
    result, warned = imported(
        "Gateway export\n\nDate;Time;Type;DevEUI;Sequence;Datarate;RSSI (dBm);SNR\n"
        f"01/03/2024;00:10;UNCONF_DATA_UP;{EUI};1.003;SF8BW125;-100;2,5\n"
        f"01/03/2024;00:05;JOIN_REQUEST;{EUI};;SF8BW125;-100;2,5\n"
        f'29/02/2024;23:55;"UNCONF_DATA_UP;{EUI};1002;SF8BW125;-100;2,5\n'
        f"29/02/2024;23:50;UNCONF_DATA_UP;{EUI};1001;SF8BW125;-100;2,5\n"
        f"29/02/2024;23:40;UNCONF_DATA_UP;{EUI};1000;SF8BW125;-1"
    )
    (row,) = node(result, "devices").itertuples()
    assert (row.delivery, row.period_s, row.sf, row.mean_snr_db) == (1, 600, 8, 2.5)
    assert "line 8." in warned


def test_columns_and_dates_that_cannot_be_told_are_named():
    table = "who,n,when,level\nA,1,01/02/2024 10:00,-90\nA,3,01/03/2024 10:00,-90\n"
    columns = {"device": "who", "counter": "N", "time": "when", "rssi": "level"}
    with pytest.raises(InputError, match=r"day or the month first.*--time-format"):
        imported(table, columns=columns)
    row = device(table, columns=columns, time_format="%m/%d/%Y %H:%M")
    assert (row.name, row.delivery, row.period_s) == ("A", 2 / 3, 43_200)
    with pytest.raises(InputError, match="'Seq'"):
        imported(table, columns={"counter": "Seq"})
    with pytest.raises(InputError, match="counter"):
        imported(table, columns={"countr": "n"})
    with pytest.raises(InputError, match="tables only"):
        imported(every_minute(1, 2), columns={"counter": "n"})


def test_a_spreadsheet_s_serial_dates_and_code_page_are_read():
    table = "device,fcnt,time\nM\u00fchle,1,45364.5\nM\u00fchle,2,45364.75\nM\u00f6hle,9,45364.5\n"
    result, warned = imported(table.encode("cp1252"))
    row, other = node(result, "devices").itertuples()
    assert (row.period_s, row.first_utc) == (21_600, "2024-03-13T12:00:00+00:00")
    assert (row.name, other.name, warned) == ("M\u00fchle", "M\u00f6hle", "")
    assert "days since 1900" in result.understood


def test_flat_objects_are_a_table_s_rows():
    rows = [{"devEUI": EUI, "fCnt": each, "rssi": -90, "time": 1.7e9 + each} for each in (1, 2, 4)]
    assert device(json.dumps(rows)).delivery == 3 / 4


def test_a_flat_object_that_lacks_its_device_is_no_further_device():
    rows = [{"device": "a", "fCnt": n, "rssi": -90, "time": 1.7e9 + 60 * n} for n in (1, 2, 3, 5)]
    del rows[0]["device"], rows[2]["device"]
    assert device("// Tuesday\n" + json.dumps(rows)).delivery == 4 / 5


def test_a_data_rate_needs_its_region():
    table = "DevEUI,fcnt,DR,rssi\nA,1,3,-90\n"
    result, warned = imported(table)
    assert np.isnan(node(result, "devices")["sf"].item())
    assert "--region" in warned
    assert [device(table, region=each).sf for each in ("EU868", "us915")] == [9, 7]


def test_one_frame_s_rows_may_fall_in_two_whole_seconds():
    row = device("deveui,fcnt,time,gateway\nA,1,1700000000,a\nA,1,1700000001,b\n")
    assert (row.uplinks, row.gateways_per_uplink) == (1, 2)


def test_a_table_without_gateways_is_said_to_be_one_s():
    assert "all rows count as one's" in imported("deveui,fcnt,rssi\nA,1,-90\n")[0].understood


@pytest.mark.parametrize(
    "time",
    [
        "2024-03-13T21:05:30Z",
        "2024-03-13 22:05:30.000000000+01:00",
        "2024/3/13 21:05:30",
        "13.03.2024 21:05:30,0",
        "13/03/24 23:05:30 UTC+0200",
        "3/13/2024 9:05:30 PM",
        "3/13/2024, 4:05:30 pm -05:00",
        "1710363930000",
        "13 Mar 2024 21:05:30",
        "13-MAR-24 22:05:30 CET",
        "Wednesday, March 13th, 2024 at 9:05:30 p.m.",
        "Wed, 13 Mar 2024 21:05:30 GMT",
        "Wed Mar 13 21:05:30 UTC 2024",
        "Wed Mar 13 2024 22:05:30 GMT+0100 (Central European Standard Time)",
        "2024-03-14 02:35:30+05:30",
        "2024-03-13 21:05:30+00",
        "20240313T210530Z",
        "20240313210530",
    ],
)
def test_every_spelling_of_a_time_gives_the_same_instant(time):
    assert device(f"device;fcnt;time\nA;1;{time}\n").first_utc == "2024-03-13T21:05:30+00:00"


@pytest.mark.parametrize("day", ["3 Mar 2025", "2025-03-03 00:00:00", "45719"])
def test_a_date_and_a_time_may_have_a_column_each(day):
    row = device(f"device,fcnt,date,time\nA,1,{day},9:05\nA,2,{day},9:15\n")
    assert (row.first_utc, row.period_s) == ("2025-03-03T09:05:00+00:00", 600)


@pytest.mark.parametrize(
    "time", ["13/03/2024 21", "13/03/2024 21:05 IST", "31/02/2024 21:05", "21:05", "3 Ma 2025"]
)
def test_times_that_could_be_misread_are_refused(time):
    table = f"device,fcnt,time\nA,1,{time}\nA,3,{time}\n"
    with pytest.raises(InputError, match="--time-format"):
        imported(table)
    assert device(table, columns={"time": ""}).delivery == 2 / 3


@pytest.mark.parametrize("start", [0, 41_000])
def test_a_time_that_is_no_date_needs_its_unit(start):
    table = f"device,fcnt,time\nA,1,{start}\nA,2,{start + 5000}\n"
    with pytest.raises(InputError, match=r"--column 'time=time \[s\]'"):
        imported(table)
    assert device(table, columns={"time": "time [ms]"}).period_s == 5
    assert device(table.replace("time", "time_s")).period_s == 5000


HEADINGS = ["time", "device", "fcnt", "gateway", "rssi", "snr", "sf", "frequency", "lat", "lon"]


def two_meters():
    """Each loses one of 21 messages."""
    return [
        [1_740_000_000 + 600 * n + k, f"m{k}", n + k, "gw", -90, 7, 7, 868.1, 48, 11]
        for n in range(21)
        for k in (0, 100)
        if n != 10
    ]


def csv_of(rows, headings=HEADINGS):
    return "".join(",".join(map(str, row)) + "\n" for row in [headings, *rows])


def deliveries(table, **options):
    return node(imported(table, **options)[0], "devices").set_index("name")["delivery"].to_dict()


@pytest.mark.parametrize("bad", ["#VALUE!", ""])
@pytest.mark.parametrize("column", HEADINGS)
def test_a_bad_cell_costs_no_uplink(column, bad):
    rows = two_meters()
    for row in (4, 6, 7, 18, 21):
        rows[row][HEADINGS.index(column)] = bad
    assert deliveries(csv_of(rows[::-1])) == {"m0": 20 / 21, "m100": 20 / 21}


@pytest.mark.parametrize("extra", ['"two\nlines"', 'a "stray quote', "a, comma"])
def test_a_note_costs_no_uplink(extra):
    rows = [[*row, extra * (index == 6)] for index, row in enumerate(two_meters())]
    assert deliveries(csv_of(rows, [*HEADINGS, "note"])) == {"m0": 20 / 21, "m100": 20 / 21}


def test_a_row_that_either_device_may_have_sent_is_refused():
    rows = [[t, name, n] for n, t in enumerate((17e8, 17e8 + 60, 17e8 + 120)) for name in "ab"]
    rows[2:4] = [[17e8 + 60, "", 1]]
    with pytest.raises(InputError, match="line 4: no device"):
        imported(csv_of(rows, HEADINGS[:3]))
    skipped = deliveries(csv_of(rows, HEADINGS[:3]), skip_rows={"line_number": 4})
    assert skipped == {"a": 2 / 3, "b": 2 / 3}


@pytest.mark.parametrize("heading", ["device_name", "devaddr"])
def test_a_row_without_an_eui_goes_by_its_label_or_address(heading):
    table = f"deveui,{heading},fcnt\n,a,1\nA,a,2\n,b,3\nA,a,4\n,b,4\n"
    assert deliveries(table) == {"A": 3 / 4, "b": 1}


def sent_frames(headings, received, lost, losses=(2, 5, 7)):
    rows = [["A", n, lost if n in losses else received] for n in range(10)]
    return csv_of(rows, ["device", "fcnt", headings])


@pytest.mark.parametrize(
    ("headings", "received", "lost", "delivery"),
    [
        ("rssi,snr,received", "-90,5,yes", ",,no", 0.7),
        ("rssi,snr,status", "-90,5,OK", "0,0,timeout", 0.7),
        ("rssi,snr", "-90,5", "LOST,LOST", 0.7),
        ("Received?", "1", "0", 0.7),
        ("lost", "no", "yes", 0.7),
        ("rssi,snr,received", "-90,5,yes", ",,yes", 1),
        ("rssi,snr", "-90,5", ",0", 1),
        ("rssi,snr", ",", ",", 1),
        ("rssi,status,lost", "-90,0,2", "-90,1,1", 1),
    ],
)
def test_a_row_may_say_that_its_frame_was_lost(headings, received, lost, delivery):
    assert deliveries(sent_frames(headings, received, lost)) == {"A": delivery}


@pytest.mark.parametrize(
    ("headings", "received", "lost", "option", "answer"),
    [
        ("rssi,snr", "-90,5", ",", "--skip-rows rssi=", {"skip_rows": {"rssi": ""}}),
        ("rssi,snr", "-90,5", "0,0", "--skip-rows rssi=0", {"skip_rows": {"rssi": "0"}}),
        ("rssi,snr", "-90,5", "?,?", "'rssi=?'", {"skip_rows": {"rssi": "?"}}),
        ("rssi", "-90", "-999", "rssi=-999", {"skip_rows": {"rssi": "-999"}}),
        ("rssi,rx", "-90,1", "-140,0", "outcome=rx", {"columns": {"outcome": "rx"}}),
        ("status", "OK", "timeout", "outcome=status", {"columns": {"outcome": "status"}}),
    ],
)
def test_a_row_that_may_be_a_lost_frame_must_be_settled(headings, received, lost, option, answer):
    table = sent_frames(headings, received, lost)
    with pytest.raises(InputError) as refusal:
        imported(table)
    assert f"{option}\n" in str(refusal.value)
    assert deliveries(table, **answer) == {"A": 0.7}
    assert deliveries(table, columns={"outcome": ""}) == {"A": 1}


@pytest.mark.parametrize("lost", [[0, 1], [4, 5], [8, 9], [0, 9]])
def test_a_logged_loss_counts_wherever_it_is(lost):
    assert deliveries(sent_frames("received", "yes", "no", lost), out="out") == {"A": 0.8}
    assert metrics_by(harness.traces("out"), "device")["delivered"] == 0.8
    assert node(harness.load("out"), "by_time")[["received", "expected"]].sum().tolist() == [8, 10]


def test_a_range_test_may_list_a_device_that_was_never_heard():
    rows = "".join(f"{d},{n},{r}\n" for d, r in (("A", "-90,yes"), ("B", ",no")) for n in range(4))
    assert deliveries("device,counter,rssi,received\n" + rows, out="out") == {"A": 1, "B": 0}


def test_a_lost_frame_keeps_its_own_sf_and_position():
    rows = (
        f"{n},{7 + 5 * (n % 2)},{48 + n / 1000},11,{'-90,yes' if n % 2 or n == 2 else ',no'}\n"
        for n in range(8)
    )
    imported("counter,sf,lat,lon,rssi,received\n" + "".join(rows), out="out")
    traces = harness.traces("out")
    by_sf = metrics_by(traces, "sf")["delivered"].dropna("sf")
    assert by_sf.values.tolist() == [0.25, 1]
    assert np.diff(np.sort(traces["positions/y_m"])) == pytest.approx([111.2] * 7, abs=0.1)


def test_hexadecimal_counters_and_a_device_that_was_heard_once():
    found = deliveries("device,fcnt,rssi\nA,0x09,-90\nA,0x0C,-90\nB,0x10,-90\n")
    assert found == pytest.approx({"A": 2 / 4, "B": np.nan}, nan_ok=True)


@pytest.mark.parametrize(("days", "period_s"), [(2, np.nan), (30, 3600)])
def test_dates_without_times_give_a_period_only_over_many_days(days, period_s):
    rows = (f"2025-03-{1 + n // 24:02},A,{n},-90,5,7\n" for n in range(12, 24 * days + 12))
    imported("date,device,fcnt,rssi,snr,sf\n" + "".join(rows), out="out")
    with warnings.catch_warnings(action="ignore"):
        harness.calibrate("out", "fitted.toml")
    logged, fitted = (
        pd.read_csv(n)["period_s"].item() for n in ("out/devices.csv", "fitted-devices.csv")
    )
    assert logged == pytest.approx(period_s, rel=0.01, nan_ok=True)
    assert fitted == pytest.approx(np.nan_to_num(period_s, nan=600), rel=0.01)
    assert ("The log gives no period" in Path("fitted.toml").read_text()) == (days == 2)


def test_rows_without_a_frame_are_no_uplinks():
    table = "device,fcnt,rssi\nA,1.000,-90\nA,,\nA,timeout,\nA,4.000,-90\nTotal,5.000,-180\n"
    assert deliveries(table) == {"A": 2 / 4}


@pytest.mark.parametrize(("heading", "prefix"), [("Meter no", "m"), ("Zaehler", "")])
def test_a_column_that_may_name_the_devices_must_be_settled(heading, prefix):
    table = csv_of(two_meters()).replace("device", heading).replace(",m", f",{prefix}")
    with pytest.raises(InputError, match=f"--column '?device={heading}"):
        imported(table)
    assert [*deliveries(table, columns={"device": heading}).values()] == [20 / 21] * 2
    assert deliveries(table, rows={heading: f"{prefix}0"}) == {"log": 20 / 21}


@pytest.mark.parametrize("ahead", [15, 100, 9000, "address"])
def test_two_devices_under_one_name_are_refused(ahead):
    rows = [
        [17e8 + 600 * n + 300 * k, "m", *((n, k + 1) if ahead == "address" else (n + k * ahead, 1))]
        for n in range(30)
        for k in (0, 1)
    ]
    with pytest.raises(InputError, match="take turns"):
        imported(csv_of(rows, [*HEADINGS[:3], "devaddr"]))


def test_a_device_that_keeps_restoring_an_older_counter_is_one_device():
    rows = [[17e8 + 600 * n, "m", n - 4 * (n // 10)] for n in range(80)]
    assert deliveries(csv_of(rows, HEADINGS[:3])) == {"m": 1}


@pytest.mark.parametrize("name", ["7.03E+15", "7E+15"])
def test_a_name_that_a_spreadsheet_has_rounded_is_refused(name):
    with pytest.raises(InputError, match="rounded"):
        imported(csv_of(two_meters()).replace("m100", name))


def test_names_that_may_be_one_are_refused():
    with pytest.raises(InputError, match="may or may not be"):
        imported(csv_of(two_meters()).replace("m100", "M100", 1))


def test_a_column_of_numbers_in_an_unknown_spelling_is_refused():
    table = csv_of(two_meters()).replace("-90,7", "-90,(7)", 10)
    with pytest.raises(InputError, match="--column snr="):
        imported(table)
    assert [*deliveries(table, columns={"snr": ""}).values()] == [20 / 21] * 2


def test_the_server_s_time_comes_before_a_gateway_s():
    rows = [[17e8 + 600 * n - 7200 * (n % 7 == 5), "m", n, 17e8 + 600 * n] for n in range(60)]
    assert deliveries(csv_of(rows, [*HEADINGS[:3], "rxInfo.0.nsTime"])) == {"m": 1}
    with pytest.raises(InputError, match="clocks that disagree"):
        imported(csv_of(rows, [*HEADINGS[:3], "other"]))


def test_a_range_test_is_read_once_its_counter_is_named():
    table = (
        "timestamp,packet_id,signal.rssi,signal.snr,signal.spreadingfactor,lat(EPSG:4326),"
        "long(EPSG:4326),temperature\n"
    ) + "".join(
        f"2025-03-01 10:0{n}:00.123456789+00:00,{n}.0,-80.0,7.5,8.0,10.0,20.0,{n % 2}\n"
        for n in (1, 2, 4)
    )
    result, warned = imported(table)
    assert "--column counter=HEADING" in warned
    assert node(result, "devices")["delivery"].isna().all()
    row = device(table, columns={"counter": "packet_id"})
    assert (row.delivery, row.period_s, row.sf, row.mean_snr_db, row.x_m) == (3 / 4, 60, 8, 7.5, 0)
    assert row.mean_power_dbm == pytest.approx(-80.71, abs=0.01)


def test_a_workbook_is_read():
    book = openpyxl.Workbook()
    for row in [HEADINGS, *two_meters()]:
        book.active.append(row)
    book.save("log.xlsx")
    assert node(harness.import_results("log.xlsx"), "devices")["delivery"].tolist() == [20 / 21] * 2


def test_a_flattened_event_s_own_columns_win_over_those_that_resemble_them():
    """The location is the gateway's, `counter` is a reading, and `time_ms` is a time on air."""
    cells = {
        "result.end_device_ids.dev_eui": (EUI, EUI),
        "counter": (7, 8),
        "result.uplink_message.f_cnt": (1, 4),
        "time_ms": (61, 61),
        "result.received_at": ("2024-03-13T12:00:00Z", "2024-03-13T12:03:00Z"),
        "result.uplink_message.rx_metadata.0.gateway_ids.gateway_id": ("roof", "roof"),
        "result.uplink_message.rx_metadata.0.location.latitude": (48, 48),
        "result.uplink_message.rx_metadata.0.location.longitude": (11, 11),
        "result.uplink_message.settings.data_rate.lora.spreading_factor": (9, 9),
    }
    rows = [cells, *zip(*cells.values(), strict=True)]
    result, _ = imported("".join(",".join(map(str, row)) + "\n" for row in rows))
    (row,) = node(result, "devices").itertuples()
    assert (row.name, row.delivery, row.period_s, row.sf) == (EUI, 2 / 4, 60, 9)
    assert np.isnan(row.x_m)
    assert node(result, "gateways")["name"].tolist() == ["roof"]


def test_a_row_of_units_is_part_of_the_header():
    result, warned = imported("device,fcnt,time,rssi\n,,s,dBm\nA,1,1700000000,-90\n")
    assert (node(result, "devices")["uplinks"].item(), "line" in warned) == (1, False)
