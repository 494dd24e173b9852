"""One metric in two results: the difference, and how sure it is."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy
import xarray as xr

from analytic.arrays import Array, ratio
from analytic.evaluation.statistics import NORMAL_QUANTILE, mean_and_error


@dataclass(frozen=True)
class Contrast:
    """`before` and `after` are summaries, with `statistic` first. The rest are by point."""

    before: xr.DataArray
    after: xr.DataArray
    change: Array
    """After minus before."""
    error: Array
    """The change's standard error, as the runs show it."""
    freedom: Array
    least_error: Array
    """A floor under the error, for what so few runs may not have shown."""
    runs: Array

    @classmethod
    def paired(
        cls, before: xr.DataArray, after: xr.DataArray, changes: Array, least_error: Array
    ) -> Self:
        """From two summaries, and the changes in runs that share seeds, along the first axis."""
        change, error, runs = mean_and_error(changes)
        # With no run in common the means still differ, but nothing can be decided.
        change = np.where(runs > 0, change, after.values[0] - before.values[0])
        return cls(before, after, change, error, runs - 1.0, least_error, runs)

    @classmethod
    def independent(cls, before: xr.DataArray, after: xr.DataArray) -> Self:
        """From two summaries, by Welch's method, and no surer than their own intervals."""
        (mean1, _, _, error1, runs1), (mean2, _, _, error2, runs2) = before.values, after.values
        variance = error1**2 + error2**2
        spread = ratio(error1**4, runs1 - 1) + ratio(error2**4, runs2 - 1)
        freedom = np.where(variance == 0, runs1 + runs2 - 2, ratio(variance**2, spread))
        least_error = np.hypot(_longer_arm(before), _longer_arm(after)) / NORMAL_QUANTILE
        runs = np.minimum(runs1, runs2)
        return cls(before, after, mean2 - mean1, np.sqrt(variance), freedom, least_error, runs)

    @property
    def p_value(self) -> Array:
        """Two-sided; missing with fewer than two runs."""
        score, least_score = (
            np.where(self.change == 0, 0, ratio(np.abs(self.change), error, np.inf))
            for error in (self.error, self.least_error)
        )
        freedom = np.where(np.isfinite(self.error), self.freedom, np.nan)
        return np.asarray(
            2 * np.maximum(scipy.special.stdtr(freedom, -score), scipy.special.ndtr(-least_score))
        )

    def margin(self, miss_probability: float) -> Array:
        """Half the length of the change's interval at this level."""
        quantile = 1 - miss_probability / 2
        by_runs = self.error * scipy.special.stdtrit(self.freedom, quantile)
        return np.asarray(np.maximum(by_runs, self.least_error * scipy.special.ndtri(quantile)))

    def at(self, points: Any) -> Self:
        """Only some points, by their flat index, along one dimension."""
        before, after = (
            xr.DataArray(each.values.reshape(len(each), -1)[:, points], dims=("statistic", "point"))
            for each in (self.before, self.after)
        )
        rest = self.change, self.error, self.freedom, self.least_error, self.runs
        return type(self)(before, after, *(np.ravel(each)[points] for each in rest))

    def with_runs(self, runs: Array) -> Self:
        """As it would be with more runs that show the same change and the same spread."""
        shrinkage = np.sqrt(self.runs / runs)
        return replace(
            self,
            error=self.error * shrinkage,
            least_error=self.least_error * shrinkage,
            freedom=self.freedom * ratio(runs - 1, self.runs - 1),
            runs=runs,
        )


def _longer_arm(summary: xr.DataArray) -> Array:
    """From the mean to the farther end of its interval; 0 where it has none."""
    mean, low, high = summary.values[:3]
    return np.asarray(np.nan_to_num(np.maximum(mean - low, high - mean)))
