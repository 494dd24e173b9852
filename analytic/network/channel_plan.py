"""A scenario's channels: their frequencies, their sub-bands, and where each is answered."""

from dataclasses import dataclass

from analytic.network.bands import plan_parts
from analytic.network.scenario import Scenario


@dataclass(frozen=True)
class ChannelPlan:
    """The uplink channels come first, grouped by sub-band; then any that only gateways use."""

    frequency_hz: tuple[int, ...]
    sub_band: tuple[int, ...]
    rx1_channel: tuple[int, ...]
    """By uplink channel."""
    rx2_channel: int
    duty_cycle: tuple[float, ...]
    """By sub-band."""
    downlink_dbm: tuple[float, ...]
    """The gateway's power, by sub-band."""

    @classmethod
    def of(cls, scenario: Scenario) -> "ChannelPlan":
        """Uplink channels beyond the region's own are added below them, and only label frames."""
        region, bands = scenario.region_table, scenario.bands
        sub_band = [index for index, band in enumerate(bands) for _ in range(band.channels)]
        duty_cycle = [band.duty_cycle for band in bands]
        uplinks = range(len(sub_band))
        frequency_hz = [region.uplink_hz[-1] - region.channel_spacing_hz * n for n in uplinks[::-1]]

        shared = shared_rx2_sub_band(scenario)
        rx2_band = len(bands) if shared is None else shared
        if shared is None:
            duty_cycle.append(scenario.rx2_duty_cycle)
        else:
            frequency_hz[sub_band.index(shared)] = region.rx2_hz
        for each_hz in dict.fromkeys([*region.downlink_hz, region.rx2_hz]):
            if each_hz not in frequency_hz:
                frequency_hz.append(each_hz)
                sub_band.append(rx2_band)
        answered_on = [frequency_hz.index(each_hz) for each_hz in region.downlink_hz] or uplinks
        return cls(
            tuple(frequency_hz),
            tuple(sub_band),
            tuple(answered_on[channel % len(answered_on)] for channel in uplinks),
            frequency_hz.index(region.rx2_hz),
            tuple(duty_cycle),
            tuple(
                scenario.rx2_power_dbm if band == rx2_band else scenario.gateway_rx1_dbm
                for band in range(len(duty_cycle))
            ),
        )


def shared_rx2_sub_band(scenario: Scenario) -> int | None:
    """The uplink sub-band that holds RX2's channel, so that both windows spend one duty cycle."""
    parts, name = plan_parts(scenario.sub_bands or ""), scenario.region_table.rx2_sub_band
    return parts.index(name) if name in parts else None
