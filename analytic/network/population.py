"""Who is in the network: devices by traffic type and SF, and where they stand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from analytic.arrays import Array, total, whole_counts
from analytic.network import lora
from analytic.network.coverage import Zones, chooses_by_power, needs_links, sf_edges_m
from analytic.network.data_rates import DataRateTable
from analytic.network.listing import gateway_positions_m
from analytic.network.scenario import Scenario

UNCONFIRMED, CONFIRMED = 0, 1


@dataclass(frozen=True)
class Population:
    """Shares are [unconfirmed, confirmed] x SF and sum to 1. Each SF fills an annulus evenly."""

    device_share: Array
    message_share: Array
    inner_m: Array
    outer_m: Array
    rate_pps: float

    @classmethod
    def of(cls, scenario: Scenario, table: DataRateTable) -> "Population":
        """What is expected of devices that are drawn, and are of one class."""
        inner_m, outer_m = np.zeros(lora.SF_COUNT), np.full(lora.SF_COUNT, float(scenario.radius_m))
        edges_m = sf_edges_m(scenario, table)
        if edges_m is None:
            sf_shares = allocated_shares(scenario, table)
        elif (shares := shadowed_shares(scenario, table)) is not None:
            # As without shadowing, a wideband device counts to SF7.
            sfs = np.where(table.bandwidth_hz > lora.BANDWIDTH_HZ, lora.SFS[0], table.sf)
            sf_shares = np.bincount(lora.sf_index(sfs), shares, lora.SF_COUNT)
        else:
            inner_m[1:] = outer_m[:-1] = np.minimum(edges_m, scenario.radius_m)
            sf_shares = (outer_m**2 - inner_m**2) / scenario.radius_m**2
        confirmed = scenario.confirmed_fraction
        device_share = np.array([[1 - confirmed], [confirmed]]) * sf_shares
        relative = relative_loads(scenario, table.airtime_s)
        messages = device_share * relative[scenario.region_table.data_rate_by_sf]
        rate_pps = scenario.rate_pps or scenario.devices / scenario.mean_period_s
        return cls(device_share, messages / messages.sum(), inner_m, outer_m, rate_pps)

    @classmethod
    def joined(cls, parts: Sequence["Population"], devices: Array) -> "Population":
        """Of several classes, with so many devices each."""
        rates_pps = np.array([each.rate_pps for each in parts]) * (devices > 0)
        used = np.array([each.device_share.any(axis=0) for each in parts])
        outer_m = np.max([each.outer_m for each in parts], axis=0, where=used, initial=0)
        inner_m = np.min([each.inner_m for each in parts], axis=0, where=used, initial=np.inf)
        return cls(
            np.average([each.device_share for each in parts], axis=0, weights=devices),
            np.average([each.message_share for each in parts], axis=0, weights=rates_pps),
            np.minimum(inner_m, outer_m),
            np.maximum(outer_m, 1),
            float(rates_pps.sum()),
        )

    def period_by_data_rate_s(self, scenario: Scenario, table: DataRateTable) -> Array:
        """Between the messages of a drawn device, at the scenario's own load."""
        relative = relative_loads(scenario, table.airtime_s)
        mean_relative = relative[scenario.region_table.data_rate_by_sf] @ self.device_share.sum(0)
        return np.asarray(scenario.mean_period_s * mean_relative / relative)


def shadowed_shares(scenario: Scenario, table: DataRateTable) -> Array | None:
    """The devices' shares by data rate where random losses decide them; otherwise None."""
    by_chance = scenario.has_random_links and chooses_by_power(scenario)
    if not by_chance or (zones := Zones.by_place(scenario, table)) is None:
        return None
    return np.bincount(zones.data_rate, zones.link_shares(scenario, table), len(table.sf))


def has_exact_rings(scenario: Scenario) -> bool:
    """Whether the SFs' rings lie round the origin, so that each gets its exact share of devices."""
    if scenario.sf_allocation != "rings" or needs_links(scenario):
        return False
    return not gateway_positions_m(scenario).any()


def relative_loads(scenario: Scenario, airtime_s: Array) -> Array:
    """How often devices with these airtimes send, up to a common factor."""
    equal_airtime = scenario.traffic_split == "equal_airtime"
    return 1 / airtime_s if equal_airtime else np.ones_like(airtime_s)


def device_counts(device_share: Array, devices: ArrayLike) -> Array:
    """Whole devices by [..., traffic type, kind]: the types first, then the kinds of each."""
    by_type = whole_counts(device_share.sum(axis=-1), devices)
    return whole_counts(device_share, by_type[..., None])


def allocated_shares(scenario: Scenario, table: DataRateTable) -> Array:
    """By traffic type and SF, where SFs do not follow from places."""
    region, rows = scenario.region_table, []
    for allocation in (scenario.sf_allocation, scenario.confirmed_sf_allocation):
        chosen = allocation or scenario.sf_allocation
        if chosen == "equal":
            rows.append(1.0 * region.allows_sf)
        elif chosen == "explora":
            rows.append(region.allows_sf / table.airtime_s[region.data_rate_by_sf])
        elif isinstance(chosen, int):
            rows.append(np.equal(lora.SFS, chosen).astype(float))
        else:
            rows.append(np.array(chosen, float))
    return np.array(rows) / total(np.array(rows))
