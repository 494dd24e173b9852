"""The figures and tables that a campaign declares, checked against its sweep."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from analytic import InputError, Scenario
from analytic.errors import Mistakes, unknown_name
from analytic.metrics.catalogue import AXES, LEAST_SPREAD, METRICS, describe
from analytic.metrics.charts import (
    METRIC,
    PUBLISHED,
    SIMULATION,
    SOURCE,
    Declaration,
    Line,
    file_stem,
)
from analytic.metrics.grid import check_label, label, name_point, point_indices
from analytic.metrics.result import CLASS_AXIS
from analytic.settings import Settings, plain
from analytic.user_files.references import UserFunction, UserFunctions
from harness.campaign.cases import table_of
from harness.campaign.schema import CurvePoints

if TYPE_CHECKING:
    from harness.campaign.campaign import Campaign

MOST_PANELS = 12
MOST_SERIES = 16
_MOST_DECLARED = 50

Names = str | tuple[str, ...]
Label = Annotated[str, Field(max_length=200)]
Caption = Annotated[str, Field(max_length=5000)]
Factor = Annotated[float, Field(ge=1e-12, le=1e12)]
Range = Annotated[tuple[float, ...], Field(min_length=2, max_length=2)]


class FigureKeys(Settings):
    """A table `[figures.NAME]`."""

    metric: Names = ()
    """What is on the y axis. Several make the dimension `metric`."""
    x: str | None = None
    """A swept key, its reciprocal as in `"1/period_s"`, or the metric's own axis, such as `sf`."""
    series: Names = ()
    """The dimensions whose values each get a line."""
    panels: Names = ()
    """The dimensions whose values each get a panel."""
    at: dict[str, Any] = Field(default_factory=dict)
    """For any dimension, the value or the list of values to draw. `sf` is "all" unless used."""
    models: Names | None = None
    """Which of the campaign's models to draw; all, unless given."""
    x_scale: Literal["linear", "log"] = "linear"
    """The scale of the x axis."""
    y_scale: Literal["linear", "log"] = "linear"
    """The scale of the y axis."""
    x_factor: Factor = 1.0
    """Multiplies x, for other units. It needs `x_label`."""
    y_factor: Factor = 1.0
    """Multiplies y. It needs `y_label`."""
    x_range: Range | None = None
    """The ends of the x axis, in its units. The models are evaluated over all of it."""
    y_range: Range | None = None
    """The ends of the y axis."""
    x_label: Label = ""
    """The label of the x axis, in place of the key's own."""
    y_label: Label = ""
    """The label of the y axis, in place of the metric's own."""
    labels: dict[str, Any] = Field(default_factory=dict)
    """For a dimension, or `source`: a table of names by value, or text with `{}` for the value."""
    math: bool = False
    """Whether `$...$` in the labels is mathematics. Otherwise they are plain text."""
    notices: Literal["legend", "caption"] = "legend"
    """Where the figure says that a model is outside its assumptions, or otherwise flagged."""
    bars: bool = False
    """Draw the models as bars, where x has names for values."""
    hide_flagged: bool = False
    """Leave out the simulated points at which a model flags its own answer, as in overload."""
    columns: Annotated[int, Field(ge=1, le=6)] | None = None
    """The number of panels in a row."""
    width_inches: Annotated[float, Field(ge=3, le=20)] | None = None
    """The figure's width. Unless given, 3.5 for one column of panels and 7.2 for more."""
    curve_points: CurvePoints | None = None
    """The points of a model's curve, in place of the campaign's `curve_points`."""
    caption: Caption = ""
    """Your text. The readings are added, and where each model is furthest from the simulation."""
    readings: tuple[dict[str, Any], ...] = ()
    """Values to state in the caption."""
    function: str | None = None
    """`file.py:function` that gives further points, or all of them."""


class ReadingKeys(Settings):
    """One of a figure's `readings`."""

    label: Label
    """What the caption calls it."""
    at: dict[str, Any] = Field(default_factory=dict)
    """One point of the figure. The key on the x axis may have a value that is not swept."""
    published: float | None = None
    """A value to compare with, in the units of the y axis. It is drawn as a star."""


class TableKeys(Settings):
    """A table `[tables.NAME]`."""

    function: str
    """`file.py:function` that gives the table."""
    caption: Caption = ""
    """The text above the table."""
    math: bool = False
    """Whether `$...$` in the caption and the cells goes into the LaTeX file as mathematics."""


