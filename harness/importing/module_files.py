"""The text files that the lorawan module's periodic printers write."""

import math
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from analytic import InputError
from analytic.arrays import ratio
from analytic.evaluation.grid import units_of
from analytic.evaluation.metrics import LOSS_CAUSES, describe
from analytic.network.regions import EU868
from harness.campaign.text_file import read_text


@dataclass(frozen=True)
class _Layout:
    node: str
    dimensions: tuple[str, ...]
    values: tuple[str, ...]


_LAYOUTS = {
    "globalperformance": _Layout("global_performance", ("time_s",), ("sent", "received")),
    "phyperformance": _Layout(
        "phy_performance",
        ("time_s", "gateway"),
        ("frames", "decoded", "interference", "no_demodulator", "sensitivity", "gateway_tx"),
    ),
    "nodedata": _Layout(
        "node_data", ("time_s", "device"), ("x_m", "y_m", "data_rate", "tx_power_dbm")
    ),
}


def module_files(path: Path) -> list[Path]:
    """Those in a folder, or the file itself, known by their names."""
    candidates = sorted(path.iterdir()) if path.is_dir() else [path]
    return [each for each in candidates if each.is_file() and _layout(each)]


def read_module_files(paths: list[Path]) -> dict[str, xr.Dataset]:
    """A dataset per file. Counts are those of the interval that ends at `time_s`."""
    datasets = {}
    for path in paths:
        layout = _layout(path)
        assert layout is not None
        if layout.node in datasets:
            raise InputError(
                f"{path.parent} has two files like {path.name}. Import them one by one."
            )
        datasets[layout.node] = _with_shares(_read(path, layout))
    return datasets


def run_totals(datasets: dict[str, xr.Dataset]) -> dict[str, float]:
    """A whole run's metrics. The files cannot merge several gateways' copies of a frame."""
    totals: dict[str, float] = {}
    if "global_performance" in datasets:
        whole = _with_shares(datasets["global_performance"].sum())
        totals |= {name: whole[name].item() for name in ("sent", "delivered")}
    if "phy_performance" in datasets and datasets["phy_performance"].sizes["gateway"] == 1:
        whole = _with_shares(datasets["phy_performance"].sum())
        totals |= {name: whole[name].item() for name in ("frames", "frame_success", *LOSS_CAUSES)}
    return totals


def _layout(path: Path) -> _Layout | None:
    return next((each for name, each in _LAYOUTS.items() if name in path.name.lower()), None)


def _read(path: Path, layout: _Layout) -> xr.Dataset:
    columns = [*layout.dimensions, *layout.values]
    rows = []
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if not (words := line.split()):
            continue
        try:
            # Later versions print the time as +1200s.
            row = [float(words[0].removesuffix("s")), *map(float, words[1:])]
        except ValueError:
            row = []
        if len(row) != len(columns) or not all(map(math.isfinite, row)):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:80]!r} is not the {len(columns)} numbers "
                f"{' '.join(columns)}. Remove the line, or import the file as the module wrote it."
            )
        rows.append(row)
    if not rows:
        raise InputError(f"{path} is empty. Import the output of a finished run.")
    table = pd.DataFrame(rows, columns=columns).astype(dict.fromkeys(layout.dimensions[1:], int))
    table = table.drop_duplicates().set_index(list(layout.dimensions))
    if not table.index.is_unique:
        raise InputError(
            f"{path} has different lines for {table.index[table.index.duplicated()][0]}. It may "
            "hold several runs; give each a file of its own."
        )
    dataset: xr.Dataset = table.sort_index().to_xarray()
    for name in dataset.variables:
        dataset[name].attrs = units_of(str(name))
    return dataset


def _with_shares(dataset: xr.Dataset) -> xr.Dataset:
    if "data_rate" in dataset:
        sfs = dict(enumerate(each.sf for each in EU868.data_rates))
        sf = pd.Series(dataset["data_rate"].values.ravel()).map(sfs).to_numpy(float)
        return dataset.assign(
            sf=(dataset["data_rate"].dims, sf.reshape(dataset["data_rate"].shape))
        )
    if "sent" in dataset:
        whole, parts = "sent", {"delivered": "received"}
    else:
        whole = "frames"
        parts = {"frame_success": "decoded", **{c: c.removeprefix("lost_") for c in LOSS_CAUSES}}
    return dataset.assign(
        {
            name: (dataset[whole].dims, ratio(dataset[part], dataset[whole]), describe(name).attrs)
            for name, part in parts.items()
        }
    )
