"""What a user should know of finished runs, although none failed."""

from collections.abc import Sequence

import numpy as np

from analytic.arrays import Array
from harness.engines.setup import Setup
from harness.execution.job import Record
from harness.tracing.steady_state import TIMELINE, drifting_quantities

_NAMED_POINTS = 4


def cautions(
    names: Sequence[str],
    setups: Sequence[Setup],
    records: Sequence[Sequence[Record | None]],
    imprecise: Array,
) -> list[str]:
    """One warning per kind of doubt, naming the points that it concerns. Arguments are by point."""
    finished = [[record for record in row if record] for row in records]
    drifts = zip(names, map(_drifting, finished), strict=True)
    points_by_warning = {
        "Not in steady state at: {}. Raise warmup_s; an overloaded queue never settles.": [
            f"{name} ({', '.join(drifting)})" for name, drifting in drifts if drifting
        ],
        "Periodic devices create more than they may send at: {}. They stay bunched as they "
        'started, which adds collisions. arrivals = "poisson" avoids that.': [
            name for name, setup in zip(names, setups, strict=True) if setup.bunched
        ],
        "The precision was not reached at: {}. Raise max_runs.": [
            name for name, short in zip(names, imprecise, strict=True) if short
        ],
    }
    return [text.format(_some(points)) for text, points in points_by_warning.items() if points]


def _drifting(records: list[Record]) -> list[str]:
    timelines = [each.metrics[TIMELINE] for each in records if TIMELINE in each.metrics]
    return drifting_quantities(np.sum(timelines, axis=0)) if timelines else []


def _some(items: list[str]) -> str:
    hidden = len(items) - _NAMED_POINTS
    return "; ".join(items[:_NAMED_POINTS]) + (f"; and {hidden} more" if hidden > 0 else "")
