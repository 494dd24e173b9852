"""A sem runner on Dask distributed. Workers need this package, but no ns-3 and no shared disk."""

from collections.abc import Iterator
from contextlib import suppress

from distributed import Client, KilledWorker, as_completed

from analytic import InputError
from harness.console import note
from harness.engines.program import Program
from harness.errors import SimulationError
from harness.execution.dask_worker import ProgramPlugin, run_on_worker
from harness.execution.job import Failure
from harness.execution.runners import LocalRunner, Parameters
from harness.execution.store import RunStore

_CONNECT_TIMEOUT_S = 15


class DaskRunner(LocalRunner):
    """Sends the program to every worker, and brings each run's folder back."""

    def __init__(self, program: Program, store: RunStore, address: str, timeout_s: float) -> None:
        super().__init__(program, store, workers=1, timeout_s=timeout_s)
        try:
            self._client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {address}: no Dask scheduler answers there ({error}). Give the "
                "address that `dask scheduler` prints."
            ) from None
        self._plugin = ProgramPlugin(program)
        try:
            self._client.register_plugin(self._plugin)
        except Exception as error:
            self._client.close()
            raise SimulationError(
                f"The cluster cannot take the program ({error}). Install this version of "
                "lorawan-harness[dask] on the scheduler and on every worker."
            ) from error
        if not self._client.nthreads():
            note("The scheduler has no workers yet; runs start when one joins.")

    def close(self) -> None:
        """Take the program off the workers, which stops its runs there."""
        with suppress(Exception):  # The scheduler may be gone.
            self._client.unregister_worker_plugin(self._plugin.name)
        self._client.close()

    def results(self, ordered: list[Parameters], data_folder: str) -> Iterator[Parameters | None]:
        """Dask itself repeats the run of a worker that dies."""
        pending = as_completed(loop=self._client.loop)
        jobs = {}
        for rank, job in enumerate(map(self.job_of, ordered)):
            future = self._client.submit(
                run_on_worker, job, self._plugin.name, self.timeout_s, pure=False, priority=-rank
            )
            jobs[future.key] = job
            pending.add(future)
        for future in pending:
            job = jobs.pop(future.key)
            try:
                failure, files = future.result()
            except KilledWorker:
                failure, files = Failure("every worker that tried it died"), {}
            except Exception as error:
                if self._client.status != "running":
                    raise SimulationError(
                        "The Dask scheduler went away. Finished runs are kept; run again to resume."
                    ) from error
                failure, files = Failure(f"its worker failed: {error!r}"), {}
            future.release()
            folder = self.store.begin(job)
            for name, content in files.items():
                path = folder / name
                if not path.resolve().is_relative_to(folder.resolve()):
                    raise SimulationError(f"A worker sent a file outside its run: {name}.")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
            # A worker's full disk fails its run, not the campaign.
            yield self.finish(job, folder, failure and Failure(failure.cause))
