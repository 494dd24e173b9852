"""Tar and zip archives, which read as their folders do and write nowhere else."""

import gzip
import io
import json
import tarfile
import tempfile
import zipfile
from pathlib import Path

import pytest

import harness
from harness.importers import archives
from tests import logs
from tests.harness.importers.inputs import GLOBAL, campaign, write

SOURCES = {
    "log/devices": {
        f"tank/{up.counter}.json": json.dumps(logs.chirpstack_4(up), indent=1)
        for up in logs.every_minute(1, 2, 4)
    },
    "global_performance": {"a/g.txt": GLOBAL, "b/g.txt": GLOBAL.replace("60.0", "20.0")},
    "simulation": campaign({"stdout": "a: 1\n"}, {"stdout": "a: 2\n"}),
}


@pytest.fixture(autouse=True)
def scratch(monkeypatch):
    """Whatever happens, the scratch folder is removed and nothing appears beside it."""
    folder = Path("temporary/deep").resolve()
    folder.mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    yield folder
    assert [*folder.parent.rglob("*")] == [folder]


def pack(name, files):
    if name.endswith("zip"):
        with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
            for entry, text in files.items():
                archive.writestr(entry, text)
        return name
    with tarfile.open(name, f"w:{name.partition('.tar')[2][1:]}") as archive:
        for entry, text in files.items():
            info = tarfile.TarInfo(entry)
            if isinstance(text, Path):
                info.type, info.linkname, text = tarfile.SYMTYPE, str(text), ""
            info.size = len(text)
            archive.addfile(info, io.BytesIO(text.encode()))
    return name


@pytest.mark.parametrize(
    ("node", "name"),
    [
        *((node, name) for node in SOURCES for name in ("in.tar.gz", "in.zip")),
        *(("global_performance", name) for name in ("in.tar", "in.tar.bz2", "in.tar.xz")),
    ],
)
def test_an_archive_reads_as_its_folder(node, name):
    write(SOURCES[node])
    files = {f"in/{path}": text for path, text in SOURCES[node].items()}
    result = harness.import_results(pack(name, files | {"__MACOSX/in/._a": "\0", "in/._b": "\0"}))
    assert result[node].dataset.identical(harness.import_results("in")[node].dataset)
    assert (result.title, result.imported_from, result.warnings) == ("in", name, "")


def test_archives_and_files_may_be_mixed():
    write({"g.txt": GLOBAL}, ".")
    result = harness.import_results(["g.txt", pack("b.zip", {"g.txt": "0 0 0\n60 8 6\n"})])
    assert sorted(result["global_performance"]["file"].values) == ["b.zip/g.txt", "g.txt"]


@pytest.mark.parametrize("name", ["a.tar.gz", "a.zip"])
@pytest.mark.parametrize("entry", ["../../x", "in/../../../x", "..\\..\\x"])
def test_an_entry_outside_the_folder_is_refused(name, entry):
    with pytest.raises(harness.InputError, match="outside its folder"):
        harness.import_results(pack(name, {entry: GLOBAL}))


def test_absolute_names_and_links_lead_nowhere(scratch):
    files = {
        "link": scratch.parent,
        "link/x": GLOBAL,
        str(scratch.parent / "y"): GLOBAL + "70 1 1\n",
    }
    with pytest.warns(UserWarning, match="^imported-data"):
        result = harness.import_results(pack("a.tar", files))
    assert result["global_performance"].sizes["run"] == 2


@pytest.mark.parametrize("name", ["a.tar.gz", "a.zip"])
@pytest.mark.parametrize("files", [{"a": "0" * 2_000_000}, {"a" * 60_000: ""}, None])
def test_an_archive_over_the_limit_is_refused(name, files, monkeypatch):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 50_000)
    monkeypatch.setattr(archives, "_MAX_ENTRIES", 20)
    with pytest.raises(harness.InputError, match=r"unpacks to over|over 20 entries|too long"):
        harness.import_results(pack(name, files or dict.fromkeys(map(str, range(21)), "")))


def test_a_compressed_file_in_an_archive_counts_with_its_inflated_size(monkeypatch):
    monkeypatch.setattr(archives, "HARMLESS_BYTES", 10**6)
    with zipfile.ZipFile("a.zip", "w") as packed:
        packed.writestr("log.csv.gz", gzip.compress(b"device,fcnt\n" + b"a,1\n" * 10**6))
    with pytest.raises(harness.InputError, match="unpacks to over"):
        harness.import_results("a.zip")


def test_a_stated_size_is_refused_before_any_of_it_is_unpacked():
    info = tarfile.TarInfo("a")
    info.size = archives.HARMLESS_BYTES + 1
    Path("a.tgz").write_bytes(gzip.compress(info.tobuf()))
    with pytest.raises(harness.InputError, match="unpacks to over 100 MB"):
        harness.import_results("a.tgz")


@pytest.mark.parametrize("name", ["a.tar.gz", "a.zip"])
def test_an_archive_that_is_cut_short_is_refused(name):
    whole = Path(pack(name, {"a": GLOBAL, "b": str([*range(20_000)])})).read_bytes()
    Path(name).write_bytes(whole[:-2000])
    with pytest.raises(harness.InputError, match="cannot be unpacked"):
        harness.import_results(name)
