"""results.nc: writing it, reading it, and finding things in it."""

from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from analytic import InputError
from analytic.settings import plain
from harness.files import check_format, write_bytes
from harness.paths import PathLike

RESULTS_FILE = "results.nc"
RESULTS_FORMAT = 1


def save(tree: xr.DataTree, folder: Path) -> None:
    """Write atomically. HDF5 does not survive a full disk, so the file is made in memory."""
    write_bytes(folder / RESULTS_FILE, bytes(tree.to_netcdf(engine="h5netcdf")))


def load(directory: PathLike, nodes: Iterable[str] | None = None) -> xr.DataTree:
    """The results in an output folder, read into memory; `nodes` limits them to some."""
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
