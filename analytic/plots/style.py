"""Colours, labels and axes that all figures share. The colours are Okabe and Ito's."""

import textwrap
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from analytic.arrays import Array
from analytic.evaluation.grid import units_of
from analytic.evaluation.metrics import describe

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
SKY, PURPLE, GREY = "#56B4E9", "#CC79A7", "#777777"

OUTCOME_COLOURS = {
    "decoded": "#BBBBBB",
    "interference": RED,
    "no_demodulator": PURPLE,
    "gateway_tx": BLUE,
    "sensitivity": ORANGE,
    "noise": GREEN,
    "not_listening": SKY,
    "unknown": GREY,
}

# Colour, marker, line. The three ALOHA models often coincide, so their lines let each other show.
_MODELS: dict[str, tuple[str, str, Any]] = {
    "extended": (RED, "o", "-"),
    "magrin2022": (BLUE, "s", "-"),
    "bankov2019": (GREEN, "^", "-"),
    "elkorbi2018": (ORANGE, "D", "-"),
    "sorensen2017": (PURPLE, "v", "-"),
    "jung2021": (SKY, "P", (0, (4, 3))),
    "aloha": (GREY, "X", (0, (1, 2))),
}
_OTHER_COLOURS = ("#332288", "#882255", "#999933", "#44AA99", "#661100")
_OTHER_LINES: tuple[tuple[Any, str], ...] = (("-.", "*"), ("--", "<"), (":", ">"))
_SERIES_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, "black")
_TICK_LETTERS = 24
_LEGEND_LETTERS = 32
_VARIANT_SHADE = 0.5
_SMALL_LETTERS_PER_INCH = 14
_MOST_DECADES_ABOVE_ZERO = 9

_KEY_LABELS = {
    "rate_pps": "Load (messages/s)",
    "period_s": "Period per device (s)",
    "devices": "Devices",
    "gateways": "Gateways",
    "radius_m": "Radius (m)",
    "payload_bytes": "Payload (bytes)",
    "max_transmissions": "Attempts allowed",
    "confirmed_fraction": "Share of devices confirmed",
    "case": "Case",
    "traffic_class": "Traffic class",
    "region": "Region",
    "shadowing_db": "Shadowing (dB)",
    "preset": "Preset",
    "sf": "Spreading factor",
    "attempt": "Attempt",
    "sub_band": "Sub-band",
    "delay_s": "Delay (s)",
    "distance_fraction": "Distance (share of radius)",
    "option": "Transmission option",
}


def model_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Colour, line and marker for each of a result's models.

    They follow from the name, and so stay the same from result to result, unless two of a user's
    models would look alike.
    """
    styles: dict[str, dict[str, Any]] = {}
    for name in names:
        family, _, variant = name.partition(":")
        if family in _MODELS:
            colour, marker, line = _MODELS[family]
            if variant:
                colour = to_hex(tuple(_VARIANT_SHADE * np.array(to_rgb(colour))))
                line = (0, (3, 2)) if variant == "corrected" else "-."
        else:
            taken = [each["color"] for each in styles.values()]
            first = zlib.crc32(name.encode()) % len(_OTHER_COLOURS)
            colour = min(_OTHER_COLOURS[first:] + _OTHER_COLOURS[:first], key=taken.count)
            line, marker = _OTHER_LINES[taken.count(colour) % len(_OTHER_LINES)]
        styles[name] = {"color": colour, "linestyle": line, "marker": marker}
    return styles


def series_style(index: int) -> dict[str, Any]:
    """Colour, line and marker for one of several cases. No two of the first 56 look alike."""
    return {
        "color": _SERIES_COLOURS[index % len(_SERIES_COLOURS)],
        "linestyle": ("-", "--", "-.", ":")[index % 4],
        "marker": "os^DvPX<"[index % 8],
    }


def literal(text: object) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend_label(name: str) -> str:
    """A user's name for a line. One that starts with an underscore would be left out."""
    return (" " if name.startswith("_") else "") + literal(textwrap.fill(name, _LEGEND_LETTERS))


