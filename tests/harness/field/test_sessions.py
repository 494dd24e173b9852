"""Delivery from frame counters, one rule a row."""

import re

import numpy as np
import pytest

import harness
from analytic import InputError
from harness.field import sessions
from harness.field.jumps import are_jumps
from tests.logs import EUI, OTHER_EUI, Uplink, device, every_minute, imported, node


def at(*pairs):
    return [Uplink(counter, time_s) for counter, time_s in pairs]


@pytest.mark.parametrize(
    ("uplinks", "session_count", "received", "expected"),
    [
        pytest.param(every_minute(10, 11, 15), 1, 3, 6, id="gap"),
        pytest.param(at((5, 0), (5, 4), (5, 900), (6, 960)), 1, 2, 2, id="repeats"),
        pytest.param(at((5, 0), (8, 180), (7, 190), (9, 240)), 1, 4, 5, id="late"),
        pytest.param(at((5, 0), (8, 180), (7, 400), (8, 460)), 2, 4, 6, id="too late"),
        pytest.param(at((2, 0), (3, 60), (1, 70), (2, 130)), 2, 4, 4, id="reboot"),
        pytest.param([Uplink(3, 0), Uplink(9, 360, address="01020304")], 2, 2, 2, id="join"),
        pytest.param(at((65_534, 0), (65_535, 60), (1, 180)), 1, 3, 4, id="rollover"),
        pytest.param(at((65_535, 0), (65_537, 120)), 1, 2, 3, id="32 bits"),
        pytest.param(
            at((65_534, 0), (0, 120), (65_535, 125), (1, 180)), 1, 4, 4, id="late at wrap"
        ),
        pytest.param(at((65_000, 0), (65_001, 60), (4, 32_400)), 1, 3, 541, id="gap at wrap"),
        pytest.param(at((65_000, 0), (65_001, 60), (4, 400)), 2, 3, 3, id="reboot near wrap"),
        pytest.param(at((249, 0), (250, 60), (4, 660)), 1, 3, 12, id="one byte"),
        pytest.param(at((249, 0), (250, 60), (4, 600)), 2, 3, 3, id="reboot under 256"),
        pytest.param(at((1, 0), (2, 60), (4_000_000, 120)), 2, 3, 3, id="impossible jump"),
        pytest.param(at((1, 0), (50, 2940), (3, 2950), (51, 3000)), 1, 4, 51, id="held back"),
        pytest.param(
            at((1, 0), (50, 2940), (3, 3200), (51, 6080)), 2, 4, 99, id="counted up again"
        ),
    ],
)
def test_the_counters_tell_the_messages(uplinks, session_count, received, expected):
    row = device(uplinks)
    assert (row.sessions, row.received, row.expected) == (session_count, received, expected)
    assert (row.uplinks, row.delivery) == (len(uplinks), received / expected)


@pytest.mark.parametrize("ahead", [1, 5, 50, 500])
def test_a_jump_that_time_cannot_explain_is_no_loss(ahead):
    result, _ = imported([Uplink(n + ahead * (n // 15), 600 * n) for n in range(45) if n != 7])
    (row,) = node(result, "devices").itertuples()
    assert (row.sessions, row.expected, row.received, row.mean_interval_s) == (3, 45, 44, 600)
    assert f"the {2 * ahead:,} counters" in result.understood


@pytest.mark.slow
def test_the_traces_keep_the_counters_on_both_sides_of_a_jump():
    counters = [*range(12), 62, 64]
    imported([Uplink(each, 600 * (each % 50)) for each in counters], out="out")
    assert sorted(harness.traces("out")["frames"]["frame_counter"].values) == sorted(
        [*counters, 63]
    )


SCHEDULE = [(n, 600 * n) for n in range(20)]


@pytest.mark.parametrize(
    "later",
    [
        pytest.param([(520, 312_000), (521, 312_600)], id="outage"),
        pytest.param([(20, 29_990), (50, 30_000), (51, 30_600)], id="outage after a late frame"),
        pytest.param([(20, 11_405), (22, 12_000), (23, 12_600)], id="an extra frame, as before"),
        pytest.param(
            [(20, 11_410), (21, 11_420), (22, 11_430), (72, 12_000), (73, 12_600)], id="fast mode"
        ),
    ],
)
def test_a_gap_that_the_device_can_have_filled_is_a_loss(later):
    row = device(at(*SCHEDULE, *later))
    assert (row.sessions, row.expected) == (1, later[-1][0] + 1)


def test_random_traffic_has_no_jumps_but_the_real_ones():
    random = np.random.default_rng(1)
    sizes = np.tile([5, 12, 100], 300)
    sender = np.repeat(np.arange(len(sizes)), sizes)
    steps = random.geometric(random.uniform(0.1, 1, len(sizes))[sender])
    elapsed_s = random.gamma(steps, 600)
    assert not are_jumps(sender, steps, elapsed_s).any()
    jumps = np.isin(np.arange(len(steps)), np.cumsum(sizes)[2::3] - 50)
    assert (are_jumps(sender, steps + 500 * jumps, elapsed_s) == jumps).all()


def test_only_gaps_of_over_a_hundred_are_long():
    row = device(every_minute(0, 101, 203))
    assert (row.longest_gap, row.delivery, row.delivery_without_long_gaps) == (
        101,
        3 / 204,
        3 / 103,
    )
    assert row.period_s == 60


def test_slices_change_nothing(monkeypatch):
    uplinks = [*every_minute(0, 1, 1, 4, 5, 9), *every_minute(3, 4, 8, device=OTHER_EUI)]
    uplinks += [Uplink(4, 310), Uplink(0, 9000), Uplink(2, 9120)]
    whole = imported(uplinks)[0]
    for module in ("field.log", "field.logs.assembly"):
        monkeypatch.setattr(f"harness.{module}.SLICE_ROWS", 2)
    sliced = imported(uplinks)[0]
    assert node(whole, "devices")["delivery"].tolist() == [7 / 13, 3 / 6]
    for name in ("devices", "links", "by_time", "by_sf"):
        assert node(sliced, name).round(6).equals(node(whole, name).round(6)), name


def test_more_messages_than_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(sessions, "MAX_MESSAGES", 50)
    with pytest.raises(InputError, match="span 51 messages"):
        imported(every_minute(0, 50))


@pytest.mark.parametrize(
    "counters",
    [[0] * 20, [0, 1] * 10],
    ids=["stuck", "restarting"],
)
def test_counters_that_hide_losses_give_no_delivery(counters):
    result, warned = imported([Uplink(each, 600 * row) for row, each in enumerate(counters)])
    assert node(result, "devices")["delivery"].isna().all()
    assert re.search(f"imported-data: .*{EUI}", warned)
    assert EUI not in imported(every_minute(*range(20)))[1]
