import itertools

import numpy as np
import pytest

from analytic import Cell, InputError, predict, preset
from analytic.models.bankov2019 import Bankov2019
from analytic.planning import Group, allocate_sfs, capacity, optimise, peak
from tests.helpers import overall

BANKOV_TABLE_2 = {  # By SF, the capacities at loss ratios of 1e-5, 1e-6 and 1e-8.
    12: (0.025, 0.0076, 0.00061),
    11: (0.038, 0.012, 0.0011),
    10: (0.059, 0.018, 0.0018),
    9: (0.084, 0.026, 0.0026),
    8: (0.12, 0.036, 0.0036),
    7: (0.16, 0.05, 0.005),
}


def test_half_of_bankovs_table_2_matches_to_its_printed_digits():
    """The paper does not state its airtimes; the other entries are within 7%."""
    computed, printed = [], []
    for sf, row in BANKOV_TABLE_2.items():
        for loss, value in zip((1e-5, 1e-6, 1e-8), row, strict=True):
            cell = preset("bankov2019", sf_allocation=sf)
            plan = capacity(cell, f"loss_ratio <= {loss}", "rate_pps", "bankov2019")
            computed.append(plan.setting["rate_pps"])
            printed.append(value)
    assert sum(float(f"{a:.2g}") == b for a, b in zip(computed, printed, strict=True)) == 9
    assert computed == pytest.approx(printed, rel=0.07)


@pytest.mark.parametrize(
    ("interference", "period_s", "payload_bytes", "devices"),
    [
        ("aloha", 30.03, 1, (126, 59)),
        ("capture", 59.88, 1, (325, 152)),
        ("matrix", 120.48, 24, (341, 155)),
    ],
)
def test_el_korbis_table_iv_agrees_with_a_separate_implementation(
    interference, period_s, payload_bytes, devices
):
    scenario = preset("elkorbi2018", interference=interference, payload_bytes=payload_bytes)
    cell = Cell(scenario)
    # The table gives every SF the load of the mean airtime.
    stretch = (cell.device_share @ cell.airtime_s) * (cell.device_share @ (1 / cell.airtime_s))
    scenario = scenario.replace(period_s=period_s / stretch)
    found = [capacity(scenario, f"airtime_success>={p}", model="elkorbi2018") for p in (0.8, 0.9)]
    assert tuple(plan.setting["devices"] for plan in found) == devices


def test_jungs_example():
    cell = preset("jung2021")
    assert peak(cell, "option_throughput[2]").setting["devices"] == pytest.approx(7360, abs=10)
    assert capacity(cell, "option_loss[2] <= 0.3").setting["devices"] == pytest.approx(2630, abs=10)


def test_the_answer_is_the_last_whole_device_and_extended_is_the_default():
    plan = capacity(
        preset(period_s=600, confirmed_fraction=0.2),
        ["confirmed_acked>=0.9", "frame_success[12]>0.3"],
    )
    assert plan.model == "extended"
    devices = plan.setting["devices"]
    acked = overall(
        predict("extended", plan.scenario, devices=[devices, devices + 1]), "confirmed_acked"
    )
    assert acked[0] >= 0.9 > acked[1]
    assert plan.scenario.period_s == 600


def test_capacity_inverts_the_aloha_formula():
    plan = capacity(preset("aloha", sf_allocation=7), "frame_success>=0.5", "rate_pps", "aloha")
    assert plan.setting["rate_pps"] == pytest.approx(3 * np.log(2) / 2 / 0.061696, rel=1e-4)


def test_an_impossible_target_gives_no_plan_and_a_flag_ends_the_search():
    assert capacity(preset(radius_m=30_000), "frame_success>=0.9").scenario is None
    limited = capacity(preset("bankov2019"), "loss_ratio<=0.5", "rate_pps", "bankov2019")
    assert limited.setting["rate_pps"] == pytest.approx(0.5121, abs=1e-4)
    assert "accuracy bound" in limited.notes[0]


@pytest.mark.parametrize(
    "target",
    [
        "frame_success",
        "frame_success>=90",
        "frame_sucess>=0.9",
        "confirmed_acked>=0.9",
        "frame_success[13]>=0.5",
    ],
)
def test_a_bad_target_is_refused(target):
    with pytest.raises(InputError):
        capacity(preset(), target)


def test_an_allocation_meets_each_groups_target_at_that_groups_own_rate():
    groups = [Group(3000, 0.2, 1e-5), Group(3000, 0.02, 1e-6), Group(3000, 0.002, 1e-8)]
    allocation = allocate_sfs(preset("bankov2019"), groups)
    assert allocation.devices.sum(axis=1).tolist() == [3000] * 3
    sf_pps = np.array([g.rate_pps / g.devices for g in groups]) @ allocation.devices
    for group, counts in zip(groups, allocation.devices, strict=True):
        # A whole cell of devices like this group's, loading each SF as the allocation does.
        like = {"devices": round(0.222 / group.rate_pps * group.devices), "sf_allocation": sf_pps}
        losses = predict("bankov2019", preset("bankov2019", **like))["loss_ratio"].values[1:]
        assert (losses[counts > 0] <= group.max_loss_ratio).all()


def test_the_papers_own_example_has_no_allocation():
    groups = [Group(901, 0.2, 1e-5), Group(90, 0.02, 1e-6), Group(9, 0.002, 1e-8)]
    assert allocate_sfs(preset("bankov2019"), groups).devices is None


@pytest.mark.parametrize("loss", np.geomspace(3e-5, 3e-3, 7))
def test_the_verdict_agrees_with_trying_every_allocation(loss):
    groups = [Group(2, 0.02, loss), Group(2, 0.004, loss / 4)]
    cell = Cell(preset("bankov2019"), rate_pps=0.024)
    device_pps = np.array([0.01, 0.01, 0.002, 0.002])
    choices = np.eye(6)[np.array(list(itertools.product(range(6), repeat=4)))]
    meets = np.ones(len(choices), bool)
    for device, limit in enumerate([loss, loss, loss / 4, loss / 4]):
        losses = Bankov2019().handshake(cell, device_pps @ choices, device_pps[device]).loss_ratio
        meets &= (losses * choices[:, device]).sum(axis=1) <= limit
    assert (allocate_sfs(preset("bankov2019"), groups).devices is not None) == meets.any()


def test_magrins_optima_of_figure_12():
    def best(rate_pps, **options):
        return optimise(preset("magrin2022", confirmed_fraction=0.3, rate_pps=rate_pps), **options)

    assert best(0.1, counts=[8]).setting["sf_allocation"] == pytest.approx([1 / 6] * 6, abs=0.01)
    middle = best(1)
    assert (middle.setting["max_transmissions"], middle.setting["repetitions"]) == (8, 8)
    assert middle.setting["confirmed_sf_allocation"][0] > 0.99
    assert sum(middle.promised.values()) == pytest.approx(1.921, abs=1e-3)
    heavy = best(10).setting
    assert (heavy["max_transmissions"], heavy["repetitions"]) == (1, 4)
