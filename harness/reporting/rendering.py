"""Turning a Matplotlib figure into its files."""

import io
import threading
from collections.abc import Callable
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from harness.reporting.pdf_fonts import quick_fonts

# TrueType in PDFs, which publishers ask for; and a user's own settings must not turn on TeX.
_RC: dict[Any, Any] = {
    "font.size": 9,
    "pdf.fonttype": 42,
    "text.usetex": False,
    "text.parse_math": True,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
}
_FORMATS: dict[str, dict[str, Any]] = {
    "png": {"dpi": 150},
    "pdf": {"metadata": {"CreationDate": None}},
}
_ONE_AT_A_TIME = threading.Lock()
"""Matplotlib's settings are shared by all threads."""


def render(make: Callable[[], Figure]) -> tuple[dict[str, bytes], float]:
    """Make a figure in the report's style. Returns each format's file, and the width in inches."""
    files = {}
    with _ONE_AT_A_TIME, rc_context(_RC), quick_fonts():
        figure = make()
        for ax in figure.axes:
            for axis in (ax.xaxis, ax.yaxis):
                _remember_ticks(axis)
                _remember_tick_boxes(axis)
        if engine := figure.get_layout_engine():
            engine.execute(figure)  # Once for all formats.
        figure.set_layout_engine(None)
        for suffix, options in _FORMATS.items():
            stream = io.BytesIO()
            figure.savefig(stream, format=suffix, **options)
            files[suffix] = stream.getvalue()
    return files, float(figure.get_figwidth())


def _remember_ticks(axis: Any) -> None:
    """Matplotlib works out an axis's ticks some 15 times a figure, mostly with the same result."""
    update = getattr(axis, "_update_ticks", None)
    if update is None or axis.axes.name != "rectilinear":
        return
    latest: list[Any] = [None, None]

    def update_if_moved() -> Any:
        # Axes that share a scale share its locator, which goes by the length of one of them.
        spaces = [each.locator.axis.get_tick_space() for each in (axis.major, axis.minor)]
        state = *axis.get_view_interval(), *spaces
        if state != latest[0]:
            latest[:] = state, update()
        return latest[1]

    axis._update_ticks = update_if_moved


def _remember_tick_boxes(axis: Any) -> None:
    """Likewise it measures their labels three times for each layout and format."""
    measure = getattr(axis, "_get_ticklabel_bboxes", None)
    if measure is None or axis.axes.name != "rectilinear":
        return
    latest: list[Any] = [None, None]

    def measure_if_moved(ticks: Any, *renderer: Any) -> Any:
        state = ticks, renderer, axis.axes.bbox.bounds, *axis.get_view_interval()
        if state != latest[0]:
            latest[:] = state, measure(ticks, *renderer)
        return latest[1]

    axis._get_ticklabel_bboxes = measure_if_moved
