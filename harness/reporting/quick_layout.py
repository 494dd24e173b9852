"""Sparing Matplotlib the work on ticks that it repeats, which is a large part of a figure's time.

None of it changes the picture. It suits a figure that is finished, and is only laid out and saved.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, NullLocator


def remember_ticks(figure: Figure) -> None:
    """From now on, each axis finds and measures its ticks again only if they can have moved."""
    for axis in each_axis(figure):
        _copy_new_ticks(axis)
        _remember_ticks(axis)
        _remember_tick_boxes(axis)


@contextmanager
def minor_ticks_set_aside(figure: Figure) -> Iterator[None]:
    """For the layout. Then they return as the marks of one line, since a tick is six artists."""
    locators = {axis: axis.minor.locator for axis in each_axis(figure) if _has_bare_marks(axis)}
    for axis in locators:
        axis.set_minor_locator(NullLocator())
    yield
    for axis, locator in locators.items():
        axis.minor.locator = locator
        low, high = sorted(axis.get_view_interval())
        places = [each for each in axis.get_minorticklocs() if low <= each <= high]
        axis.set_minor_locator(NullLocator())
        points = places, [0] * len(places)
        marks = Line2D(*(points if axis is axis.axes.xaxis else points[::-1]))
        marks.update_from(axis.get_minor_ticks(1)[0].tick1line)
        marks.set_zorder(axis.get_zorder())
        axis.axes.add_artist(marks).set_clip_on(False)


def each_axis(figure: Figure) -> list[Any]:
    """The x and y axes that are drawn."""
    plain = [ax for ax in figure.axes if ax.name == "rectilinear" and ax.axison]
    return [axis for ax in plain for axis in (ax.xaxis, ax.yaxis)]


def _has_bare_marks(axis: Any) -> bool:
    """Whether its minor ticks are on one side, with neither labels nor a grid."""
    locator, formatter = axis.minor.locator, axis.minor.formatter
    if isinstance(locator, NullLocator) or not isinstance(formatter, NullFormatter):
        return False
    tick = axis.get_minor_ticks(1)[0]
    return not (tick.tick2line.get_visible() or tick.gridline.get_visible())


def _copy_new_ticks(axis: Any) -> None:
    """Matplotlib builds each tick's five artists anew, only to give them the first tick's look."""
    plain = axis.get_major_ticks

    def with_copies(count: int | None = None) -> Any:
        ticks = axis.majorTicks
        while len(ticks) < (count or 0):
            ticks.append(tick := copy(ticks[0]))
            for part in ("tick1line", "tick2line", "gridline", "label1", "label2"):
                setattr(tick, part, copy(getattr(tick, part)))
        return plain(count)

    axis.get_major_ticks = with_copies


def _remember_ticks(axis: Any) -> None:
    """Matplotlib works out an axis's ticks some 15 times a figure, mostly with the same result."""
    update = getattr(axis, "_update_ticks", None)
    if update is None:
        return
    latest: list[Any] = [None, None]

    def update_if_moved() -> Any:
        # Axes that share a scale share its locator, which goes by the length of one of them.
        places = [each.locator.axis.axes.get_position().bounds for each in (axis.major, axis.minor)]
        state = axis.major.locator, *axis.get_view_interval(), *places
        if state != latest[0]:
            latest[:] = state, update()
        return latest[1]

    axis._update_ticks = update_if_moved


def _remember_tick_boxes(axis: Any) -> None:
    """Likewise it measures their labels three times for each layout."""
    measure = getattr(axis, "_get_ticklabel_bboxes", None)
    if measure is None:
        return
    latest: list[Any] = [None, None]

    def measure_if_moved(ticks: Any, *renderer: Any) -> Any:
        state = ticks, axis.axes.bbox.bounds, *axis.get_view_interval()
        if state != latest[0]:
            latest[:] = state, measure(ticks, *renderer)
        return latest[1]

    axis._get_ticklabel_bboxes = measure_if_moved