@dataclass(frozen=True)
class Reading:
    """A value that the caption states."""

    keys: ReadingKeys
    line: Line
    """The line that it lies on. Its `at` also has x if that value is swept."""
    x: Any


@dataclass(frozen=True)
class DeclaredFigure:
    """A table `[figures.NAME]`. If it has no metric, all its points come from its function."""

    name: str
    keys: FigureKeys
    declaration: Declaration
    chosen: dict[str, list[int]]
    """The indices of the drawn values of `metric`, the swept keys and the metrics' own axes."""
    models: tuple[str, ...]
    source_labels: str | dict[str, str]
    """A name for each source, or a text with `{}` in its place."""
    readings: tuple[Reading, ...]
    function: UserFunction | None

    @property
    def x(self) -> str:
        """The dimension on the x axis."""
        return self.declaration.x or ""

    @property
    def metrics(self) -> list[str]:
        """The metrics that are drawn."""
        return list(dict.fromkeys(line.metric for line in self.declaration.lines))

    def source_label(self, source: str) -> str:
        """What the figure calls a model, or another source."""
        labels = self.source_labels
        return (
            labels.replace("{}", source) if isinstance(labels, str) else labels.get(source, source)
        )


@dataclass(frozen=True)
class DeclaredTable:
    """A table `[tables.NAME]`."""

    name: str
    caption: str
    function: UserFunction
    math: bool


def read_declared(
    campaign: Campaign, predicted_metrics: Collection[str]
) -> tuple[list[DeclaredFigure], list[DeclaredTable]]:
    """Read and check a campaign's figures and tables.

    `predicted_metrics` names any metrics that its models give beyond the catalogue.
    """
    with campaign.blame():
        _check_names(campaign.keys.figures, campaign.keys.tables)
    figures, tables, functions = [], [], UserFunctions(campaign.document.base)
    with Mistakes() as mistakes:
        for name, table in campaign.keys.figures.items():
            with mistakes.noting(), campaign.blame(table_of(name, "figures")):
                keys = FigureKeys(**table)
                figures.append(_read_figure(campaign, name, keys, predicted_metrics, functions))
        for name, table in campaign.keys.tables.items():
            with mistakes.noting(), campaign.blame(table_of(name, "tables")):
                declared = TableKeys(**table)
                function = functions.load(declared.function, "function")
                tables.append(DeclaredTable(name, declared.caption, function, declared.math))
    return figures, tables


def check_declared(campaign: Campaign, is_whole: bool, own_metrics: bool) -> None:
    """Check the figures and tables of a campaign that has other mistakes, and so no predictions.

    Unless it `is_whole`, with a grid, models and a scenario, only what needs none is checked. With
    `own_metrics`, its models or its program may give metrics of any name.
    """
    with campaign.blame():
        _check_names(campaign.keys.figures, campaign.keys.tables)
    with Mistakes() as mistakes:
        named: list[str] = []
        for group, declared in (
            ("figures", campaign.keys.figures),
            ("tables", campaign.keys.tables),
        ):
            for name, table in declared.items():
                metrics = plain(table.get("metric", ())) if group == "figures" else ()
                with mistakes.noting(), campaign.blame(table_of(name, group)):
                    if group == "tables":
                        TableKeys(**table)
                    else:
                        _check_axes(FigureKeys(**table))
                for metric in map(str, metrics if isinstance(metrics, tuple) else [metrics]):
                    named.append(metric)
                    with mistakes.noting(), campaign.blame(table_of(name, group)):
                        if metric not in METRICS and not own_metrics:
                            raise unknown_name("metric", metric, METRICS)
        if is_whole:
            read_declared(campaign, named if own_metrics else ())


def check_count(what: str, count: int, most: int) -> None:
    """Refuse more series or panels than a figure can tell apart."""
    if count > most:
        raise InputError(f"it has {count} {what}; the limit is {most}. Choose fewer with at.")


