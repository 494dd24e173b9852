"""An interval for each device's share of lost messages, from its counts in several runs."""

from typing import NamedTuple

import numpy as np

from analytic.arrays import Array, ratio
from analytic.evaluation.statistics import clopper_pearson, implied_trials

MISS_PROBABILITY = 0.05


class LossSums(NamedTuple):
    """Sums over the runs, in each of which a device lost l of its m messages."""

    lost: Array
    messages: Array
    lost_squared: Array
    lost_by_messages: Array
    messages_squared: Array
    runs: Array
    """Those in which it had a message."""

    @classmethod
    def of_run(cls, lost: Array, messages: Array) -> "LossSums":
        """The terms that one run adds."""
        lost, messages = lost.astype(float), messages.astype(float)
        return cls(lost, messages, lost**2, lost * messages, messages**2, 1.0 * (messages > 0))


def loss_interval(
    sums: LossSums, runs_are_trials: bool, miss_probability: float = MISS_PROBABILITY
) -> tuple[Array, Array]:
    """Clopper-Pearson on an effective number of trials. Missing with under two runs.

    If a draw lasts for a run, as a link's shadowing does, runs that agree may all have missed the
    draw that cuts the device off. A run is then one trial, however many messages it has; runs of
    unequal size count as (sum m)^2 / sum m^2. Otherwise the trials are as many as the spread
    between the runs implies (Korn and Graubard), and at most the messages.
    """
    share, runs = ratio(sums.lost, sums.messages), np.where(sums.runs > 1, sums.runs, np.nan)
    trials = ratio(sums.messages**2, sums.messages_squared)
    if not runs_are_trials:
        squares = sums.lost_squared - 2 * share * sums.lost_by_messages
        squares = np.maximum(squares + share**2 * sums.messages_squared, 0)
        variance = runs / (runs - 1) * ratio(squares, sums.messages**2)
        implied = implied_trials(share, variance, runs, 1 - miss_probability / 2)
        trials = np.clip(implied, trials, sums.messages)
    return binomial_interval(share, np.where(np.isnan(runs), np.nan, trials), miss_probability)


def binomial_interval(share: Array, trials: Array, miss_probability: float) -> tuple[Array, Array]:
    """Clopper-Pearson for each device."""
    # Most of a city's devices have the same few counts, and each quantile is a search.
    pairs, which = np.unique(share * trials + 1j * (1 - share) * trials, return_inverse=True)
    low, high = clopper_pearson(pairs.real, pairs.imag, 1 - miss_probability / 2)
    return low[which], high[which]
