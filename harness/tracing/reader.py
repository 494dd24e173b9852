"""A run's stored traces, of any version, as columns of the current one."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from harness.tracing import format1
from harness.tracing.format import (
    CHANGE_TABLES,
    CODES,
    RECORDS,
    REQUIRED_FIELDS,
    TABLES,
    TRACES_FOLDER,
    Columns,
    unknown_value,
)
from harness.tracing.metadata import METADATA_FILE, TraceMetadata
from harness.tracing.table_file import TableFile

_READ_OFTEN = {*CODES, "data_rate"}


def tables_folder(run_folder: Path) -> Path:
    """Where a run keeps its tables. With format 1 that may be the run's folder itself."""
    inner = run_folder / TRACES_FOLDER
    return inner if inner.is_dir() else run_folder


def has_traces(run_folder: Path) -> bool:
    """Whether they were kept."""
    return (tables_folder(run_folder) / "frames.bin").exists()


class StoredTraces:
    """The tables of one run, checked to be complete and to belong together."""

    def __init__(self, run_folder: Path) -> None:
        self.folder = folder = tables_folder(run_folder)
        self._files = {
            name: TableFile(folder, name)
            for name in TABLES
            if name not in CHANGE_TABLES or (folder / f"{name}.bin").exists()
        }
        headers = {(each.version, each.start_s, each.end_s) for each in self._files.values()}
        self.version, self.start_s, self.end_s = headers.pop()
        if headers or not -np.inf < self.start_s < self.end_s < np.inf:
            raise InputError(
                f"the tables in {folder} do not state one version and one measured window of some "
                "length. Write them all alike."
            )
        described = self.version > 1 or (folder / METADATA_FILE).exists()
        self.metadata = TraceMetadata.read(folder) if described else format1.read_metadata(folder)
        self._devices = self._files["devices"].read()
        self._known_data_rate = self.metadata.by_data_rate("number") >= 0
        self._known_data_rate[-1] = True  # The code for an unknown one.

    def read(self, table: str) -> Columns:
        """A whole table."""
        file = self._files.get(table)
        return self._columns(table, file.read() if file else np.empty(0, RECORDS[table]))

    def chunks(self, table: str) -> Iterator[Columns]:
        """A table in pieces of bounded size; at least one."""
        return (self._columns(table, chunk) for chunk in self._files[table].chunks())

    def in_window(self, times_s: Array) -> Array:
        """Which of these times are in the measured window."""
        return (times_s >= self.start_s) & (times_s < self.end_s)

    def _columns(self, table: str, records: Array) -> Columns:
        columns = {name: records[name] for name in records.dtype.names or ()}
        if self.version == 1:
            try:
                columns = format1.upgrade(table, columns, self._devices, self.metadata)
            except IndexError:
                raise self._refusal(table, "has an SF or a device out of range") from None
        if missing := [name for name in REQUIRED_FIELDS[table] if name not in columns]:
            raise self._refusal(table, f"lacks the field {missing[0]}")
        if self.version == 1 or records.dtype != RECORDS[table]:
            names = RECORDS[table].names or ()
            standard = {name: self._standard(table, name, columns, len(records)) for name in names}
            columns = standard | {name: each for name, each in columns.items() if name not in names}
        for name in _READ_OFTEN.intersection(RECORDS[table].names or ()):
            columns[name] = np.ascontiguousarray(columns[name])
        self._check_ranges(table, columns)
        return columns

    def _standard(self, table: str, name: str, columns: Columns, count: int) -> Array:
        kind = RECORDS[table][name]
        if name not in columns:
            return np.broadcast_to(np.array(unknown_value(kind), kind), count)
        if self.version > 1 and columns[name].dtype != kind:
            raise self._refusal(table, f"does not give {name} the type {kind.str[1:]}")
        return columns[name].astype(kind, copy=False)

    def _check_ranges(self, table: str, columns: Columns) -> None:
        counts = {name: len(codes) for name, codes in CODES.items()} | {
            "device": len(self._devices)
        }
        names = set(RECORDS[table].names or ())  # Not a file's own fields.
        for name in counts.keys() & names:
            if len(columns[name]) and columns[name].max() >= counts[name]:
                raise self._refusal(table, f"has a value of {name} out of range")
        if "data_rate" in names and not self._are_listed(columns["data_rate"]):
            raise self._refusal(table, f"has a data_rate that {METADATA_FILE} does not list")

    def _are_listed(self, data_rates: Array) -> bool:
        """Mostly all between the least and the greatest are, which is quick to see."""
        known = self._known_data_rate
        between = known[data_rates.min(initial=len(known) - 1) : int(data_rates.max(initial=0)) + 1]
        return bool(between.all() or known.take(data_rates).all())

    def _refusal(self, table: str, problem: str) -> InputError:
        return InputError(f"{self.folder / table}.bin {problem}. Mend the program that wrote it.")
