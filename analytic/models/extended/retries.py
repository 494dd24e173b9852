"""Attempts are not independent. A failure is evidence about what the next attempt will meet.

Two things last from one attempt to the next, and each is updated by Bayes' rule: a rival of the
same SF, which retries after the same off time, and the state of the gateway's RX1 sub-band.
Arrays are [load, SF, ring], after the attempt where there is one.
"""

from dataclasses import dataclass

import numpy as np

from analytic.arrays import Array


@dataclass(frozen=True)
class Rivals:
    """The frames of its own SF that would destroy a frame if they shared its channel."""

    per_channel: Array
    """Their mean number on one channel."""
    returns: Array
    """Chance that one is back at the next attempt."""
    returns_after_hit: Array
    """The same for one that did destroy the frame, and so was probably destroyed too."""
    channels: int


@dataclass(frozen=True)
class Answers:
    """What becomes of a decoded frame's ACK."""

    rx1_free: Array
    rx1_arrives: Array
    rx2_answers: Array
    """Chance that an ACK which overflows to RX2 is sent and arrives."""
    state_lasts: Array
    """How much of the sub-band's state is left one retry later, from 0 to 1."""
    own_release_lasts: Array
    """The same from the end of the off time that the device's own ACK caused."""


@dataclass(frozen=True)
class Attempts:
    """The chances of each attempt, given that none before it ended the message."""

    decoded: Array
    rx1_free: Array
    ends: Array


def follow(first: Array, rivals: Rivals, count: int, answers: Answers | None = None) -> Attempts:
    """From a first attempt's chance of being decoded. A message ends with its ACK or, where
    `answers` is None, with its first decoding."""
    decoded, free, ends = np.empty((3, count, *first.shape))
    # Mean numbers of rivals that share the next attempt's channel: of those that destroyed this
    # one, and of those that any attempt meets anyway.
    culprits_back = rivals.per_channel * rivals.returns_after_hit / rivals.channels
    any_back = rivals.per_channel * rivals.returns / rivals.channels
    culprit_returns = rivals.returns_after_hit / rivals.channels
    passes_by = rivals.returns * (1 - 1 / rivals.channels)
    extra_rivals: Array | float = 0.0  # From rivals beyond the usual number.
    answered: Array | float = 1.0
    decoded[0], free[0] = first, answers.rx1_free if answers else 1.0
    for attempt in range(count):
        if answers:
            heard_in_rx1 = free[attempt] * answers.rx1_arrives
            answered = heard_in_rx1 + (1 - free[attempt]) * answers.rx2_answers
        ends[attempt] = decoded[attempt] * answered
        if attempt + 1 == count:
            break
        per_failure = 1 / np.maximum(1 - ends[attempt], 1e-12)
        kept = culprit_returns + passes_by * (1 - first * answered)
        extra_rivals = np.minimum((extra_rivals * kept + culprits_back) * per_failure - any_back, 1)
        decoded[attempt + 1] = first * (1 - extra_rivals)
        if answers:
            # The attempt failed in one of three ways: its own RX1 ACK was lost, it was not
            # decoded while the sub-band was free, or the sub-band was held.
            own = decoded[attempt] * (free[attempt] - heard_in_rx1) * per_failure
            unheard = (1 - decoded[attempt]) * free[attempt] * per_failure
            mean = answers.rx1_free
            free[attempt + 1] = (
                mean
                + own * (1 - mean) * answers.own_release_lasts
                + (unheard - mean * (1 - own)) * answers.state_lasts
            )
    return Attempts(decoded, free, ends)


def still_going(ends: Array) -> Array:
    """The chance that no earlier attempt ended the message."""
    going = np.ones_like(ends)
    np.cumprod(1 - ends[:-1], axis=0, out=going[1:])
    return going
