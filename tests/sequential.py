"""Holding simulated means to a tolerance with no more runs than the verdict needs.

A mean passes early only if its whole 95% interval is within the tolerance. So one whose truth is
outside passes early at most once in 40, whereas the mean of all runs passes up to every second
time. Nothing fails early.
"""

import numpy as np

from analytic import summarise
from tests.helpers import simulated


def assert_means_within(scenario, bounds, runs):
    """`bounds` maps (metric, sf) to (expected, allowed). `runs` has each round's total."""
    for count in runs:
        summary = summarise(simulated([scenario], runs=count)).isel(point=0)
        judged = ["mean"] if count == runs[-1] else ["ci_low", "ci_high"]
        outside = {}
        for (metric, sf), (expected, allowed) in bounds.items():
            values = summary[metric].sel(sf=sf, statistic=judged).values
            if not (np.abs(values - expected) <= allowed).all():
                outside[metric, sf] = f"{values}, not {expected} +- {allowed:.4f}"
        if not outside:
            return
    raise AssertionError(outside)
