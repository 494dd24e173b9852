"""What simulated runs say of a claim."""

from dataclasses import dataclass
from enum import Enum

import numpy as np


class Verdict(Enum):
    """What the runs say of a claim."""

    BORNE_OUT = "Borne out"
    UNDECIDED = "Undecided"
    REFUTED = "Refuted"
    UNMEASURED = "Not measured"


@dataclass(frozen=True)
class Verified:
    """A promise beside its measurement and 95% interval, and the bounds that it is held to."""

    name: str
    promised: float
    measured: float
    ci_low: float
    ci_high: float
    claim: str
    lowest: float = -np.inf
    highest: float = np.inf

    @property
    def verdict(self) -> Verdict:
        """Decided only where the whole interval is on one side of a bound."""
        if not np.isfinite(self.measured):
            return Verdict.UNMEASURED
        if self.ci_high < self.lowest or self.ci_low > self.highest:
            return Verdict.REFUTED
        if self.lowest <= self.ci_low and self.ci_high <= self.highest:
            return Verdict.BORNE_OUT
        return Verdict.UNDECIDED
