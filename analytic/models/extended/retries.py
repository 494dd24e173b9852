"""Attempts are not independent. A failure is evidence about what the next attempt will meet.

Two things are followed here, each by Bayes' rule: a rival of the same SF, which retries after the
same off time, and the state of the RX1 sub-band. The queue for ACKs is in `backlog`. Arrays are
[load, place], after the attempt where there is one.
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
    """Chance that one is back at the next attempt, and as harmful."""
    returns_after_hit: Array
    """The same for one that did destroy the frame, and so was probably destroyed too."""
    stays: Array
    stays_after_hit: Array
    """The same two for one that has come back before, and so is of the sort that does."""
    channels: int


@dataclass(frozen=True)
class Answers:
    """What becomes of a decoded frame's ACK."""

    rx1_free: Array
    rx1_arrives: Array
    rx2_free: Array
    """Given that RX1 was not."""
    rx2_arrives: Array
    servers: Array
    """Mean number of free windows at the gateways that decode it, given that there is one."""
    state_lasts: Array
    """How much of the sub-band's state is left one retry later, from 0 to 1."""
    own_release_lasts: Array
    """The same from the end of the off time that the device's own ACK caused."""
    repeated_release_lasts: Array
    """The same, if the ACK before that was the device's own too."""
    in_turn: Array
    """By attempt, the factor that the queue in front puts on the chance of an answer."""


@dataclass(frozen=True)
class Attempts:
    """The chances of each attempt, given that none before it ended the message."""

    decoded: Array
    in_rx1: Array
    in_rx2: Array
    """It is decoded, and its ACK is sent in that window."""
    ends: Array
    accompanied: Array
    """A rival has stayed with it from the attempts before."""


def follow(alone: Array, rivals: Rivals, answers: Answers | None = None) -> Attempts:
    """From each attempt's chance of being decoded if no rival had stayed.

    A message ends with its ACK or, where `answers` is None, with its first decoding.
    """
    attempts = Attempts(*np.zeros((5, *alone.shape)))
    decoded, ends, extra_rivals = attempts.decoded, attempts.ends, attempts.accompanied
    # Of the rivals that any attempt meets, so many would destroy the next one too. Some are back
    # only because this frame destroyed theirs.
    culprits_back = rivals.per_channel * rivals.returns_after_hit / rivals.channels
    any_back = rivals.per_channel * rivals.returns / rivals.channels
    held_back: Array | float = 0.0  # Their mean number; it is Poisson.
    suspected: Array | float = 0.0  # The chance of one more, on the evidence of the failures.
    passes_by = rivals.stays * (1 - 1 / rivals.channels)
    meets_again = passes_by + rivals.stays_after_hit / rivals.channels
    answered: Array | float = 1.0
    free: Array | float = answers.rx1_free if answers else 1.0
    in_front: Array | float = 0.0  # The part of `free` that no queue stands before.
    for attempt in range(len(alone)):
        decoded[attempt] = alone[attempt] * (1 - extra_rivals[attempt])
        if answers:
            in_rx2 = (1 - free) * answers.rx2_free
            in_turn = np.minimum(answers.in_turn[attempt], 1 / (free + in_rx2 + 1e-100))
            in_rx1, in_rx2 = in_front + in_turn * (free - in_front), in_turn * in_rx2
            attempts.in_rx1[attempt] = decoded[attempt] * in_rx1
            attempts.in_rx2[attempt] = decoded[attempt] * in_rx2
            answered = in_rx1 * answers.rx1_arrives + in_rx2 * answers.rx2_arrives
        ends[attempt] = decoded[attempt] * answered
        if attempt + 1 == len(alone):
            break
        per_failure = 1 / np.maximum(1 - ends[attempt], 1e-12)
        # The next attempt's chance, less what of it follows a success, as factors on `alone`.
        cleared = np.exp(np.minimum(culprits_back + held_back * (meets_again - passes_by), 200))
        after_success = ends[attempt] * cleared * (1 - suspected * passes_by)
        suspected = 1 - (1 - suspected * meets_again - after_success) * per_failure
        suspected = np.clip(suspected, 0, 1)
        held_back = held_back * meets_again + culprits_back - any_back
        extra_rivals[attempt + 1] = 1 - np.exp(-held_back) * (1 - suspected)
        if answers:
            # The attempt failed in one of three ways: its own RX1 ACK was lost, it was not
            # decoded while the sub-band was free, or the sub-band was held.
            own = attempts.in_rx1[attempt] * (1 - answers.rx1_arrives) * per_failure
            unheard = (free - attempts.in_rx1[attempt]) * per_failure
            mean = answers.rx1_free
            again = decoded[attempt] * in_front * (1 - answers.rx1_arrives) * per_failure
            lasts = (
                own - again
            ) * answers.own_release_lasts + again * answers.repeated_release_lasts
            in_front = np.clip(own * mean + (1 - mean) * lasts, 0, 1)
            others = mean * (1 - own) + (unheard - mean * (1 - own)) * answers.state_lasts
            free = np.minimum(in_front + np.maximum(others, 0), 1)
    return attempts


def still_going(ends: Array) -> Array:
    """The chance that no earlier attempt ended the message."""
    going = np.ones_like(ends)
    for attempt in range(1, len(ends)):
        going[attempt] = going[attempt - 1] * (1 - ends[attempt - 1])
    return going