def _check_names(figures: Mapping[str, Any], tables: Mapping[str, Any]) -> None:
    if (count := len(figures) + len(tables)) > _MOST_DECLARED:
        raise InputError(f"it has {count} figures and tables; the limit is {_MOST_DECLARED}.")
    by_stem: dict[str, str] = {}
    for group, declared in (("figures", figures), ("tables", tables)):
        for name, table in declared.items():
            if not isinstance(table, Mapping):
                raise InputError(
                    f"{name} = {table!r} stands directly under [{group}]. Write [{group}.NAME], "
                    "and its keys below that."
                )
            check_label(f"a name under [{group}]", name)
            if table and all(isinstance(each, Mapping) for each in table.values()):
                raise InputError(
                    f"[{group}.{name}] holds only tables. Give it its keys, or put a name with a "
                    f'dot in quotes, as in [{group}."Fig. 1"].'
                )
            if (stem := file_stem(name)) in by_stem:
                raise InputError(
                    f"{by_stem[stem]!r} and {name!r} would both be saved as {stem}. Rename one."
                )
            by_stem[stem] = name


def _read_figure(
    campaign: Campaign,
    name: str,
    keys: FigureKeys,
    predicted_metrics: Collection[str],
    functions: UserFunctions,
) -> DeclaredFigure:
    _check_axes(keys)
    function = functions.load(keys.function, "function") if keys.function else None
    if not keys.metric:
        _check_function_alone(keys)
        sources = _read_labels(keys, {}, campaign.models).get(SOURCE, {})
        return DeclaredFigure(name, keys, Declaration([], None), {}, (), sources, (), function)
    coords = _dimensions_of(campaign, _listed(METRIC, keys.metric), predicted_metrics)
    x, is_reciprocal = _read_x(keys, coords)
    series, panels = _listed("series", keys.series), _listed("panels", keys.panels)
    used = [x, *series, *panels]
    for dim in (*used, *keys.at):
        if dim not in coords:
            raise unknown_name("dimension", dim, coords)
        if used.count(dim) > 1:
            raise InputError(f"{dim} is used twice among x, series and panels. Remove one.")
    chosen = {dim: _chosen_indices(dim, coords, keys.at.get(dim), dim in used) for dim in coords}
    for dim in (dim for dim in coords if dim not in used and len(chosen[dim]) > 1):
        raise InputError(
            f"{dim} has {len(chosen[dim])} values, and the figure has no room for them. Name it "
            f"under series or panels, or choose one with at = {{ {dim} = ... }}."
        )
    for what, dims, most in (("series", series, MOST_SERIES), ("panels", panels, MOST_PANELS)):
        # A metric's own axis is as long as it can ever be, and most of it stays empty.
        sizes = [len(chosen[dim]) for dim in dims if dim not in AXES or dim in keys.at]
        check_count(what, math.prod(sizes), most)
    models = tuple(campaign.models) if keys.models is None else _listed("models", keys.models)
    for model in (each for each in models if each not in campaign.models):
        raise unknown_name("model", model, campaign.models or ["(none is listed under models)"])
    labels = _read_labels(keys, {dim: coords[dim] for dim in used}, models)
    if CLASS_AXIS in used and isinstance(given := labels.get(CLASS_AXIS, {}), dict):
        names = enumerate(campaign.class_names, 1)
        labels[CLASS_AXIS] = {str(number): each for number, each in names} | given
    naming = _Naming(coords, labels, panels, series)
    has_names = coords[x].dtype.kind not in "iuf" or keys.bars
    declaration = Declaration(
        _lines(naming, chosen, x),
        x,
        naming.x_names(x) if has_names else None,
        keys.x_factor,
        is_reciprocal,
        keys.y_factor,
    )
    readings = tuple(_read_reading(campaign, each, x, naming, chosen) for each in keys.readings)
    sources = labels.get(SOURCE, {})
    return DeclaredFigure(name, keys, declaration, chosen, models, sources, readings, function)


@dataclass(frozen=True)
class _Naming:
    """What a figure calls its panels, its series and the values of x."""

    coords: Mapping[str, Any]
    labels: Mapping[str, str | dict[str, str]]
    panels: tuple[str, ...]
    series: tuple[str, ...]

    def line(self, indices: Mapping[str, int]) -> Line:
        """The line at an index in each dimension."""
        at = {dim: self.coords[dim][index] for dim, index in indices.items()}
        panel, series = (
            ", ".join(filter(None, (self._name(dim, at[dim]) for dim in dims if dim in at)))
            for dims in (self.panels, self.series)
        )
        return Line(str(at.pop(METRIC)), at, panel, series)

    def x_names(self, x: str) -> dict[Any, str]:
        """The tick label of each value of x."""
        return {
            value: self._name(x, value) if x in self.labels else label(plain(value))
            for value in self.coords[x].tolist()
        }

    def _name(self, dim: str, value: Any) -> str:
        value, given = plain(value), self.labels.get(dim, {})
        if isinstance(given, str):
            return given.replace("{}", f"{value:.4g}" if isinstance(value, float) else label(value))
        if label(value) in given:
            return given[label(value)]
        if dim == METRIC:
            return describe(value).label
        if dim == "sf":
            return "All SFs" if value == "all" else f"SF{value}"
        return value if isinstance(value, str) else name_point({dim: value})


