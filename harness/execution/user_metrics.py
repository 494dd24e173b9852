"""A user's function that turns one run's output into metrics."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from analytic.evaluation.metrics import AXES, along_axis, describe
from analytic.models.user_code import describe_failure, load_object
from analytic.network.lora import SF_COUNT


@dataclass(frozen=True)
class RunOutput:
    """What a metrics function is given."""

    folder: Path
    """The run's working directory, with every file that it wrote."""
    arguments: Mapping[str, Any]

    @property
    def stdout(self) -> str:
        """What the program printed."""
        return (self.folder / "stdout").read_text(errors="replace")


MetricsFunction: TypeAlias = Callable[[RunOutput], Mapping[str, Any]]


def load_function(reference: str, base: Path) -> MetricsFunction:
    """From `file.py:function`."""
    function: MetricsFunction = load_object(reference, base)
    if not callable(function):
        raise InputError(f"metrics = {reference!r} is not a function. Name one that takes a run.")
    return function


def apply_function(function: MetricsFunction, output: RunOutput) -> dict[str, Array]:
    """Call it, and bring each metric to the length of its axis."""
    try:
        returned = {name: np.asarray(value, float) for name, value in function(output).items()}
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the metrics function failed on {output.folder}: {describe_failure(error)}. It must "
            "return a dict of numbers. The runs are kept, so mend it and run again."
        ) from error
    metrics = {}
    for name, values in returned.items():
        if not re.fullmatch(r"[^\W\d]\w*", str(name)) or name in (*AXES, "run", *output.arguments):
            raise InputError(
                f"the metrics function returned the name {name!r}. Use letters, digits and _, and "
                "no name of a dimension or an argument."
            )
        axis = describe(name).axis
        if (
            values.ndim > 1
            or values.size > len(AXES[axis])
            or (axis == "sf" and 1 < values.size < SF_COUNT)
        ):
            raise InputError(
                f"the metrics function gave {name} the shape {values.shape}. Give one number, six "
                "(SF7 to SF12) or seven (overall first)."
            )
        per_sf_only = axis == "sf" and values.size == SF_COUNT
        metrics[name] = along_axis(name, np.append([np.nan] if per_sf_only else [], values))
    return metrics
