"""What a program is given for one point, whichever the run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from harness.engines.program import digest
from harness.tracing.format import TRACES_FOLDER
from harness.tracing.metadata import TraceMetadata

Argument: TypeAlias = str | int | float


@dataclass(frozen=True)
class Setup:
    """Arguments and input files, with what the metrics and the estimate need to know."""

    arguments: Mapping[str, Argument]
    metadata: TraceMetadata | None
    """Of the traces; None for a program that writes none."""
    inputs: Mapping[str, bytes] = field(default_factory=dict)
    seconds: float = 0.0
    """A rough upper estimate of a run's time; 0 if unknown."""
    trace_bytes: float = 0.0
    bunched: bool = False
    """Periodic devices in overload keep the phases of their first period."""

    @property
    def writes_traces(self) -> bool:
        """Whether the metrics come from traces."""
        return self.metadata is not None

    def stage(self, folder: Path) -> None:
        """Put what the run reads, and the metadata of its traces, into its folder."""
        for name, content in self.inputs.items():
            (folder / name).write_bytes(content)
        if self.metadata is not None:
            self.metadata.write(folder / TRACES_FOLDER)

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that could change a run's result."""
        described = [] if self.metadata is None else [self.metadata.model_dump_json()]
        arguments = json.dumps([self.arguments], sort_keys=True)
        return digest([arguments, *described, *self.inputs.values()])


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
