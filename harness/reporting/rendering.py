"""Turning a Matplotlib figure into its files."""

import io
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text
from PIL import Image

from analytic.wording import first_few
from harness.errors import warn
from harness.reporting import quick_layout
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
_PNG_DPI = 150
_PNG_COMPRESSION = 3
"""Of zlib's nine levels. Its usual sixth takes a third longer, and saves little."""
_ONE_AT_A_TIME = threading.Lock()
"""Matplotlib's settings are shared by all threads."""


def render(make: Callable[[], Figure]) -> tuple[dict[str, bytes], float]:
    """Make a figure in the report's style. Returns each format's file, and the width in inches."""
    with _ONE_AT_A_TIME, rc_context(_RC), quick_fonts():
        figure = make()
        figure.set_dpi(_PNG_DPI)
        canvas = FigureCanvasAgg(figure)  # The layout and the PNG share its measures of texts.
        with quick_layout.remembering_texts():
            _lay_out(figure)
            _warn_of_missing_letters(figure)
            png, pdf = _png(canvas), io.BytesIO()
            quick_layout.pin_labels(figure)
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return {"png": png, "pdf": pdf.getvalue()}, float(figure.get_figwidth())


def _warn_of_missing_letters(figure: Figure) -> None:
    """Matplotlib's own warning is one for each letter, and names no mend."""
    texts = [each.get_text() for each in figure.findobj(Text)]
    if letters := {each for text in texts for each in text if not each.isascii()}:
        for family in rcParams["font.family"]:
            font = get_font(findfont(FontProperties(family=[family])))
            letters = {each for each in letters if not font.get_char_index(ord(each))}
    if letters:
        warn(
            f"The figures show boxes for {' '.join(first_few(sorted(letters), 8))}, which their "
            "font lacks. Add a font that has them to font.family in a matplotlibrc file, and give "
            "the command `report`."
        )


def _lay_out(figure: Figure) -> None:
    """Once for all formats."""
    with quick_layout.minor_ticks_set_aside(figure):
        quick_layout.remember_ticks(figure)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
    figure.set_layout_engine(None)


def _png(canvas: Any) -> bytes:
    """An alpha channel takes as long to compress as the rest, so it is kept only if it is used."""
    canvas.figure.savefig(io.BytesIO(), format="rgba", dpi=_PNG_DPI)
    stream, pixels = io.BytesIO(), np.asarray(canvas.buffer_rgba())
    image = Image.fromarray(pixels).convert("RGB" if pixels[..., 3].min() == 255 else "RGBA")
    image.save(stream, "png", dpi=(_PNG_DPI, _PNG_DPI), compress_level=_PNG_COMPRESSION)
    return stream.getvalue()
