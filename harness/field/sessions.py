"""What frame counters (FCnt) tell: sessions, repeats, and the messages that never arrived."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from analytic import InputError
from analytic.arrays import Array
from analytic.diagnostics import Code, warn
from analytic.wording import some_of
from harness.field.jumps import are_jumps
from harness.field.log import FieldLog, slices_of

LONG_GAP = 100
"""More missing counters in a row than this may be an outage of the gateway or the logger."""
MAX_MESSAGES = 100_000_000
_LATE_STEPS, _LATE_S = 8, 120
"""An uplink that is at most this many counters and seconds behind is late, and not a restart."""
_BYTE, _WRAP = 1 << 8, 1 << 16
_LARGEST_WRAPPING_STEP = 1 << 14
"""This is MAX_FCNT_GAP of LoRaWAN 1.0.3."""
_SHORTEST_PERIOD_S = 1.0
"""A device waits at least this long for its receive windows."""
_FEWEST_UPLINKS = 10
_SHORTEST_SESSION = 3
"""Sessions of fewer messages show no loss, because the first and last arrived by definition."""
_MOST_FRAMES_A_MESSAGE = 15
"""This is the highest NbTrans of LoRaWAN 1.0.4."""
_FEWEST_TURNS = 4
"""So many turns in a row between two rising counters are not a chance series of restarts."""
_MOST_NAMED = 5


@dataclass(frozen=True)
class Messages:
    """A message for each counter from a session's lowest to its highest, by device and counter."""

    of_uplink: Array
    """The message that each uplink carries."""
    first_uplink: Array
    """Each message's first uplink, or -1 if none was heard."""
    session_start: Array
    """Each session's first message."""
    session_device: Array
    session_counter: Array
    """Each session's lowest counter, carried on past any rollover."""
    jumps: Array
    """For each session that began with a jump of the counter, the counters that were skipped."""
    of_lost: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    """The message of each row of the log's `lost`, in rising order."""

    def __len__(self) -> int:
        return len(self.first_uplink)

    def session_of(self, messages: Array) -> Array:
        """The session of each of these messages."""
        return np.asarray(np.searchsorted(self.session_start, messages, "right") - 1)

    def counter_of(self, messages: Array) -> Array:
        """The frame counter of each of these messages."""
        session = self.session_of(messages)
        return np.asarray(self.session_counter[session] + messages - self.session_start[session])


def count_messages(log: FieldLog) -> Messages:
    """Split each device's uplinks into sessions, and number the messages."""
    starts, numbers = _sessions(log)
    lowest = np.minimum.reduceat(numbers, starts)
    sizes = np.maximum.reduceat(numbers, starts) - lowest + 1
    first = np.cumsum(sizes) - sizes
    numbers += np.repeat(first - lowest, np.diff(starts, append=len(numbers)))

    # A jump starts a session, and the counters that it skips get no number.
    landings, skipped = _jumps(log, numbers, first)
    skipped_before = np.concatenate([[0], np.cumsum(skipped)])
    session_start = np.union1d(first, landings)
    parent = np.searchsorted(first, session_start, "right") - 1
    session_counter = lowest[parent] + session_start - first[parent]
    for each in (session_start, *(numbers[rows] for rows in slices_of(len(numbers)))):
        each -= skipped_before[np.searchsorted(landings, each, "right")]
    if (count := sizes.sum() - skipped.sum()) > MAX_MESSAGES:
        raise InputError(
            f"the frame counters span {count:,} messages; the limit is {MAX_MESSAGES:,}. "
            "Import a part of the log, and check that the counter's column is the right one."
        )
    of_uplink = numbers.astype(np.int32)
    first_uplink = np.full(count, -1, np.int32)
    for rows in reversed(list(slices_of(len(of_uplink)))):
        messages, earliest = np.unique(of_uplink[rows], return_index=True)
        first_uplink[messages] = rows.start + earliest
    session_device = log.uplinks["device"][starts[parent]]
    return Messages(
        of_uplink, first_uplink, session_start, session_device, session_counter, skipped
    )


