"""What runs on a Dask worker."""

import shutil
import tempfile
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

from distributed import WorkerPlugin, get_worker

from harness.engines.program import Program, loaded_libraries
from harness.execution.job import Failure, Job, execute
from harness.paths import harness_version
from harness.processes import ProcessGroups


class ProgramPlugin(WorkerPlugin):  # type: ignore[misc]
    """Puts a program and its ns-3 libraries on each worker, also on those that join later."""

    def __init__(self, program: Program) -> None:
        self.name = f"lorawan-harness-{uuid.uuid4().hex}"
        self.version = harness_version()
        self.program = program
        libraries = loaded_libraries(program.executable, program.library_folder)
        self.files = {path.name: path.read_bytes() for path in [program.executable, *libraries]}

    def setup(self, worker: Any) -> None:
        """Unpack into the worker's scratch folder."""
        if harness_version() != self.version:
            raise RuntimeError(f"a worker has version {harness_version()}, not {self.version}")
        self.folder = Path(tempfile.mkdtemp(dir=worker.local_directory))
        for name, content in self.files.items():
            (self.folder / name).write_bytes(content)
            (self.folder / name).chmod(0o700)
        executable = self.folder / self.program.executable.name
        self.program = replace(self.program, executable=executable, library_folder=self.folder)
        self.files = {}
        self.groups = ProcessGroups()

    def teardown(self, worker: Any) -> None:
        """Stop the program's runs and delete it."""
        self.groups.close()
        shutil.rmtree(self.folder, ignore_errors=True)


def run_on_worker(
    job: Job, plugin_name: str, timeout_s: float
) -> tuple[Failure | None, dict[str, bytes]]:
    """Run and measure a job. Returns any failure, and the files to keep."""
    plugin = get_worker().plugins[plugin_name]
    with tempfile.TemporaryDirectory(dir=plugin.folder) as scratch:
        folder = Path(scratch)
        failure = execute(job, plugin.program, folder, timeout_s, plugin.groups)
        return failure, {
            str(path.relative_to(folder)): path.read_bytes()
            for path in folder.rglob("*")
            if path.is_file() and not (failure and path.suffix == ".bin")
        }
