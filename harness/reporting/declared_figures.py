"""The figures that a result's campaign declared."""

from functools import partial

import xarray as xr

from analytic.evaluation.charts import FIGURES_NODE, STANDARD_FIGURES
from analytic.plots.chart import draw_chart
from harness.reporting.declared import caption_of, stored
from harness.reporting.drawing import Drawing, draw


def with_declared_figures(tree: xr.DataTree, usual: list[Drawing]) -> list[Drawing]:
    """They come first, and replace any usual one of their name."""
    charts = stored(tree, FIGURES_NODE)
    declared = [
        draw(stem, caption_of(each), partial(draw_chart, each)) for stem, each in charts.items()
    ]
    wanted = usual if tree.attrs.get(STANDARD_FIGURES, 1) else []
    return declared + [each for each in wanted if each.name.casefold() not in charts]
