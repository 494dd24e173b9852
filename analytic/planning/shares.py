"""The SF shares at which `extended` gives the least cost."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from analytic.arrays import Array
from analytic.models.extended.mixes import Mixes

_STEP = 2e-3
"""Well above the tolerance of the model's fixed point."""
_TOLERANCE = 1e-4
_MOST_STEPS = 40
_NEVER_NONE = 1e-9


def best_shares(mixes: Mixes, free: Array, cost: Callable[[Array], Array]) -> Array:
    """A local minimum from equal shares of the legal SFs, by [traffic type, class, SF].

    `free`, by [traffic type, class], says whose shares to choose. `cost` takes their mean
    successes, by [mix, traffic type, class].
    """
    count, rows = len(mixes.sfs), int(free.sum())
    legal = np.tile(mixes.is_legal, rows).astype(float)

    def all_shares(chosen: Array) -> Array:
        shares = np.full((len(chosen), *free.shape, count), 1 / count)
        shares[:, free] = np.maximum(chosen.reshape(len(chosen), rows, count), _NEVER_NONE)
        return np.asarray(shares / shares.sum(axis=-1, keepdims=True))

    def costs(chosen: Array) -> Array:
        shares = all_shares(chosen)
        return cost((shares * mixes.successes(shares)).sum(axis=-1))

    def gradient(chosen: Array) -> Array:
        """All points of the finite differences are solved as one batch."""
        found = costs(chosen + np.vstack([0 * chosen, _STEP * np.eye(len(chosen))]))
        return np.asarray((found[1:] - found[0]) / _STEP)

    result = optimize.minimize(
        lambda chosen: costs(chosen[None])[0],
        legal / mixes.is_legal.sum(),
        jac=gradient,
        method="SLSQP",
        bounds=optimize.Bounds(0, legal),
        constraints=optimize.LinearConstraint(np.kron(np.eye(rows), np.ones(count)), 1, 1),
        options={"ftol": _TOLERANCE, "maxiter": _MOST_STEPS},
    )
    return np.asarray(all_shares(result.x[None])[0])
