"""The binary trace format, as ns3-scripts/common/trace-writer.h writes it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analytic import InputError
from analytic.arrays import Array
from harness.files import check_format

FORMAT_VERSION = 1
MAGIC = b"LWHTRACE"
NAMES_FILE = "names.json"

OUTCOMES = (
    "decoded",
    "interference",
    "no_demodulator",
    "gateway_tx",
    "sensitivity",
    "noise",
    "not_listening",
)
FATES = ("sent", "acked", "exhausted", "superseded", "dropped")
WINDOWS = ("uplink", "rx1", "rx2")
CODES = {"outcome": OUTCOMES, "fate": FATES, "window": WINDOWS}


def _record(fields: str) -> np.dtype[np.void]:
    pairs = [field.split(":") for field in fields.split()]
    return np.dtype([(name, "<" + kind) for name, kind in pairs], align=True)


HEADER = _record("magic:S8 version:u4 record_bytes:u4 records:u8 start_s:f8 end_s:f8")
RECORDS = {
    "devices": _record(
        "x_m:f8 y_m:f8 distance_m:f8 period_s:f8 payload_bytes:u2 sf:u1 confirmed:? wideband:?"
    ),
    "gateways": _record("x_m:f8 y_m:f8"),
    "messages": _record(
        "id:u4 device:u4 created_s:f8 first_sent_s:f8 first_ended_s:f8 delivered_s:f8 acked_s:f8 "
        "attempts:u1 fate:u1 sf:u1 confirmed:?"
    ),
    "frames": _record(
        "id:u4 message:u4 start_s:f8 airtime_s:f8 device:u4 frequency_hz:u4 gateway:u2 sf:u1 "
        "window:u1 attempt:u1 outcome:u1 sub_band:u1"
    ),
    "receptions": _record("frame:u4 receiver:u4 power_dbm:f4 outcome:u1 at_device:?"),
}
TABLES = tuple(RECORDS)


class TraceTable:
    """One table of a run, checked to be complete."""

    def __init__(self, folder: Path, table: str) -> None:
        self.path = folder / f"{table}.bin"
        self.dtype = RECORDS[table]
        if not self.path.is_file():
            raise InputError(f"{self.path} is missing.")
        header = np.fromfile(self.path, HEADER, count=1)
        damaged = f"{self.path} is truncated or damaged. Run the campaign again to repair it."
        if len(header) == 0 or header["magic"][0] != MAGIC:
            raise InputError(damaged)
        _, version, record_bytes, self.records, self.start_s, self.end_s = header[0].tolist()
        check_format(version, FORMAT_VERSION, self.path)
        expected_bytes = HEADER.itemsize + self.records * record_bytes
        if record_bytes != self.dtype.itemsize or self.path.stat().st_size != expected_bytes:
            raise InputError(damaged)

    def read(self) -> Array:
        """All records."""
        return np.fromfile(self.path, self.dtype, offset=HEADER.itemsize)

    def chunks(self, records: int = 32768) -> Iterator[Array]:
        """The records in pieces. Unlike a memory map's, their pages do not stay resident."""
        with self.path.open("rb") as stream:
            stream.seek(HEADER.itemsize)
            while len(chunk := np.fromfile(stream, self.dtype, records)):
                yield chunk
