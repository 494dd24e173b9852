"""Evaluating a built-in model for many scenarios at once, as it is for many loads.

The model is given a stack of cells that looks like one cell with all their loads. What the cells
have in common reads as usual. What differs has a row per load, if the model lists it in
`_stacked_inputs`. Reading anything else that differs splits the stack into parts that agree on it.
So a model needs to allow for rows only where it has said so.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import is_dataclass
from typing import Any, cast

import numpy as np

from analytic.arrays import Array
from analytic.models.answer import Answer, answer
from analytic.models.interface import Model, is_built_in
from analytic.network.cell import Cell

_FEWEST_CELLS = 3
"""Stacking fewer saves nothing."""
_BY_LOAD = ("rate_pps", "devices", "device_rate_pps", "overloaded")
"""These have a row per load in every cell."""


def takes_stacks(model: Model) -> bool:
    """A user's model does not, even if it derives from one that does."""
    return is_built_in(model) and "_stacked_inputs" in vars(type(model))


def stacked_answers(model: Model, cells: Sequence[Cell]) -> list[Answer | None]:
    """For cells with equally many loads. None for each that is left to be evaluated alone."""
    found: list[Answer | None] = [None] * len(cells)
    groups = [list(range(len(cells)))]
    while groups:
        if len(group := groups.pop()) < _FEWEST_CELLS:
            continue
        stack = _CellStack([cells[each] for each in group], vars(type(model))["_stacked_inputs"])
        try:
            together = answer(model, cast(Cell, stack))
        except _DifferError as error:
            groups += [[group[each] for each in part] for part in error.parts]
        except Exception:
            continue  # Alone, the cell to blame will show.
        else:
            for index, each in zip(group, _apart(together, len(group)), strict=True):
                found[index] = each
    return found


class _DifferError(Exception):
    """The members of a stack differ in something that the model needs to be one value."""

    def __init__(self, parts: Collection[list[int]]) -> None:
        self.parts = parts


class _Stack:
    """Objects of one type, read as one. `path` leads to them from a cell, as in "scenario."."""

    def __init__(
        self, members: Sequence[Any], loads: int, path: str, inputs: Collection[str]
    ) -> None:
        self._members, self._loads, self._path, self._inputs = members, loads, path, inputs

    def __getattr__(self, name: str) -> Any:
        values = [getattr(each, name) for each in self._members]
        vars(self)[name] = joined = self._joined(values, self._path + name)
        return joined

    def _joined(self, values: list[Any], path: str) -> Any:
        first = values[0]
        if all(each is first for each in values):
            return first
        if path == "scenario" or all(map(is_dataclass, values)):
            return _Stack(values, self._loads, f"{path}.", self._inputs)
        parts = defaultdict(list)
        for index, each in enumerate(values):
            parts[_identity(each)].append(index)
        if len(parts) == 1:
            return first
        if path == "scenario.bands" and len(set(map(len, values))) == 1:
            bands = zip(*values, strict=True)
            return tuple(_Stack(each, self._loads, f"{path}.", self._inputs) for each in bands)
        if path in self._inputs and (rows := np.array(values)).dtype.kind in "if":
            return np.repeat(rows.reshape(len(values), -1), self._loads, axis=0)
        raise _DifferError(parts.values())


class _CellStack(_Stack):
    def __init__(self, cells: Sequence[Cell], inputs: Collection[str]) -> None:
        super().__init__(cells, len(cells[0].rate_pps), "", inputs)

    def _joined(self, values: list[Any], path: str) -> Any:
        return np.concatenate(values) if path in _BY_LOAD else super()._joined(values, path)

    overload_flag = Cell.overload_flag


def _identity(value: Any) -> Hashable:
    return (value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


def _apart(together: Answer, count: int) -> Iterator[Answer]:
    def by_cell(rows: Array) -> Array:
        return rows.reshape(count, -1, rows.shape[-1])

    metrics = {name: by_cell(rows) for name, rows in together.metrics.items()}
    masks = {doubt: by_cell(rows) for doubt, rows in together.doubts.items()}
    doubts = [(doubt, each, np.ravel(each.any(axis=(1, 2)))) for doubt, each in masks.items()]
    for index in range(count):
        yield Answer(
            {name: each[index] for name, each in metrics.items()},
            {doubt: each[index] for doubt, each, applies in doubts if applies[index]},
        )
