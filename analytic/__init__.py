"""Analytical LoRaWAN models behind one interface. Needs neither ns-3 nor sem."""

from analytic.arrays import by_sf
from analytic.cell import Cell
from analytic.comparison import compare
from analytic.errors import InputError
from analytic.lora import airtime_s
from analytic.model import Assumption, Estimate, Model
from analytic.prediction import predict
from analytic.presets import preset
from analytic.scenario import Scenario, Site
from analytic.statistics import summarise

__all__ = [
    "Assumption",
    "Cell",
    "Estimate",
    "InputError",
    "Model",
    "Scenario",
    "Site",
    "airtime_s",
    "by_sf",
    "compare",
    "predict",
    "preset",
    "summarise",
]
