"""Tables for other tools."""

import io
from pathlib import Path

import pandas as pd
import xarray as xr
from scipy.io import savemat

from analytic import InputError
from harness.files import write_bytes, write_csv
from harness.paths import PathLike


def export(data: xr.DataTree | xr.Dataset | xr.DataArray, path: PathLike) -> list[Path]:
    """Write traces, or a result of their analysis, as .csv, .parquet or .mat. Returns the files.

    Traces become one MAT file with a struct per table, or else a file per table, as in
    `run-frames.csv`.
    """
    target = Path(path)
    suffix = target.suffix.lower()
    if suffix not in (".csv", ".parquet", ".mat"):
        raise InputError(f"{target} names no known format. End it with .csv, .parquet or .mat.")
    if isinstance(data, xr.DataTree):
        tables = {name: _table(node.to_dataset()) for name, node in data.children.items()}
        files = {name: target.with_stem(f"{target.stem}-{name}") for name in tables}
    else:
        tables, files = {"data": _table(data)}, {"data": target}
    if suffix == ".mat":
        buffer = io.BytesIO()
        structs = {
            name: {key: table[key].to_numpy() for key in table} for name, table in tables.items()
        }
        savemat(buffer, structs, oned_as="column", do_compression=True, long_field_names=True)
        write_bytes(target, buffer.getvalue())
        return [target]
    for name, table in tables.items():
        if suffix == ".csv":
            write_csv(files[name], table)
            continue
        try:
            write_bytes(files[name], table.to_parquet(index=False))
        except ImportError:
            raise InputError("Parquet needs pyarrow. Install it: pip install pyarrow") from None
    return list(files.values())


def _table(data: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    dataset = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    labels = [name for name in dataset.coords if name not in dataset.dims]
    return dataset.to_dataframe()[[*labels, *dataset.data_vars]].reset_index()
