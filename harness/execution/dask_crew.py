"""The workers of a Dask cluster: each is tried as it joins, and a bad one is left out."""

import asyncio
import pkgutil
import signal
import tempfile
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError, wait
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from distributed import Client, Future

from analytic.wording import first_few
from harness.console import note
from harness.engines.program import Program
from harness.errors import SimulationError, warn
from harness.execution import dask_worker
from harness.execution.dispatch import Standing
from harness.processes import ProcessGroups

GRACE_S = 10.0
"""How long a good worker may take to join when all so far are bad. They seldom start together."""
LONGEST_PAUSE_S = 30.0
_USUAL_TRIAL_S = 10.0
_SHOWN_WORKERS = 10
_FETCH_CHECK_S = 0.5
_INSTALL = "Install this version of lorawan-harness[dask] on the scheduler and on every worker"


@dataclass(eq=False, kw_only=True)
class Worker(Standing):
    """A worker, from when it joins until it leaves."""

    address: str
    threads: int
    joined: float = field(default_factory=time.monotonic)
    trial: Future | None = None
    """The step of its trial that is under way."""
    installation: Future | None = None
    """While this is held, the program stays on the worker."""
    fault: str = ""
    """Why it is left out."""
    paused_since: float | None = None

    @property
    def ready(self) -> bool:
        """Whether it takes runs now."""
        return not self.fault and self.trial is None and self.paused_since is None


