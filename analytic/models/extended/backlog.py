"""The queues that form among devices whose ACKs were turned away.

Devices with one airtime retry after one off time. Those that a busy gateway turned away therefore
come back together, and where it was free, only fresh messages come in the next round. A retry so
meets more rivals than a fresh message does, and the gateway idles between the queues.

The depth of an instant is the number of rounds in a row in which the gateway was busy at that
phase. Arrays are [load, gateway, kind], before the depth where there is one.
"""

from dataclasses import dataclass

import numpy as np

from analytic.arrays import Array, total

DEPTHS = 8
"""The last stands for all greater ones too."""
_HOLD_STAGES = 4
"""A hold of fixed length is taken as so many exponential stages."""
_SHALLOWER = np.tri(DEPTHS, k=-1)
_RARE = 1e-9
_SELDOM = 1e-4


@dataclass(frozen=True)
class Contest:
    """The confirmed frames of the places that a gateway serves best."""

    requests: Array
    """Mean number of decoded frames of all kinds in one holding time."""
    own_share: Array
    """Of those, this kind's."""
    clear: Array
    """Chance that the gateway does not cut a frame off."""
    answered: Array
    """Chance that a frame which is clear and finds it free is decoded, and its ACK arrives."""
    fatal: Array
    """Mean number of frames that destroy a frame, of those that stand in these queues."""
    idles: Array
    """Chance that no new message takes the place of one that is done."""
    in_step: Array
    """Chance that two devices which both send again keep their distance."""
    attempt_shares: Array
    """Of the frames, by attempt first."""
    servers: Array
    """Mean number of windows that could answer a request, given that one can."""
    devices: Array
    """The number of equally busy ones that would send this kind's frames."""


@dataclass(frozen=True)
class Queues:
    """The first two are by depth, the others by attempt first."""

    free: Array
    """Chance that the gateway is free."""
    density: Array
    """Of this kind's frames, relative to their mean."""
    in_turn: Array
    """The chance that a decoded frame is answered, relative to that of being free at all."""
    in_front: Array
    """Not by attempt: the factor on being busy for a frame that was first in the last round."""
    crowding: Array
    """The factor on `Contest.fatal`. A last entry is for a frame at a random time."""
    answering: Array
    """The rate at which ACKs are sent at a frame's phase, relative to their mean rate."""
    bunching: Array
    """Not by attempt: the rate of requests just after one, over that while the gateway is free."""
    peakedness: Array
    """Not by attempt: the variance of the number of requests, over its mean."""


