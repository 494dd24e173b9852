"""Which worker gets which run, and whether a failure is the run's or the worker's."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from harness.execution.job import Failure, Job

_MOST_WORKERS = 3
"""A run that has failed on this many goes on only to workers whose latest run did not fail."""
_CONVINCING_FAILURES = 2
"""Failures on sound workers after which a run is given up."""
_MOST_LOSSES = 4
"""As in Dask: a run that has been lost with this many workers is taken to kill them."""


@dataclass(eq=False)
class Standing:
    """How a worker's runs have gone."""

    name: str
    latest_succeeded: bool | None = None
    strikes: int = 0
    """Runs that failed here and succeeded elsewhere, since its latest success."""


@dataclass(frozen=True)
class Attempt:
    """A failure on one worker, with what the run left."""

    worker: Standing
    failure: Failure
    folder: Path
    on_sound_worker: bool
    """The run before it there had succeeded."""


@dataclass(eq=False)
class Errand:
    """A job that is not settled yet."""

    job: Job
    attempts: list[Attempt] = field(default_factory=list)
    losses: int = 0

    def may_go_to(self, worker: Standing) -> bool:
        """Never twice to one worker, and not round a whole cluster if it fails by itself."""
        if any(each.worker is worker for each in self.attempts):
            return False
        if sum(each.on_sound_worker for each in self.attempts) >= _CONVINCING_FAILURES:
            return False
        return len(self.attempts) < _MOST_WORKERS or worker.latest_succeeded is not False

    @property
    def kills_workers(self) -> bool:
        """Whether too many have died under it."""
        return self.losses >= _MOST_LOSSES

    @property
    def verdict(self) -> Attempt:
        """The attempt that says most about the run itself."""
        return max(reversed(self.attempts), key=lambda each: each.on_sound_worker)


class Dispatch:
    """The runs that wait for a worker. Second tries go first, so that a bad worker shows soon."""

    def __init__(self, jobs: Iterable[Job] = ()) -> None:
        self._fresh = deque(map(Errand, jobs))
        self._failed: list[Errand] = []

    def __len__(self) -> int:
        return len(self._fresh) + len(self._failed)

    def take(self, worker: Standing) -> Errand | None:
        """The next run for a worker, if there is one."""
        for index, errand in enumerate(self._failed):
            if errand.may_go_to(worker):
                return self._failed.pop(index)
        return self._fresh.popleft() if self._fresh else None

    def put_back(self, errand: Errand) -> None:
        """Let a run wait again."""
        if errand.attempts:
            self._failed.append(errand)
        else:
            self._fresh.appendleft(errand)

    def failed(self, errand: Errand, worker: Standing, failure: Failure, folder: Path) -> None:
        """Note a failure, and let the run wait for another worker."""
        errand.attempts.append(Attempt(worker, failure, folder, bool(worker.latest_succeeded)))
        worker.latest_succeeded = False
        self.put_back(errand)

    def succeeded(self, errand: Errand, worker: Standing) -> None:
        """Note a success, which counts against each worker that failed at the same run."""
        worker.latest_succeeded, worker.strikes = True, 0
        for attempt in errand.attempts:
            attempt.worker.strikes += 1

    def give_up(self, workers: list[Standing]) -> list[Errand]:
        """Take out the failed runs that none of these workers is to try."""
        waiting: list[Errand] = []
        hopeless: list[Errand] = []
        for errand in self._failed:
            (waiting if any(map(errand.may_go_to, workers)) else hopeless).append(errand)
        self._failed = waiting
        return hopeless
