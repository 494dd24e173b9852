"""What a scenario means for each data rate: SF7 to SF12 at 125 kHz, then SF7 at 250 kHz."""

from dataclasses import dataclass

import numpy as np

from analytic import lora
from analytic.arrays import Array
from analytic.scenario import Scenario

RATE_SF = np.append(lora.SFS, 7)
RATE_BANDWIDTH_HZ = np.append(np.full(6, lora.BANDWIDTH_HZ), 2 * lora.BANDWIDTH_HZ)
WIDEBAND = 6
"""Index of the 250 kHz rate."""


@dataclass(frozen=True)
class DataRates:
    """Seven values per field. A sensitivity that is switched off is -inf."""

    payload_bytes: Array
    airtime_s: Array
    ack_airtime_s: Array
    window_s: Array
    gateway_sensitivity_dbm: Array
    device_sensitivity_dbm: Array

    @classmethod
    def of(cls, scenario: Scenario) -> "DataRates":
        """Compute the table for a scenario."""
        payload_bytes = np.broadcast_to(scenario.payload_bytes, 6)[RATE_SF - 7]
        uplink_s = _airtime_s(scenario, payload_bytes + scenario.overhead_bytes, crc=True)
        return cls(
            payload_bytes,
            uplink_s if scenario.airtime_s is None else np.full(7, float(scenario.airtime_s)),
            _airtime_s(scenario, np.asarray(scenario.ack_bytes), crc=scenario.ack_crc),
            lora.WINDOW_SYMBOLS * lora.symbol_time_s(RATE_SF, RATE_BANDWIDTH_HZ),
            _sensitivity_dbm(scenario.gateway_sensitivity_dbm),
            _sensitivity_dbm(scenario.device_sensitivity_dbm),
        )


def isolation_db(scenario: Scenario) -> Array:
    """The margin that a wanted SF (row) needs over another (column); -inf if it needs none."""
    cross_db = lora.ISOLATION_DB if scenario.interference == "matrix" else -np.inf
    return np.where(np.eye(6, dtype=bool), scenario.capture_threshold_db, cross_db)


def _airtime_s(scenario: Scenario, phy_bytes: Array, *, crc: bool) -> Array:
    exact_s = lora.airtime_s(
        RATE_SF,
        phy_bytes,
        bandwidth_hz=RATE_BANDWIDTH_HZ,
        coding_rate=scenario.coding_rate,
        crc=crc,
        low_rate_optimisation=scenario.low_rate_optimisation,
    )
    step_s = scenario.airtime_resolution_s
    return np.floor(np.round(exact_s / step_s, 6)) * step_s if step_s else exact_s


def _sensitivity_dbm(at_125_khz: tuple[float, ...] | None) -> Array:
    if at_125_khz is None:
        return np.full(7, -np.inf)
    more_noise_db = 10 * np.log10(RATE_BANDWIDTH_HZ / lora.BANDWIDTH_HZ)
    return np.asarray(np.array(at_125_khz)[RATE_SF - 7] + more_noise_db)
