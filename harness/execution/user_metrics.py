"""A user's function that turns one run's output into metrics."""

import numbers
import re
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from analytic.evaluation.metrics import AXES, along_axis, describe
from analytic.models.user_code import guarded, load_object
from analytic.network.lora import SF_COUNT
from harness.tracing.steady_state import TIMELINE

_ROUNDING = 1e-9
_MEND = "It must return a dict of numbers. The runs are kept, so mend it and run again."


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

    @property
    def stderr(self) -> str:
        """What it wrote to standard error, as NS_LOG does."""
        return (self.folder / "stderr").read_text(errors="replace")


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
        with guarded(f"the metrics function failed on {output.folder}", function):
            returned = function(output)
            items = list(returned.items()) if hasattr(returned, "items") else None
            arrays = [(name, value, np.asarray(value)) for name, value in items or ()]
    except InputError as error:
        raise InputError(
            f"{str(error).rstrip('.')}. {_where_it_printed(output)}{_MEND}"
        ) from error.__cause__
    if items is None:
        raise InputError(
            f"the metrics function returned {reprlib.repr(returned)} for {output.folder}. {_MEND}"
        )
    metrics = {}
    reserved = (*AXES, "run", "statistic", TIMELINE, *output.arguments)
    for name, value, array in arrays:
        if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name) or name in reserved:
            raise InputError(
                f"the metrics function returned the name {name!r}. Use letters, digits and _, and "
                "no name of a dimension or an argument."
            )
        if fault := _fault_of(name, array):
            raise InputError(
                f"the metrics function gave {name} = {reprlib.repr(value)} for {output.folder}. "
                f"{fault}"
            )
        values = array.astype(float)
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


def _fault_of(name: str, array: Array) -> str | None:
    """None stands for a missing entry within a list only: alone, it is a forgotten `return`."""
    entries = [each for each in array.ravel().tolist() if each is not None]
    if not entries or not all(
        isinstance(each, numbers.Number) and not isinstance(each, complex) for each in entries
    ):
        return 'Give numbers, and float("nan") for one that is missing.'
    values = np.array(entries, float)
    if np.isinf(values).any():
        return 'No mean can be taken of that. Give float("nan") for a value that is missing.'
    if describe(name).kind == "share" and (np.abs(values - 0.5) > 0.5 + _ROUNDING).any():
        return "It is a share, from 0 to 1."
    if describe(name).kind == "count" and (values < 0).any():
        return "It is a count, and cannot be negative."
    return None


def _where_it_printed(output: RunOutput) -> str:
    printed, logged = (
        path.is_file() and path.stat().st_size > 0
        for path in (output.folder / "stdout", output.folder / "stderr")
    )
    if printed:
        return ""
    if logged:
        return "The run printed only to standard error, as NS_LOG does: read run.stderr. "
    return (
        "The run printed nothing. If it reports through NS_LOG, enable its component with "
        '`log = "Name=info"`; a built executable needs an ns-3 with logging too. '
    )
