"""The node `/sites`: what a result must remember of a campaign's site files."""

import warnings
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from analytic import InputError, Scenario
from analytic.network.sites import SiteList
from harness.campaign.campaign import Campaign
from harness.campaign.schema import SITE_FILE_KEYS
from harness.campaign.sites.positions import has_degrees, read_positions
from harness.campaign.sites.projection import near_the_middle, to_local_metres
from harness.campaign.sites.reader import _table, _with_fixes
from harness.deployment import SITES_NODE

_NO_ORIGIN = (np.nan, np.nan)
_SAME_PLACE_M = 0.01


def add_site_node(tree: xr.DataTree, campaign: Campaign) -> None:
    """Nothing is added, or looked at, unless an engine ran a campaign that names a site file."""
    named = {*campaign.keys.sweep, *campaign.keys.sample}
    named.update(*(each.scenario_keys for each in campaign.variants))
    if campaign.program is not None or named.isdisjoint(SITE_FILE_KEYS):
        return
    origin_of = cache(origin_degrees)
    rows = []
    for point in campaign.grid:
        scenario, keys, origin = campaign.scenario_at(point), campaign.keys_at(point), _NO_ORIGIN
        kind = "gateway" if scenario.gateway_sites else "device"
        if (file := keys.get(f"{kind}s_file")) not in (None, "none"):
            origin = origin_of(campaign.path(str(file)), kind, getattr(scenario, f"{kind}_sites"))
        rows.append((_placement(scenario), ", ".join(_drawn_per_run(scenario)), *origin))
    names = ("placement", "drawn_per_run", "origin_latitude", "origin_longitude")
    columns: dict[str, Any] = {
        name: (tuple(campaign.grid.values), np.reshape(values, campaign.grid.shape))
        for name, values in zip(names, zip(*rows, strict=True), strict=True)
    }
    swept = tree["runs"].to_dataset().drop_dims("run").coords
    tree[SITES_NODE] = xr.DataTree(xr.Dataset(columns, swept))


def _placement(scenario: Scenario) -> str:
    if scenario.device_sites:
        return "listed"
    return "redrawn" if scenario.redraw_positions else "drawn"


def _drawn_per_run(scenario: Scenario) -> list[str]:
    """What stays with a device for a whole run, so that its messages share one fate."""
    classes = scenario.by_class
    sources = {
        "places": not scenario.device_sites,
        "shadowing": scenario.shadowing_db > 0,
        "who is indoors": any(each.indoor_fraction for each in classes),
        "the phases of periodic devices": scenario.arrivals == "periodic",
        "paths": any(each.mobile_fraction for each in classes),
        "the course of ADR": scenario.has_adr,
    }
    return [name for name, applies in sources.items() if applies]


def origin_degrees(path: Path, kind: str, sites: SiteList) -> tuple[float, float]:
    """The latitude and longitude of 0, 0, if that puts the file's degrees on the sites' metres."""
    with warnings.catch_warnings(action="ignore"):  # They were given at the first reading.
        table = _table(path, kind)
        positions = read_positions(table, False)
    if not positions.geographic and has_degrees(table):
        try:
            positions = read_positions(table, True)
        except InputError:  # The campaign had no use for these columns.
            return _NO_ORIGIN
    if not positions.geographic:
        return _NO_ORIGIN
    fixes = _with_fixes(positions.values)
    latitude, longitude = np.radians(near_the_middle(fixes, fixes)).T
    east = np.arctan2(np.sin(longitude).sum(), np.cos(longitude).sum())
    origin = np.degrees([[latitude.mean(), east]])
    local_m = to_local_metres(positions.values, origin)
    listed_m = sites.positions_m[: len(local_m)]
    if listed_m.shape != local_m.shape or np.abs(local_m - listed_m).max() > _SAME_PLACE_M:
        return _NO_ORIGIN
    return origin[0, 0], origin[0, 1]
