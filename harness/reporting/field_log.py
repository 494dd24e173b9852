"""The tables and the figure of an imported field log."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from analytic.metrics.grid import DELIVERED_LABEL
from analytic.metrics.result import LOG_NODE
from analytic.plots import style
from harness.reporting.drawing import Drawing, draw
from harness.reporting.formatting import Table, table_cell

_FINDING_COLUMNS = {
    "kind": "Finding",
    "device": "Device",
    "gateway": "Gateway",
    "from_utc": "From (UTC)",
    "to_utc": "To",
    "what": "What the log shows",
}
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


def log_extent(tree: xr.DataTree) -> str:
    """How much a log holds, in words; empty if the result is no log."""
    if LOG_NODE not in tree.children:
        return ""
    devices = _frame(tree[LOG_NODE], "devices")
    first, last = (
        devices["first_utc"][devices["uplinks"] > 0].min()[:10],
        devices["last_utc"].max()[:10],
    )
    dates = f", {first}" + (f" to {last}" if last != first else "") if first else ""
    return (
        f"{devices['uplinks'].sum():,} uplinks of {len(devices):,} device(s) at "
        f"{len(_frame(tree[LOG_NODE], 'gateways')):,} gateway(s){dates}"
    )


def log_tables(tree: xr.DataTree, most_rows: int) -> list[Table]:
    """The tables of a log's devices, gateways and SFs."""
    if LOG_NODE not in tree.children:
        return []
    devices, gateways, by_sf = (_frame(tree[LOG_NODE], n) for n in ("devices", "gateways", "by_sf"))
    counted = devices.dropna(subset="delivery")
    received, expected, in_gaps = counted[["received", "expected", "in_long_gaps"]].sum()
    overall = (
        f"{received:,.0f} of {expected:,.0f} messages arrived: {received / expected:.4f}, or "
        f"{received / (expected - in_gaps):.4f} without long gaps."
        if expected
        else "No device's counter tells its delivery."
    ) + " A device that was never heard is in no log. devices.csv has all the others."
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
            "Only uplinks that were heard count, so an SF that loses many is understated.",
        ),
    ]


def draw_log(tree: xr.DataTree) -> Iterator[Drawing]:
    """The figure of a log, if the result is one."""
    if LOG_NODE in tree.children:
        caption = (
            "Delivery by the frame counters, and the SFs, gateways and signal power of the uplinks "
            "that were heard. Power is RSSI without the noise."
        )
        yield draw("log", caption, partial(_log, tree[LOG_NODE]))


def log_findings(tree: xr.DataTree, most_rows: int) -> Iterator[Table]:
    """The table of a log's findings, if any: the latest of each kind, so that none crowds out."""
    if LOG_NODE not in tree.children or "findings" not in tree[LOG_NODE].children:
        return
    if not len(found := _frame(tree[LOG_NODE], "findings")):
        return
    counts = found["kind"].value_counts(sort=False)
    latest = found.sort_values("from_s", ascending=False, kind="stable")
    shown = latest.groupby("kind").head(max(most_rows // len(counts), 1)).sort_index()
    for end in ("from", "to"):
        in_s = shown[f"{end}_s"].map("{:,.0f} s".format).where(shown[f"{end}_s"].notna(), "")
        date = shown[f"{end}_utc"].str[:16].str.replace("T", " ")
        shown[f"{end}_utc"] = date.where(date != "", in_s)
    for kind in ("device", "gateway"):  # An operator knows a site by its name, not by its EUI.
        sites = _frame(tree[LOG_NODE], f"{kind}s").query("label != '' and label != name")
        labels = {name: f"{label} ({name})" for name, label in sites[["name", "label"]].to_numpy()}
        shown[kind] = [labels.get(name, name) for name in shown[kind]]
    listed = ", ".join(f"{kind} ({count:,})" for kind, count in counts.items())
    yield _table("To look into", shown, _FINDING_COLUMNS, f"findings.csv has all: {listed}.")


def _frame(parent: Any, name: str) -> pd.DataFrame:
    return parent[name].dataset.to_dataframe().reset_index()


def _table(title: str, table: pd.DataFrame, columns: Mapping[str, str], remark: str) -> Table:
    rows = [list(map(table_cell, row)) for row in table[list(columns)].itertuples(index=False)]
    return Table(title, list(columns.values()), rows, remark)


def _log(log: Any) -> Figure:
    figure = Figure(figsize=(9, 6), layout="constrained")
    over_time, by_power, by_sf, by_gateways = map(style.new_axes, figure.subplots(2, 2).flat)
    _delivery_over_time(log, over_time)
    _power(log["power"], by_power)
    by_sf.bar(log["by_sf/sf"], log["by_sf/share"].fillna(0), color=style.BLUE)
    by_sf.set(xlabel="Spreading factor", ylabel="Uplinks heard (ratio)")
    uplinks = log["diversity/uplinks"]
    uplinks = uplinks[uplinks > 0]
    by_gateways.bar(uplinks["gateways"], uplinks / uplinks.sum(), color=style.BLUE)
    by_gateways.set(xlabel="Gateways that logged it", ylabel="Uplinks heard (ratio)")
    by_gateways.set_xlim(uplinks["gateways"].min() - 1, uplinks["gateways"].max() + 1)
    by_gateways.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    return figure


def _delivery_over_time(log: Any, ax: Axes) -> None:
    if log["by_time/delivery"].isnull().all():
        style.say_instead(ax, "no counter tells the delivery")
        return
    when, zero = log["by_time/time_s"].values, log.attrs["time_zero_utc"]
    if zero:
        when = np.datetime64(zero.partition("+")[0]) + (1000 * when).astype("timedelta64[ms]")
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    ax.plot(when, log["by_time/delivery"], ".-", color=style.BLUE, linewidth=1, markersize=4)
    xlabel = "Time (UTC)" if zero else "Time (s)" if log.attrs["timed"] else "Record"
    ax.set(xlabel=xlabel, ylabel=DELIVERED_LABEL, ylim=(-0.03, 1.03))


def _power(power: Any, ax: Axes) -> None:
    placed, receptions = power["placed_receptions"], power["receptions"]
    if placed.any():
        near, far = placed["distance_m"][placed.any("power_dbm")].values[[0, -1]]
        low, high = placed["power_dbm"][placed.any("distance_m")].values[[0, -1]]
        counts = placed.where(placed > 0).T
        norm = LogNorm(1, max(counts.max().item(), 10))
        # As an image, since a PDF shows seams between drawn cells.
        mesh = ax.pcolormesh(
            placed["distance_m"], placed["power_dbm"], counts, norm=norm, rasterized=True
        )
        ax.figure.colorbar(mesh, ax=ax, label="Receptions")
        ax.set(xscale="log", xlim=(near / 3.2, far * 3.2), ylim=(low - 5, high + 5))
        ax.set(xlabel="Distance to the gateway (m)", ylabel="Signal power (dBm)")
        style.log_axis(ax.xaxis)
    elif receptions.any():
        heard = receptions[receptions > 0]
        ax.bar(heard["power_dbm"], heard, width=1.8, color=style.BLUE)
        ax.set(xlabel="Signal power (dBm)", ylabel="Receptions")
    else:
        style.say_instead(ax, "the log has no powers")