def set_lost_apart(log: FieldLog, messages: Messages) -> tuple[FieldLog, Messages]:
    """Move the rows of lost frames, which have extended the sessions, out of the uplinks."""
    is_lost = log.uplinks["is_lost"]
    if not is_lost.any():
        return log, messages
    of_uplink, first_uplink = messages.of_uplink[~is_lost], np.full(len(messages), -1, np.int32)
    heard, first = np.unique(of_uplink, return_index=True)
    first_uplink[heard] = first
    lost = messages.first_uplink[(first_uplink < 0) & (messages.first_uplink >= 0)]
    counted = {"of_uplink": of_uplink, "first_uplink": first_uplink}
    return (
        replace(log, uplinks=log.uplinks[~is_lost], lost=log.uplinks[lost]),
        replace(messages, **counted, of_lost=messages.of_uplink[lost]),
    )


def creation_times_s(log: FieldLog, messages: Messages, uplink_s: Array) -> Array:
    """Each message's time, given each uplink's. Unlogged ones are spread evenly over their gap."""
    time_s, is_known = uplink_s[messages.first_uplink], messages.first_uplink >= 0
    time_s[messages.of_lost], is_known[messages.of_lost] = log.lost["time_s"], True
    # The messages on either side of each gap are enough to interpolate.
    beside = np.flatnonzero(is_known & ~(np.roll(is_known, 1) & np.roll(is_known, -1)))
    if len(unknown := np.flatnonzero(~is_known)):
        time_s[unknown] = np.interp(unknown, beside, time_s[beside])
    return np.asarray(time_s)


def hide_losses(devices: pd.DataFrame) -> pd.Series:
    """Tell which devices' counters behave so that they give no delivery ratio, and warn of them."""
    uplinks, received, sessions = (devices[each] for each in ("uplinks", "received", "sessions"))
    is_stuck = uplinks > _MOST_FRAMES_A_MESSAGE * received
    restarts = (sessions > 1) & (received < _SHORTEST_SESSION * sessions)
    restarts &= (uplinks >= _FEWEST_UPLINKS) & ~is_stuck
    causes = {
        "hardly ever changes, as when a device forgets it in its sleep": is_stuck,
        "starts anew every few frames, as when a device keeps rebooting": restarts,
    }
    for cause, applies in causes.items():
        if names := devices["name"][applies].tolist():
            warn(
                Code.IMPORTED_DATA,
                f"The counter of {some_of(names, _MOST_NAMED)} {cause}. That hides losses, so no "
                "delivery ratio is given.",
            )
    return is_stuck | restarts


def interleaved_devices(log: FieldLog, messages: Messages) -> Array:
    """Find the names whose uplinks take turns between two rising counters or two addresses.

    One device with one clock never does that. It restarts, and does not come back.
    """
    found = []
    for rows in log.whole_devices():
        part, message = log.uplinks[rows], messages.of_uplink[rows]
        device, counter = part["device"], part["counter"]
        addressed = pd.DataFrame({"device": device, "address": part["address"]})
        addressed = addressed[addressed["address"] != 0]
        changes = addressed[(addressed != addressed.shift()).any(axis=1)]
        returns = changes["device"][changes.duplicated()].value_counts()
        found.append(returns.index[returns >= _FEWEST_TURNS].to_numpy())

        # A late frame that fills a gap does no harm, unlike one that restarts or repeats.
        heard_s = log.uplinks["time_s"][messages.first_uplink[message]]
        harms = np.diff(messages.session_of(message)) != 0
        harms |= (part["time_s"] - heard_s > _LATE_S)[1:] & log.timed
        falls = 1 + np.flatnonzero(
            harms & (device[1:] == device[:-1]) & (counter[1:] < counter[:-1])
        )
        low, high, earlier = counter[falls], counter[falls - 1], counter[falls - 2]
        is_turn = (np.diff(device[falls]) == 0) & (low[1:] > low[:-1]) & (high[1:] > high[:-1])
        # A device that restores an older counter after each reboot also falls to ever higher ones.
        is_turn &= (low[1:] <= high[:-1]) | (earlier[1:] < low[1:])
        in_a_row = pd.Series(is_turn).rolling(_FEWEST_TURNS).sum() == _FEWEST_TURNS
        found.append(device[falls[1:]][in_a_row.to_numpy()])
    return np.unique(np.concatenate(found))


