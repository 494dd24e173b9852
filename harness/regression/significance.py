"""Which differences between two simulations are both real and large."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from analytic import InputError
from analytic.arrays import Array, ratio
from analytic.evaluation.grid import name_point
from analytic.evaluation.metrics import CORE_METRICS, METRICS, describe
from analytic.evaluation.statistics import mean_and_error
from harness.regression.findings import Finding

FALSE_ALARM_PROBABILITY = 0.005
"""For a whole comparison, by Holm's correction."""
BLIND_FACTOR = 10
"""Runs that could miss a difference of this many sizes are too few to tell."""

_COMPARED = (*CORE_METRICS, "latency_s", "attempts", "throughput_bps")


@dataclass(frozen=True)
class Sizes:
    """The smallest differences that count: absolute for shares, relative for the rest."""

    share: float = 0.005
    relative: float = 0.05

    def __post_init__(self) -> None:
        if not (0 < self.share < 1 and 0 < self.relative < 100):
            raise InputError(
                f"the sizes {self.share} and {self.relative} are not usable. Give fractions above "
                "0, such as 0.005 and 0.05."
            )

    def of(self, metric: str, before: Array, after: Array) -> Array:
        """At each point."""
        if describe(metric).kind == "share":
            return np.full_like(before, self.share)
        return np.asarray(self.relative * np.maximum(np.abs(before), np.abs(after)))


@dataclass(frozen=True)
class Contrast:
    """One metric in two results. `before` carries the coordinates of the points."""

    before: xr.DataArray
    after: Array
    error: Array
    freedom: Array

    @classmethod
    def paired(cls, before: xr.DataArray, after: xr.DataArray) -> "Contrast":
        """From runs that share their seeds, along the first axis."""
        first = np.where(np.isfinite(after.values), before.values, np.nan)
        change, error, runs = mean_and_error(after.values - first)
        # With no run in common, each side keeps its own mean, and nothing can be decided.
        start = np.where(runs > 0, mean_and_error(first)[0], mean_and_error(before.values)[0])
        end = np.where(runs > 0, start + change, mean_and_error(after.values)[0])
        return cls(before.isel(run=0, drop=True).copy(data=start), end, error, runs - 1.0)

    @classmethod
    def independent(cls, before: xr.DataArray, after: xr.DataArray) -> "Contrast":
        """From two summaries, by Welch's method."""
        (_, _, _, error1, runs1), (mean, _, _, error2, runs2) = before.values, after.values
        variance = error1**2 + error2**2
        spread = ratio(error1**4, runs1 - 1) + ratio(error2**4, runs2 - 1)
        freedom = np.where(variance == 0, runs1 + runs2 - 2, ratio(variance**2, spread))
        return cls(before.sel(statistic="mean", drop=True), mean, np.sqrt(variance), freedom)

    @property
    def change(self) -> Array:
        """After minus before."""
        return np.asarray(self.after - self.before.values)

    @property
    def p_value(self) -> Array:
        """Two-sided; missing with fewer than two runs."""
        score = np.where(self.change == 0, 0, ratio(np.abs(self.change), self.error, np.inf))
        freedom = np.where(np.isfinite(self.error), self.freedom, np.nan)
        return np.asarray(2 * special.stdtr(freedom, -score))


def default_metrics(names: list[str]) -> list[str]:
    """The main metrics, and any of the user's own."""
    return [name for name in names if name in _COMPARED or name not in METRICS]


def judge(contrasts: Mapping[str, Contrast], sizes: Sizes) -> list[Finding]:
    """One finding per metric that applies anywhere."""
    p_values = np.concatenate(
        [each.p_value.ravel() for each in contrasts.values()] or [np.empty(0)]
    )
    ranked = np.sort(p_values[np.isfinite(p_values)])
    tests = max(len(ranked), 1)
    rejected = np.logical_and.accumulate(
        ranked <= FALSE_ALARM_PROBABILITY / (tests - np.arange(len(ranked)))
    )
    threshold = ranked[rejected].max(initial=-1)
    findings = (_judge_one(name, each, sizes, threshold, tests) for name, each in contrasts.items())
    return [finding for finding in findings if finding is not None]


def _judge_one(
    metric: str, contrast: Contrast, sizes: Sizes, threshold: float, tests: int
) -> Finding | None:
    before, after, change = contrast.before.values, contrast.after, contrast.change
    applies = np.isfinite(before) | np.isfinite(after)
    if not applies.any():
        return None
    size = sizes.of(metric, before, after)
    differs = (contrast.p_value <= threshold) & (np.abs(change) > size)
    resolution = contrast.error * special.stdtrit(
        contrast.freedom, 1 - FALSE_ALARM_PROBABILITY / tests / 2
    )
    undecided = applies & ~differs & ~(resolution <= BLIND_FACTOR * size)

    def at(chosen: Array, score: Array) -> tuple[tuple[np.intp, ...], str]:
        index = np.unravel_index(np.argmax(np.where(chosen, score, -np.inf)), np.shape(chosen))
        dims = contrast.before.dims
        point = name_point(
            {dim: contrast.before[dim].values[i] for dim, i in zip(dims, index, strict=True)}
        )
        count = f"at {chosen.sum()} of {applies.sum()} point(s)"
        return index, f"{count}; worst{f' at {point}' if point else ''}"

    if differs.any():
        index, where = at(differs, np.abs(change))
        detail = f"{where}: {before[index]:.4g} to {after[index]:.4g} ({change[index]:+.3g})"
        return Finding("simulation", metric, "differs", detail)
    if undecided.any():
        index, where = at(undecided, np.nan_to_num(ratio(resolution, size), nan=np.inf))
        if np.isnan(change[index]):
            reason = "only one result has a value"
        elif np.isnan(resolution[index]):
            reason = "one run shows no spread"
        else:
            reason = f"a difference of {resolution[index]:.2g} could go unseen"
        return Finding("simulation", metric, "undecided", f"too few runs to tell {where}: {reason}")
    largest, coarsest = np.nanmax(np.abs(change)), np.nanmax(resolution)
    detail = f"largest change {largest:.2g}; the runs resolve {coarsest:.2g}"
    return Finding("simulation", metric, "same", detail if largest else "identical")
