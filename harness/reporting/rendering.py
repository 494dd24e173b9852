"""Turning a Matplotlib figure into its files."""

import io
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import rc_context, rcParams
from matplotlib.backends.backend_pdf import FigureCanvasPdf, PdfFile, RendererPdf
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text

from analytic.wording import first_few
from harness.errors import warn
from harness.reporting import quick_layout
from harness.reporting.crowding import crowded_texts, make_room
from harness.reporting.letters import missing_families, missing_letters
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
    "savefig.bbox": None,  # A figure keeps the width that it was given.
}
_PNG_DPI = 150
_MOST_LAYOUTS = 5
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


class Rendered(NamedTuple):
    """A figure's files, by suffix."""

    formats: dict[str, bytes]
    width_inches: float
    is_flawed: bool
    """Whether a warning told of something wrong with it."""


def render(make: Callable[[], Figure]) -> Rendered:
    """Make a figure in the report's style."""
    with _ONE_AT_A_TIME, rc_context(_RC), quick_fonts():
        flaws = _drop_missing_fonts()
        figure, pdf = make(), io.BytesIO()
        figure.set_dpi(POINTS_PER_INCH)
        _Page(figure)
        with remembering_texts():
            flaws += _lay_out(figure) + _boxes_for_letters(figure)
            # Of a map's shading, which is an image in the PDF too.
            dpi = _PNG_DPI if rcParams["savefig.dpi"] == "figure" else None
            figure.savefig(pdf, format="pdf", dpi=dpi, metadata={"CreationDate": None})
        png = png_of(pdf.getvalue(), _PNG_DPI)
    for flaw in flaws:
        warn(flaw)
    return Rendered({"png": png, "pdf": pdf.getvalue()}, float(figure.get_figwidth()), bool(flaws))


def _drop_missing_fonts() -> list[str]:
    """Matplotlib would log a line for each text. Returns what to warn of."""
    if not (missing := missing_families()):
        return []
    left = [each for each in rcParams["font.family"] if each not in missing]
    rcParams["font.family"] = left or [fontManager.defaultFamily["ttf"]]
    return [
        f"Matplotlib finds no font for {', '.join(missing)}, so the figures use "
        f"{rcParams['font.family'][0]}. Install it, or change font.family in your matplotlibrc."
    ]


def _boxes_for_letters(figure: Figure) -> list[str]:
    """Matplotlib's own warning is one for each letter, and names no mend."""
    if not (letters := missing_letters("".join(each.get_text() for each in figure.findobj(Text)))):
        return []
    return [
        f"The figures show boxes for {' '.join(first_few(sorted(letters), 8))}, which their "
        "font lacks. Add a font that has them to font.family in a matplotlibrc file, and give "
        "the command `report`."
    ]


def _lay_out(figure: Figure) -> list[str]:
    """Ahead of saving, which would go through the whole figure once more for it.

    Returns what to warn of.
    """
    with quick_layout.minor_ticks_set_aside(figure):
        quick_layout.remember_ticks(figure)
        engine = figure.get_layout_engine()
        for left in reversed(range(_MOST_LAYOUTS)):
            if engine:
                engine.execute(figure)
            crowded = crowded_texts(figure)
            if not (left and make_room(figure, crowded)):
                break
    figure.set_layout_engine(None)
    return [
        f'A figure has too little room for "{" ".join(text.get_text().split())}". Shorten it, or '
        "choose smaller fonts, fewer columns or a larger width_inches."
        for text in crowded[:1]
    ]
