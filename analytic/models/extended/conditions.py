"""What all places share in one pass of the iteration.

Arrays are [load, gateway, kind], unless they say otherwise. A round is the time from one attempt
to the next, and frames are in step if they keep their distance from round to round.
"""

from dataclasses import dataclass
from typing import NamedTuple

from analytic.arrays import Array
from analytic.models.extended.channel import Survival
from analytic.models.extended.gateway import Reception, Windows


class Returns(NamedTuple):
    """Whether a frame is followed in step by another of its device."""

    chance: Array
    more_if_destroyed: Array
    again: Array
    again_more_if_destroyed: Array
    """The same two for a device that has returned before, and so is of the sort that does."""
    accompanied: Array
    """Chance that a rival has stayed with a frame from its earlier attempts."""


class Requests(NamedTuple):
    """How the requests for ACKs differ from a stream at random."""

    fresh_share: Array
    """Of the confirmed frames, the first attempts."""
    all_held: Array
    """The share that find no gateway free in RX1."""
    holder_moves_on: Array
    """Chance that the device which holds RX1 does not take it again a round later."""
    in_front: Array
    bunching: Array
    peakedness: Array
    """These three are as in `backlog.Queues`."""


@dataclass(frozen=True)
class Conditions:
    """The channel, the gateways, and what earlier rounds have left behind."""

    frames_pps: Array
    """By [load, kind], in the whole network."""
    reception: Reception
    survival: Survival
    windows: Windows | None
    returns: Returns
    requests: Requests
    in_turn: Array
    crowding: Array
    answering: Array
    """These three are as in `backlog.Queues`."""
