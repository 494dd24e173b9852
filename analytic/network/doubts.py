"""Scenarios that can be simulated, but are probably not what the user meant."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from analytic.arrays import Array
from analytic.network import adr, lora
from analytic.network.bands import plan_parts
from analytic.network.cell import Cell
from analytic.network.effects import has_downlinks, keys_without_effect
from analytic.network.listing import listed_values
from analytic.network.population import CONFIRMED, device_counts
from analytic.network.site_doubts import site_doubts
from analytic.network.sites import SITE_COLUMNS


def idle_key_doubts(cells: Iterable[Cell], chosen_keys: Collection[str]) -> dict[str, str]:
    """A warning for each of the user's keys that has no effect at any point of a sweep."""
    idle = dict.fromkeys(chosen_keys, "")
    for cell in cells if idle else ():
        reasons = keys_without_effect(cell)
        fields = {key: "adr_parameters" if adr.is_parameter_key(key) else key for key in idle}
        if not (idle := {key: reasons[field] for key, field in fields.items() if field in reasons}):
            break
    return {key: f"{key} has no effect: {reason}. Remove it." for key, reason in idle.items()}


def value_doubts(cells: Iterable[Cell]) -> dict[str, str]:
    """A warning per key with a doubtful value, from the first point of a sweep that has one."""
    found: dict[str, str] = {}
    for cell in cells:
        checks = _payload, _powers, _sub_bands, _rounded_away, _idle_in_classes, _under_adr
        for check in (*checks, site_doubts):
            found = dict(check(cell)) | found
    return found


def legal_sfs(cell: Cell) -> Array:
    """Those at which the region allows the scenario's payload; all that it has, if none does."""
    region, sfs = cell.region, lora.SFS[cell.region.allows_sf]
    data_rates = region.data_rate_by_sf[lora.sf_index(sfs)]
    limits = np.array([region.data_rates[each].max_payload_bytes for each in data_rates])
    legal = np.ones(len(sfs), bool)
    for part in cell.by_class:
        legal &= part.data_rates.payload_bytes[data_rates] <= limits
        legal &= part.data_rates.airtime_s[data_rates] <= (region.dwell_time_s or np.inf)
    return sfs[legal] if legal.any() else sfs


def _payload(cell: Cell) -> Iterator[tuple[str, str]]:
    """Of the sizes that the scenario or a class sets."""
    region, sites = cell.region, cell.scenario.device_sites
    for index, part in enumerate(cell.by_class):
        data_rates = region.data_rate_by_sf[part.sf_share > 0]
        if sites and cell.listed is not None:
            following = np.isnan(sites.column("payload_bytes")) & (
                cell.listed.traffic_class == index
            )
            data_rates = np.unique(cell.listed.data_rate[following])
        for data_rate in np.sort(data_rates):
            sf, _, limit = region.data_rates[data_rate]
            payload_bytes = part.data_rates.payload_bytes[data_rate]
            airtime_s = part.data_rates.airtime_s[data_rate]
            if payload_bytes > limit > 0:
                yield (
                    "payload_bytes",
                    f"payload_bytes = {payload_bytes} is over the {limit} bytes that {region.name} "
                    f"allows at SF{sf}. It is sent all the same, but a real device, or the stock "
                    "lorawan module, would send nothing. Lower it, or give one size per SF.",
                )
                return
            if region.dwell_time_s is not None and airtime_s > region.dwell_time_s:
                lift = ", or set dwell_time_limit = false" if region.dwell_payloads_bytes else ""
                yield (
                    "payload_bytes",
                    f"An uplink at SF{sf} lasts {airtime_s:.3f} s, and {region.name} allows a "
                    f"dwell time of {region.dwell_time_s:g} s. It is sent all the same. Lower "
                    f"payload_bytes or the SF{lift}.",
                )
                return


def _powers(cell: Cell) -> Iterator[tuple[str, str]]:
    scenario, region = cell.scenario, cell.region
    limits = {"tx_power_dbm": (region.tx_powers_dbm[0], "a device")}
    if has_downlinks(cell):
        rx1_dbm, rx2_dbm = region.max_downlink_dbm
        limits["rx1_power_dbm"] = rx1_dbm, "a gateway in RX1"
        limits["rx2_power_dbm"] = rx2_dbm, "a gateway in RX2"
    replaced = listed_values(scenario)
    for key, (limit_dbm, who) in limits.items():
        power_dbm = getattr(scenario, key)
        if key == "rx1_power_dbm" and scenario.gateway_gain_db > scenario.device_gain_db:
            power_dbm = scenario.gateway_rx1_dbm  # Otherwise the device's is over its limit too.
        gain_db = scenario.device_gain_db if key == "tx_power_dbm" else scenario.gateway_gain_db
        if power_dbm is not None and power_dbm + gain_db > limit_dbm and key not in replaced:
            gain = f", with {gain_db:g} dB of gain," if gain_db else ""
            yield (
                key,
                f"{key} = {power_dbm:g}{gain} is over the {limit_dbm:g} dBm EIRP that "
                f"{region.name} allows {who}. It is used all the same; lower it for a legal "
                "network.",
            )


