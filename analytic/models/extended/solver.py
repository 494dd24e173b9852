"""Anderson's acceleration of a fixed point, for many independent rows at once."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from analytic.arrays import Array

_Result = TypeVar("_Result")

_TOLERANCE = 1e-6
_PLAIN_STEPS = 3
"""ACKs, retries and queues take a step each to appear; those say nothing about the slope."""
_DEPTH = 4
_ACCELERATED_STEPS = 40
_MOST_STEPS = 400


def solve(step: Callable[[Array], tuple[Array, _Result]], start: Array) -> tuple[_Result, Array]:
    """Find non-negative rows that `step` leaves as they are.

    Returns what `step` gave beside them, and which rows converged. A row stops moving once it has
    converged, so its result does not depend on the others.
    """
    state = start
    images: list[Array] = []
    residuals: list[Array] = []
    for count in range(_MOST_STEPS):
        image, result = step(state)
        residual = image - state
        converged = np.abs(residual).max(axis=-1) <= _TOLERANCE
        if converged.all():
            break
        if count >= _ACCELERATED_STEPS:
            following = (state + image) / 2  # Slow but sure, for a row that cycles.
        elif count < _PLAIN_STEPS:
            following = image
        else:
            images, residuals = [*images[-_DEPTH:], image], [*residuals[-_DEPTH:], residual]
            following = _extrapolated(images, residuals)
        state = np.where(converged[:, None], state, following)
    return result, converged


def _extrapolated(images: list[Array], residuals: list[Array]) -> Array:
    """The mix of recent images whose residuals cancel best."""
    if len(images) == 1:
        return images[0]
    changes = np.stack([residuals[-1] - each for each in residuals[:-1]], axis=1)
    moves = np.stack([images[-1] - each for each in images[:-1]], axis=1)
    gram = changes @ changes.swapaxes(1, 2)
    gram += np.eye(len(images) - 1) * (1e-8 * gram + 1e-100)
    weights = np.linalg.solve(gram, changes @ residuals[-1][..., None])
    mixed = images[-1] - (weights * moves).sum(axis=1)
    # Far from the solution the mix can overshoot; within a factor of two it cannot do harm.
    return np.asarray(np.minimum(np.maximum(mixed, images[-1] / 2), images[-1] * 2))
