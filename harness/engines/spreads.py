"""The floors under a point's intervals, worked out only if one of its runs is simulated."""

import threading
from typing import Any

from analytic import Scenario
from analytic.evaluation.least_spread import least_spreads

Spreads = dict[str, tuple[float, ...]]


class LazySpreads:
    """They take longer than the rest of a point's set-up, and resuming needs none."""

    def __init__(self, scenario: Scenario | None = None, known: Spreads | None = None) -> None:
        self._scenario, self._known = scenario, known or {}
        self._lock = threading.Lock()

    def get(self) -> Spreads:
        """Empty without a scenario: a user's program places its devices as it likes."""
        with self._lock:
            if self._scenario is not None:
                self._known, self._scenario = least_spreads(self._scenario), None
            return self._known

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets the values, so that it need not work them out for every run."""
        return LazySpreads, (None, self.get())
