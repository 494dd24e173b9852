"""Turning a Matplotlib figure into its files."""

import io
import threading
from collections.abc import Callable
from typing import Any

from matplotlib import rc_context, rcParams
from matplotlib.backends.backend_pdf import FigureCanvasPdf, PdfFile, RendererPdf
from matplotlib.figure import Figure
from matplotlib.text import Text

from analytic.wording import first_few
from harness.errors import warn
from harness.reporting import quick_layout
from harness.reporting.letters import missing_letters
from harness.reporting.pdf_fonts import quick_fonts
from harness.reporting.png import POINTS_PER_INCH, png_of
from harness.reporting.quick_text import remembering_texts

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
_ONE_AT_A_TIME = threading.Lock()
"""Matplotlib's settings and PDFium are shared by all threads."""


class _Page(FigureCanvasPdf):
    """It keeps one renderer for measuring, where Matplotlib's canvas starts a file each time."""

    def __init__(self, figure: Figure) -> None:
        super().__init__(figure)
        width, height = figure.get_size_inches()
        self._measurer = RendererPdf(PdfFile(io.BytesIO()), _PNG_DPI, height, width)

    def get_renderer(self) -> RendererPdf:
        return self._measurer


def render(make: Callable[[], Figure]) -> tuple[dict[str, bytes], float]:
    """Make a figure in the report's style. Returns each format's file, and the width in inches."""
    with _ONE_AT_A_TIME, rc_context(_RC), quick_fonts():
        figure, pdf = make(), io.BytesIO()
        figure.set_dpi(POINTS_PER_INCH)
        _Page(figure)
        with remembering_texts():
            _lay_out(figure)
            _warn_of_missing_letters(figure)
            # Of a map's shading, which is an image in the PDF too.
            dpi = _PNG_DPI if rcParams["savefig.dpi"] == "figure" else None
            figure.savefig(pdf, format="pdf", dpi=dpi, metadata={"CreationDate": None})
        png = png_of(pdf.getvalue(), _PNG_DPI)
    return {"png": png, "pdf": pdf.getvalue()}, float(figure.get_figwidth())


def _warn_of_missing_letters(figure: Figure) -> None:
    """Matplotlib's own warning is one for each letter, and names no mend."""
    if letters := missing_letters("".join(each.get_text() for each in figure.findobj(Text))):
        warn(
            f"The figures show boxes for {' '.join(first_few(sorted(letters), 8))}, which their "
            "font lacks. Add a font that has them to font.family in a matplotlibrc file, and give "
            "the command `report`."
        )


def _lay_out(figure: Figure) -> None:
    """Ahead of saving, which would go through the whole figure once more for it."""
    with quick_layout.minor_ticks_set_aside(figure):
        quick_layout.remember_ticks(figure)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
    figure.set_layout_engine(None)