def next_round(contest: Contest, free: Array, density: Array) -> Queues:
    """One step towards the state in which the depths, the queues and the answers agree."""
    free = np.clip(free, _RARE, 1 - _RARE)
    # The frames that one ACK cuts off come back together too.
    shaded = 1 - free * np.maximum(contest.clear[..., None], _RARE**0.5)
    usual = np.ones_like(free)
    usual[..., 1:] = np.cumprod(shaded[..., :-1], axis=-1)
    usual[..., -1] /= 1 - shaded[..., -1]
    usual /= total(usual)
    fatal = contest.fatal[..., None] + _RARE
    density = density / total(usual * density)
    survives = np.exp(-np.minimum(fatal * density, 200))
    decodes = survives / total(usual * density * survives)
    succeeds = (1 - shaded) * np.minimum(contest.answered[..., None] * decodes, 1)
    idles, in_step = contest.idles[..., None], contest.in_step[..., None]

    def a_round_later(law: Array, leaving: Array) -> Array:
        later = np.roll(law * shaded, 1, axis=-1)
        later[..., -1] += later[..., 0]
        later[..., 0] = (law * (1 - shaded - leaving)).sum(axis=-1)
        return np.asarray(usual + in_step * (later / total(later) - usual))

    # A message that was waiting follows the last one in step.
    laws = [usual + (1 - idles) * (a_round_later(usual * density, succeeds * idles) - usual)]
    for _ in contest.attempt_shares[1:]:
        laws.append(a_round_later(laws[-1], succeeds))
    frames = (np.array(laws) * contest.attempt_shares[..., None]).sum(axis=0)
    # At a depth that is all but never reached, the density would be a ratio of two roundings.
    density = (frames + _SELDOM) / (usual + _SELDOM)
    # A queue holds each other device at most once.
    own_requests = (contest.requests * contest.own_share)[..., None]
    others = np.maximum(contest.devices - 1, 0)[..., None]
    density = 1 + (density - 1) * others / (others + own_requests * np.abs(density - 1) + _RARE)
    own = density * survives / total(usual * density * survives)
    requests = contest.requests[..., None] * (1 + contest.own_share[..., None] * (own - 1))
    free = _pooled(_free(usual, requests), contest)
    decoded = np.array([*laws, usual]) * survives
    in_turn = (decoded[:-1] * free).sum(axis=-1) / decoded[:-1].sum(axis=-1)
    # Written so that it stays exact where next to nothing is fatal.
    lost = (np.array([*laws, usual]) * np.expm1(-np.minimum(fatal * density, 30))).sum(axis=-1)
    crowding = -np.log1p(np.maximum(lost, 1e-12 - 1)) / fatal[..., 0]
    mean_free = (usual * free).sum(axis=-1)
    in_front = 1 - contest.in_step * (free[..., 0] - mean_free) / (1 - mean_free + 1e-6)
    acks = requests * free + _RARE
    answering = (np.array(laws) * acks).sum(axis=-1) / (usual * acks).sum(axis=-1)
    just_after = (frames * requests).sum(axis=-1) / (contest.requests + _RARE**2)
    bunching = np.maximum(just_after * mean_free / (in_turn * contest.attempt_shares).sum(0), 1)
    peakedness = 1 + 2 * np.maximum(just_after - 1, 0) * contest.servers * (1 - mean_free)
    return Queues(
        free, density, in_turn / mean_free, in_front, crowding, answering, bunching, peakedness
    )


def swollen_backlog(busy: Array, succeeds: Array, lasts: Array, attempt_shares: Array) -> Array:
    """By attempt, how many more devices than usual are retrying, at whatever phase.

    Each failure is evidence of s (b + mean excess) more, where an attempt succeeds with chance s
    and meets a busy gateway with chance b. A share `lasts` of them is left a round later.
    """
    rounds = np.arange(len(attempt_shares)).reshape(-1, *[1] * lasts.ndim)
    left = np.cumsum(lasts**rounds, axis=0) - 1
    mean_left = (left * attempt_shares).sum(axis=0)
    return np.asarray(left * succeeds * busy / np.maximum(1 - succeeds * mean_left, succeeds))


def _pooled(free: Array, contest: Contest) -> Array:
    """From one server to several, whose odds of all being busy are steeper in the load.

    In Erlang's system their elasticity is the mean number that are free, given that one is. It
    falls back to 1 in overload.
    """
    mean_odds, steepness = contest.requests[..., None] + _RARE, contest.servers[..., None]
    load = np.maximum((1 - free) / (free + _RARE**2), 0) / mean_odds
    steeper = np.where(load < 1, np.minimum(load, 1) ** steepness, 1 + steepness * (load - 1))
    return np.asarray(1 / (1 + mean_odds * steeper))


def _free(usual: Array, requests: Array) -> Array:
    """P(no request since the gateway was last free, or for a whole hold), by depth.

    Looking back from an instant, each round's busy time ends at a rate of one per hold, and the
    depth falls to that round's. It rises again at the rates that keep its law as it is.
    """
    moves = _SHALLOWER + _SHALLOWER.T * usual[..., None, :] / usual[..., None]
    leaving = (moves.sum(axis=-1) + requests + _HOLD_STAGES)[..., None] * np.eye(DEPTHS)
    stage = _HOLD_STAGES * np.linalg.inv(leaving - moves)
    quiet = [stage.sum(axis=-1)]
    for _ in range(1, _HOLD_STAGES):
        quiet.append((stage @ quiet[-1][..., None])[..., 0])
    since_release = np.mean(quiet, axis=0)
    # A hold ago the gateway was free with the very chance that is sought.
    was_free = total(usual * since_release) / (1 + total(usual * (since_release - quiet[-1])))
    return np.asarray(since_release + was_free * (quiet[-1] - since_release))
