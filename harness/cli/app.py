"""The `lorawan-harness` command, and how failures become exit statuses."""

import atexit
import errno
import gc
import io
import os
import select
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from analytic.diagnostics import Diagnostic
from harness.cli import (
    analysing,
    getting_started,
    importing,
    mapping,
    planning,
    regression,
    running,
    sensitivity,
)
from harness.console import note, show
from harness.errors import SimulationError
from harness.paths import harness_version
from harness.processes import collect_garbage_seldom

BAD_INPUT, FAILED_TO_RUN, INTERRUPTED = 2, 3, 130

_COMMANDS: dict[str, Callable[..., None]] = {
    "run": running.run,
    "predict": running.predict,
    "report": running.report,
    "baseline": regression.baseline,
    "check": regression.check,
    "diff": regression.diff,
    "explain": analysing.explain,
    "sensitivity": sensitivity.sensitivity,
    "traces": analysing.traces,
    "plan": planning.plan,
    "map": mapping.map_area,
    "import": importing.import_results,
    "calibrate": importing.calibrate,
    "init": getting_started.init,
    "list": getting_started.list_everything,
    "doctor": getting_started.doctor,
}


def _show_version(wanted: bool) -> None:
    if wanted:
        show(f"lorawan-harness {harness_version()}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show it.")
    ] = False,
) -> None:
    pass


def _app() -> typer.Typer:
    app = typer.Typer(
        help="Run ns-3 LoRaWAN campaigns and compare analytical models with them.",
        epilog="Exit status: 0 fine; 1 a tolerance, check, diff or plan failed; 2 bad input; 3 a "
        "build or simulation failed.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name, command in _COMMANDS.items():
        app.command(name)(command)
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit. What the user can fix is one message, never a traceback."""
    if arguments is None:
        _tune_own_process()
    try:
        with (
            _orderly_stops(),
            warnings.catch_warnings(),
            # One that was closed, as by `>&-`, is None, and then no pool of processes would start.
            redirect_stdout(sys.stdout or io.StringIO()),
            redirect_stderr(sys.stderr or io.StringIO()),
        ):
            warnings.simplefilter("default", Diagnostic, append=True)  # After the user's.
            warnings.showwarning = _show_warning
            _app()(arguments, prog_name="lorawan-harness")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:
            note("Stopped. Any finished runs are kept; the same command resumes.")
        raise
    except (SimulationError, OSError, ValueError, Diagnostic) as error:
        status, message = _explain(error)
        note(f"Error: {message}")
        sys.exit(status)


def _tune_own_process() -> None:
    """Choose settings that only a process which ends with the command may change."""
    # The matrices are small, and OpenBLAS's idle threads spin on cores that runs could use.
    if "OMP_NUM_THREADS" not in os.environ:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    collect_garbage_seldom()
    atexit.register(gc.freeze)  # The system frees the memory sooner than a last collection.


@contextmanager
def _orderly_stops() -> Iterator[None]:
    """A batch system's SIGTERM and a closed terminal's SIGHUP stop the work as Ctrl-C does."""
    previous = {signal.SIGTERM: signal.signal(signal.SIGTERM, signal.default_int_handler)}
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under nohup.
        previous[signal.SIGHUP] = signal.signal(signal.SIGHUP, _hang_up)
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _hang_up(*_: object) -> None:
    # Both the shell and the kernel send it, and the second must not cut the stop short.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # Nor may the error from writing to a terminal that is gone.
    outputs = select.poll()
    for descriptor in (1, 2):
        outputs.register(descriptor, select.POLLHUP | select.POLLERR)
    with Path(os.devnull).open("wb") as nowhere:
        for descriptor, _events in outputs.poll(0):
            os.dup2(nowhere.fileno(), descriptor)
    raise KeyboardInterrupt


def _explain(error: Exception) -> tuple[int, str]:
    from analytic import InputError

    if isinstance(error, InputError | Diagnostic):  # The user may have made a warning an error.
        return BAD_INPUT, str(error)
    if isinstance(error, SimulationError):
        return FAILED_TO_RUN, str(error)
    if not isinstance(error, OSError):
        raise error
    problem = f"{error.strerror or error}" + (f": {error.filename}" if error.filename else "")
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        hints = ["Free some space, and give the command again.", *getattr(error, "__notes__", ())]
        return FAILED_TO_RUN, f"{problem}. {' '.join(hints)}"
    bad_path = (
        errno.EACCES,
        errno.ENOENT,
        errno.ENOTDIR,
        errno.EISDIR,
        errno.EROFS,
        errno.EEXIST,
        errno.ENAMETOOLONG,
    )
    if error.errno in bad_path:
        return BAD_INPUT, f"{problem}. Check the path and its permissions."
    return FAILED_TO_RUN, f"{problem}."


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    note(f"Warning: {message}")
