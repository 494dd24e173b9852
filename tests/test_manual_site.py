"""The site's build is strict. `make site` builds the real one."""

from pathlib import Path

import pytest

pytest.importorskip("sphinx", reason="the extra `docs` is not installed")

from tools.manual_site.__main__ import build


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("[fine](docs/page.md#whats-here)", ""),
        ("[page](docs/gone.md)", "docs/gone"),
        ("[heading](docs/page.md#gone)", "gone"),
        ("[file](examples/gone.py)", "gone.py"),
        ('<img src="docs/gone.png">', "gone.png"),
        ('<script src="https://cdn.invalid/a.js"></script>', "loads https://cdn.invalid/a.js"),
    ],
)
def test_a_broken_link_or_a_remote_file_fails_the_build(text, fault, capsys):
    Path("root/docs").mkdir(parents=True)
    Path("root/README.md").write_text(f"# Title\n\n{text}\n")
    Path("root/docs/page.md").write_text("# Page\n\n## What's here\n")
    assert build(Path("root"), Path("site").resolve()) == (not fault)
    assert fault in capsys.readouterr().err
