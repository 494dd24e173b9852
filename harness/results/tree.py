"""results.nc: writing it, reading it, and finding things in it."""

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from analytic import InputError
from analytic.settings import plain
from harness.errors import warn
from harness.files import check_format, write_bytes
from harness.paths import PathLike

RESULTS_FILE = "results.nc"
RESULTS_FORMAT = 1
UNFINISHED_FILE = ".unfinished"
"""Lies beside a result from when a command sets out to replace it until one has. It is empty."""


def save(tree: xr.DataTree, folder: Path) -> None:
    """Write atomically. HDF5 does not survive a full disk, so the file is made in memory."""
    write_bytes(folder / RESULTS_FILE, bytes(tree.to_netcdf(engine="h5netcdf")))


def load(directory: PathLike, nodes: Iterable[str] | None = None) -> xr.DataTree:
    """The results in an output folder, read into memory; `nodes` limits them to some.

    Warns if a later command set out to replace them and did not finish.
    """
    tree = read_result(directory, nodes)
    path = Path(directory)
    folder = path.parent if path.name == RESULTS_FILE and path.is_file() else path
    if (folder / UNFINISHED_FILE).exists():
        warn(
            f"The latest campaign in {folder} failed or has not finished. This is the earlier "
            f'result, "{tree.attrs.get("title", "")}" of {tree.attrs.get("created", "")}. Run '
            f"the campaign again, or delete {folder / UNFINISHED_FILE} to go on with this one."
        )
    return tree


def read_result(directory: PathLike, nodes: Iterable[str] | None = None) -> xr.DataTree:
    """As `load`, whatever has happened in the folder since."""
    path = Path(directory)
    path = path if path.is_file() else path / RESULTS_FILE
    if not path.is_file():
        raise InputError(
            f"{directory} has no {RESULTS_FILE}. Name the output folder of a finished campaign."
        )
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as stored:
            unwanted = set() if nodes is None else stored.children.keys() - set(nodes)
            tree = stored.drop_nodes(unwanted).load()
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{path} is damaged. Run the campaign again, which rebuilds it from the stored runs."
        ) from None
    if "format_version" not in tree.attrs:
        raise InputError(f"{path} was not written by lorawan-harness. Name an output folder.")
    check_format(plain(tree.attrs["format_version"]), RESULTS_FORMAT, path)
    return tree
