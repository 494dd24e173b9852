"""What ADR costs: built in, as a Python policy, and on the module."""

import os
import subprocess
import sys
import time

from analytic import InputError, preset
from harness.console import note
from harness.engines.engine import engine_program, engine_setup
from harness.engines.module import find_module
from harness.engines.policy_link import policy_environment, with_policies
from harness.policy.protocol import ANSWER, QUESTION
from harness.tracing.format import OUTCOMES
from harness.tracing.reader import StoredTraces
from tools.benchmarks.measuring import Result, best_time_s, builtin_run_s, command_of
from tools.benchmarks.turns import Run, times_in_turns_s

NETWORK = {"devices": 1200, "period_s": 1200, "radius_m": 4000, "sf_allocation": 12, "warmup_s": 0}
IDLE_POLICY = (
    "import harness\nclass Idle(harness.Policy):\n    def decide(self, device): return None\n"
)
ECHO = f"import os\nwhile os.read(0, {QUESTION.size}): os.write(1, bytes({ANSWER.size}))"


def built_in(folder):
    for name, more in (
        ("one gateway", {}),
        ("three gateways and fading", {"gateways": 3, "fading": "rayleigh"}),
    ):
        # Without ADR, devices start where it would take them, or their collisions would cost more.
        network = preset(**NETWORK | more | {"sf_allocation": "distance"}, duration_s=1e6)
        variants = {adr: network.replace(adr=adr) for adr in ("chirpstack", "tts", "module")}
        variants["off"] = network
        # In turns, so that a slow spell of the machine falls on all alike.
        turns = [{n: builtin_run_s(folder, s) for n, s in variants.items()} for _ in range(7)]
        with_s = {adr: min(turn[adr] for turn in turns) for adr in variants}
        without_s = with_s.pop("off")
        basis = (
            ", ".join(f"{adr} {s:.2f}" for adr, s in with_s.items()) + f", off {without_s:.2f} s"
        )
        yield Result(
            f"Time with the slowest ADR / without, {name}",
            max(with_s.values()) / without_s,
            basis,
            at_most=1.5,
        )


def round_trips_per_s(count=200_000):
    """Two Python processes that only exchange a policy's bytes, through pipes."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-S", "-c", ECHO], **pipes) as echo:
        there, back, question = echo.stdin.fileno(), echo.stdout.fileno(), bytes(QUESTION.size)
        time.sleep(0.2)

        def exchange():
            for _ in range(count):
                os.write(there, question)
                os.read(back, ANSWER.size)

        return count / best_time_s(exchange)


def python_policy(folder):
    (folder / "idle.py").write_text(IDLE_POLICY)
    network = preset(**NETWORK | {"sf_allocation": "distance"}, duration_s=5e5, adr="idle.py:Idle")
    (setup,) = with_policies([engine_setup(network)], [network], folder.joinpath, 10)
    program = engine_program("builtin")
    command, environment = (
        command_of(program, setup, folder),
        program.environment | policy_environment(10),
    )
    seconds = best_time_s(lambda: subprocess.run(command, cwd=folder, env=environment, check=True))
    frames = StoredTraces(folder).read("frames")
    decisions = ((frames["window"] == 0) & (frames["outcome"] == OUTCOMES.index("decoded"))).sum()
    bare = round_trips_per_s()
    basis = f"{decisions / seconds:,.0f} and {bare:,.0f} a second"
    yield Result(
        "A Python policy's decisions / bare round trips",
        decisions / seconds / bare,
        basis,
        at_least=0.5,
    )


def on_the_module(folder):
    try:
        found = find_module(None)
    except InputError:
        note("NS3_DIR has no lorawan module, so its ADR benchmark is left out.")
        return
    network = preset(found.preset, **NETWORK, duration_s=50 * 1200, adr="module")
    plain = Run(folder / "plain", network, "lorawan", fast_path=False)
    fast = Run(folder / "fast", network, "lorawan", fast_path=True)
    plain_s, fast_s = times_in_turns_s(plain, fast)
    basis = f"{plain_s:.0f} and {fast_s:.1f} s for {fast.frames:,} frames"
    yield Result(
        "Module with ADR, time on the plain / fast path", plain_s / fast_s, basis, at_least=30
    )
