"""Unpacking tar and zip archives into a scratch folder, so that they read as folders do."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from analytic import InputError
from analytic.diagnostics import Code, warn
from analytic.wording import some_of
from harness.importers.source import MAX_FILES

MAX_UNPACKED_BYTES = 4_000_000_000
MAX_INFLATION = 200
"""Real logs unpack to between 10 and 50 times their size."""
HARMLESS_BYTES = 100_000_000
"""Any archive may unpack to this much."""

_MAX_ENTRIES = 5 * MAX_FILES
"""A sem campaign has several entries for each run, and its runs are not counted as files."""
_MAX_READ_BYTES = 1 << 20
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_PACKERS = {b"7z\xbc\xaf": "7-Zip", b"Rar!": "RAR", b"\x28\xb5\x2f\xfd": "zstd"}
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}
"""A zip file with one of these is a workbook or another document."""
_ENDING = re.compile(r"\.(?:tar(?:\.\w+)?|t[gbx]z2?|zip)$", re.IGNORECASE)
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, OSError)


class _Entry(NamedTuple):
    name: str
    open: Callable[[], IO[bytes] | None] | None
    """This is None for a folder, a link or a device."""
    is_folder: bool


def is_archive(path: Path) -> bool:
    """Tell from its content whether a file is a zip file or a tar file, compressed or not."""
    if not path.is_file():
        return False
    try:
        with _decompressed(path) as stream:
            start = stream.read(tarfile.BLOCKSIZE)
        if start.startswith(b"PK\x03\x04"):
            return not _is_document(path)
        tarfile.TarInfo.frombuf(start, "utf-8", "replace")
    except _DAMAGE:
        return False
    return True


def why_packed(path: Path, may_be_log: bool = False) -> str:
    """Say why a packed file was not read, or give "" for any other. A log may be compressed."""
    if is_archive(path):
        return "it is an archive, and only those that are named are unpacked. Name it."
    if not (path.is_file() and os.access(path, os.R_OK)):
        return ""
    with path.open("rb") as file:
        start = file.read(8)
    if packer := _OTHER_PACKERS.get(start[:4]):
        return f"it is packed with {packer}, which is not read. Unpack it."
    if not may_be_log and start.startswith(tuple(_DECOMPRESSORS)):
        return "it is compressed, and no log. Unpack it."
    return ""


def without_ending(name: str) -> str:
    """Give an archive's name as that of its folder."""
    return _ENDING.sub("", name) or name


@contextmanager
def unpacked(paths: Sequence[Path]) -> Iterator[dict[Path, Path]]:
    """Map what is to be read to each path: for an archive a scratch folder, or else the path."""
    with ExitStack() as stack:
        given = {}
        for path in paths:
            folder = path
            if is_archive(path):
                scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="import-"))
                folder = Path(scratch).resolve() / "unpacked"
                _unpack(path, folder)
                # Most archives hold one folder, which is the one that was packed.
                while len(inside := list(folder.iterdir())) == 1 and inside[0].is_dir():
                    folder = inside[0]
            given[folder] = path
        yield given


