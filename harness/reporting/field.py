"""The tables and figures of a campaign that is compared with a field log."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from analytic.metrics.grid import DELIVERED_LABEL
from analytic.metrics.result import FIELD_NODE
from analytic.plots import style
from harness.reporting.drawing import Drawing, draw
from harness.reporting.field_log import draw_log
from harness.reporting.formatting import Table, table_cell

_COMPARED = {
    "distance": {"from_m": "From (m)", "to_m": "To (m)"},
    "sf": {"spreading_factor": "SF"},
    "device": {"device": "Device"},
}

_MOST_POINTS, _MANY_DEVICES = 6, 100
_SOURCE_STYLES: dict[str, dict[str, Any]] = {
    "simulation": {"color": style.BLUE, "marker": "s", "markerfacecolor": "none", "markersize": 8},
    "link_model": {"color": style.ORANGE, "marker": "x", "linestyle": "--"},
    "own_past": {"color": "grey", "marker": "+", "linestyle": "none", "markersize": 9},
    "overall_mean": {"color": "grey", "linestyle": ":", "linewidth": 1},
}
_FLOOR = "sampling_floor"
_FIELD_COLUMNS = {"messages": "Messages", "field": "field"}
_FIELD_COLUMNS |= {"field_low": "95% from", "field_high": "to"}
_LEAST_CHANGE = 0.01


def held_out_tables(
    tree: xr.DataTree, most_rows: int, with_devices: bool = True
) -> Iterator[Table]:
    """The errors, and the deliveries by distance, SF and device."""
    if (field := _field_with(tree, "errors")) is None:
        return
    points = {"point": "Point"} if field["errors"].sizes["point"] > 1 else {}
    errors = field["errors/mae"].to_dataset("source")
    sources = {each: source_label(each) for each in sources_in(errors, _FLOOR)}
    yield _table(
        "Error in delivery, on the held-out part of the field log",
        errors.to_dataframe().dropna(how="all").reset_index()[:most_rows],
        points | {"by": "By"} | sources,
        "Mean absolute errors, each group weighted by its messages. Own past and overall mean "
        "predict from the fitted part alone; the sampling floor is what the true ratios would "
        "score. field-errors.csv has every row, and the biases.",
    )
    for name, keys in _COMPARED.items():
        table = _frame(field, f"by_{name}")
        if len(table) and (with_devices or name != "device"):
            shown = [each for each in sources_in(field[f"by_{name}"]) if each != "overall_mean"]
            columns = {key: each for key, each in _FIELD_COLUMNS.items() if key in table}
            yield _table(
                f"Delivery by {name.replace('sf', 'SF')}",
                table[:most_rows],
                points | keys | columns | {each: source_label(each) for each in shown},
                f"Held-out messages only. field-by-{name}.csv has every row.",
            )


def what_if_tables(tree: xr.DataTree, most_rows: int) -> Iterator[Table]:
    """What each what-if changes, overall and for the devices that change most."""
    if (field := _field_with(tree, "changes")) is None:
        return
    changes, attrs = _frame(field, "changes").dropna(subset="change"), field["changes"].attrs
    columns = {"today": "Today", "delivery": "Delivery", "change": "Change"}
    own = changes.groupby("point", sort=False)
    weight = changes["rate_pps"] / own["rate_pps"].transform("sum")
    overall = changes[list(columns)].mul(weight, axis=0).groupby(changes["point"], sort=False).sum()
    least = np.fmax(_LEAST_CHANGE, 2 * changes["standard_error"])
    for name, sign in (("better", 1), ("worse", -1)):
        overall[name] = (sign * changes["change"] > least).groupby(changes["point"]).sum()
    yield _table(
        "What if: the change in delivery from today",
        overall.reset_index()[:most_rows],
        {"point": "Point"} | columns | {"better": "Devices better", "worse": "Worse"},
        f"By {source_label(attrs['source'])}, over the logged devices. A device counts if it "
        f"changes by over {_LEAST_CHANGE} and two standard errors."
        + (
            " No point is the network as it was calibrated, so today is the log's fitted part."
            if attrs["today"] == "log"
            else ""
        ),
    )
    largest = changes[changes["change"].abs() > least].sort_values("change", key=np.abs)[::-1]
    if len(largest):
        yield _table(
            "The devices that change most",
            largest.groupby("point").head(max(most_rows // own.ngroups, 1)).sort_index(),
            {"point": "Point", "device": "Device"} | columns | {"standard_error": "Standard error"},
            "field-changes.csv has every device.",
        )


def sources_in(node: Any, *others: str) -> list[str]:
    """The variables of a comparison that predict the field's delivery, and have any value."""
    names = [
        name
        for name in node.data_vars
        if name in (*_SOURCE_STYLES, *others) or name.startswith("model_")
    ]
    names = [name for name in names if node[name].notnull().any()]
    return [name for name in names if name != "model_extended" or "link_model" not in names]