class Crew:
    """Keeps track of who can run the program. `on_done` is called when a step of a trial ends."""

    def __init__(self, client: Client, program: Program, on_done: Callable[[Future], None]) -> None:
        self._client = client
        self._parcel = dask_worker.Parcel.of(program)
        self._on_done = on_done
        self._workers: dict[str, Worker] = {}
        self._faults: dict[str, str] = {}
        self._any_passed = False
        self._said_empty = False
        self._only_bad_since: float | None = None

    @property
    def members(self) -> list[Worker]:
        """Those that are connected and not left out, with those still on trial."""
        return [each for each in self._workers.values() if not each.fault]

    @property
    def has_young_trial(self) -> bool:
        """Whether a trial is under way that should end soon."""
        since = time.monotonic() - _USUAL_TRIAL_S
        return any(each.trial is not None and each.joined > since for each in self.members)

    def has(self, worker: Worker) -> bool:
        """Whether a worker is still a member."""
        return self._workers.get(worker.address) is worker and not worker.fault

    def submit(self, worker: Worker, function: Any, *arguments: Any, **options: Any) -> Future:
        """Start a task on that worker and on no other."""
        future = self._client.submit(
            function, *arguments, workers=[worker.address], pure=False, **options
        )
        future.add_done_callback(self._on_done)
        return future

    def fetch(self, future: Future) -> Any:
        """A finished task's result. `result()` would wait for ever if its worker died just now."""
        gathering = self._client.gather(future, asynchronous=True)
        transfer = asyncio.run_coroutine_threadsafe(gathering, self._client.loop.asyncio_loop)
        while not wait([transfer], _FETCH_CHECK_S).done:
            if not future.done() or self._client.status != "running":
                transfer.cancel()
                break
        return transfer.result()

    def call_roll(self) -> None:
        """Start the trial of each new worker, and forget those that have left."""
        present = self._client.sync(self._client.scheduler.identity)["workers"]
        for address in self._workers.keys() - present.keys():
            worker = self._workers[address]
            if worker.trial is not None:
                self.leave_out(worker, "it died or left while the program was tried on it")
            self.forget(worker)
        for address, facts in present.items():
            if address not in self._workers:
                self._enrol(address, facts)
            self._watch_pause(self._workers[address], facts.get("status") == "paused")

    def advance_trials(self) -> None:
        """Take the next step of each trial whose last one has ended."""
        for worker in self.members:
            if worker.trial is None or not worker.trial.done():
                continue
            step = self._judge_start if worker.installation else self._send_program
            try:
                fault = step(worker, self.fetch(worker.trial))
            except CancelledError:
                self.forget(worker)
                continue
            except (ImportError, AttributeError) as error:
                fault = f"{error}. {_INSTALL}"
            except Exception as error:
                cause = f" ({error.__cause__}). {_INSTALL}" if error.__cause__ else ""
                fault = f"it cannot start the program: {error}{cause}"
            if fault:
                self.leave_out(worker, fault)

    def leave_out(self, worker: Worker, fault: str) -> None:
        """Name a bad worker, take the program off it, and give it no more runs."""
        worker.fault = self._faults[worker.name] = fault
        _release(worker)
        warn(f"The worker {worker.name} is left out: {fault}")

    def forget(self, worker: Worker) -> None:
        """If it is still connected, it is tried anew at the next roll call."""
        _release(worker)
        del self._workers[worker.address]

    def require_hope(self) -> None:
        """Wait for workers while there are none, but not for long if there are only bad ones."""
        if members := self.members:
            if any(each.ready for each in members):
                self._said_empty, self._only_bad_since = False, None
        elif not self._workers and (self._any_passed or not self._faults):
            if not self._said_empty:
                note("The scheduler has no workers; runs start when one joins.")
            self._said_empty = True
        elif self._only_bad_since is None:
            self._only_bad_since = time.monotonic()
            note(f"No worker can run the program; waiting {GRACE_S:g} s for another to join.")
        elif time.monotonic() - self._only_bad_since >= GRACE_S:
            lines = [f"{name}: {fault}" for name, fault in self._faults.items()]
            raise SimulationError(
                "No worker of the cluster can run the program. Mend them, or leave out "
                "--scheduler. Finished runs are kept.\n  "
                + "\n  ".join(first_few(lines, _SHOWN_WORKERS))
            )

    def _enrol(self, address: str, facts: dict[str, Any]) -> None:
        name = address if facts["name"] in (address, None) else f"{facts['name']} ({address})"
        worker = self._workers[address] = Worker(name, address=address, threads=facts["nthreads"])
        # A task that a worker cannot unpickle kills it, so the first needs nothing of ours.
        worker.trial = self.submit(worker, pkgutil.resolve_name, f"{dask_worker.__name__}:VERSION")

    def _watch_pause(self, worker: Worker, paused: bool) -> None:
        if not paused:
            worker.paused_since = None
        elif worker.paused_since is None:
            worker.paused_since = time.monotonic()
        elif not worker.fault and time.monotonic() - worker.paused_since > LONGEST_PAUSE_S:
            self.leave_out(worker, "Dask has paused it for want of memory; raise --memory-limit")

    def _send_program(self, worker: Worker, version: str) -> str:
        if version != dask_worker.VERSION:
            return f"it has version {version}, not {dask_worker.VERSION}. {_INSTALL}"
        # Scattered, since the scheduler would keep a task's arguments, once for every worker.
        parcel = self._client.scatter(self._parcel, workers=[worker.address], hash=False)
        key = f"lorawan-harness-{uuid.uuid4().hex}"
        _release(worker)
        installing = partial(dask_worker.install, key=key)
        worker.trial = worker.installation = self.submit(worker, installing, parcel, key=key)
        return ""

    def _judge_start(self, worker: Worker, outcome: tuple[int | None, str]) -> str:
        status, complaint = outcome
        if status and self._status_here not in (status, None):
            end = signal.strsignal(-status) if status < 0 else f"status {status}"
            return f"it cannot start the program ({end})" + (f": {complaint}" if complaint else "")
        worker.trial, self._any_passed = None, True
        return ""

    @cached_property
    def _status_here(self) -> int | None:
        """A user's program need not know --PrintHelp, but should refuse it alike everywhere."""
        with tempfile.TemporaryDirectory() as scratch, ProcessGroups() as groups:
            return dask_worker.try_program(self._parcel.program, Path(scratch), groups)[0]


def _release(worker: Worker) -> None:
    for future in filter(None, (worker.trial, worker.installation)):
        future.release()
    worker.trial = worker.installation = None
