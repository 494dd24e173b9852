"""The usual figures of a report."""

import itertools
import math
import textwrap
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from analytic import plots
from analytic.evaluation.grid import name_point
from analytic.evaluation.metrics import DELIVERY_SHARES, LOSS_CAUSES, describe
from analytic.evaluation.result import (
    SAMPLE_DIMENSION,
    VARIANT_DIMENSIONS,
    datasets_under,
    simulation_of,
)
from analytic.plots.curves import legend_entries
from analytic.plots.data import free_keys, metric_at
from analytic.plots.doubts import doubt_notice
from analytic.plots.series import draw_series
from analytic.plots.style import literal, say_instead, titled
from harness.reporting.drawing import Drawing, draw
from harness.reporting.verdict import leading_metrics

MOST_PANELS = 12
_MOST_DISTRIBUTION_PANELS = 6
_FEWEST_HEAT_MAP_VALUES = 4
_NOTICE_LINE_INCHES = 0.15
_HANDLE_INCHES = 0.45
_LETTER_INCHES = 0.058


def draw_figures(tree: xr.DataTree) -> Iterator[Drawing]:
    """One per leading metric and, where they apply, the cases, the loss causes and a heat map."""
    simulation, models = simulation_of(tree), datasets_under(tree, "models")
    source = "simulation" if simulation is not None else next(iter(models), "")
    data = simulation if simulation is not None else models.get(source)
    if data is None or not data.data_vars:
        return
    keys, metrics = free_keys(data), leading_metrics(tree)
    compared = {
        metric
        for errors in datasets_under(tree, "errors").values()
        for metric in errors["metric"].values
    }
    named = [key for key in VARIANT_DIMENSIONS if key in keys and data[key].dtype.kind in "OU"]
    if SAMPLE_DIMENSION in keys:
        points, left_out = _panels(data, named, MOST_PANELS)
        for metric in (each for each in metrics if each in compared):
            caption = f"{_meaning(metric)} Each mark is one scenario.{left_out}"
            pooled = partial(_single, plots.parity, tree, metric)
            yield draw(
                metric, caption, partial(_parities, tree, metric, points) if named else pooled
            )
        return

    if named and len(keys) > 1:
        yield from _cases_together(tree, data, source, named[0], metrics)
    for metric in metrics:
        by_sf = describe(metric).axis == "sf"
        most = MOST_PANELS if by_sf else _MOST_DISTRIBUTION_PANELS
        points, left_out = _panels(data, keys[1:] if by_sf else keys, most)
        make = partial(_overlays, tree, metric, points, metric in compared)
        yield draw(metric, _meaning(metric) + left_out, make)
    lost = simulation is not None and any(
        (simulation[cause] > 0).any() for cause in LOSS_CAUSES if cause in simulation
    )
    if lost and "lost_gateway_tx" in data:
        points, left_out = _panels(data, keys[1:], MOST_PANELS)
        caption = "Why frames were lost in the simulation." + left_out
        yield draw("loss_causes", caption, partial(_loss_causes, tree, points))
    mapped = [
        each for each in (*DELIVERY_SHARES[::-1], *metrics) if each in metrics and each in data
    ]
    if len(keys) == 2 and data.sizes[keys[1]] >= _FEWEST_HEAT_MAP_VALUES and mapped:
        heat_map = partial(plots.heat_map, source=source)
        caption = f"{describe(mapped[0]).label} over both swept keys ({source})."
        yield draw("heat_map", caption, partial(_single, heat_map, tree, mapped[0]))


