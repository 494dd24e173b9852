"""What keys and metrics are called on an axis."""

from analytic.evaluation.grid import units_of
from analytic.evaluation.metrics import describe

DELIVERED_LABEL = "Messages delivered (share)"
"""Of `delivered`, which groups of devices have beyond the catalogue's metrics."""
_KEY_LABELS = {
    "rate_pps": "Load (messages/s)",
    "period_s": "Period per device (s)",
    "devices": "Devices",
    "gateways": "Gateways",
    "radius_m": "Radius (m)",
    "payload_bytes": "Payload (bytes)",
    "max_transmissions": "Attempts allowed",
    "confirmed_fraction": "Share of devices confirmed",
    "case": "Case",
    "traffic_class": "Traffic class",
    "region": "Region",
    "shadowing_db": "Shadowing (dB)",
    "preset": "Preset",
    "sf": "Spreading factor",
    "attempt": "Attempt",
    "sub_band": "Sub-band",
    "delay_s": "Delay (s)",
    "distance_fraction": "Distance (share of radius)",
    "option": "Transmission option",
}


def key_name(key: str) -> str:
    """A swept key, with its units."""
    units = units_of(key).get("units")
    return _KEY_LABELS.get(key) or (f"{key} ({units})" if units else key)


def metric_name(*names: str) -> str:
    """A metric with its units. Of several, only the units."""
    metrics = [describe(name) for name in names]
    units = dict.fromkeys("share" if each.kind == "share" else each.units for each in metrics)
    shown = ", ".join(each for each in units if each not in ("", "1"))
    if len(metrics) == 1:
        return f"{metrics[0].label} ({shown})" if shown else metrics[0].label
    return "Share" if shown == "share" else f"Value ({shown})" if shown else "Value"
