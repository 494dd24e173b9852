"""A line without corners through a model's values, where they are too costly to have many."""

import numpy as np

from analytic.arrays import Array

_SMOOTH_POINTS = 60
"""With as many, straight pieces look like a curve."""


def smoothed(x: Array, y: Array, log_x: bool) -> tuple[Array, Array]:
    """The points, in rising order of x, with more between them. A line with a gap gets none."""
    if not (2 < len(x) < _SMOOTH_POINTS and np.isfinite(y).all()):
        return x, y
    log_y = (y > 0).all()  # A rare loss grows by factors, and may be drawn so.
    steps = np.linspace(0, 1, 1 + _SMOOTH_POINTS // (len(x) - 1), endpoint=False)
    along, height = monotone_cubic(np.log(x) if log_x else x, np.log(y) if log_y else y, steps)
    along, height = np.exp(along) if log_x else along, np.exp(height) if log_y else height
    along[:: len(steps)], height[:: len(steps)] = x, y
    return along, height


def monotone_cubic(x: Array, y: Array, steps: Array) -> tuple[Array, Array]:
    """At those fractions of each interval, and at the end. It never leaves an interval's range.

    It is SciPy's PCHIP but for the two outer slopes; loading that takes as long as a figure.
    """
    widths = np.diff(x)
    secants = np.diff(y) / widths
    before, after = secants[:-1], secants[1:]
    first, second = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    inner = np.zeros(len(before))
    products = (first + second) * before * after
    np.divide(products, first * after + second * before, inner, where=before * after > 0)
    slopes = np.concatenate([secants[:1], inner, secants[-1:]])
    t = steps[:, None]
    bend = (1 - t) * (slopes[:-1] - secants) - t * (slopes[1:] - secants)
    heights = y[:-1] + t * widths * (secants + (1 - t) * bend)
    return np.append((x[:-1] + t * widths).T, x[-1]), np.append(heights.T, y[-1])
