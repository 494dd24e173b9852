"""Drawing in parallel and with short cuts gives what plain Matplotlib gives."""

import io
import os
import re
import signal
import subprocess
import sys
import textwrap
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
from tests.helpers import ROOT

PRELUDE = """
import os, signal, threading, time, warnings
from pathlib import Path
from harness.forks import SharedCalls
parent = os.getpid()
def once_a_fork_has_begun(shared):
    while not Path("begun").exists():
        time.sleep(0.01)
    return shared.results()
"""


def started(script, **options):
    """In a process of its own, which has one thread and no `__main__` guard."""
    command = [sys.executable, "-c", PRELUDE + textwrap.dedent(script)]
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True, **options)


def printed(script):
    with started(script) as process:
        return process.communicate(timeout=60)[0].splitlines()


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


def test_forks_share_the_calls_and_hand_back_values_and_warnings():
    script = """
    def call(number):
        Path("begun").touch()
        if number == 0:
            warnings.warn("from the fork")
        return number, os.getpid() == parent
    with warnings.catch_warnings(record=True) as caught:
        with SharedCalls([lambda n=n: call(n) for n in range(1500)], 3) as shared:
            values = once_a_fork_has_begun(shared)
    print([n for n, _ in values] == list(range(1500)), values[0][1], *(w.message for w in caught))
    """
    assert printed(script) == ["True False from the fork"]


@pytest.mark.parametrize("end", ["1 / 0", "os.kill(os.getpid(), signal.SIGKILL)"])
def test_what_a_fork_fails_at_is_done_by_the_caller(end):
    script = f"""
    def call():
        Path("begun").touch()
        return "done" if os.getpid() == parent else {end}
    with SharedCalls([call], 2) as shared:
        print(*once_a_fork_has_begun(shared))
    """
    assert printed(script) == ["done"]


def test_nothing_is_forked_beside_another_thread():
    script = """
    threading.Thread(target=time.sleep, args=[60], daemon=True).start()
    os.fork = lambda: print("forked")
    with SharedCalls([os.getpid] * 3, 2) as shared:
        print(set(shared.results()) == {parent})
    """
    assert printed(script) == ["True"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_forks_end_with_the_caller_and_run_none_of_its_clean_up(stop):
    script = """
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with SharedCalls([lambda: (print("begun", flush=True), time.sleep(600))], 2):
            while True:
                time.sleep(0.01)
    except KeyboardInterrupt:
        print("cleaned")
    """
    with started(script, process_group=0) as process:
        assert process.stdout.readline() == "begun\n"
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        # The output ends only once the fork, which shares it, has ended too.
        assert process.communicate(timeout=30)[0] == ("cleaned\n" if stop == signal.SIGINT else "")
