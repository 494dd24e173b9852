"""Figures of a result. Each function draws on the axes given, or on new ones, and returns them."""

from analytic.plots.curves import overlay
from analytic.plots.surveys import heat_map, loss_causes, parity

__all__ = ["heat_map", "loss_causes", "overlay", "parity"]
