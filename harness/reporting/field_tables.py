"""What the terminal and the report say of a field log, and of a campaign beside one."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from harness.reporting.formatting import Table, table_cell
from harness.results.field_nodes import FIELD_NODE, LOG_NODE

_DEVICE_COLUMNS = {
    "name": "Device",
    "uplinks": "Uplinks",
    "delivery": "Delivery",
    "delivery_without_long_gaps": "Without long gaps",
    "sessions": "Sessions",
    "period_s": "Period (s)",
    "mean_interval_s": "Mean interval (s)",
    "sf": "SF",
    "gateways_per_uplink": "Gateways an uplink",
    "mean_power_dbm": "Power (dBm)",
}
_GATEWAY_COLUMNS = {
    "name": "Gateway",
    "receptions": "Receptions",
    "devices": "Devices",
    "mean_power_dbm": "Power (dBm)",
    "mean_snr_db": "SNR (dB)",
}
_SF_COLUMNS = {"sf": "SF", "uplinks": "Uplinks", "share": "Share", "airtime_s": "Airtime (s)"}
_COMPARED = {
    "distance": {"from_m": "From (m)", "to_m": "To (m)"},
    "sf": {"spreading_factor": "SF"},
    "device": {"device": "Device"},
}


def field_report_tables(tree: xr.DataTree, most_rows: int) -> list[Table]:
    """Empty for a result that has nothing to do with a log."""
    return [*log_tables(tree, most_rows), *comparison_tables(tree, most_rows)]


def log_extent(tree: xr.DataTree) -> str:
    """How much a log holds, in words; empty if the result is no log."""
    if LOG_NODE not in tree.children:
        return ""
    devices = _frame(tree[LOG_NODE], "devices")
    first, last = devices["first_utc"].min()[:10], devices["last_utc"].max()[:10]
    dates = f", {first}" + (f" to {last}" if last != first else "") if first else ""
    return (
        f"{devices['uplinks'].sum():,} uplinks of {len(devices):,} device(s) at "
        f"{len(_frame(tree[LOG_NODE], 'gateways')):,} gateway(s){dates}"
    )


def log_tables(tree: xr.DataTree, most_rows: int) -> list[Table]:
    """Of the devices, the gateways and the SFs."""
    if LOG_NODE not in tree.children:
        return []
    devices, gateways, by_sf = (_frame(tree[LOG_NODE], n) for n in ("devices", "gateways", "by_sf"))
    received, expected, in_gaps = devices[["received", "expected", "in_long_gaps"]].sum()
    overall = (
        f"{received:,} of {expected:,} messages arrived: {received / expected:.4f}, or "
        f"{received / (expected - in_gaps):.4f} without long gaps. A device that was never heard "
        "is in no log. devices.csv has all the others."
    )
    return [
        _table(
            "Devices, the lowest delivery first",
            devices.sort_values("delivery", kind="stable")[:most_rows],
            _DEVICE_COLUMNS,
            overall,
        ),
        _table(
            "Gateways, the busiest first",
            gateways.sort_values("receptions", ascending=False, kind="stable")[:most_rows],
            _GATEWAY_COLUMNS,
            "gateways.csv has every gateway, and links.csv every pair of a device and a gateway.",
        ),
        _table(
            "Spreading factors",
            by_sf[by_sf["uplinks"] > 0],
            _SF_COLUMNS,
            "Of the uplinks that were heard, so an SF that loses much is understated.",
        ),
    ]


def comparison_tables(tree: xr.DataTree, most_rows: int, with_devices: bool = True) -> list[Table]:
    """The errors, and the deliveries by distance, SF and device."""
    if FIELD_NODE not in tree.children:
        return []
    field = tree[FIELD_NODE]
    points = {"point": "Point"} if field["errors"].sizes["point"] > 1 else {}
    errors = _frame(field, "errors").dropna(subset="mae")
    errors["source"] = errors["source"].map(source_label)
    tables = [
        _table(
            "Error in delivery, on the held-out part of the field log",
            errors[:most_rows],
            points | {"by": "By", "source": "Source", "bias": "Bias", "mae": "MAE"},
            "Source minus field, each group weighted by its messages. The field's own sampling "
            "error is part of it. field-errors.csv has every row.",
        )
    ]
    for name, keys in _COMPARED.items():
        table = _frame(field, f"by_{name}")
        if len(table) and (with_devices or name != "device"):
            sources = {each: source_label(each) for each in sources_in(field[f"by_{name}"])}
            tables.append(
                _table(
                    f"Delivery by {name.replace('sf', 'SF')}",
                    table[:most_rows],
                    points | keys | {"messages": "Messages", "field": "field"} | sources,
                    f"Held-out messages only. field-by-{name}.csv has every row.",
                )
            )
    return tables


def sources_in(node: Any) -> list[str]:
    """The variables of a comparison that predict the field's delivery, and have any value."""
    names = [
        name
        for name in node.data_vars
        if name in ("simulation", "link_model") or name.startswith("model_")
    ]
    return [name for name in names if node[name].notnull().any()]


def source_label(name: str) -> str:
    """For a table or a legend."""
    return "link model" if name == "link_model" else name.removeprefix("model_")


def _frame(parent: Any, name: str) -> pd.DataFrame:
    return parent[name].dataset.to_dataframe().reset_index()


def _table(title: str, table: pd.DataFrame, columns: Mapping[str, str], remark: str) -> Table:
    rows = [list(map(table_cell, row)) for row in table[list(columns)].itertuples(index=False)]
    return Table(title, list(columns.values()), rows, remark)
