"""Analytical LoRaWAN models behind one interface. Needs neither ns-3 nor sem."""

import time

from analytic.arrays import by_sf
from analytic.errors import InputError
from analytic.evaluation.comparison import compare
from analytic.evaluation.statistics import summarise
from analytic.models.extended.survey import predict_devices, predict_map
from analytic.models.interface import Assumption, Estimate, Model
from analytic.models.prediction import predict
from analytic.network.cell import Cell
from analytic.network.lora import airtime_s
from analytic.network.presets import preset
from analytic.network.scenario import Scenario
from analytic.network.sites import Site

_LOADED_AT_S = time.time()
"""A source file that is newer may differ from the code that runs."""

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
    "predict_devices",
    "predict_map",
    "preset",
    "summarise",
]
