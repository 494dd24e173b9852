"""Sub-band plans."""

from typing import NamedTuple

from analytic.errors import InputError

MAX_SUB_BANDS = 6
MAX_CHANNELS = 64


class SubBand(NamedTuple):
    """Uplink channels that share a duty cycle."""

    channels: int
    duty_cycle: float


NAMED_SUB_BANDS = {
    "G": SubBand(15, 0.01),
    "G1": SubBand(3, 0.01),
    "G2": SubBand(2, 0.001),
    "G3": SubBand(1, 0.1),
    "G4": SubBand(1, 0.01),
}
"""The European sub-bands as Sørensen et al. 2017 divide them. G4 is free of its 1% limit only at
reduced power, which "1@1" stands for."""


def parse_sub_bands(plan: str) -> tuple[SubBand, ...]:
    """Read a plan such as "G+G1" or "3@0.01+1@0.1" (channels@duty cycle)."""
    bands = tuple(_parse_one(part.strip(), plan) for part in plan.split("+"))
    if len(bands) > MAX_SUB_BANDS or sum(band.channels for band in bands) > MAX_CHANNELS:
        raise InputError(
            f"sub_bands = {plan!r} is too large. "
            f"Use at most {MAX_SUB_BANDS} sub-bands and {MAX_CHANNELS} channels."
        )
    return bands


def _parse_one(part: str, plan: str) -> SubBand:
    if part in NAMED_SUB_BANDS:
        return NAMED_SUB_BANDS[part]
    channels, _, duty_cycle = part.partition("@")
    try:
        band = SubBand(int(channels), float(duty_cycle))
    except ValueError:
        band = None
    if band is None or band.channels < 1 or not 1e-5 <= band.duty_cycle <= 1:
        raise InputError(
            f"sub_bands = {plan!r} has the unusable part {part!r}. Join with + the names "
            f"{', '.join(NAMED_SUB_BANDS)}, or channels@duty such as 3@0.01."
        )
    return band