def _lines(naming: _Naming, chosen: Mapping[str, list[int]], x: str) -> list[Line]:
    """The lines, panel by panel. A line has no value on the own axis of another metric."""
    dims = [dim for dim in dict.fromkeys([*naming.panels, *naming.series, *chosen]) if dim != x]
    lines: dict[tuple[str, str], Line] = {}
    for combination in itertools.product(*(chosen[dim] for dim in dims)):
        indices = dict(zip(dims, combination, strict=True))
        own_axis = describe(str(naming.coords[METRIC][indices[METRIC]])).axis
        line = naming.line({d: i for d, i in indices.items() if d not in AXES or d == own_axis})
        if lines.setdefault((line.panel, line.series), line) != line:  # They would be drawn as one.
            both = ", ".join(filter(None, (line.panel, line.series)))
            raise InputError(f"two lines are both called {both!r}. Tell them apart under labels.")
    return list(lines.values())


def _dimensions_of(
    campaign: Campaign, metrics: tuple[str, ...], predicted_metrics: Collection[str]
) -> dict[str, Any]:
    """All values of `metric`, of the swept keys, and of the metrics' own axes."""
    known = [each for each in (*METRICS, *predicted_metrics) if each != LEAST_SPREAD.name]
    if not campaign.keys.has_own_metrics:
        for metric in (each for each in metrics if each not in known):
            raise unknown_name("metric", metric, known)
    if campaign.keys.sample:
        raise InputError("the scenarios of [sample] lie on no axis. Use [sweep], or a function.")
    axes = {axis: AXES[axis] for axis in (describe(each).axis for each in metrics)}
    return {METRIC: np.array(metrics), **campaign.grid.coords, **axes}


def _read_x(keys: FigureKeys, coords: Mapping[str, Any]) -> tuple[str, bool]:
    """The dimension on the x axis, and whether its reciprocal is drawn."""
    choices = [dim for dim in coords if dim != METRIC]
    if keys.x is None:
        raise InputError(f"x is missing. Give one of {', '.join(choices)}.")
    x = keys.x.removeprefix("1/")
    if x not in choices:
        raise unknown_name("key for x", x, choices)
    for metric in coords[METRIC] if x in AXES else ():
        if describe(metric).axis != x:
            raise InputError(f"{metric} does not run along {x}. Give it a figure of its own.")
    given = [key for key in ("x_scale", "x_factor", "x_range") if key in keys.model_fields_set]
    if coords[x].dtype.kind not in "iuf":
        for key in given + (["1/"] if x != keys.x else []):
            raise InputError(f"{key} needs numbers, and the values of {x} are names. Remove it.")
    elif keys.bars and x not in AXES:
        raise InputError(f"bars need names on the x axis, and {x} has numbers. Remove bars.")
    elif x != keys.x or keys.x_scale == "log":
        if (coords[x][_chosen_indices(x, coords, keys.at.get(x), True)] <= 0).any():
            raise InputError(f"{x} has values of 0 or less, which this axis cannot show.")
        if keys.x_range and keys.x_range[0] <= 0:
            raise InputError(f"x_range must start above 0, where {x} would be infinite.")
    return x, x != keys.x


def _chosen_indices(dim: str, coords: Mapping[str, Any], wanted: Any, is_used: bool) -> list[int]:
    """The indices of the values that `at` names or, if it names none, of all that can be meant."""
    if wanted is None:
        everything = list(range(len(coords[dim])))
        return (everything[1:] if is_used else everything[:1]) if dim == "sf" else everything
    values = plain(wanted)
    if isinstance(values, tuple):
        with suppress(InputError):  # A swept value may be a list itself.
            if len(values) > 1:
                return [_index_of(dim, coords, values)]
    else:
        values = (values,)
    indices = [_index_of(dim, coords, each) for each in values]
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"at: {dim} = {wanted!r} must name each value once. Give at least one.")
    return indices


