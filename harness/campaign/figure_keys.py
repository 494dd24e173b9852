"""The keys of `[figures.NAME]` and `[tables.NAME]`."""

from typing import Annotated, Any, Literal

from pydantic import Field

from analytic.settings import Settings
from harness.campaign.schema import CurvePoints

Names = str | tuple[str, ...]
Label = Annotated[str, Field(max_length=200)]
Caption = Annotated[str, Field(max_length=5000)]
Factor = Annotated[float, Field(ge=1e-12, le=1e12)]
Range = Annotated[tuple[float, ...], Field(min_length=2, max_length=2)]


class FigureKeys(Settings):
    """A table `[figures.NAME]`."""

    metric: Names = ()
    """What is on the y axis. Several make the dimension `metric`."""
    x: str | None = None
    """A swept key, its reciprocal as in `"1/period_s"`, or the metric's own axis, such as `sf`."""
    series: Names = ()
    """The dimensions whose values each get a line."""
    panels: Names = ()
    """Those whose values each get a panel."""
    at: dict[str, Any] = Field(default_factory=dict)
    """For any dimension, the value or the list of values to draw. `sf` is "all" unless used."""
    models: Names | None = None
    """Those of the campaign's models to draw; all, unless given."""
    x_scale: Literal["linear", "log"] = "linear"
    """The scale of the x axis."""
    y_scale: Literal["linear", "log"] = "linear"
    """The scale of the y axis."""
    x_factor: Factor = 1.0
    """Multiplies x, for other units. It needs `x_label`."""
    y_factor: Factor = 1.0
    """Multiplies y. It needs `y_label`."""
    x_range: Range | None = None
    """The ends of the x axis, in its units. The models are evaluated over all of it."""
    y_range: Range | None = None
    """The ends of the y axis."""
    x_label: Label = ""
    """In place of the key's own label."""
    y_label: Label = ""
    """In place of the metric's."""
    labels: dict[str, Any] = Field(default_factory=dict)
    """For a dimension, or `source`: a table of names by value, or text with `{}` for the value."""
    bars: bool = False
    """Draw the models as bars, where x has names for values."""
    hide_flagged: bool = False
    """Leave out the simulated points at which a model flags its own answer, as in overload."""
    columns: Annotated[int, Field(ge=1, le=6)] | None = None
    """Panels side by side."""
    width_inches: Annotated[float, Field(ge=3, le=20)] | None = None
    """Unless given, 3.5 for one column of panels and 7.2 for more."""
    curve_points: CurvePoints | None = None
    """In place of the campaign's."""
    caption: Caption = ""
    """The run adds its readings, and where each model is furthest from the simulation."""
    readings: tuple[dict[str, Any], ...] = ()
    """Values to state in the caption."""
    function: str | None = None
    """`file.py:function` that gives further points, or all of them."""


class ReadingKeys(Settings):
    """One of a figure's `readings`."""

    label: Label
    """What the caption calls it."""
    at: dict[str, Any] = Field(default_factory=dict)
    """One point of the figure. The key on the x axis may have a value that is not swept."""
    published: float | None = None
    """A value to compare with, in the units of the y axis. It is drawn as a star."""


class TableKeys(Settings):
    """A table `[tables.NAME]`."""

    function: str
    """`file.py:function` that gives the table."""
    caption: Caption = ""
    """Stands above it."""
