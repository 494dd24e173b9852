"""What a program is given for one point, whichever the run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from harness.engines.program import digest

Argument: TypeAlias = str | int | float


@dataclass(frozen=True)
class Setup:
    """Arguments and input files, with what the metrics and the estimate need to know."""

    arguments: Mapping[str, Argument]
    radius_m: float
    channels: int
    inputs: Mapping[str, bytes] = field(default_factory=dict)
    writes_traces: bool = True
    seconds: float = 0.0
    """A rough upper estimate of a run's time; 0 if unknown."""
    trace_bytes: float = 0.0
    bunched: bool = False
    """Periodic devices in overload keep the phases of their first period."""

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that could change a run's result."""
        values = (
            [self.arguments, self.radius_m, self.channels]
            if self.writes_traces
            else [self.arguments]
        )
        return digest([json.dumps(values, sort_keys=True), *self.inputs.values()])


def as_argument(value: Any) -> Argument:
    """A value as a program reads it: words for truth and for nothing, commas in a list."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, bool) or value is None:
        return str(value).lower()
    if isinstance(value, list | tuple):
        return ",".join(str(as_argument(item)) for item in value)
    if isinstance(value, float):
        # Twelve digits hide the last bits, in which two machines' libraries may differ.
        return int(value) if value.is_integer() else float(f"{value:.12g}")
    return value if isinstance(value, int) else str(value)
