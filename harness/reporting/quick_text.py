"""Setting each text once.

Matplotlib measures a text some four times, and shapes it anew wherever it stands, although a
report's figures share most of their ticks and legends.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from matplotlib import rcParams
from matplotlib.backends import backend_pdf
from matplotlib.font_manager import fontManager
from matplotlib.text import Text

from harness.reporting.patching import replaced

_MOST_REMEMBERED = 10_000
_PLACING = ("_horizontalalignment", "_verticalalignment", "_multialignment", "_rotation_mode")
_SHAPING = ("_linespacing", "_usetex", "_parse_math")

_PDF: Any = backend_pdf


@contextmanager
def remembering_texts() -> Iterator[None]:
    """For a PDF's renderer, and one thread at a time."""
    # Not `rcParams.find_all`, which would load pyplot and choose a backend.
    settings = [
        (key, rcParams[key]) for key in dict.keys(rcParams) if "font" in key or "text" in key
    ]
    known = _memory(repr([settings, len(fontManager.ttflist)]))
    if len(known) > _MOST_REMEMBERED:
        known.clear()
    drawing_in: list[int] = []  # A font object does not tell its size.

    def once(key: tuple[Any, ...], find: Callable[[], Any]) -> Any:
        if key not in known:
            known[key] = find()
        return known[key]

    def measure(plain: Callable[..., Any], text: Any, renderer: Any) -> Any:
        if text.get_wrap():  # Wrapping goes by a text's place.
            return plain(text, renderer)
        look = hash(text.get_fontproperties()), text.get_rotation(), text.figure.dpi
        settings = (getattr(text, name, None) for name in _PLACING + _SHAPING)
        return once((text.get_text(), *look, *settings), lambda: plain(text, renderer))

    def draw(plain: Callable[..., Any], *arguments: Any, **options: Any) -> None:
        _renderer, _context, _x, _y, _text, font_properties, *_ = arguments
        drawing_in.append(hash(font_properties))
        plain(*arguments, **options)
        drawing_in.pop()

    def shape(plain: Callable[..., Any], text: str, font: Any, **options: Any) -> Any:
        if not drawing_in:
            return plain(text, font, **options)
        key = text, font, *drawing_in, repr(options)
        return once(key, lambda: list(plain(text, font, **options)))

    with ExitStack() as patches:
        if hasattr(Text, "_get_layout"):
            patches.enter_context(replaced(Text, "_get_layout", measure))
        if hasattr(_PDF, "_text_helpers"):
            patches.enter_context(replaced(_PDF.RendererPdf, "draw_text", draw))
            patches.enter_context(replaced(_PDF._text_helpers, "layout", shape))
        yield


@lru_cache(1)
def _memory(_font_settings: str) -> dict[tuple[Any, ...], Any]:
    """An empty one whenever those change."""
    return {}
