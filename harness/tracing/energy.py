"""Radio energy and battery life."""

import numpy as np
import xarray as xr

from harness.tracing.grouping import answers_to, counted_uplinks, window_s
from harness.tracing.metadata import metadata_of
from harness.tracing.radio_charge import CurrentProfile, Listening


def energy(traces: xr.DataTree, profile: CurrentProfile | None = None) -> xr.Dataset:
    """Each device's radio time, energy and battery life, from its counted uplinks.

    The current follows each frame's power. After an uplink the radio listens in RX1, and in RX2
    unless RX1 brought its answer: for the downlink if it locks on to one, otherwise for eight
    symbols. It sleeps the rest of the time. The processor, self-discharge and time spent on other
    devices' frames are left out.

    Args:
        traces: One run's, from `harness.traces`.
        profile: The currents and the battery; `CurrentProfile()` unless given.

    Returns:
        Along `device`: `transmit_s`, `receive_s` and `energy_j` in the measured window, and the
        `mean_current_ma` and `battery_life_years` that follow from them.

    Example:
        >>> own = analysis.CurrentProfile(transmit_ma=44, battery_mah=1000)
        >>> shortest_years = analysis.energy(traces, own)["battery_life_years"].min().item()
    """
    profile = profile or CurrentProfile()
    devices, listening = traces["devices"].to_dataset(), Listening(metadata_of(traces))
    uplinks = counted_uplinks(traces)
    downlinks = answers_to(traces, uplinks)
    sender, airtime_s = uplinks["device"], uplinks["airtime_s"]
    count, duration_s = devices.sizes["device"], np.ptp(window_s(traces))

    transmit_s = np.bincount(sender, airtime_s, count)
    receive_s = np.bincount(sender, listening.after_uplink_s[uplinks["data_rate"]], count)
    receive_s = receive_s + np.bincount(downlinks["device"], listening.added_by_s(downlinks), count)
    sending_ma = profile.sending_ma(uplinks["tx_power_dbm"], devices["tx_power_dbm"].values[sender])
    sending_mas = np.bincount(sender, airtime_s * sending_ma, count)
    charge_mas = profile.charge_mas(sending_mas, transmit_s, receive_s, duration_s)
    mean_ma = charge_mas / duration_s
    columns = {
        "transmit_s": (transmit_s, "s"),
        "receive_s": (receive_s, "s"),
        "energy_j": (charge_mas * profile.supply_v / 1000, "J"),
        "mean_current_ma": (mean_ma, "mA"),
        "battery_life_years": (profile.life_years(mean_ma), "year"),
    }
    variables = {
        name: ("device", values, {"units": units}) for name, (values, units) in columns.items()
    }
    attrs = {name: float(value) for name, value in vars(profile).items() if value is not None}
    return xr.Dataset(variables, {**devices.coords, **devices.data_vars}, attrs)