def _cases_together(
    tree: xr.DataTree, data: xr.Dataset, source: str, series: str, metrics: list[str]
) -> Iterator[Drawing]:
    """A panel for each metric, and for each value of a third key, with a line for each case."""
    x, *others = [key for key in free_keys(data) if key != series]
    shown = [
        each
        for each in metrics
        if each in data and "sf" in data[each].dims and data[each].notnull().any()
    ]
    if not shown or data.sizes[series] > MOST_PANELS:
        return
    points, left_out = _panels(data, others, MOST_PANELS)
    shown = shown[: MOST_PANELS // len(points)]

    def make() -> Figure:
        panels = list(itertools.product(shown, points))
        figure, axes = _grid([point for _, point in panels], residuals=False, share_y=False)
        for (metric, point), (ax,) in zip(panels, axes, strict=True):
            draw_series(tree, metric, series=series, x=x, source=source, ax=ax, at=point)
        notices = (doubt_notice(tree, metric, only=[source]).splitlines() for metric in shown)
        _add_legend(figure, axes, 3, "\n".join(dict.fromkeys(itertools.chain(*notices))))
        return figure

    whose = "the simulation, with 95% intervals" if source == "simulation" else source
    yield draw(f"by_{series}", f"One line for each {series}: {whose}.{left_out}", make)


def _meaning(metric: str) -> str:
    return f"{metric}. {describe(metric).meaning}".strip()


def _panels(data: xr.Dataset, keys: list[str], most: int) -> tuple[list[dict[str, Any]], str]:
    """The points to give a panel each, and what to say of any left out."""
    values = itertools.product(*(data[key].values.tolist() for key in keys))
    points = [dict(zip(keys, each, strict=True)) for each in values]
    if len(points) <= most:
        return points, ""
    chosen = np.linspace(0, len(points) - 1, most).round().astype(int)
    return [points[i] for i in chosen], f" {most} of {len(points)} combinations are shown."


def _single(plot: Callable[..., Axes], tree: xr.DataTree, metric: str) -> Figure:
    figure = Figure(figsize=(5.6, 4.6), layout="constrained")
    plot(tree, metric, ax=figure.subplots())
    return figure


def _grid(
    points: list[dict[str, Any]], residuals: bool, share_y: bool = True
) -> tuple[Figure, list[list[Axes]]]:
    """For each point, its axes and any residual axes beneath."""
    columns = 2 if len(points) == 4 else min(len(points), 3)
    rows = math.ceil(len(points) / columns)
    size = max(5.6, 3.7 * columns), 0.6 + rows * (3.7 if residuals else 3.0)
    figure = Figure(figsize=size, layout="constrained")
    heights = [3, 1.2] if residuals else [1]
    cells = figure.add_gridspec(len(heights) * rows, columns, height_ratios=heights * rows)
    panels: list[list[Axes]] = []
    for index, point in enumerate(points):
        row, column = divmod(index, columns)
        first = panels[0][0] if panels and share_y else None
        upper = figure.add_subplot(cells[len(heights) * row, column], sharey=first)
        lower = [figure.add_subplot(cells[2 * row + 1, column], sharex=upper)] if residuals else []
        upper.set_title(literal(textwrap.fill(name_point(point), 38)), fontsize="medium")
        panels.append([upper, *lower])
    return figure, panels


def _add_legend(figure: Figure, panels: list[list[Axes]], columns: int, notice: str = "") -> None:
    handles = legend_entries([axes[0] for axes in panels])
    longest = max(
        (len(line) for each in handles for line in each.get_label().split("\n")), default=0
    )
    fitting = int(figure.get_figwidth() / (_HANDLE_INCHES + _LETTER_INCHES * longest))
    columns = max(1, min(columns if figure.get_figwidth() < 10 else 4, fitting))
    title = titled(notice, figure.get_figwidth())
    lines = len(title.get("title", "").splitlines())
    room_inches = _NOTICE_LINE_INCHES * lines + _slanted_inches(panels)
    figure.set_figheight(figure.get_figheight() + room_inches)
    figure.legend(
        handles=handles, loc="outside upper center", ncols=columns, frameon=False, **title
    )


def _slanted_inches(panels: list[list[Axes]]) -> float:
    """The height that long names along the x axes take from the panels, in all rows."""
    axis = panels[0][-1].xaxis
    if not isinstance(axis.get_major_locator(), FixedLocator):  # Numbers, which never slant.
        return 0
    texts = [each.get_text() for each in axis.get_ticklabels() if each.get_rotation()]
    heights = [
        _LETTER_INCHES * max(map(len, lines)) / 2 + _NOTICE_LINE_INCHES * (len(lines) - 1)
        for lines in (text.split("\n") for text in texts)
    ]
    return max(heights, default=0) * math.ceil(len(panels) / 3)


def _overlays(
    tree: xr.DataTree, metric: str, points: list[dict[str, Any]], residuals: bool
) -> Figure:
    figure, panels = _grid(points, residuals)
    for point, (upper, *lower) in zip(points, panels, strict=True):
        residual_ax = lower[0] if lower else None
        plots.overlay(tree, metric, ax=upper, residual_ax=residual_ax, legend=False, at=point)
    _add_legend(figure, panels, 3, doubt_notice(tree, metric))
    return figure


def _parities(tree: xr.DataTree, metric: str, points: list[dict[str, Any]]) -> Figure:
    figure, panels = _grid(points, residuals=False, share_y=False)
    for point, (ax,) in zip(points, panels, strict=True):
        if not metric_at(tree, metric, point)[1]:
            say_instead(ax)
        elif legend := plots.parity(tree, metric, ax=ax, at=point).get_legend():
            legend.remove()
    _add_legend(figure, panels, 3, doubt_notice(tree, metric))
    return figure


def _loss_causes(tree: xr.DataTree, points: list[dict[str, Any]]) -> Figure:
    figure, panels = _grid(points, residuals=False)
    for point, (ax,) in zip(points, panels, strict=True):
        plots.loss_causes(tree, ax=ax, legend=False, at=point)
    _add_legend(figure, panels, 2)
    return figure
