"""Reading site files: time and memory against their size, and how soon a refusal comes."""

import json
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl

from tools.benchmarks.measuring import Result

_HEADINGS = ["name", "lat", "lon", "DR", "interval_s", "payload_bytes"]
_READ = """
import sys, time
from pathlib import Path
from analytic import InputError
from harness.campaign.sites.reader import read_sites

def peak_mb():
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1e3

start_mb, start_s, rows = peak_mb(), time.process_time(), 0
try:
    rows = len(read_sites(Path(sys.argv[1]), None)["device_sites"])
except InputError:
    pass
print(rows, time.process_time() - start_s, peak_mb() - start_mb)
"""


def site_files(folder):
    for name, write in (("CSV", _csv), ("GeoJSON", _geojson), ("Workbook", _workbook)):
        small, path = folder / f"small-{name}", folder / name
        write(small, _rows(100_000))
        write(path, _rows(1_000_000))
        # The machine's speed drifts, so the short reading is timed on both sides of the long one.
        before = [_read(small) for _ in range(2)]
        large_rows, large_s, large_mb = _read(path)
        small_rows, small_s, small_mb = np.mean(before + [_read(small) for _ in before], axis=0)
        assert (small_rows, large_rows) == (100_000, 1_000_000)
        of = f"{name}, 1,000,000 / 100,000 rows"
        yield Result(
            f"{of}: time", large_s / small_s, f"{large_s:.1f} and {small_s:.1f} s", at_most=12
        )
        yield Result(
            f"{of}: memory",
            large_mb / small_mb,
            f"{large_mb:.0f} and {small_mb:.0f} MB",
            at_most=12,
        )
        write(path, _rows(1_000_001))
        yield _refusal(f"{name}, one row too many", path, large_s)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b"<row/>" * 50_000_000)
    yield _refusal("Workbook that inflates to 300 MB", path, large_s)


def _refusal(what, path, reading_s):
    rows, refusal_s, _ = _read(path)
    assert rows == 0
    return Result(
        f"{what}: time to refuse / to read a million rows",
        refusal_s / reading_s,
        f"{refusal_s:.2f} and {reading_s:.1f} s",
        at_most=0.5,
    )


def _read(path):
    done = subprocess.run([sys.executable, "-c", _READ, path], capture_output=True, check=True)
    return [float(each) for each in done.stdout.split()]


def _rows(count):
    places = np.round(np.random.default_rng(1).uniform((45.3, 11.7), (45.5, 12), (count, 2)), 6)
    return ([f"d{n}", *place, n % 6, 600, n % 50] for n, place in enumerate(places.tolist()))


def _csv(path, rows):
    path.write_text("\n".join(",".join(map(str, row)) for row in [_HEADINGS, *rows]))


def _geojson(path, rows):
    features = [
        {
            "type": "Feature",
            "properties": dict(zip(("name", *_HEADINGS[3:]), (name, *rest), strict=True)),
            "geometry": {"type": "Point", "coordinates": [lon, lat]},
        }
        for name, lat, lon, *rest in rows
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def _workbook(path, rows):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [_HEADINGS, *rows]:
        sheet.append(row)
    book.save(path)
