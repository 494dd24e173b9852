"""One table's file, of any version: a header, then fixed-width records."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from harness.files import check_format
from harness.tracing import format1
from harness.tracing.format import FORMAT_VERSION, HEADER, MAGIC, record_type

_LONGEST_LAYOUT = 65_536
_CHUNK_RECORDS = 65_536


class TableFile:
    """Checked to be complete."""

    def __init__(self, folder: Path, table: str) -> None:
        self.path = folder / f"{table}.bin"
        if not self.path.is_file():
            raise InputError(f"{self.path} is missing.")
        with self.path.open("rb") as stream:
            header = np.fromfile(stream, HEADER, count=1)
            if len(header) == 0 or header["magic"][0] != MAGIC:
                raise self._damage()
            fields = header[0].tolist()
            _, self.version, record_bytes, self._records, self.start_s, self.end_s = fields
            check_format(self.version, FORMAT_VERSION, self.path)
            try:
                self.record = (
                    format1.RECORDS[table]
                    if self.version == 1
                    else record_type(stream.readline(_LONGEST_LAYOUT).decode("ascii"))
                )
            except (ValueError, TypeError, KeyError, SyntaxError):
                raise self._damage() from None
            self._offset = stream.tell()
        numeric = all(self.record[name].kind in "fuib" for name in self.record.names or ())
        whole = self.path.stat().st_size == self._offset + self._records * record_bytes
        if not (numeric and whole and 0 < record_bytes == self.record.itemsize):
            raise self._damage()

    def read(self) -> Array:
        """All records."""
        return np.fromfile(self.path, self.record, offset=self._offset)

    def chunks(self) -> Iterator[Array]:
        """The records in pieces, at least one. Unlike a memory map's, they do not stay resident."""
        with self.path.open("rb") as stream:
            stream.seek(self._offset)
            for first in range(0, max(self._records, 1), _CHUNK_RECORDS):
                count = min(self._records - first, _CHUNK_RECORDS)
                chunk = np.empty(count * self.record.itemsize, np.uint8)
                if stream.readinto(chunk.data) < len(chunk):
                    raise self._damage()
                yield chunk.view(self.record)

    def _damage(self) -> InputError:
        return InputError(
            f"{self.path} is truncated or damaged. Run the campaign again to repair it."
        )
