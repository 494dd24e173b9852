"""Drawing a chart, as a figure of its own or on a caller's axes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import CARETDOWN, CARETUP
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox, TransformedBbox

from analytic.arrays import Array
from analytic.metrics.charts import OUTSIDE, PUBLISHED, SIMULATION, SOURCE, Chart, Panel
from analytic.plots import style
from analytic.plots.layout import PanelLayout, figure_legend, fold

FLAGGED_LABEL = "flagged by the model"
OUTSIDE_LABEL = "outside its limits"
LIMIT_LABEL = "legal limit"

_PANEL_INCHES = 3.3, 2.6
_RESIDUAL_INCHES = 0.9
_NARROWEST_FIGURE_INCHES = 5.0
_PRINTED_ASPECT = 0.72
_LOWEST_PRINTED_INCHES = 1.9
_BESIDE_AXES_INCHES = 0.4
"""About what the other axis takes from the room for a label."""

_FLAGGED_ALPHA = 0.3
_FLAG_MARKS: dict[str, dict[str, Any]] = {
    "flagged": {"marker": "x", "markersize": 5, "label": FLAGGED_LABEL},
    OUTSIDE: {"marker": "o", "markersize": 8, "markeredgewidth": 0.6, "label": OUTSIDE_LABEL},
}
_MOST_FLAG_MARKS = 25
_ROUNDING = 1e-9
_GROUP_WIDTH = 0.8
_MOST_LEVEL_LETTERS = 30
"""Names on the x axis are slanted if they have more letters than this between them."""
_MODEL_LINES = ("-", "--", ":", "-.")
_MODEL_MARKS = "_x+12"
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\")
_MARKS_BOX = Bbox([[-0.02, -0.03], [1.02, 1.03]])
"""A little more than the axes, so that a mark on their edge is whole."""
_INTERVAL_ID = "interval"
_LONGEST_LOG_ARM = 1000
"""An interval that ends further than this factor below its value does not stretch a log axis."""


def draw_chart(chart: Chart) -> Figure:
    """Draw the panels in a grid, under one legend."""
    drawer = PanelDrawer(chart)
    rows = math.ceil(len(chart.panels) / chart.columns)
    width, height = _cell_inches(chart, any(map(drawer.has_residuals, chart.panels)))
    figure = Figure(figsize=(chart.columns * width, rows * height))
    FigureCanvasAgg(figure)  # Texts are measured with its renderer.
    first_by_label: dict[str, Axes] = {}
    cells = []
    for number, panel in enumerate(chart.panels, 1):
        position = rows, chart.columns, number
        ax = figure.add_subplot(*position, sharey=first_by_label.get(panel.y_label))
        below = figure.add_subplot(*position, sharex=ax) if drawer.has_residuals(panel) else None
        ax.set_title(style.shown(panel.title, chart.math), fontsize="medium")
        if drawer.draw(panel, ax, below) and chart.kind != "parity":
            first_by_label.setdefault(panel.y_label, ax)
        cells.append((ax, below))
    across, upward = figure.dpi * (np.array([width, height]) - _BESIDE_AXES_INCHES)
    for panel, (ax, below) in zip(chart.panels, cells, strict=True):
        fold(ax.title, across)
        if ax.axison:  # Only now, since limits that are set would end the scaling of shared axes.
            drawer.set_axes(panel, ax, below)
            taken = ax.title.get_window_extent().height
            taken += 0 if below is None else _RESIDUAL_INCHES * figure.dpi
            fold((below or ax).xaxis.label, across)
            fold(ax.yaxis.label, upward - taken)
    if drawer.names and _are_slanted(drawer.names):
        names = [each for ax in figure.axes if ax.axison for each in ax.get_xticklabels()]
        tallest_pixels = max((each.get_window_extent().height for each in names), default=0)
        figure.set_figheight(figure.get_figheight() + rows * tallest_pixels / figure.dpi)
    if entries := drawer.legend_entries(figure.axes):
        figure_legend(figure, entries, style.literal(chart.notice))
    figure.set_layout_engine(PanelLayout(cells, chart.columns))
    return figure


class PanelDrawer:
    """Draws the panels of one chart, so that a series or a source looks the same in each.

    Series differ in colour and marker. Dashes tell the models apart or, with one model, the series.
    Where there is one series, each model has its own colour.
    """

    def __init__(self, chart: Chart) -> None:
        points = chart.points
        self.names = [] if points["x"].dtype.kind in "iuf" else list(points["x"].unique())
        if chart.x_range and not self.names:  # What is not shown must not scale the y axis.
            low, high = chart.x_range
            slack = _ROUNDING * points["x"].abs()
            points = points[(points["x"] + slack >= low) & (points["x"] - slack <= high)]
        self._chart = replace(chart, points=points)
        self._by_panel = dict(list(points.groupby("panel", sort=False)))
        self._series = list(points["series"].unique())
        self._sources = list(points[SOURCE].unique())
        self._models = [each for each in self._sources if each not in (SIMULATION, PUBLISHED)]
        self._slots = [(each, model) for each in self._series for model in self._models or [""]]
        self._model_styles = style.model_styles(dict.fromkeys([*chart.models, *self._models]))

    def has_residuals(self, panel: Panel) -> bool:
        """Whether a panel asks for residuals, and has both the simulation and a model."""
        return bool(panel.residual_label) and self._compares(panel)

    def draw(self, panel: Panel, ax: Axes, below: Axes | None = None, if_empty: str = "") -> bool:
        """Draw a panel's points, and its residuals on `below`. Returns whether it had any."""
        style.new_axes(ax)
        points = self._by_panel.get(panel.name, self._chart.points.iloc[:0])
        shown = points["y"] > 0 if panel.y_scale == "log" else np.isfinite(points["y"])
        if not shown.any() or (self._chart.kind == "parity" and not self._compares(panel)):
            only_zeros = not shown.any() and np.isfinite(points["y"]).any()
            style.say_instead(ax, "no value above zero" if only_zeros else if_empty or "no value")
            if below is not None:
                below.set_axis_off()
            return False
        if panel.y_scale == "log":  # A zero would be drawn at the foot of the axis.
            points = points.assign(y=points["y"].where(shown))
            ax.set_yscale("log")
        if self._chart.x_scale == "log" and not self.names:
            ax.set_xscale("log")
        if self._chart.kind == "parity":
            self._draw_parity(ax, points)
        elif self._chart.kind == "stacked":
            self._draw_stack(ax, points)
        else:
            self._draw_lines(ax, points)
        if panel.legal_limit is not None:
            look: dict[str, Any] = {"color": style.GREY, "linestyle": "--", "linewidth": 1}
            ax.axhline(panel.legal_limit, label=LIMIT_LABEL, **look)
        if below is not None:
            self._draw_residuals(style.new_axes(below), points)
        return True

    def set_axes(self, panel: Panel, ax: Axes, below: Axes | None = None) -> None:
        """Give a drawn panel its limits, ticks and labels."""
        if self._chart.kind == "parity":
            _set_parity_axes(panel, ax)
            return
        ax.set_ylabel(style.shown(panel.y_label, self._chart.math))
        self._set_y_axis(panel, ax)
        if self._chart.y_range or panel.y_scale == "log":
            _mark_cut_intervals(ax)
        self._set_x_axis(ax)
        (below or ax).set_xlabel(style.shown(self._chart.x_label, self._chart.math))
        if below is not None:
            ax.tick_params(labelbottom=False)
            below.set_ylabel(panel.residual_label)
            self._set_x_axis(below)
            _widen(below, panel.least_y_span)
            _set_linear_ticks(below.yaxis, 3)

    def legend_entries(self, axes: Iterable[Axes]) -> list[Any]:
        """The legend's handles. With several series, those come first and then the sources."""
        drawn = labelled_artists(axes)
        kind = self._chart.kind
        if kind in ("stacked", "parity") or (kind == "lines" and len(self._series) == 1):
            return drawn
        entries = [self._series_entry(each) for each in self._series if len(self._series) > 1]
        entries += [self._source_entry(each) for each in self._sources]
        others = LIMIT_LABEL, FLAGGED_LABEL, OUTSIDE_LABEL
        return entries + [each for each in drawn if each.get_label() in others]

    def _compares(self, panel: Panel) -> bool:
        sources = set(self._by_panel[panel.name][SOURCE]) if panel.name in self._by_panel else set()
        return SIMULATION in sources and not sources.isdisjoint(self._models)

    def _draw_lines(self, ax: Axes, points: pd.DataFrame) -> None:
        """A flagged point gets a mark. In print, where marks stand for data, the line fades."""
        is_printed = bool(self._chart.print_width_inches)
        for (series, source), rows in points.groupby(["series", SOURCE], sort=False):
            line = rows if self.names else rows.sort_values("x")
            x, y = self._positions(line, series, source), line["y"].to_numpy()
            flagged, label = line["flagged"].to_numpy(bool), self._label(source)
            if source not in self._models:
                look = self._mark_look(series, source)
                (marks,) = ax.plot(x, y, **{"label": label, **look})
                marks.set(clip_box=TransformedBbox(_MARKS_BOX, ax.transAxes), in_layout=False)
                low, high = np.where(np.isfinite(y), line[["ci_low", "ci_high"]].T, np.nan)
                _draw_intervals(ax, x, y, low, high, look["color"], with_caps=not is_printed)
            elif self._chart.kind == "bars":
                width = _GROUP_WIDTH / len(self._slots)
                bars = ax.bar(x, y, width, **self._bar_look(series, source))
                for bar, is_flagged in zip(bars, flagged, strict=True):
                    bar.set_alpha(_FLAGGED_ALPHA if is_flagged else 1)
            elif is_printed:
                _draw_fading(ax, x, y, flagged, self._line_look(series, source, y), label)
            else:
                ax.plot(x, y, **{"label": label, **self._line_look(series, source, y)})
                for column, look in _FLAG_MARKS.items():
                    every = math.ceil(line[column].sum() / _MOST_FLAG_MARKS)
                    _mark(ax, x[line[column]], y[line[column]], look | {"markevery": every})
        if is_printed and (points["flagged"] & np.isfinite(points["y"])).any():
            ax.plot([], [], color="black", alpha=_FLAGGED_ALPHA, label=FLAGGED_LABEL)

    def _draw_residuals(self, ax: Axes, points: pd.DataFrame) -> None:
        """Draw each model minus the simulation, and the simulation's intervals round zero."""
        ax.axhline(0, color="black", linewidth=0.6)
        for series, rows in points.groupby("series", sort=False):
            simulated = rows[rows[SOURCE] == SIMULATION]
            simulated = simulated if self.names else simulated.sort_values("x")
            mean, low, high = simulated[["y", "ci_low", "ci_high"]].to_numpy(float).T
            x, look = self._positions(simulated, series), self._mark_look(series, SIMULATION)
            _draw_intervals(ax, x, 0 * mean, low - mean, high - mean, look["color"], with_caps=True)
            for model, line in rows[rows[SOURCE].isin(self._models)].groupby(SOURCE, sort=False):
                residuals = line.set_index("x")["y"].reindex(simulated["x"]).to_numpy() - mean
                look = {"label": self._label(model), **self._line_look(series, model, residuals)}
                ax.plot(self._positions(simulated, series, model), residuals, **look)

    def _draw_stack(self, ax: Axes, points: pd.DataFrame) -> None:
        layers = (points if self.names else points.sort_values("x")).groupby("series", sort=False)
        first = layers.get_group(points["series"].iloc[0])
        x = np.arange(len(self.names)) if self.names else first["x"].to_numpy()
        as_area = not self.names and np.isfinite(first["y"]).sum() > 1
        bottom = np.zeros(len(x))
        for series in points["series"].unique():
            height = np.nan_to_num(layers.get_group(series)["y"].to_numpy())
            if not height.any():
                continue
            look = {"edgecolor": "white", "linewidth": 0.5, **self._chart.styles[series]}
            if as_area:
                area = ax.fill_between(x, bottom, bottom + height, label=series, **look)
                area.sticky_edges.y.append(0)
                ax.margins(x=0)
            else:
                ax.bar(x, height, bottom=bottom, label=series, **look)
            bottom = bottom + height
        if not bottom.any():
            ax.plot(x, bottom, "o-", color="black", markersize=3.5, label="No frame lost")

    def _draw_parity(self, ax: Axes, points: pd.DataFrame) -> None:
        by_source = points.pivot(index="x", columns=SOURCE, values="y")
        for depth, model in enumerate(each for each in self._models if each in by_source):
            look = {**self._chart.styles[model], "linestyle": "", "label": self._label(model)}
            look |= {"markersize": 3.5, "markeredgewidth": 0.7, "alpha": 0.8}
            # The first model lies on top.
            ax.plot(by_source[SIMULATION], by_source[model], **look, zorder=3 - depth / 100)
        for column, look in _FLAG_MARKS.items():
            marked = points[points[column].astype(bool)]
            simulated = by_source[SIMULATION].reindex(marked["x"]).to_numpy()
            predicted = np.where(np.isfinite(simulated), marked["y"], np.nan)
            _mark(ax, simulated, predicted, look | {"zorder": 4})

    def _positions(self, line: pd.DataFrame, series: str, source: str = SIMULATION) -> Array:
        """Over a name, the series and models stand side by side, so that none hides another."""
        if not self.names:
            return line["x"].to_numpy(float)
        own = [i for i, slot in enumerate(self._slots) if slot == (series, source)]
        own = own or [i for i, slot in enumerate(self._slots) if slot[0] == series]
        shift = _GROUP_WIDTH * ((np.mean(own) + 0.5) / len(self._slots) - 0.5)
        return np.array([self.names.index(each) for each in line["x"]]) + shift

    def _set_x_axis(self, ax: Axes) -> None:
        chart = self._chart
        if self.names:
            slant: Any = {"rotation": 30, "ha": "right"} if _are_slanted(self.names) else {}
            labels = [style.tick_label(name, chart.math) for name in self.names]
            ax.set_xticks(range(len(labels)), labels, **slant)
            ax.set_xlim(-0.5, len(self.names) - 0.5)
            ax.grid(False, axis="x")
            return
        if chart.x_range:
            ax.set_xlim(*chart.x_range)
        if ax.get_xscale() == "log":
            style.log_axis(ax.xaxis, as_powers=bool(chart.print_width_inches))
        elif ax.get_xscale() == "linear":
            _set_linear_ticks(ax.xaxis, 6, integer=(chart.points["x"] % 1 == 0).all())

    def _set_y_axis(self, panel: Panel, ax: Axes) -> None:
        chart = self._chart
        if chart.y_range:
            ax.set_ylim(*chart.y_range)
        if panel.y_scale == "log":
            if not chart.y_range:
                low, high = ax.get_ylim()
                ax.set_ylim(max(low, style.LEAST_ON_LOG_AXIS * high), high)
            style.log_axis(ax.yaxis, as_powers=bool(chart.print_width_inches))
        elif panel.y_scale == "symlog" or ax.get_yscale() != "linear":
            # The scale must keep the zeros of every panel that shares it, and of earlier results.
            lines = [
                line for each in ax.get_shared_y_axes().get_siblings(ax) for line in each.lines
            ]
            values = [each.get_ydata() for each in lines if each.get_gid() != _INTERVAL_ID]
            ends = [each.get_ydata() for each in lines if each.get_gid() == _INTERVAL_ID]
            style.log_y_keeping_zeros(ax, np.hstack([[], *values]), np.hstack([[], *ends]))
        else:
            _widen(ax, panel.least_y_span)
            _set_linear_ticks(ax.yaxis, 6)

    def _label(self, source: str) -> str:
        return style.legend_label(self._chart.source_labels.get(source) or source, self._chart.math)

    def _line_look(self, series: str, model: str, y: Array | None = None) -> dict[str, Any]:
        """A model is a line, or marks where it has names on its x axis or only one value."""
        number = self._models.index(model)
        if len(self._series) > 1:
            look = style.series_style(self._series.index(series))
        else:
            look = style.series_style(number) | {"color": self._model_styles[model]["color"]}
        if len(self._models) > 1:
            look["linestyle"] = _MODEL_LINES[number % len(_MODEL_LINES)]
        if len(self._sources) > 1:  # The series' own marker is then the simulation's.
            look["marker"] = _MODEL_MARKS[number % len(_MODEL_MARKS)]
        look |= {"linewidth": 1.2, **self._chart.styles.get(model, {})}
        is_joined = not self.names and (y is None or np.isfinite(y).sum() > 1)
        return look | ({"marker": ""} if is_joined else {"linestyle": ""})

    def _bar_look(self, series: str, model: str) -> dict[str, Any]:
        hatch = _HATCHES[self._slots.index((series, model)) % len(_HATCHES)]
        colour = self._line_look(series, model)["color"]
        return {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "linewidth": 0}

    def _mark_look(self, series: str, source: str) -> dict[str, Any]:
        """A simulated value is a hollow mark, and a published one is a star."""
        look = style.series_style(self._series.index(series)) | {"linestyle": ""}
        if len(self._series) == 1 or self._chart.kind == "bars":
            look["color"] = "black"
        if source == PUBLISHED:
            look |= {"marker": "*", "markersize": 7, "markeredgecolor": "black"}
            look |= {"markeredgewidth": 0.5, "zorder": 4}
        else:
            # One series must not hide another that has the same value.
            face = "white" if len(self._series) == 1 or self.names else "none"
            look |= {"markersize": 3.8, "markerfacecolor": face}
            look |= {"markeredgewidth": 0.9, "zorder": 3}
        return look | dict(self._chart.styles.get(source, {}))

    def _series_entry(self, series: str) -> Artist:
        points = self._chart.points
        sources = list(points[SOURCE][points["series"] == series].unique())
        label = style.legend_label(series or ", ".join(sources), self._chart.math)
        models = [each for each in self._models if each in sources]
        if models and self._chart.kind == "bars":
            return Patch(**self._bar_look(series, models[0]), label=label)
        look = self._line_look(series, models[0]) if models else {}
        if SIMULATION in sources or not models:
            marks = self._mark_look(series, SIMULATION if SIMULATION in sources else PUBLISHED)
            look = marks | {key: look[key] for key in look.keys() & {"linestyle", "linewidth"}}
        return Line2D([], [], **look, label=label)

    def _source_entry(self, source: str) -> Artist:
        """With several series, a source's entry is neutral in colour."""
        first, several, label = self._series[0], len(self._series) > 1, self._label(source)
        if source in self._models and self._chart.kind == "bars":
            grey: dict[str, Any] = {"facecolor": "grey"} if several else {}
            return Patch(**self._bar_look(first, source) | grey, label=label)
        look = (self._line_look if source in self._models else self._mark_look)(first, source)
        look |= {"color": "black"} if several else {}
        return Line2D([], [], **look, label=label)


