"""The first release's code, for timing beside today's."""

import io
import os
import shutil
import subprocess
import tarfile
from pathlib import Path

from harness.console import note

RELEASE = "6a01260"
ROOT = Path(__file__).resolve().parents[2]
TURNS = 7


def unpacked_release(folder):
    """The release's files from git's history; None, with a note, if they cannot be had."""
    if shutil.which("git") is None:
        note(f"Not measured: the comparison with commit {RELEASE} needs git. Install it.")
        return None
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        note(
            f"Not measured: git finds no commit {RELEASE} in {ROOT} "
            f"({archive.stderr.decode(errors='replace').strip()}). Use a clone with its whole "
            "history; `git fetch --unshallow` completes one."
        )
        return None
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return folder


def environment_for(code):
    """With the packages on the search path `code`, in place of any installed."""
    environment = {**os.environ, "PYTHONPATH": str(code)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    return environment


def median_turn(turns, ratio_of):
    """Of an odd number of turns, the one with the median ratio; and all the ratios, rising."""
    ranked = sorted(turns, key=ratio_of)
    return ranked[len(ranked) // 2], [ratio_of(each) for each in ranked]