def _under_adr(cell: Cell) -> Iterator[tuple[str, str]]:
    scenario, region = cell.scenario, cell.region
    if not scenario.has_adr:
        return
    repeats = scenario.adr in ("chirpstack", "tts") and cell.unconfirmed_share.any()
    if repeats and (doubt := adr.unheeded_repetitions(scenario, confirmed=False)):
        yield "adr and repetitions", doubt
    retries = cell.confirmed_share.any() and scenario.max_transmissions > 1
    if retries and scenario.adr in adr.ALGORITHMS and scenario.adr_repeats in ("confirmed", "both"):
        yield (
            "adr and attempts",
            f'With adr_repeats = "{scenario.adr_repeats}", max_transmissions holds only until a '
            "device's first command. That sets the attempts, mostly to 1.",
        )
    if any(np.ptp(part.payload_bytes) for part in scenario.by_class):
        yield "adr and payloads", "Under ADR, a device keeps the payload_bytes of its first SF."
    if scenario.traffic_split == "equal_airtime":
        yield "adr and periods", "Under ADR, a device keeps the period of its first SF."
    sf, _, limit = region.data_rates[region.data_rate_by_sf[region.allows_sf][-1]]
    sizes = cell.senders.payload_bytes if cell.senders else scenario.payload_bytes
    if scenario.adr_back_off != "none" and np.max(sizes) > limit:
        yield (
            "adr and limits",
            f"Under ADR, a device may back off to SF{sf}, where {region.name} allows {limit} "
            f"bytes. Its {np.max(sizes)} are sent all the same, but a real device would send "
            "nothing. See sf_share for how often that happens.",
        )


def _sub_bands(cell: Cell) -> Iterator[tuple[str, str]]:
    plan = cell.scenario.sub_bands or ""
    for name, count in Counter(plan_parts(plan)).items():
        if count > 1 and (band := cell.region.sub_bands.get(name)):
            yield (
                "sub_bands",
                f"sub_bands = {plan!r} names {name} {count} times, which gives {count} duty cycles "
                f"where {cell.region.name} has one. Name it once, or write "
                f"{band.channels}@{band.duty_cycle:g} for a sub-band that you make up.",
            )


def _idle_in_classes(cell: Cell) -> Iterator[tuple[str, str]]:
    """A class's own key that does nothing for its devices."""
    scenario, sites = cell.scenario, cell.scenario.device_sites
    for index, (each, part) in enumerate(
        zip(scenario.classes or (), scenario.by_class, strict=False)
    ):
        idle = {} if part.mobile_fraction else {"speed_mps": "its mobile_fraction is 0"}
        if sites and cell.listed is not None:
            own = np.flatnonzero(cell.listed.traffic_class == index)
            for key, field in SITE_COLUMNS["device_sites"].items():
                if own.size and np.isfinite(sites.column(field)[own]).all():
                    idle[key] = f"each of its devices has its own {field}"
            if own.size and np.isin(own, list(sites.tracks)).all():
                idle |= dict.fromkeys(
                    ("mobile_fraction", "speed_mps"), "each of its devices has a track"
                )
        for key in sorted(idle.keys() & each.overrides):
            yield (
                f"{key} of {each.name}",
                f"{key} of class {each.name!r} has no effect: {idle[key]}. Remove it.",
            )


def _rounded_away(cell: Cell) -> Iterator[tuple[str, str]]:
    """Models take shares as they are, but a simulation has whole devices."""
    scenario, share = cell.scenario, cell.population.device_share
    for each, part, devices in zip(
        scenario.classes or (), cell.by_class, cell.class_devices, strict=False
    ):
        if not devices:
            yield (
                "classes",
                f"The class {each.name!r} gets none of the devices. Raise its size.",
            )
        elif cell.listed is None:
            yield from (
                (key, f"Class {each.name!r}: {doubt}") for key, doubt in _rounded_away(part)
            )
    if scenario.classes:
        return
    for key in ("indoor_fraction", "mobile_fraction"):
        if 0 < getattr(scenario, key) * scenario.devices <= 0.5:
            yield (
                key,
                f"{key} = {getattr(scenario, key):g} picks none of the devices. Raise it.",
            )
    counts = device_counts(share, scenario.devices)
    for index, kind in enumerate(("unconfirmed", "confirmed")):
        if share[index].any() and not counts[index].any():
            yield (
                "confirmed_fraction",
                f"confirmed_fraction = {scenario.confirmed_fraction:g} leaves no {kind} device "
                f"among devices = {scenario.devices}. Change one of them.",
            )
    for key, rows in (("sf_allocation", slice(None)), ("confirmed_sf_allocation", CONFIRMED)):
        wanted, present = (np.atleast_2d(each[rows]).any(axis=0) for each in (share, counts))
        if isinstance(getattr(scenario, key), tuple) and (wanted & ~present).any():
            yield (
                key,
                f"{key} leaves SF{lora.SFS[wanted & ~present][0]} without a device among "
                f"devices = {scenario.devices}. Change one of them.",
            )
