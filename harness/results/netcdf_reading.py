"""Reading a netCDF-4 file of the kind that `netcdf.py` writes directly.

Most of the time of `xarray.open_datatree` goes into asking HDF5 the same questions again. Here the
arrays are read once, and xarray only decodes them.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

_DIMENSION_ID, _DIMENSION_IDS = "_Netcdf4Dimid", "_Netcdf4Coordinates"
_BOOKKEEPING = {_DIMENSION_ID, _DIMENSION_IDS, "_NCProperties"}
_BOOKKEEPING |= {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}


class _UnusualError(Exception):
    """The file holds something that only xarray can be trusted with."""


def read_plain(path: Path, children: Collection[str] | None) -> xr.DataTree | None:
    """The file's tree, with all children of the root or some; None if it is unusual or damaged."""
    import h5py  # type: ignore[import-untyped]

    try:
        with h5py.File(path, "r") as file:
            return xr.DataTree.from_dict(dict(_datasets(file, children)))
    except (_UnusualError, OSError, ValueError, KeyError, TypeError, RuntimeError):
        return None


def _datasets(group: Any, children: Collection[str] | None) -> Iterator[tuple[str, xr.Dataset]]:
    import h5py

    members = dict(group.items())
    arrays = {name: each for name, each in members.items() if isinstance(each, h5py.Dataset)}
    stored = {name: each.attrs for name, each in arrays.items()}
    dims = {int(each[_DIMENSION_ID]): name for name, each in stored.items() if "CLASS" in each}
    variables = {}
    for name, array in arrays.items():
        is_text = h5py.check_dtype(vlen=array.dtype) is str
        numbers = array.dtype.kind in "iuf" and array.dtype.isnative and not array.dtype.metadata
        if array.chunks or not (array.ndim and (is_text or numbers)):
            raise _UnusualError
        variables[name] = xr.Variable(
            [dims[each] for each in stored[name][_DIMENSION_IDS].tolist()],
            array.asstr()[()] if is_text else array[()],
            _attributes(stored[name]),
            {"dtype": str if is_text else array.dtype},
            fastpath=True,
        )
    raw = xr.Dataset(variables, attrs=_attributes(group.attrs))
    yield group.name, xr.decode_cf(raw, decode_timedelta=False).load()
    for name, member in members.items():
        if name not in arrays and (children is None or name in children):
            yield from _datasets(member, None)


def _attributes(stored: Any) -> dict[str, Any]:
    """netCDF keeps a number as an array of one."""
    values = {key: stored[key] for key in stored if key not in _BOOKKEEPING}
    for key, value in values.items():
        if isinstance(value, np.ndarray) and value.shape == (1,) and value.dtype.kind in "iuf":
            values[key] = value[0]
        elif not isinstance(value, str):
            raise _UnusualError
    return values