def _index_of(dim: str, coords: Mapping[str, Any], value: Any) -> int:
    if isinstance(value, Mapping):
        raise InputError(f"{dim} = {value!r} names no value. Give one, or a list, and not a range.")
    return point_indices({dim: coords[dim]}, {dim: value})[dim]


def _listed(key: str, names: Names) -> tuple[str, ...]:
    listed = (names,) if isinstance(names, str) else names
    for name in (each for each in listed if listed.count(each) > 1):
        raise InputError(f"{key} lists {name!r} twice. Remove one.")
    return listed


def _check_axes(keys: FigureKeys) -> None:
    for axis in "xy":
        ends, scale = getattr(keys, f"{axis}_range"), getattr(keys, f"{axis}_scale")
        if ends and not (0 if scale == "log" else -math.inf) < ends[0] < ends[1]:
            above = ", and on a log scale above 0" if scale == "log" else ""
            raise InputError(
                f"{axis}_range = {list(ends)} is impossible. Give the lower end first{above}."
            )
        inverted = axis == "x" and (keys.x or "").startswith("1/")
        changed = getattr(keys, f"{axis}_factor") != 1 or inverted
        if changed and not getattr(keys, f"{axis}_label"):
            raise InputError(f"the {axis} axis has other units than its label. Give {axis}_label.")


def _check_function_alone(keys: FigureKeys) -> None:
    if not keys.function:
        raise InputError('metric is missing. Give one, such as metric = "frame_success".')
    of_metrics = ("x", "series", "panels", "at", "models", "readings", "curve_points")
    for key in (key for key in of_metrics if key in keys.model_fields_set):
        raise InputError(f"{key} has no effect without a metric. Remove it, or give one.")


def _read_reading(
    campaign: Campaign,
    table: Mapping[str, Any],
    x: str,
    naming: _Naming,
    chosen: Mapping[str, list[int]],
) -> Reading:
    coords = naming.coords
    try:
        keys = ReadingKeys(**table)
        for dim in keys.at.keys() - coords.keys():
            raise unknown_name("dimension", dim, coords)
        point = {dim: coords[dim][each[0]] for dim, each in chosen.items() if len(each) == 1}
        point |= keys.at
        own_axis = describe(str(point.get(METRIC, ""))).axis
        dims = [dim for dim in coords if dim not in AXES or dim == own_axis]
        for dim in (dim for dim in dims if dim not in point):
            raise InputError(f"{dim} is left open. Give its value under at.")
        indices = {dim: _index_of(dim, coords, point[dim]) for dim in dims if dim != x}
        for dim in (dim for dim, index in indices.items() if index not in chosen[dim]):
            raise InputError(f"{dim} = {point[dim]!r} is not in the figure. Choose one that is.")
        may_lie_between = Scenario.has_key(x) and coords[x].dtype.kind in "iuf"
        try:
            indices[x] = _index_of(x, coords, point[x])
        except InputError:
            if not may_lie_between or type(point[x]) not in (int, float):
                raise
            campaign.scenario.replace(**{x: point[x]})
    except InputError as error:
        raise InputError(f"readings: {error}") from None
    x_value = plain(coords[x][indices[x]]) if x in indices else point[x]
    return Reading(keys, naming.line(indices), x_value)


def _read_labels(
    keys: FigureKeys, coords: Mapping[str, Any], models: Collection[str]
) -> dict[str, str | dict[str, str]]:
    """The labels by dimension. A table of them is keyed by each value as `label` spells it."""
    coords = {**coords, SOURCE: np.array([SIMULATION, PUBLISHED, *models])}
    labels: dict[str, str | dict[str, str]] = {}
    for dim, given in keys.labels.items():
        if dim not in coords:
            raise unknown_name("dimension under labels", dim, coords)
        if isinstance(given, Mapping) and all(isinstance(each, str) for each in given.values()):
            values = (label(plain(coords[dim][_index_of(dim, coords, each)])) for each in given)
            labels[dim] = dict(zip(values, given.values(), strict=True))
        elif isinstance(given, str) and "{}" in given:
            labels[dim] = given
        else:
            raise InputError(
                f'labels: {dim} = {given!r} is not accepted. Give text like "m = {{}}", or a table '
                'like { "0.5" = "half" }.'
            )
        for text in [given] if isinstance(given, str) else filter(None, given.values()):
            check_label("a label", text)
    return labels
