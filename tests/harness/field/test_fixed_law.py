"""The law of fixed devices, and which of them it takes to be weak."""

import numpy as np
import pandas as pd

from analytic.radio.propagation import Fading
from harness.field.fixed_law import fit_fixed_law


def excesses_db(seed):
    """Fit 120 devices in the streets, and 35 in cellars of 24 dB near the only gateway."""
    random = np.random.default_rng(seed)
    distance_m = np.r_[2500 * np.sqrt(random.random(120)), random.uniform(250, 600, 35)]
    angle = np.r_[random.uniform(0, 2 * np.pi, 120), random.uniform(-0.3, 0.3, 35)]
    loss_db = 124 + 28 * np.log10(distance_m / 1000) + random.normal(0, 8, 155)
    loss_db[120:] += 24
    position = {"x_m": distance_m * np.cos(angle), "y_m": distance_m * np.sin(angle)}
    logged = loss_db < 146
    devices = pd.DataFrame(position).assign(sf=7, budget_db=140.5, adapts=False)[logged]
    sent = np.full((logged.sum(), 1), 40)
    links = distance_m[logged, None], loss_db[logged, None], sent, sent
    found = fit_fixed_law(devices, *links, Fading("rayleigh")).excess_db
    return found[devices.index < 120].mean(), found[devices.index >= 120].mean()


def test_cellars_near_the_gateway_do_not_make_distant_devices_look_weak():
    streets_db, cellars_db = np.mean([excesses_db(seed) for seed in range(12)], axis=0)
    assert abs(streets_db) < 1
    assert abs(cellars_db - 24) < 1