def labelled_artists(axes: Iterable[Axes]) -> list[Any]:
    """One artist for each label on the axes, with those that stand for flags last."""
    by_label: dict[str, Any] = {}
    for ax in axes:
        artists, labels = ax.get_legend_handles_labels()
        for label, artist in zip(labels, artists, strict=True):
            by_label.setdefault(label, artist)
    order = sorted(by_label, key=lambda label: label in (FLAGGED_LABEL, OUTSIDE_LABEL))
    return [by_label[label] for label in order]


def _cell_inches(chart: Chart, has_residuals: bool) -> tuple[float, float]:
    """The width and the height of one panel with its labels."""
    if chart.print_width_inches:
        width = chart.print_width_inches / chart.columns
        return width, max(_PRINTED_ASPECT * width, _LOWEST_PRINTED_INCHES)
    width, height = _PANEL_INCHES
    width = max(width, _NARROWEST_FIGURE_INCHES / chart.columns)
    return width, height + _RESIDUAL_INCHES * has_residuals


def _are_slanted(names: list[str]) -> bool:
    return sum(map(len, names)) > _MOST_LEVEL_LETTERS


def _draw_fading(
    ax: Axes, x: Array, y: Array, flagged: Array, look: Mapping[str, Any], label: str
) -> None:
    """Draw a model's line, faint where the model flags its own answer."""
    ax.plot(x, np.where(flagged, np.nan, y), **{"label": label, **look})
    if flagged.any():
        with_neighbours = np.convolve(flagged, np.ones(3))[1:-1] > 0
        ax.plot(x, np.where(with_neighbours, y, np.nan), **{**look, "alpha": _FLAGGED_ALPHA})


