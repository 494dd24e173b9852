"""Saving and loading results.nc, and finding a result's folder.

`analytic.metrics.result` has the schema.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr

from analytic import InputError
from analytic.diagnostics import Code, warn
from analytic.metrics.catalogue import AXES, LEAST_SPREAD
from analytic.metrics.result import RESULTS_FORMAT
from analytic.settings import plain
from harness.io.switching import destination
from harness.io.writing import check_format, write_bytes
from harness.paths import PathLike
from harness.results.netcdf import from_netcdf_bytes, to_netcdf_bytes

RESULTS_FILE = "results.nc"
UNFINISHED_FILE = ".unfinished"
"""An empty file that lies beside a result while no command has finished replacing it."""
_SOURCE = "source"
"""The key of `encoding` under which xarray notes a file. Selections keep it, and files do not."""

ResultSource: TypeAlias = PathLike | xr.DataTree
"""An output folder, or a result."""


def save(tree: xr.DataTree, folder: Path) -> None:
    """Write results.nc atomically."""
    write_bytes(folder / RESULTS_FILE, to_netcdf_bytes(tree))
    set_home(tree, folder)


def set_home(tree: xr.DataTree, folder: Path) -> None:
    """Note in a result which folder holds it."""
    tree.encoding[_SOURCE] = str(destination(folder).resolve() / RESULTS_FILE)


def load(directory: ResultSource, nodes: Iterable[str] | None = None) -> xr.DataTree:
    """Read a stored result into memory.

    Warns if a later command set out to replace it and did not finish.

    Args:
        directory: An output folder. Given a result, it returns a copy of that as it stands.
        nodes: The top nodes to read, such as `["simulation"]`; all unless given.

    Returns:
        The result, as `run`, `predict` or `import_results` returned it.

    Example:
        >>> list(harness.load("results/example", ["simulation"]).children)
        ['simulation']
    """
    if isinstance(directory, xr.DataTree):
        return _only(directory, nodes).copy(deep=True)
    tree = read_result(directory, nodes)
    path = Path(directory)
    folder = path.parent if path.name == RESULTS_FILE and path.is_file() else path
    if (folder / UNFINISHED_FILE).exists():
        warn(
            Code.EARLIER_RESULT,
            f"The latest campaign in {folder} failed or has not finished. This is the earlier "
            f'result, "{tree.attrs.get("title", "")}" of {tree.attrs.get("created", "")}. Run '
            f"the campaign again, or delete {folder / UNFINISHED_FILE} to go on with this one.",
        )
    return tree


def read_result(directory: PathLike, nodes: Iterable[str] | None = None) -> xr.DataTree:
    """Read a result as `load` does, but without its warning."""
    path = _path_of(directory)
    path = path if path.is_file() else path / RESULTS_FILE
    if not path.is_file():
        raise InputError(
            f"{directory} has no {RESULTS_FILE}. Name the output folder of a finished campaign."
        )
    content = path.read_bytes()
    try:
        tree = from_netcdf_bytes(content, None if nodes is None else set(nodes))
    except (OSError, RuntimeError, ValueError, KeyError, AttributeError):
        if path.suffix != ".nc":
            raise InputError(f"{path} is no result. Name an output folder.") from None
        raise InputError(
            f"{path} is damaged. Run the campaign again, which rebuilds it from the stored runs."
        ) from None
    if "format_version" not in tree.attrs:
        raise InputError(f"{path} was not written by lorawan-harness. Name an output folder.")
    check_format(plain(tree.attrs["format_version"]), RESULTS_FORMAT, path)
    tree.encoding[_SOURCE] = str(path.parent.resolve() / path.name)
    return tree


def folder_of(source: ResultSource) -> Path:
    """The output folder that is named, or the one that holds exactly this result.

    Refuses a result that its folder does not hold, since the folder would stand for other data.
    """
    if not isinstance(source, xr.DataTree):
        return _path_of(source)
    check_is_root(source)
    folder = home_of(source)
    stored = read_result(folder)
    if any(source.attrs.get(key) != stored.attrs.get(key) for key in ("created", "campaign")):
        raise InputError(
            f'{folder} now holds another result, "{stored.attrs.get("title", "")}" of '
            f"{stored.attrs.get('created', '')}. Run this one's campaign again, or name the folder "
            "to go on with that one."
        )
    if not holds(stored, source):
        raise InputError(
            f"this is a selection or a changed copy of the result in {folder}, or that has been "
            "replaced. Give the whole result, as `harness.load` returns it, or name the folder."
        )
    return folder


def home_of(result: xr.DataTree) -> Path:
    """The folder that a result came from, whatever has happened to either since."""
    if (path := source_of(result)) is None:
        raise InputError(
            "this result is not stored in an output folder. Give one as `run`, `predict` or `load` "
            "returns it, or as `import_results` does when given `out`."
        )
    if not path.is_file():
        raise InputError(
            f"this result came from {path.parent}, which has been moved or deleted. Load it from "
            "where it is now, with `harness.load`."
        )
    return path.parent


def source_of(result: xr.DataTree) -> Path | None:
    """The file that a result came from, if any. It may be gone by now."""
    return Path(result.root.encoding[_SOURCE]) if _SOURCE in result.root.encoding else None


def check_is_root(result: xr.DataTree) -> None:
    """Refuse a node in place of its result."""
    if not result.is_root:
        raise InputError(f"this is only the node {result.path}. Give the whole result.")


def check_axes_are_whole(result: xr.DataTree) -> None:
    """Refuse a selection that has lost the axis of runs, or moved entries of a metric's axis."""
    check_is_root(result)
    if "campaign" not in result.attrs:
        return  # An imported result has axes of its own.
    for node in result.subtree:
        for axis in node.coords.keys() & {"run", *AXES} - {LEAST_SPREAD.axis}:
            labels = node.coords[axis].values
            if not labels.ndim or (
                axis != "run" and not np.array_equal(labels, AXES[str(axis)][: len(labels)])
            ):
                raise InputError(
                    f"this result is a selection along {axis}. Give it with that axis whole."
                )


def _path_of(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"a {type(source).__name__} cannot stand for an output folder. Give the folder, or the "
            "whole result as `run`, `predict` or `load` returns it."
        )
    return Path(source)


def _only(tree: xr.DataTree, nodes: Iterable[str] | None) -> xr.DataTree:
    return tree.drop_nodes(set() if nodes is None else tree.children.keys() - set(nodes))


def holds(stored: xr.DataTree, result: xr.DataTree) -> bool:
    """Whether two results are the same, apart from attributes that were added to the second."""
    return stored.equals(result) and all(
        _spelled(value) == _spelled(result[node.path].attrs.get(key))
        for node in stored.subtree
        for key, value in node.attrs.items()
    )


def _spelled(attribute: object) -> str:
    """An attribute as text that storing does not change, although it changes types."""
    return repr(np.ravel(np.asarray(attribute)).tolist())
