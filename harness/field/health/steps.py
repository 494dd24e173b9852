"""Lasting changes of a level between blocks of time.

Losses come in bursts, and a log may have thousands of devices. So a change counts only if it is
far beyond the variation between the blocks.
"""

import itertools
from typing import NamedTuple

import numpy as np

from analytic.arrays import Array, ratio

FEWEST_IN_BLOCK = 5
_CERTAIN_T = 6


class Step(NamedTuple):
    """For each row of values by block, the most distinct change of their level."""

    before: Array
    after: Array
    block: Array
    """The first block after it."""
    is_certain: Array


def find_step(values: Array, least_variance: Array, may_be_gradual: bool = False) -> Step:
    """Find the split of each row with the largest Student's t, with two blocks on either side.

    A block that is NaN is left out. `least_variance` is a floor under that between blocks. If
    the change `may_be_gradual`, the variance is that about a ramp, where one fits better.
    """
    about_ramp = _squares_about_ramp(values) if may_be_gradual else np.full(len(values), np.inf)
    known, values = ~np.isnan(values), np.nan_to_num(values)
    count, total = np.cumsum(known, axis=1), np.cumsum(values, axis=1)
    later = count[:, -1:] - count
    before, after = ratio(total, count), ratio(total[:, -1:] - total, later)
    squares = (values**2).sum(axis=1, keepdims=True) - count * before**2 - later * after**2
    squares = np.minimum(squares, about_ramp[:, None])
    variance = np.fmax(ratio(squares, np.maximum(count + later - 2, 0)), least_variance[:, None])
    t = ratio(np.abs(after - before), np.sqrt(variance * ratio(count + later, count * later)))
    t = np.where((count >= 2) & (later >= 2), np.nan_to_num(t), 0)
    # Where the floor holds, the best split is still the one with the most distinct levels.
    best = np.arange(len(values)), t.argmax(axis=1)
    return Step(before[best], after[best], best[1] + 1, t[best] >= _CERTAIN_T)


def _squares_about_ramp(values: Array) -> Array:
    """Each row's least sum of squares about two levels with a straight line between them."""
    known, blocks = 1.0 * ~np.isnan(values), np.arange(values.shape[1])
    count = known.sum(axis=1)
    centred = np.nan_to_num(values - ratio(np.nansum(values, axis=1), count)[:, None])
    explained = np.zeros(len(values))
    for ends in itertools.combinations(blocks, 2):
        ramp = blocks.clip(*ends)
        spread = known @ ramp**2 - ratio((known @ ramp) ** 2, count, 0.0)
        explained = np.maximum(explained, ratio((centred @ ramp) ** 2, spread, 0.0))
    return np.asarray((centred**2).sum(axis=1) - explained)


def levels_around(values: Array, block: Array | int) -> tuple[Array, Array]:
    """Each row's mean before its `block` and from there on, without the values that are NaN."""
    is_later, known = np.arange(values.shape[1]) >= np.reshape(block, (-1, 1)), ~np.isnan(values)
    before, after = (
        ratio(np.where(part, values, 0).sum(axis=1), part.sum(axis=1))
        for part in (known & ~is_later, known & is_later)
    )
    return before, after
