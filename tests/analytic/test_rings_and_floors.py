"""Distance rings, and the floor under the spread of classes that move or stand."""

import numpy as np
import pytest

import analytic
from analytic.evaluation.least_spread import least_spreads
from analytic.evaluation.metrics import distance_ring


def test_a_ring_holds_its_outer_edge_and_nothing_beyond_the_radius():
    distances_m = np.array([0, 100, 101, 1000, 1001, np.nan])
    assert distance_ring(distances_m, 1000).tolist() == [0, 0, 1, 9, 10, 10]


def test_the_last_ring_of_extended_leaves_out_devices_beyond_the_radius():
    sites = [analytic.Site(x_m, 0, sf=7) for x_m in [950] * 10 + [9000] * 10]
    scenario = analytic.preset(device_sites=sites, radius_m=1000, period_s=600)
    prediction = analytic.predict("extended", scenario)
    assert prediction["unconfirmed_delivery"].sel(sf="all") < 0.51
    assert prediction["delivery_by_distance"][-1] > 0.99


def test_one_moving_device_leaves_the_floor_of_those_that_stand():
    def floor(mobile_fraction):
        classes = {"a": {"devices": 59}, "b": {"devices": 1, "mobile_fraction": mobile_fraction}}
        keys = {"radius_m": 7000, "sf_allocation": 12, "gateway_sensitivity_dbm": [-137] * 6}
        scenario = analytic.preset(devices=60, classes=classes, **keys)
        return least_spreads(scenario)["unconfirmed_delivery"][0]

    assert floor(1) == pytest.approx(floor(0), rel=0.1)
