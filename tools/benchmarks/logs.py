"""Importing field logs: time against the standard library's parser, and memory against size."""

import json
import subprocess
import sys

import numpy as np

from tools.benchmarks.measuring import Result

_UPLINKS, _DEVICES, _GATEWAYS = 1_000_000, 200, 8
_MEASURE = """
import json, sys, time
from pathlib import Path

def peak_mb():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3

if sys.argv[2:]:
    from harness.cli.app import main
    try:
        main(["import", sys.argv[1], "--out", sys.argv[2]])
    except SystemExit as stop:
        assert not stop.code
else:
    with open(sys.argv[1]) as lines:
        for line in lines:
            json.loads(line)
print(time.process_time(), peak_mb())
"""


def field_logs(folder):
    for name, event in (("ChirpStack v4", _chirpstack), ("The Things Stack", _things_stack)):
        path, out, beyond_mb = folder / "log.jsonl", folder / "imported", []
        for count in (_UPLINKS // 10, _UPLINKS):
            with path.open("w") as log:
                log.writelines(json.dumps(event(*each)) + "\n" for each in _uplinks(count))
            (import_s, peak_mb), (parse_s, _) = _measure(path, out), _measure(path)
            tables_mb = sum(each.stat().st_size for each in out.glob("traces/*.bin")) / 1e6
            beyond_mb.append(peak_mb - tables_mb)
            yield Result(
                f"{name}, {count:,} uplinks: time of import / of json.loads",
                import_s / parse_s,
                f"{import_s:.1f} and {parse_s:.1f} s for {path.stat().st_size / 1e6:.0f} MB",
                at_most=3 if count == _UPLINKS else None,  # Starting up outweighs a short log.
            )
        yield Result(
            f"{name}: memory, {_UPLINKS:,} / {_UPLINKS // 10:,} uplinks",
            beyond_mb[1] / beyond_mb[0],
            f"{beyond_mb[1]:.0f} and {beyond_mb[0]:.0f} MB",
            at_most=1,
        )


def _measure(*arguments):
    """CPU time and peak memory of a whole process."""
    command = [sys.executable, "-c", _MEASURE, *arguments]
    done = subprocess.run(command, capture_output=True, check=True)
    return [float(each) for each in done.stdout.split()[-2:]]


def _uplinks(count):
    """A tenth of the counters are missing, and one to three gateways hear an uplink."""
    random = np.random.default_rng(1)
    times = np.datetime64("2025-01-01", "us") + np.arange(count) * np.timedelta64(3_000_017, "us")
    powers = random.integers(-125, -70, count).tolist()
    for row, (time, rssi) in enumerate(zip(np.datetime_as_string(times), powers, strict=True)):
        counter, device = divmod(row, _DEVICES)
        gateways = [(device + n) % _GATEWAYS for n in range(1 + row % 3)]
        yield f"{time}Z", device, counter + counter // 9, gateways, rssi


def _place(gateway):
    return {"latitude": 45 + gateway / 100, "longitude": 7.5, "altitude": 240}


def _chirpstack(time, device, counter, gateways, rssi):
    uuid = f"52f14cd4-c6f1-4fbd-8f87-{counter:012x}"
    names = {f"{each}Id": uuid for each in ("tenant", "application", "deviceProfile")}
    names |= {f"{each}Name": "meters" for each in ("tenant", "application", "deviceProfile")}
    lora = {"bandwidth": 125_000, "spreadingFactor": 7 + device % 6, "codeRate": "CR_4_5"}
    return {
        "deduplicationId": uuid,
        "time": time,
        "deviceInfo": names | {"deviceName": f"meter {device}", "devEui": f"{device + 1:016x}"},
        "devAddr": f"{device + 1:08x}",
        "adr": True,
        "dr": 5 - device % 6,
        "fCnt": counter,
        "fPort": 1,
        "confirmed": False,
        "data": "AQIDBAUGBwgJCg==",
        "object": {"temperature": 20.5, "battery": 3.6},
        "rxInfo": [
            {
                "gatewayId": f"{each + 1:016x}",
                "uplinkId": counter,
                "nsTime": time,
                "rssi": rssi,
                "snr": min(rssi + 117.5, 10),
                "channel": 2,
                "location": _place(each),
                "context": "E3OWOQ==",
                "crcStatus": "CRC_OK",
            }
            for each in gateways
        ],
        "txInfo": {"frequency": 868_100_000, "modulation": {"lora": lora}},
    }


def _things_stack(time, device, counter, gateways, rssi):
    lora = {"bandwidth": 125_000, "spreading_factor": 7 + device % 6, "coding_rate": "4/5"}
    ids = {"device_id": f"meter-{device}", "application_ids": {"application_id": "meters"}}
    uplink = {
        "f_port": 1,
        "f_cnt": counter,
        "frm_payload": "AQIDBAUGBwgJCg==",
        "decoded_payload": {"temperature": 20.5, "battery": 3.6},
        "rx_metadata": [
            {
                "gateway_ids": {"gateway_id": f"gateway-{each}", "eui": f"{each + 1:016X}"},
                "timestamp": counter,
                "rssi": rssi,
                "channel_rssi": rssi,
                "snr": min(rssi + 117.5, 10),
                "location": _place(each) | {"source": "SOURCE_REGISTRY"},
                "received_at": time,
            }
            for each in gateways
        ],
        "settings": {"data_rate": {"lora": lora}, "frequency": "868100000"},
        "received_at": time,
        "consumed_airtime": "0.061696s",
    }
    ids |= {"dev_eui": f"{device + 1:016X}", "dev_addr": f"{device + 1:08X}"}
    return {"result": {"end_device_ids": ids, "received_at": time, "uplink_message": uplink}}
