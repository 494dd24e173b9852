"""Jung and Lee: throughput and loss of unslotted ALOHA, from a Markov chain on short slots.

The last axis is the transmission option: SF7 at 250 kHz, then SF7 to SF12 at 125 kHz.
"""

import numpy as np
from numpy.typing import ArrayLike

from analytic import lora
from analytic.arrays import Array, by_sf, ratio, summed_by_sf
from analytic.cell import Cell
from analytic.data_rates import WIDEBAND
from analytic.link import Link
from analytic.model import Estimate, Model
from analytic.models import assumptions
from analytic.models.common import aloha_success
from analytic.population import relative_rates

LINK = Link(loss_at_1m_db=127.41 - 3 * 20.8, exponent=2.08, gateway_height_m=0, device_height_m=0)
"""The paper's path loss: 127.41 dB at 1 km."""

OPTION_RATES = np.array([WIDEBAND, 0, 1, 2, 3, 4, 5])
"""The data rate of each option."""


def range_m(sf: ArrayLike, bandwidth_hz: ArrayLike = lora.BANDWIDTH_HZ) -> Array:
    """Eqs. 7 to 11 and Table 1: how far 14 dBm carries, with no noise figure."""
    required_snr_db = lora.REQUIRED_SNR_DB[0] - 2.5 * (np.asarray(sf) - 7)
    return LINK.ground_range_m(14 - lora.thermal_noise_dbm(bandwidth_hz) - required_snr_db)


def markov_chain(devices: Array, device_load: Array, slots: int) -> tuple[Array, Array]:
    """Throughput (eq. 21) and loss (eq. 22) of one channel and option.

    `devices` may be fractional but must exceed 1. `device_load` is airtime over period, and a
    frame lasts `slots` slots.
    """
    load_erlang = devices * device_load
    slot_start = -np.expm1(-load_erlang / slots)  # p, eq. 12
    quiet = np.exp(-np.minimum(load_erlang, 700))  # z = (1 - p)^S, kept from underflow
    overlapped = -np.expm1(-load_erlang)  # q = 1 - z
    log_overlapped = np.where(quiet < 0.5, np.log1p(-quiet), np.log(overlapped))

    def chain_length(count: Array) -> Array:
        """H(m) = (1 - q^m) / z."""
        return np.asarray(-np.expm1(count * log_overlapped) / quiet)

    frame_start = 1 / (  # b_0S, eq. 18
        chain_length(devices - 1) * (1 - slot_start) * overlapped / slot_start
        + slots * overlapped ** (devices - 1)
        + chain_length(devices)
    )
    busy = -np.expm1(devices * np.log1p(-device_load))  # Eq. 20.
    return busy * quiet * frame_start * slots, 1 - quiet / chain_length(devices)


def _per_sf(per_option: Array) -> Array:
    """Add the 250 kHz option to SF7."""
    return np.hstack([per_option[:, :1] + per_option[:, 1:2], per_option[:, 2:]])


class Jung2021(Model):
    """Jung and Lee: throughput and loss per transmission option, without capture."""

    citation = (
        "J.-Y. Jung and J.-R. Lee, Throughput and Packet Loss Probability Analysis of Long Range "
        "Wide Area Network, Applied Sciences 11, 8091, 2021. doi:10.3390/app11178091."
    )
    assumptions = (*assumptions.PURE_ALOHA, assumptions.UNHINDERED_DEVICES)

    def __init__(self, corrected: bool = False, slots: int = 1000) -> None:
        self.corrected = corrected
        self.slots = slots

    def evaluate(self, cell: Cell) -> Estimate:
        """Each channel and option is a system of its own."""
        device_share = self._option_shares(cell)
        used = device_share > 0
        airtime_s = cell.rates.airtime_s[OPTION_RATES]
        relative = relative_rates(cell.scenario, cell.rates)[OPTION_RATES]
        if cell.scenario.device_sites is None:
            device_pps = cell.rate_pps / cell.devices * relative / (relative @ device_share)
        else:
            device_pps = cell.device_rate_pps[:, [0, 0, 1, 2, 3, 4, 5]]
        senders = cell.devices * device_share
        per_channel = senders / cell.channels
        device_load = device_pps * airtime_s
        load_erlang = per_channel * device_load

        flags = cell.overload_flag()
        if self.corrected:
            # Slots of no length, and no device in its own way.
            success = aloha_success(np.maximum(senders - 1, 0) / cell.channels * device_load)
            throughput, loss = load_erlang * success, 1 - success
        else:
            throughput, loss = markov_chain(per_channel, device_load, self.slots)
            undefined = (per_channel <= 1) | (device_load >= 1)
            throughput = np.where(undefined, load_erlang * aloha_success(load_erlang), throughput)
            loss = np.where(undefined, 1 - aloha_success(load_erlang), loss)
            flags["the chain is undefined for an option, so pure ALOHA stands in"] = (
                undefined & used
            )

        frames_pps = _per_sf(senders * device_pps)
        sf_loss = ratio(_per_sf(senders * device_pps * loss), frames_pps)
        metrics = {
            "frame_success": by_sf(1 - sf_loss, frames_pps),
            "lost_interference": by_sf(sf_loss, frames_pps),
            "unconfirmed_delivery": by_sf(1 - sf_loss, cell.unconfirmed_share),
            "throughput_erlang": summed_by_sf(
                _per_sf(throughput) * cell.channels, cell.sf_share > 0
            ),
            "option_throughput": np.where(used, throughput, np.nan),
            "option_loss": np.where(used, loss, np.nan),
        }
        return Estimate(metrics, flags)

    @staticmethod
    def _option_shares(cell: Cell) -> Array:
        outer_m = cell.population.outer_m[0]
        wideband = float(ratio(min(cell.scenario.wideband_radius_m, outer_m), outer_m, 0.0)) ** 2
        sf7 = cell.device_share[0]
        return np.array([sf7 * wideband, sf7 * (1 - wideband), *cell.device_share[1:]])
