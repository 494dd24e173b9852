"""How long a run lasts, and how much it will produce."""

import math
from dataclasses import dataclass

import numpy as np

from analytic import Cell, lora

SAMPLE_MESSAGES = 10_000
_LONGEST_S = 1e9
_HEAVIEST_SETTLED_QUEUE = 0.9


@dataclass(frozen=True)
class Window:
    """The measured window, with upper estimates of a run's size."""

    warmup_s: float
    duration_s: float
    messages: float
    frames: float

    @classmethod
    def of(cls, cell: Cell) -> "Window":
        """Warm up for two of the longest message lifetimes, then count 10,000 messages."""
        scenario = cell.scenario
        rate_pps = float(cell.rate_pps[0, 0])
        attempts = np.array([[scenario.repetitions], [scenario.max_transmissions]])
        hold_s = cell.airtime_s / cell.device_duty_cycle
        gap_s = hold_s + lora.RX2_DELAY_S + cell.rx2_airtime_s + scenario.retry_max_s
        lifetime_s = float((attempts * gap_s)[cell.population.message_share > 0].max())
        if cell.confirmed_share.any() and scenario.enforce_gateway_duty_cycle:
            ack_s = cell.rx1_airtime_s[cell.confirmed_share > 0].max()
            lifetime_s = max(lifetime_s, ack_s / min(band.duty_cycle for band in scenario.bands))
        settling_s = 2 * lifetime_s
        if scenario.buffer == "queue":
            # A queue forgets its start with the time constant service / (1 - sqrt(load))^2.
            load = min(cell.device_rate_pps.max() * lifetime_s, _HEAVIEST_SETTLED_QUEUE)
            settling_s /= (1 - math.sqrt(load)) ** 2
        warmup_s = scenario.warmup_s
        if warmup_s is None:
            warmup_s = _whole_seconds(settling_s)
        duration_s = scenario.duration_s or _whole_seconds(
            max(SAMPLE_MESSAGES / rate_pps, lifetime_s)
        )

        frames_pps = rate_pps * (attempts * cell.population.message_share).sum(axis=0)
        if scenario.buffer != "parallel":
            frames_pps = np.minimum(frames_pps, scenario.devices * cell.device_share / hold_s)
        span_s = warmup_s + duration_s + lifetime_s
        return cls(warmup_s, duration_s, rate_pps * span_s, float(frames_pps.sum()) * span_s)


def _whole_seconds(seconds: float) -> int:
    return math.ceil(min(round(seconds, 6), _LONGEST_S))
