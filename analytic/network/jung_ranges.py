"""The link budget of Jung and Lee 2021, from which their preset takes its rings."""

from numpy.typing import ArrayLike

from analytic.arrays import Array
from analytic.network import lora
from analytic.network.link import Link

LINK = Link(loss_at_1m_db=127.41 - 3 * 20.8, exponent=2.08, gateway_height_m=0, device_height_m=0)
"""The paper's path loss: 127.41 dB at 1 km."""


def range_m(sf: ArrayLike, bandwidth_hz: ArrayLike = lora.BANDWIDTH_HZ) -> Array:
    """Eqs. 7 to 11 and Table 1: how far 14 dBm carries, with no noise figure."""
    required_snr_db = lora.REQUIRED_SNR_DB[0] - 2.5 * lora.sf_index(sf)  # Table 1 has SF6 too.
    return LINK.ground_range_m(14 - lora.thermal_noise_dbm(bandwidth_hz) - required_snr_db)
