"""Real deployments: device and gateway positions from CSV."""

from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from analytic import InputError, Site
from analytic.arrays import Array
from analytic.network import lora
from analytic.network.scenario import MAX_DEVICES, MAX_DISTANCE_M, MAX_GATEWAYS
from harness.campaign.table_file import Table, is_blank, read_table
from harness.errors import warn

_SPELLINGS = {
    spelling: column
    for column, spellings in {
        "x_m": "x xm easting eastingm",
        "y_m": "y ym northing northingm",
        "latitude": "lat latitude latdeg latitudedeg",
        "longitude": "lon lng long longitude londeg longitudedeg",
        "name": "name id device gateway deviceid gatewayid",
        "sf": "sf spreadingfactor",
        "period_s": "period periods",
        "confirmed": "confirmed",
    }.items()
    for spelling in spellings.split()
}
_TRUTH = {"true": True, "yes": True, "y": True, "1": True}
_TRUTH |= {"false": False, "no": False, "n": False, "0": False}

_EARTH_RADIUS_M = 6_378_137.0
_EARTH_ECCENTRICITY_SQUARED = 6.69437999014e-3


@dataclass(frozen=True)
class _SiteFile:
    table: Table
    geographic: bool
    coordinates: Array


def read_sites(devices_file: Path | None, gateways_file: Path | None) -> dict[str, Any]:
    """The scenario keys that the files stand for.

    Degrees become metres east and north of the gateways' centre, or else of the devices'.
    """
    named = {"gateway_sites": gateways_file, "device_sites": devices_file}
    limits = {"gateway_sites": MAX_GATEWAYS, "device_sites": MAX_DEVICES}
    files = {key: _read(path, limits[key]) for key, path in named.items() if path is not None}
    if len({file.geographic for file in files.values()}) > 1:
        raise InputError(
            f"{devices_file} and {gateways_file} mix metres with degrees. Use one kind in both."
        )
    centre = next(iter(files.values())).coordinates
    positions_m = {
        key: to_local_metres(file.coordinates, centre) if file.geographic else file.coordinates
        for key, file in files.items()
    }
    keys: dict[str, Any] = {key: _sites(files[key].table, positions_m[key]) for key in files}

    devices_m = positions_m.get("device_sites", np.zeros((1, 2)))
    distance_m = np.full(len(devices_m), np.inf)
    for gateway_m in positions_m.get("gateway_sites", np.zeros((1, 2))):
        distance_m = np.minimum(distance_m, np.hypot(*(devices_m - gateway_m).T))
    if distance_m.max() > MAX_DISTANCE_M:
        raise InputError(
            f"{devices_file or gateways_file}: a device is {distance_m.max() / 1e3:,.0f} km from "
            "the nearest gateway. Give devices and gateways in the same coordinates; what has no "
            "file is centred on (0, 0)."
        )
    if devices_file is not None:
        keys["radius_m"] = max(float(np.ceil(distance_m.max())), 1.0)
    return keys


def to_local_metres(degrees: Array, around: Array) -> Array:
    """Project rows of (latitude, longitude) on the plane that touches WGS 84 amid `around`."""
    latitude, longitude = np.radians(around).T
    centre_latitude = latitude.mean()
    centre_longitude = np.arctan2(np.sin(longitude).sum(), np.cos(longitude).sum())
    offset_m = _geocentric_m(*np.radians(degrees).T) - _geocentric_m(
        centre_latitude, centre_longitude
    )
    outward = np.array([np.cos(centre_longitude), np.sin(centre_longitude), 0])
    east = np.array([-outward[1], outward[0], 0])
    north = np.cos(centre_latitude) * np.array([0, 0, 1]) - np.sin(centre_latitude) * outward
    plane_m = np.stack([offset_m @ east, offset_m @ north], axis=-1)
    # Stretched to the straight distance, so that the far side of the Earth cannot look near.
    scale = np.linalg.norm(offset_m, axis=-1) / np.maximum(np.hypot(*plane_m.T), 1e-9)
    return np.round(plane_m * scale[:, None], 3) + 0.0


def _geocentric_m(latitude: Any, longitude: Any) -> Array:
    normal_m = _EARTH_RADIUS_M / np.sqrt(1 - _EARTH_ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    across_m = normal_m * np.cos(latitude)
    along_m = normal_m * (1 - _EARTH_ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.stack([across_m * np.cos(longitude), across_m * np.sin(longitude), along_m], axis=-1)


def _read(path: Path, limit: int) -> _SiteFile:
    metres, degrees = ("x_m", "y_m"), ("latitude", "longitude")
    table, unknown = read_table(
        path,
        _SPELLINGS,
        lambda names: names >= set(metres) or names >= set(degrees),
        "x_m and y_m, or latitude and longitude",
    )
    for heading in unknown:
        if close := get_close_matches(heading.lower(), ["period_s", "confirmed"], n=1):
            warn(f"{path}: the column {heading!r} is ignored. Did you mean {close[0]!r}?")
    if len(table.lines) > limit:
        raise InputError(f"{path} has {len(table.lines):,} rows; the limit is {limit:,}.")
    geographic = not set(metres) <= set(table.columns)
    columns = []
    for name, largest in zip(
        *((degrees, (90, 180)) if geographic else (metres, (1e8, 1e8))), strict=True
    ):
        values = table.numbers(name, may_be_thousands=not geographic)
        for row, value in enumerate(values):
            if value is None or abs(value) > largest:
                raise table.error(row, name, f"Give a number from {-largest:g} to {largest:g}.")
        columns.append(values)
    return _SiteFile(table, geographic, np.array(columns, float).T)


def _sites(table: Table, positions_m: Array) -> tuple[Site, ...]:
    blank = [""] * len(positions_m)
    periods_s = table.numbers("period_s") if "period_s" in table.columns else [None] * len(blank)
    sites = []
    for row, (x_m, y_m) in enumerate(positions_m.tolist()):
        period_s = periods_s[row]
        if period_s is not None and period_s < 1e-3:
            raise table.error(row, "period_s", "Give 0.001 s or more, or leave it blank.")
        sf = table.columns.get("sf", blank)[row].upper().removeprefix("SF").strip()
        sf = sf.replace(",", ".").rstrip("0").removesuffix(".") if set(sf) & set(".,") else sf
        if not is_blank(sf) and sf.lstrip("0") not in map(str, lora.SFS):
            raise table.error(row, "sf", "Give 7 to 12, or leave it blank.")
        confirmed = table.columns.get("confirmed", blank)[row].lower()
        if not is_blank(confirmed) and confirmed not in _TRUTH:
            raise table.error(row, "confirmed", "Give true or false, or leave it blank.")
        name = table.columns.get("name", blank)[row]
        if name.lower().rstrip(":") in ("total", "sum", "average", "mean"):
            raise table.error(row, "name", "This looks like a summary. Remove or rename the row.")
        sites.append(
            Site(x_m, y_m, name, None if is_blank(sf) else int(sf), period_s, _TRUTH.get(confirmed))
        )
    return tuple(sites)
