"""Drawing in parallel and with short cuts gives what plain Matplotlib gives."""

import io
import os
import signal
import subprocess
import sys
import textwrap

import pytest
from matplotlib import rc_context
from matplotlib.ticker import LogLocator

import harness
from analytic.plots import style
from harness.reporting import rendering
from harness.reporting.gallery import drawings_of
from tests.helpers import ROOT

PRELUDE = """
import os, signal, threading, time, warnings
from pathlib import Path
from harness.reporting.forks import SharedCalls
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


def test_the_short_cuts_change_no_pixel(monkeypatch):
    sweep = {"rate_pps": [0.01, 0.1, 1], "channels": [1, 3]}
    result = harness.predict({"models": ["aloha"], "sweep": sweep}, "out", report=False)
    drawing = drawings_of(result)[0]
    quick = drawing.render()
    monkeypatch.setattr(style, "_LogLocatorInView", LogLocator)
    with rc_context(rendering._RC):
        figure, plain = drawing.make(), io.BytesIO()
        figure.get_layout_engine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(plain, format="png", dpi=150)
    assert quick.png == plain.getvalue()
    assert b"/FontFile2" in quick.formats["pdf"]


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
