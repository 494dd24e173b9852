"""Places that cover the disc of devices evenly, and the losses that their links can have."""

from functools import lru_cache

import numpy as np
import scipy

from analytic.arrays import Array
from analytic.network.link import Link
from analytic.network.listing import gateway_positions_m, nearest_few_m, sunflower
from analytic.network.scenario import Scenario

DISC_POINTS = 32_768
NEAREST_GATEWAYS = 8


def disc_distances_m(scenario: Scenario) -> Array:
    """From each place to its nearest few gateways, rising. The best served place comes first."""
    return _distances_m(scenario.radius_m, gateway_positions_m(scenario).tobytes())


@lru_cache(maxsize=8)
def _distances_m(radius_m: float, gateways: bytes) -> Array:
    places_m = radius_m * sunflower(np.arange(DISC_POINTS) + 0.5, DISC_POINTS)
    gateways_m = np.frombuffer(gateways).reshape(-1, 2)
    distances_m = nearest_few_m(places_m, gateways_m, NEAREST_GATEWAYS)
    return distances_m[np.argsort(distances_m[:, 0], kind="stable")]


def share_within_loss(scenario: Scenario, limits_db: Array) -> Array:
    """The share of devices whose best link loses no more than each limit.

    Under shadowing of deviation s, a link whose law gives L stays within a limit with chance
    Phi((limit - L) / s), and a device's links are independent.
    """
    every = 8
    losses_db = Link.of(scenario).loss_db(disc_distances_m(scenario)[every // 2 :: every])
    share = np.zeros(len(limits_db))
    indoors = scenario.indoor_fraction
    for weight, walls_db in ((1 - indoors, 0.0), (indoors, scenario.indoor_loss_db)):
        if weight:
            excess_db = losses_db + walls_db - limits_db[:, None, None]
            beyond = (
                scipy.special.ndtr(excess_db / scenario.shadowing_db)
                if scenario.shadowing_db
                else excess_db > 0
            )
            share += weight * (1 - beyond.prod(axis=-1).mean(axis=-1))
    return share
