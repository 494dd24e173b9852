"""A sem runner on Dask distributed. Workers need this package, but no ns-3 and no shared disk."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path

from distributed import Client, Future, KilledWorker

from analytic import InputError
from harness.engines.program import Program
from harness.errors import SimulationError, warn
from harness.execution.dask_crew import Crew, Worker
from harness.execution.dask_worker import run_on_worker
from harness.execution.dispatch import Dispatch, Errand
from harness.execution.job import Failure, Job
from harness.execution.runners import LocalRunner, Parameters
from harness.execution.store import RunStore

_CONNECT_TIMEOUT_S = 15
_ROLL_CALL_EVERY_S = 0.5
_SHORT_RUN_S = 1.0
_MOST_STRIKES = 2
_SCHEDULER_GONE = "The Dask scheduler went away. Finished runs are kept; run again to resume."


@dataclass(frozen=True)
class _Flight:
    errand: Errand
    worker: Worker
    future: Future


class DaskRunner(LocalRunner):
    """Hands runs to the workers that can do them, and brings each run's folder back.

    Runs are placed here and not by Dask, which favours the worker that fails fastest.
    """

    def __init__(self, program: Program, store: RunStore, address: str, timeout_s: float) -> None:
        super().__init__(program, store, workers=1, timeout_s=timeout_s)
        try:
            self._client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers there ({error}). Give the "
                "address that `dask scheduler` prints."
            ) from None
        self._news = threading.Event()
        self._crew = Crew(self._client, program, lambda _: self._news.set())
        self._waiting = Dispatch()
        self._flights: list[_Flight] = []
        self._runs_are_short = False

    def close(self) -> None:
        """Disconnect, upon which each worker stops its runs and deletes the program."""
        log = logging.getLogger("distributed.client")
        was_disabled, log.disabled = log.disabled, True  # A traceback, if the scheduler has gone.
        try:
            self._client.close()
        finally:
            log.disabled = was_disabled

    def results(self, ordered: list[Parameters], data_folder: str) -> Iterator[Parameters | None]:
        """A run that fails, or whose worker dies, is tried on another."""
        self._waiting = Dispatch(map(self.job_of, ordered))
        next_roll_call = 0.0
        while self._is_busy():
            self._news.clear()
            if self._client.status != "running":
                raise SimulationError(_SCHEDULER_GONE)
            if time.monotonic() >= next_roll_call:
                self._call_roll()
                next_roll_call = time.monotonic() + _ROLL_CALL_EVERY_S
            self._crew.advance_trials()
            yield from self._land()
            if members := self._crew.members:
                for errand in self._waiting.give_up(list(members)):
                    yield self.finish(errand.job, errand.verdict.folder, errand.verdict.failure)
            if self._waiting or self._flights:
                self._crew.require_hope()
                self._launch()
            if self._is_busy():
                self._news.wait(_ROLL_CALL_EVERY_S)

    def _is_busy(self) -> bool:
        """Even a campaign that ends sooner than a trial should name a bad worker."""
        return bool(self._waiting or self._flights or self._crew.has_young_trial)

    def _call_roll(self) -> None:
        try:
            self._crew.call_roll()
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise SimulationError(_SCHEDULER_GONE) from error
            raise

    def _launch(self) -> None:
        """One run a thread, dealt in turn. Short runs get one in reserve, to hide the network."""
        busy = Counter(flight.worker for flight in self._flights)
        open_workers = [each for each in self._crew.members if each.ready]
        while open_workers:
            for worker in list(open_workers):
                places = worker.threads * (2 if self._runs_are_short else 1)
                errand = self._waiting.take(worker) if busy[worker] < places else None
                if errand is None or worker.installation is None:
                    open_workers.remove(worker)
                    continue
                arguments = errand.job, worker.installation.key, self.timeout_s
                future = self._crew.submit(worker, run_on_worker, *arguments)
                self._flights.append(_Flight(errand, worker, future))
                busy[worker] += 1

    def _land(self) -> Iterator[Parameters | None]:
        for flight in list(self._flights):
            if flight.future.done() or not self._crew.has(flight.worker):
                self._flights.remove(flight)
                outcome = self._outcome(flight)
                flight.future.release()
                if outcome is None:
                    yield from self._lose(flight)
                else:
                    yield from self._settle(flight, *outcome)

    def _outcome(self, flight: _Flight) -> tuple[Failure | None, dict[str, bytes]] | None:
        """None if the worker, or the program on it, is gone."""
        if not self._crew.has(flight.worker):
            return None
        try:
            return self._crew.fetch(flight.future)
        except (KilledWorker, CancelledError):
            return None
        except Exception as error:
            if self._client.status != "running":
                raise SimulationError(_SCHEDULER_GONE) from error
            return Failure(f"its worker {flight.worker.name} failed: {error!r}"), {}

    def _lose(self, flight: _Flight) -> Iterator[Parameters | None]:
        errand = flight.errand
        if self._crew.has(flight.worker):
            self._crew.forget(flight.worker)
        errand.losses += 0 if flight.worker.fault else 1
        if errand.kills_workers:
            failure = Failure(f"the {errand.losses} workers that tried it died")
            yield self.finish(errand.job, self.store.begin(errand.job), failure)
        else:
            self._waiting.put_back(errand)

    def _settle(
        self, flight: _Flight, failure: Failure | None, files: dict[str, bytes]
    ) -> Iterator[Parameters | None]:
        errand = flight.errand
        folder = self._receive(errand.job, files)
        if failure is not None:
            # A worker's full disk fails its run, not the campaign.
            self._waiting.failed(errand, flight.worker, Failure(failure.cause), folder)
            return
        result = self.finish(errand.job, folder, None)
        self._runs_are_short = self.records[errand.job.id].elapsed_s < _SHORT_RUN_S
        self._waiting.succeeded(errand, flight.worker)
        causes = {each.worker: each.failure.cause for each in errand.attempts}
        for worker in filter(causes.__contains__, self._crew.members if causes else ()):
            if worker.strikes >= _MOST_STRIKES:
                fault = f"runs fail there that succeed elsewhere: {causes[worker]}"
                self._crew.leave_out(worker, fault)
            else:
                warn(f"A run failed on {worker.name} and succeeded elsewhere: {causes[worker]}")
        yield result

    def _receive(self, job: Job, files: dict[str, bytes]) -> Path:
        folder = self.store.begin(job)
        for name, content in files.items():
            path = folder / name
            if not path.resolve().is_relative_to(folder.resolve()):
                raise SimulationError(f"A worker sent a file outside its run: {name}.")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        return folder
