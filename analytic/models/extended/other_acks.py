"""How often other gateways send in the same window as a place's ACK, relative to chance.

Gateways that hear the same frames do not send independently. RX2 is asked in bursts, while all RX1
sub-bands nearby are held. And a weak gateway answers because the stronger ones are held.

Arrays are [load, gateway, 1], or [load, rank, place] once they are a place's.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from analytic.arrays import Array, total
from analytic.models.extended.conditions import Requests
from analytic.models.extended.diversity import Hunt
from analytic.models.extended.gateway import TINY, Gateway, Reception, Sending, Windows
from analytic.models.extended.links import Links


@dataclass(frozen=True)
class Company:
    """Factors on the mean number of each rank's ACKs that overlap one of the place's."""

    weaker: Array
    """If the rank is weaker than the sender, and so was not tried."""
    passed_over: Array
    at_once: Array
    """The share of either that start with it. The rest overlap it by a uniform share."""


@dataclass(frozen=True)
class Followers:
    """The ACKs that a gateway starts while a neighbour sends one, as multiples of chance."""

    in_burst: Array
    """Those beyond chance, as more is being asked of it."""
    handed_on: Array
    """Its share of those that the neighbour, now held, would have sent."""
    if_free: Array
    """Of those by chance, the share that it can start only if it is free to begin with."""
    at_once: Array
    """A burst has the mean lag of this share at none, and the rest at uniform lags."""

    @classmethod
    def of(
        cls, sending: Array, free: Array, rise: Array, releases: Array, inherited: Array
    ) -> "Followers":
        """A gateway is free with its usual chance f, and its holds end at their usual rate r.

        If it is asked at a rate a = rise r / f, it starts f (1 - exp(-a T)) ACKs in a time T
        because it was free, and (f - r / a) (1 - exp(-a T)) more than usual in all. `sending` is
        r T, and the burst ends `releases` times in T.
        """
        asked = rise * sending / free
        not_yet_taken = scipy.special.exprel(-asked)
        # Two that start together are released together, and are then both free more than others.
        again = -np.expm1(-asked) * np.maximum(rise / (rise + 1) - 2 * free, 0)
        in_burst = (rise - 1) * not_yet_taken / (1 - again)
        decay = np.clip(asked + releases, 1e-3, 50)
        handed_on = (1 + in_burst) * free * inherited
        return cls(in_burst, handed_on, not_yet_taken, 1 - 2 / decay + 2 / np.expm1(decay))


class OtherAcks:
    """For one pass of the iteration."""

    def __init__(self, gateway: Gateway, hunt: Hunt, links: Links, decodes: Array) -> None:
        """`decodes` is the chance that each rank decodes a frame."""
        self._gateway, self._links, self._decodes = gateway, links, decodes
        self._helpers, self._in_common = hunt.helpers[:, None], hunt.in_common[:, None]
        self._inherited = self._in_common / np.maximum(self._helpers, 1)

    def in_rx1(self, seen: Reception, free_when_tried: Array) -> Company:
        """Its requests are taken to come at random."""
        same_band = self._gateway.same_band
        free = _free(total(seen.rx1.acks_pps * self._gateway.rx1_hold_s) * same_band)
        steady = np.ones_like(free), np.zeros_like(free)
        followers = Followers.of(seen.rx1.share * same_band, free, *steady, self._inherited)
        return self._company(followers, free_when_tried)

    def in_rx2(
        self, seen: Reception, windows: Windows, requests: Requests, free_when_tried: Array
    ) -> Company:
        """A request that overflows is evidence that the next will too."""
        gateway, rx2_pps = self._gateway, total(seen.rx2.acks_pps) + TINY
        free = _free(total(seen.rx2.acks_pps * gateway.rx2_hold_s))
        # The burst ends as soon as one of the RX1 sub-bands is released.
        all_held = np.clip(requests.all_held.min(axis=-1, keepdims=True), 1e-6, 1 - 1e-6)
        holds = _mean(gateway.rx2_ack_s, seen.rx2) / _mean(gateway.rx1_hold_s, seen.rx1)
        releases = (1 + self._helpers) * holds / (1 - all_held)
        still_held = all_held + (1 - all_held) * scipy.special.exprel(-releases)
        tried_pps = total(seen.rx2.acks_pps / (windows.rx2_free + TINY) * requests.bunching)
        rise = np.maximum(tried_pps * still_held / all_held * free / rx2_pps, 1)
        # The evidence holds for requests in the same sub-band, and for the gateways in common.
        rise = 1 + gateway.same_band * (rise**self._in_common - 1)
        if gateway.unlimited:  # Nothing stays held beyond the ACK that holds it.
            rise = np.ones_like(rise)
        followers = Followers.of(seen.rx2.share, free, rise, releases, self._inherited)
        return self._company(followers, free_when_tried)

    def _company(self, followers: Followers, free_when_tried: Array) -> Company:
        """A burst reaches to both sides of an ACK, at the gateways that heard its frame."""
        gateway, heard = self._links.gateway, self._links.heard
        in_burst = followers.in_burst[:, gateway, 0] * heard
        handed_on = followers.handed_on[:, gateway, 0] * heard
        both_sides = 2 * (1 + in_burst) + handed_on
        if_free = followers.if_free[:, gateway, 0] + in_burst + handed_on
        unable = np.maximum(1 - self._decodes * free_when_tried, 1e-9)
        return Company(
            weaker=both_sides / 2,
            passed_over=(both_sides - self._decodes * if_free) / unable / 2,
            at_once=followers.at_once[:, gateway, 0] * (1 - 2 / both_sides),
        )


def _free(held: Array) -> Array:
    return np.asarray(np.maximum(1 - held, 1e-9))


def _mean(by_kind: Array, sending: Sending) -> Array:
    weights = sending.acks_pps + TINY
    return np.asarray(total(by_kind * weights) / total(weights))
