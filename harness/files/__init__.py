"""Writing files without losing any, least of all a user's."""

from harness.files.tables import stream_csv, write_csv
from harness.files.versions import check_format
from harness.files.writing import (
    PARTIAL_SUFFIX,
    check_is_file_name,
    destination,
    replacing,
    replacing_together,
    write_bytes,
    write_named_files,
    write_text,
)

__all__ = [
    "PARTIAL_SUFFIX",
    "check_format",
    "check_is_file_name",
    "destination",
    "replacing",
    "replacing_together",
    "stream_csv",
    "write_bytes",
    "write_csv",
    "write_named_files",
    "write_text",
]
