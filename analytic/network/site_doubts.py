"""Listed devices and gateways that can be simulated, but probably not as the user meant."""

from collections.abc import Iterator

import numpy as np

from analytic.arrays import Array
from analytic.network import window
from analytic.network.cell import Cell
from analytic.network.effects import has_downlinks
from analytic.network.key_types import ALLOCATIONS_BY_PLACE
from analytic.network.listing import BestLinks
from analytic.network.sites import SiteList
from analytic.wording import plural

_NAMED_SITES = 3
_TRACKED_SHARE = 0.9


def site_doubts(cell: Cell) -> Iterator[tuple[str, str]]:
    """Each with a name for its kind."""
    if cell.scenario.device_sites or cell.scenario.gateway_sites:
        for check in (_beyond_the_law, _dealt_out_of_range, _without_effect, _beyond_the_tracks):
            yield from check(cell)


def _which(kind: str, sites: SiteList, chosen: Array) -> str:
    rows = np.flatnonzero(chosen).tolist()
    more = f" and {len(rows) - _NAMED_SITES:,} more" if len(rows) > _NAMED_SITES else ""
    named = ", ".join(map(sites.label, rows[:_NAMED_SITES]))
    return f"{plural(kind, len(rows))} {named}{more}"


def _beyond_the_law(cell: Cell) -> Iterator[tuple[str, str]]:
    region, devices, gateways = cell.region, cell.scenario.device_sites, cell.scenario.gateway_sites
    mend = "It is used all the same; lower it for a legal network."
    if devices and cell.listed is not None:
        limits = np.array([each.max_payload_bytes for each in region.data_rates])
        limit_bytes = limits[cell.listed.data_rate]
        if (over := devices.column("payload_bytes") > limit_bytes).any():
            first = over.argmax()
            yield (
                "own payloads",
                f"The payload of {_which('device', devices, over)} is over what {region.name} "
                f"allows ({limit_bytes[first]} bytes at SF{cell.listed.sf[first]}). {mend}",
            )
    for kind, sites, limit_dbm, where in (
        ("device", devices, region.tx_powers_dbm[0], ""),
        ("gateway", has_downlinks(cell) and gateways, min(region.max_downlink_dbm), " in RX1"),
    ):
        gain_db = getattr(cell.scenario, f"{kind}_gain_db")
        if sites and (over := sites.column("tx_power_dbm") + gain_db > limit_dbm).any():
            yield (
                f"own powers of {kind}s",
                f"The power of {_which(kind, sites, over)} is over the {limit_dbm:g} dBm EIRP "
                f"that {region.name} allows{where}. {mend}",
            )


def _dealt_out_of_range(cell: Cell) -> Iterator[tuple[str, str]]:
    scenario, listed, sites = cell.scenario, cell.listed, cell.scenario.device_sites
    if listed is None or sites is None or sites.all_have("sf"):
        return
    parts = scenario.by_class
    dealt = np.array([each.sf_allocation not in ALLOCATIONS_BY_PLACE for each in parts])
    if not dealt.any():
        return
    arrives_dbm = BestLinks.of(scenario, sites).uplink_dbm
    too_fast = arrives_dbm < cell.data_rates.gateway_sensitivity_dbm[listed.data_rate]
    too_fast &= arrives_dbm >= cell.uplink.gateway_sensitivity_dbm[cell.region.allows_sf].min()
    if (too_fast := too_fast & np.isnan(sites.column("sf")) & dealt[listed.traffic_class]).any():
        allocation = parts[listed.traffic_class[too_fast.argmax()]].sf_allocation
        yield (
            "dealt SFs",
            f"sf_allocation = {allocation!r} deals out SFs regardless of range, and "
            f"leaves {_which('device', sites, too_fast)} out of reach where a higher SF would do. "
            'Set sf_allocation = "distance", or list their SFs.',
        )


def _without_effect(cell: Cell) -> Iterator[tuple[str, str]]:
    scenario = cell.scenario
    listings = {"device": scenario.device_sites, "gateway": scenario.gateway_sites}

    def any_has(field: str) -> bool:
        return any(np.isfinite(each.column(field)).any() for each in listings.values() if each)

    if any_has("altitude_m") and not scenario.uses_altitudes:
        lacking = [
            _which(kind, sites, np.isnan(sites.column("altitude_m"))) if sites else f"the {kind}s"
            for kind, sites in listings.items()
            if not (sites and sites.all_have("altitude_m"))
        ]
        reason = f"none is known for {' or '.join(lacking)}"
        if scenario.path_loss == "okumura_hata":
            reason = "Okumura-Hata takes heights above the ground"
        yield (
            "altitudes",
            f"The altitudes above sea have no effect: {reason}. If they are heights above the "
            "ground, call them height_m.",
        )
    if scenario.airtime_s is not None and any_has("payload_bytes"):
        yield (
            "payloads beside airtime_s",
            'The listed payloads do not set the airtime: airtime_s does. Set it to "none".',
        )


def _beyond_the_tracks(cell: Cell) -> Iterator[tuple[str, str]]:
    sites = cell.scenario.device_sites
    if not (sites and sites.tracks):
        return
    last_s = max(track[-1, 0] for track in sites.tracks.values())
    start_s, duration_s = window.warmup_s(cell).item(), window.duration_s(cell).item()
    if last_s < start_s + _TRACKED_SHARE * duration_s:
        yield (
            "tracks",
            f"The last track ends at {last_s:,.0f} s, but the measured window runs from "
            f"{start_s:,.0f} to {start_s + duration_s:,.0f} s, with every device standing still "
            "after that. Set warmup_s and duration_s.",
        )