def source_label(name: str) -> str:
    """What a table or a legend calls a source."""
    if name.startswith("model_"):
        return name.removeprefix("model_")
    return "extended" if name == "link_model" else name.replace("_", " ")


def draw_field(tree: xr.DataTree) -> Iterator[Drawing]:
    """The report's figures. A result that has nothing to do with a field log has none."""
    yield from draw_log(tree)
    if FIELD_NODE in tree.children and "errors" in tree[FIELD_NODE].children:
        points = np.asarray(tree[f"{FIELD_NODE}/errors/point"])
        caption = (
            "Delivery on the part of the field log that the fit did not see. A device, or a "
            "position on a walk, counts under the SF that it used most. The field's 95% intervals "
            "allow for losses in bursts."
        )
        if len(points) > _MOST_POINTS:
            caption += f" {_MOST_POINTS} of {len(points)} points are shown."
        yield draw("field", caption, partial(_comparison, tree[FIELD_NODE], points[:_MOST_POINTS]))


def _field_with(tree: xr.DataTree, node: str) -> Any:
    field = tree.children.get(FIELD_NODE)
    return field if field is not None and node in field.children else None


def _frame(parent: Any, name: str) -> pd.DataFrame:
    return parent[name].dataset.to_dataframe().reset_index()


def _table(title: str, table: pd.DataFrame, columns: Mapping[str, str], remark: str) -> Table:
    rows = [list(map(table_cell, row)) for row in table[list(columns)].itertuples(index=False)]
    return Table(title, list(columns.values()), rows, remark)


def _comparison(field: Any, points: Any) -> Figure:
    figure = Figure(figsize=(10, 0.5 + 3.1 * len(points)), layout="constrained")
    rows = figure.subplots(len(points), 3, sharey=True, squeeze=False)
    for point, (by_distance, by_sf, by_device) in zip(points, rows, strict=True):
        rings, sfs, devices = (
            field[name].to_dataset().sel(point=point)
            for name in ("by_distance", "by_sf", "by_device")
        )
        if rings.sizes["from_m"]:
            _side_by_side(rings, np.sqrt(rings["from_m"] * rings["to_m"]), by_distance)
            by_distance.set(xscale="log", xlabel="Distance to the nearest gateway (m)")
            by_distance.set_xlim(rings["from_m"].min() / 2.5, rings["to_m"].max() * 2.5)
            style.log_axis(by_distance.xaxis)
        else:
            style.new_axes(by_distance).set(xticks=[], xlabel="No distance is known")
        by_distance.set(ylabel=DELIVERED_LABEL, ylim=(-0.04, 1.04))
        _side_by_side(sfs, sfs["spreading_factor"], by_sf)
        by_sf.set(xlabel="Spreading factor", xlim=(6.5, 12.5))
        style.new_axes(by_device).plot([0, 1], [0, 1], color="black", linewidth=0.8)
        for source in sources_in(devices):
            size = 6 if devices.sizes["device"] < _MANY_DEVICES else 2
            marks = _SOURCE_STYLES[source] | {"linestyle": "none", "markersize": size}
            by_device.plot(devices["field"], devices[source], **marks)
        by_device.set(xlabel="Each device's delivery in the field", xlim=(-0.04, 1.04))
        if len(points) > 1:
            by_sf.set_title(style.literal(point), fontsize="medium")
    figure.legend(
        *rows[0, 1].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False
    )
    return figure


def _side_by_side(groups: xr.Dataset, x: Any, ax: Axes) -> None:
    style.new_axes(ax).plot(x, groups["field"], "o", color="black", label="field", zorder=3)
    if "field_low" in groups:
        ax.vlines(x, groups["field_low"], groups["field_high"], color="black", linewidth=0.8)
    models = style.model_styles(map(source_label, sources_in(groups)))
    for source in sources_in(groups):
        look = _SOURCE_STYLES.get(source) or models[source_label(source)] | {"markersize": 4}
        ax.plot(x, groups[source], label=style.legend_label(source_label(source)), **look)
