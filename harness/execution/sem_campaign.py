"""sem's campaign manager and database, made safe.

sem rewrites its index in place, deletes one that it cannot parse, counts failed runs as done and
plans in quadratic time. So the run folders are the truth: the index is rebuilt from them at every
start, is never read, is replaced atomically, and lists successful runs only.
"""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sem import CampaignManager, DatabaseManager, SimulationRunner
from tinydb import TinyDB
from tinydb.middlewares import CachingMiddleware
from tinydb.storages import Storage

from harness.engines.program import Program
from harness.execution.job import Job, Record
from harness.files import write_text


class _WriteOnlyStorage(Storage):
    def __init__(self, path: Path) -> None:
        self._path = path

    def read(self) -> None:
        return None

    def write(self, data: dict[str, Any]) -> None:
        write_text(self._path, json.dumps(data))


def sem_result(job: Job, record: Record) -> dict[str, Any]:
    """A run as sem's index lists it."""
    meta = {"id": record.id, "elapsed_time": record.elapsed_s, "exitcode": 0}
    return {"params": job.parameters, "meta": meta}


def open_manager(
    folder: Path, program: Program, defaults: Mapping[str, Any], runner: SimulationRunner
) -> CampaignManager:
    """A manager with an empty index. `CampaignManager.new` would rebuild the user's ns-3."""
    storage = CachingMiddleware(_WriteOnlyStorage)
    index = TinyDB(folder / f"{folder.name}.json", storage=storage)
    config = {"script": program.name, "commit": program.fingerprint, "params": dict(defaults)}
    index.table("config").insert(config)
    return CampaignManager(DatabaseManager(index, str(folder)), runner, check_repo=False)


def list_in_index(manager: CampaignManager, runs: Iterable[tuple[Job, Record]]) -> None:
    """Add the runs that the index lacks, and save it."""
    listed = {result["meta"]["id"] for result in manager.db.get_results()}
    manager.db.insert_results([sem_result(*run) for run in runs if run[0].id not in listed])
    manager.db.write_to_disk()
