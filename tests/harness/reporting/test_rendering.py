"""Drawing with short cuts gives what plain Matplotlib gives."""

import io
import re
import zlib
from contextlib import nullcontext

import numpy as np
import pytest
from fontTools.ttLib import TTFont
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.patheffects import Stroke
from matplotlib.ticker import LogLocator
from PIL import Image

import harness
from analytic.plots import style
from harness.reporting import rendering
from harness.reporting.gallery import drawings_of
from harness.reporting.png import png_of


def pixels_of(png):
    return np.asarray(Image.open(io.BytesIO(png)).convert("RGBA"), int)


def drawn_plainly(make):
    with rc_context(rendering._RC), rendering.quick_fonts():
        figure, pdf = make(), io.BytesIO()
        figure.savefig(pdf, format="pdf")
    return pixels_of(png_of(pdf.getvalue(), 150))


def test_the_short_cuts_change_no_pixel(monkeypatch):
    sweep = {"rate_pps": [0.01, 0.1, 1], "channels": [1, 3]}
    result = harness.predict({"models": ["aloha"], "sweep": sweep}, "out", report=False)
    other, drawing = drawings_of(result)[:2]
    other.render()
    quick = pixels_of(drawing.render().png)
    monkeypatch.setattr(style, "_LogLocatorInView", LogLocator)
    # Minor ticks become marks, which a PDF places with other roundings: one step of grey.
    assert np.abs(quick - drawn_plainly(drawing.make)).max() <= 1


@pytest.mark.parametrize("family", ["DejaVu Sans", "DejaVu Serif"])
def test_a_text_that_was_set_before_keeps_its_own_look(family):
    looks = [{}, {"size": 20}, {"weight": "bold"}, {"rotation": 30}, {"ha": "right"}]
    looks += [{"va": "top"}, {"linespacing": 3}, {"ma": "right"}, {"parse_math": False}]
    looks += [{"rotation": 30, "rotation_mode": "anchor"}, {"path_effects": [Stroke()]}]

    def make():
        figure = Figure()
        for index, look in enumerate(looks):
            figure.text(0.2 + index % 4 / 5, 0.2 + index // 4 / 4, "AVAV\nTo $x$", **look)
        return figure

    rendering.render(make)
    with rc_context({"font.sans-serif": [family]}):
        assert (pixels_of(rendering.render(make)[0]["png"]) == drawn_plainly(make)).all()


@pytest.mark.parametrize(("transparent", "ground"), [(False, 255), (True, 0)])
def test_a_png_has_the_size_colours_and_ground_of_its_figure(transparent, ground):
    def make():
        figure = Figure(figsize=(5.6, 2))
        figure.add_artist(Rectangle((0, 0.5), 0.25, 0.5, color="#ff8010"))
        return figure

    with rc_context({"savefig.transparent": transparent}):
        png = rendering.render(make)[0]["png"]
    Image.open(io.BytesIO(png)).verify()
    image, pixels = Image.open(io.BytesIO(png)), pixels_of(png)
    assert image.size == (840, 300)
    assert image.info["dpi"] == pytest.approx((150, 150), abs=0.02)
    assert (pixels[:145, :205] == [255, 128, 16, 255]).all()
    assert (pixels[155:, :, 3] == ground).all()
    assert (pixels[:, 215:, 3] == ground).all()


@pytest.mark.parametrize("text", ["Traffic \N{MINUS SIGN}1, flagged", "Zürich λ"])
def test_a_pdf_has_the_same_glyphs_as_without_the_short_cuts(monkeypatch, text):
    def make():
        figure = Figure()
        figure.text(0, 0, text)
        figure.text(0, 0.5, text[:4], style="italic")
        return figure

    def outlines():
        """Of the glyph that each character code stands for, font by font."""
        pdf = rendering.render(make)[0]["pdf"]

        def stream(number):
            found = re.search(rb"\n%s 0 obj\n.*?stream\n(.*?)\nendstream" % number, pdf, re.S)
            return zlib.decompress(found[1])

        fonts = [TTFont(io.BytesIO(stream(n))) for n in re.findall(rb"/FontFile2 (\d+)", pdf)]
        maps = [np.frombuffer(stream(n), ">u2") for n in re.findall(rb"/CIDToGIDMap (\d+)", pdf)]
        tables = [font["glyf"] for font in fonts]
        return [
            [list(glyf[glyf.getGlyphName(each)].getCoordinates(glyf)[0]) for each in glyphs if each]
            for glyf, glyphs in zip(tables, maps, strict=True)
        ]

    quick = outlines()
    monkeypatch.setattr(rendering, "quick_fonts", nullcontext)
    assert quick == outlines()
    assert sum(map(len, quick)) > 10
