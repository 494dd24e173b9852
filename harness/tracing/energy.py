"""Radio energy and battery life."""

from dataclasses import astuple, dataclass

import numpy as np
import xarray as xr

from analytic import InputError
from analytic.network import lora
from harness.tracing.grouping import window_s
from harness.tracing.metadata import metadata_of

_HOURS_PER_YEAR = 8766


@dataclass(frozen=True)
class CurrentProfile:
    """Round figures for a small LoRa radio at 14 dBm on two AA cells. Put in your own device's."""

    transmit_ma: float = 40.0
    receive_ma: float = 11.0
    sleep_ma: float = 0.002
    supply_v: float = 3.3
    battery_mah: float = 2400.0

    def __post_init__(self) -> None:
        if not all(0 <= value < np.inf for value in astuple(self)):
            raise InputError(f"{self} has a value that is negative or not finite. Correct it.")


def energy(traces: xr.DataTree, profile: CurrentProfile | None = None) -> xr.Dataset:
    """Each device's radio time, energy and battery life, from its counted uplinks.

    After an uplink the radio listens in RX1, and in RX2 unless RX1 brought its ACK: for the ACK if
    it locks on to one, otherwise for eight symbols. It sleeps the rest of the time. The processor,
    self-discharge and time spent on other devices' frames are left out.
    """
    profile = profile or CurrentProfile()
    metadata = metadata_of(traces)
    devices, frames = traces["devices"].to_dataset(), traces["frames"].dataset.to_dataframe()
    uplinks = frames[frames["counted"] & (frames["window"] == "uplink")]
    sender = uplinks["device"].to_numpy()
    data_rate = uplinks["data_rate"].to_numpy()
    sf, bandwidth_hz = (metadata.by_data_rate(name) for name in ("sf", "bandwidth_hz"))
    empty_s = np.where(sf > 0, lora.WINDOW_SYMBOLS * lora.symbol_time_s(sf, bandwidth_hz), np.nan)
    rx1_s, rx2_s = (empty_s[metadata.by_data_rate(name)[data_rate]] for name in ("rx1", "rx2"))

    locked = frames[~frames["outcome"].isin(["not_listening", "sensitivity"])]
    attempt = ["message", "attempt"]
    rx1, rx2 = (
        uplinks[attempt].merge(locked[locked["window"] == window], "left", attempt)
        for window in ("rx1", "rx2")
    )
    skips_rx2 = (rx1["outcome"] == "decoded") & (not metadata.answers_in_both_windows)
    listening_s = np.where(rx1["airtime_s"].isna(), rx1_s, rx1["airtime_s"])
    listening_s += (
        np.where(rx2["airtime_s"].isna(), rx2_s, rx2["airtime_s"]) * ~skips_rx2.to_numpy()
    )

    count, duration_s = devices.sizes["device"], np.ptp(window_s(traces))
    transmit_s = np.bincount(sender, uplinks["airtime_s"], count)
    receive_s = np.bincount(sender, listening_s, count)
    sleep_s = np.maximum(duration_s - transmit_s - receive_s, 0)
    charge_mas = (
        transmit_s * profile.transmit_ma
        + receive_s * profile.receive_ma
        + sleep_s * profile.sleep_ma
    )
    mean_ma = charge_mas / duration_s
    with np.errstate(divide="ignore"):
        life_years = profile.battery_mah / mean_ma / _HOURS_PER_YEAR
    columns = {
        "transmit_s": (transmit_s, "s"),
        "receive_s": (receive_s, "s"),
        "energy_j": (charge_mas * profile.supply_v / 1000, "J"),
        "mean_current_ma": (mean_ma, "mA"),
        "battery_life_years": (life_years, "year"),
    }
    variables = {
        name: ("device", values, {"units": units}) for name, (values, units) in columns.items()
    }
    return xr.Dataset(variables, {**devices.coords, **devices.data_vars}, vars(profile))