def _jumps(log: FieldLog, numbers: Array, session_start: Array) -> tuple[Array, Array]:
    """The messages on which a jump of the counter lands, and the counters that each skips."""
    landings, skipped = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    for rows in log.whole_devices() if log.timed and not log.shortens_silences else ():
        heard, first = np.unique(numbers[rows], return_index=True)
        continues = ~np.isin(heard[1:], session_start)
        steps = np.diff(heard)[continues]
        if (steps > 1).any():
            device, time_s = (log.uplinks[name][rows][first] for name in ("device", "time_s"))
            jumps = are_jumps(device[1:][continues], steps, np.diff(time_s)[continues])
            landings.append(heard[1:][continues][jumps])
            skipped.append(steps[jumps] - 1)
    return np.concatenate(landings), np.concatenate(skipped)


def _sessions(log: FieldLog) -> tuple[Array, Array]:
    """The uplinks that start a session, and every uplink's counter without rollovers."""
    if not log.has_counters:  # Nothing is known to lie between two frames.
        return np.arange(len(log.uplinks)), np.zeros(len(log.uplinks), np.int64)
    starts: list[int] = []
    counters = np.empty(len(log.uplinks), np.int64)
    last_device = last_address = highest = first_counter = wraps = -1
    last_s = first_s = 0.0
    for rows in slices_of(len(counters)):
        part = log.uplinks[rows]
        columns = (part[name].tolist() for name in ("device", "address", "counter", "time_s"))
        unwrapped: list[int] = []
        for device, address, logged, time_s in zip(*columns, strict=True):
            counter = logged + wraps
            continues = device == last_device and (
                address == last_address or not (address and last_address)
            )
            if continues and not 0 <= counter - highest <= LONG_GAP:
                steps = highest - first_counter
                period_s = (last_s - first_s) / steps if steps and log.timed else None
                elapsed_s = time_s - last_s if log.timed else None
                step = _step(logged, counter - highest, elapsed_s, period_s)
                if step is None and first_counter <= counter < highest:
                    pair = log.uplinks[rows.start + len(unwrapped) :][:2]
                    step = counter - highest if _is_stale(pair, highest - wraps, period_s) else None
                continues = step is not None
                counter = highest + (step or 0)
                wraps = counter - logged
            if not continues:
                starts.append(rows.start + len(unwrapped))
                counter = highest = first_counter = logged
                wraps, first_s, last_address = 0, time_s, 0
            elif counter > highest:
                highest = counter
            last_device, last_address, last_s = device, address or last_address, time_s
            unwrapped.append(counter)
        counters[rows] = unwrapped
    return np.array(starts), counters


def _step(logged: int, step: int, elapsed_s: float | None, period_s: float | None) -> int | None:
    """The step from a session's highest counter to a lower or far higher one; None at a restart."""
    is_soon = elapsed_s is None or elapsed_s <= _LATE_S
    has_16_bits = logged < _WRAP
    if has_16_bits and _WRAP - _LATE_STEPS <= step < _WRAP and is_soon:
        return step - _WRAP  # The uplink is late, and from before a rollover.
    if step > 0:
        most = _LARGEST_WRAPPING_STEP if elapsed_s is None else elapsed_s / _SHORTEST_PERIOD_S
        return step if step <= LONG_GAP + most else None
    if step >= -_LATE_STEPS and logged > 1 and is_soon:
        return step
    # A test's own counter may be one byte. Only a time that fits to the message tells that.
    in_byte, due = step % _BYTE, elapsed_s / period_s if elapsed_s and period_s else np.inf
    if logged - step < _BYTE and abs(due - in_byte) < 0.5:
        return in_byte
    step += _WRAP
    if not (has_16_bits and 0 < step <= _LARGEST_WRAPPING_STEP):
        return None
    # A reboot at a high counter looks the same, but for the time that the missing frames take.
    in_time = elapsed_s is not None and period_s and 0.5 <= elapsed_s / (step * period_s) <= 2
    return step if step <= LONG_GAP or in_time else None


def _is_stale(pair: Array, highest: int, period_s: float | None) -> bool:
    """Whether the first of two uplinks is a copy that a gateway held back, and not a restart.

    It is if the second carries on from `highest` far sooner than a device could count up to that.
    """
    if len(pair) < 2 or not period_s:
        return False
    low, following = pair
    continues = all(low[name] == following[name] for name in ("device", "address"))
    counting_s = (int(following["counter"]) - int(low["counter"])) * period_s
    return bool(
        continues
        and 0 <= int(following["counter"]) - highest <= LONG_GAP
        and following["time_s"] - low["time_s"] < counting_s / 2
    )