def _draw_intervals(
    ax: Axes, x: Array, y: Array, low: Array, high: Array, colour: Any, with_caps: bool
) -> None:
    """Draw all of a line's intervals as one artist, and make the axes hold them."""
    known = np.isfinite(low + high)
    strokes = (np.stack([*ends, np.nan * low]).T[known] for ends in ((x, x), (low, high)))
    intervals = Line2D(*map(np.ravel, strokes), color=colour, linewidth=0.8, gid=_INTERVAL_ID)
    if with_caps:
        intervals.set(marker="_", markersize=4, zorder=3)
    ax.add_artist(intervals)
    if ax.get_yscale() == "log":
        low = np.where(low * _LONGEST_LOG_ARM > y, low, y)
    ax.update_datalim(np.column_stack([np.tile(x[known], 2), np.append(low[known], high[known])]))
    ax.autoscale_view()


def _mark_cut_intervals(ax: Axes) -> None:
    """An arrowhead says that an interval goes on: beyond a given range, or to 0 on a log axis."""
    bottom, top = sorted(ax.get_ylim())
    for intervals in [each for each in ax.lines if each.get_gid() == _INTERVAL_ID]:
        x = np.asarray(intervals.get_xdata())[::3]
        low, high, _ = np.reshape(intervals.get_ydata(), (-1, 3)).T
        for edge, marker in ((bottom, CARETDOWN), (top, CARETUP)):
            if (cut := (low < edge) & (edge < high)).any():
                look: dict[str, Any] = {"marker": marker, "markersize": 4}
                look["color"] = intervals.get_color()
                ax.add_artist(Line2D(x[cut], np.full(cut.sum(), edge), ls="", zorder=3, **look))