def _unpack(path: Path, folder: Path) -> None:
    """Write plain files only, so that no link can lead a later entry out of the folder."""
    limit_bytes = min(max(MAX_INFLATION * path.stat().st_size, HARMLESS_BYTES), MAX_UNPACKED_BYTES)
    folder.mkdir()
    links, inflated_bytes = [], 0
    try:
        for entry in _entries(path, limit_bytes):
            parts = PurePosixPath(entry.name.replace("\\", "/").lstrip("/")).parts
            if ".." in parts:
                raise InputError(
                    f"{path} has the entry {entry.name!r}, which lies outside its folder. Pack "
                    "the folder again."
                )
            if not parts or any(each[0] == "." or each == "__MACOSX" for each in parts):
                continue
            target = folder.joinpath(*parts)
            if entry.is_folder:
                target.mkdir(parents=True, exist_ok=True)
            elif content := entry.open and entry.open():
                target.parent.mkdir(parents=True, exist_ok=True)
                with content, target.open("xb") as file:
                    shutil.copyfileobj(content, file)
                inflated_bytes += _inflated_bytes(target, limit_bytes - inflated_bytes)
                _check_size(path, limit_bytes, 0, inflated_bytes)
            else:
                links.append(entry.name)
    except InputError:
        raise
    except FileExistsError as error:
        name = os.path.relpath(error.filename, folder)
        raise InputError(f"{path} has {name!r} twice. Unpack it, and import the folder.") from None
    except (*_DAMAGE, RuntimeError, ValueError) as error:  # A password gives a RuntimeError.
        reason = getattr(error, "strerror", None) or re.sub(r"<ZipInfo.*> ", "", str(error))
        raise InputError(
            f"{path} cannot be unpacked: {reason}. Unpack it yourself, and import the folder."
        ) from None
    if links:
        warn(Code.IMPORTED_DATA, f"Left out {some_of(links)} of {path.name}: not plain files.")


def _check_size(path: Path, limit_bytes: int, entries: int, size_bytes: int) -> None:
    if entries > _MAX_ENTRIES:
        raise InputError(f"{path} has over {_MAX_ENTRIES:,} entries. Pack fewer files.")
    if size_bytes > limit_bytes:
        raise InputError(
            f"{path} unpacks to over {limit_bytes / 1e6:,.0f} MB. The limit is {MAX_INFLATION} "
            f"times an archive's size, at least {HARMLESS_BYTES // 10**6} MB and at most "
            f"{MAX_UNPACKED_BYTES // 10**9} GB. If you trust it, unpack it and import the "
            "folder."
        )


def _inflated_bytes(file: Path, most_bytes: int) -> int:
    """Count what a file inflates to, until that is over the most. Its reader tells of damage."""
    count = 0
    with suppress(*_DAMAGE), _decompressed(file) as stream:
        while count <= most_bytes and (data := stream.read(_MAX_READ_BYTES)):
            count += len(data)
    return count


def _entries(path: Path, limit_bytes: int) -> Iterator[_Entry]:
    """Yield each entry, once the sizes that are stated so far are within the limit."""
    check = partial(_check_size, path, limit_bytes)
    with _decompressed(path) as stream:
        if stream.peek(4).startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(stream) as packed:
                infos = packed.infolist()
                # zipfile never gives more than the stated size.
                check(len(infos), sum(each.file_size for each in infos))
                for info in infos:
                    is_link = info.external_attr >> 28 == 0o12
                    opener: Any = None if is_link else partial(packed.open, info)
                    is_folder = info.filename.endswith(("/", "\\"))
                    yield _Entry(info.filename, opener, is_folder)
            return
        counted: Any = _Counted(stream, partial(check, 0))
        with tarfile.open(fileobj=counted, mode="r|") as tar:
            total_bytes = 0
            for count, member in enumerate(tar, 1):
                check(count, total_bytes := total_bytes + max(member.size, 0))
                opener = partial(tar.extractfile, member) if member.isfile() else None
                yield _Entry(member.name, opener, member.isdir())
        # A compressed stream's checksum is at its end.
        while counted.read(_MAX_READ_BYTES):
            pass


class _Counted:
    """A stream that reports how much has been read, since a tar file's headers have any size."""

    def __init__(self, stream: IO[bytes], report: Callable[[int], None]) -> None:
        self._stream, self._report, self._bytes = stream, report, 0

    def read(self, count: int) -> bytes:
        data = self._stream.read(count)
        self._bytes += len(data)
        self._report(self._bytes)
        return data


@contextmanager
def _decompressed(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        for magic, decompress in _DECOMPRESSORS.items():
            if file.peek(8).startswith(magic):
                with decompress(file) as stream:
                    yield stream
                return
        yield file


def _is_document(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False  # Unpacking it says what is wrong.
    with zipfile.ZipFile(path) as packed:
        return not _DOCUMENT_PARTS.isdisjoint(packed.namelist())