def tick_label(value: object) -> str:
    """A value of a swept key, folded if it is long."""
    return literal(textwrap.fill(str(value), _TICK_LETTERS))


def key_label(key: str) -> str:
    """An axis label for a swept key."""
    units = units_of(key).get("units")
    return _KEY_LABELS.get(key) or literal(f"{key} ({units})" if units else key)


def metric_label(name: str) -> str:
    """An axis label for a metric."""
    metric = describe(name)
    units = "share" if metric.kind == "share" else metric.units
    return literal(metric.label if units in ("", "1") else f"{metric.label} ({units})")


def new_axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure, in the common style."""
    if ax is None:
        from matplotlib import pyplot  # Only here, so that reports need no display.

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E5E5E5", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def say_instead(ax: Axes, notice: str = "") -> None:
    """A panel with nothing to draw says so, and shows no made-up scale."""
    ax.text(0.5, 0.5, literal(notice) or "does not apply", ha="center", transform=ax.transAxes)
    ax.set_axis_off()


def spans_decades(values: Array, factor: float) -> bool:
    """Whether positive values range widely enough for a log axis."""
    finite = values[np.isfinite(values)]
    return finite.size > 1 and finite.min() > 0 and finite.max() / finite.min() >= factor


class _LogLocatorInView(LogLocator):
    """Matplotlib's own also makes ticks for a decade beyond either end, and each takes time."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[(ticks >= 0.999 * min(vmin, vmax)) & (ticks <= 1.001 * max(vmin, vmax))]


def log_axis(axis: Any) -> None:
    """Label a log axis with plain numbers at its decades."""
    axis.set_major_locator(_LogLocatorInView(numticks=7))
    axis.set_minor_locator(_LogLocatorInView(subs="auto"))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def log_y_keeping_zeros(ax: Axes, values: Array) -> None:
    """A log axis, with a short linear stretch at its foot if a value is zero or less."""
    finite = values[np.isfinite(values)]
    if (finite > 0).all():
        ax.set_yscale("log")
        log_axis(ax.yaxis)
        return
    sizes = np.abs(finite[finite != 0]) if finite.any() else np.ones(1)
    smallest = max(sizes.min(), sizes.max() / 10**_MOST_DECADES_ABOVE_ZERO)
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)), linscale=0.7)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.autoscale(axis="y")


def place_along_x(ax: Axes, key: str, labels: Array) -> Array:
    """Set up the x axis for a coordinate, and return where its values stand."""
    ax.set_xlabel(key_label(key))
    if labels.dtype.kind not in "iuf":
        long = sum(len(str(each)) for each in labels) > 30
        ax.set_xticks(
            range(len(labels)),
            [tick_label(each) for each in labels],
            rotation=30 if long else 0,
            ha="right" if long else "center",
        )
        ax.set_xlim(-0.5, len(labels) - 0.5)
        return np.arange(len(labels))
    steps = np.diff(np.sort(labels))
    if spans_decades(labels, 20) and steps.max() > 3 * steps.min():
        ax.set_xscale("log")
        log_axis(ax.xaxis)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=labels.dtype.kind != "f"))
    return labels


def titled(notice: str, width_inches: float) -> dict[str, Any]:
    """The arguments that put a notice at the head of a legend."""
    if not notice:
        return {}
    letters = max(int(_SMALL_LETTERS_PER_INCH * width_inches), 20)
    lines = [textwrap.fill(line, letters, subsequent_indent="  ") for line in notice.splitlines()]
    font = {"size": "small", "style": "italic"}
    return {"title": literal("\n".join(lines)), "title_fontproperties": font, "alignment": "left"}


def legend_above(
    ax: Axes, columns: int = 3, handles: Iterable[Any] | None = None, notice: str = ""
) -> None:
    """Outside the axes, where it can cover no data."""
    chosen = titled(notice, ax.bbox.width / ax.figure.dpi)
    chosen |= {} if handles is None else {"handles": list(handles)}
    ax.legend(
        **chosen,
        loc="lower left",
        bbox_to_anchor=(0, 1.01),
        ncols=columns,
        frameon=False,
        fontsize="small",
    )