def _mark(ax: Axes, x: Array, y: Array, look: Mapping[str, Any]) -> None:
    if np.isfinite(y).any():
        ax.plot(x, y, ls="", color=style.GREY, markerfacecolor="none", **look)


def _set_parity_axes(panel: Panel, ax: Axes) -> None:
    if panel.y_scale == "log":
        ax.set_xscale("log")
        style.log_axis(ax.xaxis)
        style.log_axis(ax.yaxis)
    ends = min(ax.dataLim.min), max(ax.dataLim.max)
    ax.plot(ends, ends, color="black", linewidth=0.7)  # It gives both axes the same limits too.
    label = style.literal(panel.y_label)
    ax.set(xlabel=f"Simulation: {label}", ylabel=f"Model: {label}")


def _set_linear_ticks(axis: Any, most: int, integer: bool = False) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10], integer=integer))
    axis.axes.ticklabel_format(axis=axis.axis_name, useOffset=False)


def _widen(ax: Axes, least_span: float) -> None:
    """Make the y axis span at least this much, without taking a ratio below zero."""
    low, high = ax.dataLim.intervaly
    if high - low < least_span:
        low = max(high - least_span, min(low, 0))
        ax.update_datalim([(0, low), (0, low + least_span)], updatex=False)
        ax.autoscale_view()
