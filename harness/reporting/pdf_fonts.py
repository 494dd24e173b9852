"""Embedding fonts in a PDF quickly.

Matplotlib cuts each font down to a figure's glyphs anew, from over 6000 and with its typesetting
tables, which takes 40% of the figure's time. It has no setting for that, so two of the functions
involved are replaced while a report's figure is saved. The glyphs that are drawn stay the same.
"""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import fontTools  # type: ignore[import-untyped]
import matplotlib
from fontTools import ttLib
from matplotlib import font_manager
from matplotlib.backends import _backend_pdf_ps

from analytic import InputError
from harness.engines.program import digest
from harness.files import write_bytes
from harness.paths import cache_folder
from harness.reporting.patching import replaced

_TYPESETTING_TABLES = ["GSUB", "GPOS", "GDEF", "MATH", "kern"]
"""A PDF places each glyph itself, so its fonts need no ligatures or kerning."""
_USUAL_CHARACTERS = [*range(0x20, 0x7F), 0x2212, *range(0xFB00, 0xFB05)]
"""ASCII, the minus sign, and ligatures such as fi."""

_PDF: Any = _backend_pdf_ps


@contextmanager
def quick_fonts() -> Iterator[None]:
    """For one thread at a time. Others go on as usual."""
    shares_a_copy = hasattr(_PDF, "SubsetResults")  # From Matplotlib 3.11.
    with replaced(_PDF, "get_glyphs_subset", _from_usual_glyphs if shares_a_copy else _cut_quickly):
        yield


def _cut_quickly(cut: Callable[..., Any], file: Any, wanted: Any) -> Any:
    from fontTools import subset  # Slow to load, and seldom needed once the usual glyphs are kept.

    with replaced(subset, "load_font", _without_typesetting):
        return cut(file, wanted)


def _without_typesetting(
    load_font: Callable[..., Any], file: Any, options: Any, **more: Any
) -> Any:
    options.hinting = False  # Half of a font's bytes, and meant for whole pixels on coarse screens.
    font = load_font(file, options, **more)
    for table in _TYPESETTING_TABLES:
        if table in font:
            del font[table]
    return font


@contextmanager
def _from_usual_glyphs(cut: Callable[..., Any], file: Any, glyphs: Any) -> Iterator[Any]:
    """One small copy of the font serves every figure for which it has all the glyphs."""
    content, places = _usual_glyphs(cut, file)
    if not places.keys() >= set(glyphs):
        with _cut_quickly(cut, file, glyphs) as results:
            yield results
        return
    with ttLib.TTFont(io.BytesIO(content), recalcBBoxes=False, recalcTimestamp=False) as font:
        yield _PDF.SubsetResults(font, places)


@cache
def _usual_glyphs(cut: Callable[..., Any], file: Any) -> tuple[bytes, dict[int, int]]:
    """A font with only those, and each glyph's place in it. It is kept in the cache folder."""
    versions = f"{matplotlib.__version__} {fontTools.version} {file.face_index}"
    name = Path("fonts", digest([Path(file), Path(__file__), versions]))
    # An archive's checksums tell of any damage, and then it is made anew.
    with suppress(Exception), ZipFile(cache_folder() / name) as kept:
        return kept.read("font"), dict(json.loads(kept.read("places")))
    font = font_manager.get_font(file)
    usual = {font.get_char_index(each) for each in _USUAL_CHARACTERS}
    with _cut_quickly(cut, file, usual) as results:
        content, places = _PDF.font_as_file(results.font).getvalue(), dict(results.glyph_index_map)
    with ZipFile(archive := io.BytesIO(), "w") as kept:
        kept.writestr("font", content)
        kept.writestr("places", json.dumps(list(places.items())))
    # Without a cache, each command cuts the font anew. A loop of links is a RuntimeError.
    with suppress(OSError, RuntimeError, InputError):
        write_bytes(cache_folder() / name, archive.getvalue())
    return content, places
