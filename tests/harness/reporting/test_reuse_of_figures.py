"""A figure is drawn again whenever anything that shapes it has changed, and only then."""

import itertools
import json
import os
import time
import warnings
from pathlib import Path

import matplotlib
import pytest

import analytic
import harness
from harness import forks
from harness.reporting import drawing, pictures

MODEL = """
from analytic import Estimate, Model
class Mine(Model):
    def evaluate(self, cell):
        return Estimate({"frame_success": 0.5 + 0 * cell.rate_pps, "own": 1.0 * cell.rate_pps})
"""
CAMPAIGN = {"models": ["mine.py:Mine"], "sweep": {"rate_pps": [1, 2]}}
SEALS = Path("out/figures", pictures.SEALS_FILE)


@pytest.fixture
def drawn(monkeypatch):
    """Predicts, and counts the figures that it drew. Each drawing has bytes of its own."""
    numbers, source = itertools.count(), Path("source.py")
    source.write_text("")
    os.utime(source, (0, 0))
    monkeypatch.setattr(pictures, "_source_files", lambda: [source])
    monkeypatch.setattr(forks, "can_fork", lambda: False)

    def render(_):
        files = dict.fromkeys(["png", "pdf"], b"%d" % next(numbers))
        return files, 5, Path("flawed").exists()

    monkeypatch.setattr(drawing, "render", render)

    def count(action=None, **changes):
        before = next(numbers)
        with warnings.catch_warnings(action="ignore"):
            action() if action else harness.predict(CAMPAIGN | changes, "out")
        return next(numbers) - before - 1

    Path("mine.py").write_text(MODEL)
    assert count() == 2
    return count


def contents():
    return {path.name: path.read_bytes() for path in Path("out/figures").iterdir()}


def test_an_unchanged_result_keeps_its_figures_and_report_redraws_them(drawn):
    before = contents()
    assert drawn() == 0
    assert contents() == before
    assert Path("out/report.html").read_text("utf-8").count("<img") == 2
    assert drawn(lambda: harness.report("out")) == 2


def test_other_values_labels_or_style_redraw(drawn):
    Path("mine.py").write_text(MODEL.replace("0.5", "0.5000000000001"))
    assert drawn() == 2
    with matplotlib.rc_context({"axes.linewidth": 3}):
        assert drawn() == 2
    assert drawn() == 2
    assert drawn(title="Another") == 2


def test_a_figure_that_gave_a_warning_is_drawn_again_to_repeat_it(drawn):
    Path("flawed").touch()
    assert (drawn(title="Another"), drawn(title="Another")) == (2, 2)


def test_other_drawing_code_redraws(drawn):
    Path("source.py").write_text("# An upgrade")
    os.utime("source.py", (0, 0))
    assert (drawn(), drawn()) == (2, 0)
    os.utime("source.py", (0, (analytic._LOADED_AT_S + time.time()) / 2))  # Edited under us.
    assert (drawn(), drawn()) == (2, 2)


def test_the_sources_include_the_styles_and_the_figures():
    assert {"style.py", "figures.py", "rendering.py"} <= {p.name for p in pictures._source_files()}


@pytest.mark.parametrize("name", ["own.png", "own.pdf"])
def test_a_deleted_edited_or_earlier_file_is_redrawn_alone(drawn, name):
    path = Path("out/figures", name)
    earlier = path.read_bytes()
    for harm in (path.unlink, lambda: path.write_text("edited"), lambda: path.write_bytes(earlier)):
        harm()
        assert drawn() == 1
        assert path.read_bytes() not in (b"edited", earlier)


def test_damaged_seals_vouch_for_nothing(drawn):
    text = SEALS.read_text()
    seals = json.loads(text)
    shortened = json.dumps(seals | {"figures": seals["figures"][:1]})
    for damaged in (shortened, text[:-9], "[]", '{"format": 1, "figures": [3, {}]}'):
        SEALS.write_text(damaged)
        assert drawn() == 2
    SEALS.write_text(SEALS.read_text().replace('"caption": "own', '"caption": "wrong'))
    assert drawn() == 1
