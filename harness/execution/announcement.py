"""Telling the user how much work is ahead."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from harness.console import note
from harness.engines.program import Program
from harness.engines.setup import Setup
from harness.errors import warn
from harness.execution.folders import run_folder
from harness.execution.job import Job
from harness.tracing.format import RECORD_FILE

_RECORD_BYTES = 20_000


def count_unused(program: Program, jobs: Sequence[Job], output: Path) -> int:
    """The finished runs in a folder that belong to none of these jobs' points."""
    stored = {path.parent.name for path in run_folder(output, "").glob(f"*/{RECORD_FILE}")}
    stored -= {job.id for job in jobs}
    # A point's later runs are its own still: a precision may come to need them.
    for last in {job.setup.fingerprint: job for job in jobs}.values():
        rng_run = last.rng_run + 1
        while (later := Job.of(program, last.setup, 0, rng_run, False).id) in stored:
            stored.remove(later)
            rng_run += 1
    return len(stored)


def announce(
    total: int, missing: Sequence[tuple[Setup, bool]], workers: int, unused: int = 0
) -> None:
    """Say how many runs there are to do, and roughly what they will take."""
    text = f"{total:,} runs: {total - len(missing):,} done, {len(missing):,} to do."
    seconds = sum(setup.seconds for setup, _ in missing)
    if seconds:
        cores = min(workers, len(missing))
        disk = sum(_RECORD_BYTES + setup.trace_bytes * kept for setup, kept in missing)
        text += f" Estimate: roughly {_duration(seconds / cores)} on {cores} core(s), and up to "
        text += f"{_size(disk)} of disk."
    elif missing:
        text += " There is no estimate of time or disk for your own program."
    if missing and unused:
        text += (
            f" The folder holds {unused:,} finished run(s) made with other settings or by another "
            "version of the program (such as an earlier release's), which are kept but not used."
        )
    note(text)


def warn_of_disk(missing: list[Job], output: Path) -> None:
    """If their traces would fill it."""
    free = shutil.disk_usage(output).free
    if sum(job.setup.trace_bytes for job in missing if job.keep_traces) > free:
        warn(f"The traces may not fit in the {_size(free)} that are free. Lower keep_traces.")


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.0f} h"


def _size(count: float) -> str:
    return f"{max(count / 1e6, 1):.0f} MB" if count < 1e9 else f"{count / 1e9:,.1f} GB"
