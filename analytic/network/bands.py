"""Sub-band plans, as the key `sub_bands` writes them."""

from collections.abc import Iterable

from analytic.errors import KeyValueError
from analytic.network.regions import Region, SubBand

MAX_SUB_BANDS = 6
MAX_CHANNELS = 64


def plan_parts(plan: str) -> list[str]:
    """Each sub-band of a plan, as written."""
    return [part.strip() for part in plan.split("+")]


def parse_sub_bands(plan: str, region: Region) -> tuple[SubBand, ...]:
    """Read a plan such as "G+G1" or "3@0.01+1@0.1" (channels@duty cycle)."""
    bands = tuple(_parse_one(part, plan, region) for part in plan_parts(plan))
    if len(bands) > MAX_SUB_BANDS or channel_count(bands) > MAX_CHANNELS:
        raise KeyValueError(
            f"sub_bands = {plan!r} is too large. "
            f"Use at most {MAX_SUB_BANDS} sub-bands and {MAX_CHANNELS} channels.",
            "sub_bands",
        )
    return bands


def channel_count(bands: Iterable[SubBand]) -> int:
    """Of all the sub-bands together."""
    return sum(band.channels for band in bands)


def _parse_one(part: str, plan: str, region: Region) -> SubBand:
    if part in region.sub_bands:
        return region.sub_bands[part]
    channels, _, duty_cycle = part.partition("@")
    try:
        band = SubBand(int(channels), float(duty_cycle))
    except ValueError:
        band = None
    if band is None or band.channels < 1 or not 1e-5 <= band.duty_cycle <= 1:
        names = f"the names {', '.join(region.sub_bands)}, or " if region.sub_bands else ""
        raise KeyValueError(
            f"sub_bands = {plan!r} has the unusable part {part!r}. Join with + {names}"
            "channels@duty such as 3@0.01.",
            "sub_bands",
        )
    return band
