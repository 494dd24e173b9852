"""Turning a Matplotlib figure into its files."""

import io
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from fontTools import subset  # type: ignore[import-untyped]
from matplotlib import rc_context
from matplotlib.figure import Figure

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
_TYPESETTING_TABLES = ["GSUB", "GPOS", "GDEF", "MATH", "kern"]
_ONE_AT_A_TIME = threading.Lock()
"""Matplotlib's settings are shared by all threads."""


def render(make: Callable[[], Figure]) -> tuple[dict[str, bytes], float]:
    """Make a figure in the report's style. Returns each format's file, and the width in inches."""
    files = {}
    with _ONE_AT_A_TIME, rc_context(_RC), _fonts_without_typesetting_tables():
        figure = make()
        for ax in figure.axes:
            _remember_ticks(ax.xaxis)
            _remember_ticks(ax.yaxis)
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


@contextmanager
def _fonts_without_typesetting_tables() -> Iterator[None]:
    """A PDF places each glyph itself, so its fonts need no ligatures or kerning.

    Cutting those tables down to the glyphs in use would take a third of a figure's time, and
    Matplotlib has no setting for it.
    """
    load_font, thread = subset.load_font, threading.get_ident()

    def load_without_tables(*arguments: Any, **options: Any) -> Any:
        font = load_font(*arguments, **options)
        for table in _TYPESETTING_TABLES if threading.get_ident() == thread else ():
            if table in font:
                del font[table]
        return font

    subset.load_font = load_without_tables
    try:
        yield
    finally:
        subset.load_font = load_font
