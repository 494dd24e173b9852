import re

import pytest


def verified(out):
    """Promised, measured and the interval, by name."""
    rows = re.findall(
        r"^(\S.*?)\s{2,}(\S+)\s+(\S+)\s+(\S+) to (\S+)\s*$", out.partition("Simulated")[2], re.M
    )
    return {name: tuple(map(float, numbers)) for name, *numbers in rows}


def test_the_recommended_setting_delivers_what_was_promised(cli):
    arguments = ["--set", "period_s=600", "--target", "unconfirmed_delivery>=0.9", "--verify"]
    status, out, _ = cli("plan", "eu868", *arguments)
    promised, measured, _, _ = verified(out)["unconfirmed_delivery"]
    assert (status, "Model: extended" in out) == (0, True)
    assert promised == pytest.approx(0.9, abs=1e-3)
    assert measured == pytest.approx(promised, abs=0.01)


def test_groups_are_verified_one_by_one(cli):
    groups = ["--group", "100,0.2,0.01", "--group", "100,0.1,0.001"]
    status, out, _ = cli("plan", "bankov2019", "--set", "max_transmissions=2", *groups, "--verify")
    rows = list(verified(out).values())
    assert (status, len(rows)) == (0, 2)
    assert all(0.5 * low < promised < 2 * high for promised, _, low, high in rows)


def test_a_goal_out_of_reach_exits_with_1(cli):
    status, out, _ = cli("plan", "bankov2019", "--group", "10,0.2,1e-9")
    assert (status, "No allocation" in out) == (1, True)


def test_a_campaigns_sweep_is_set_aside_with_a_warning(cli):
    status, _, err = cli(
        "plan", "quickstart", "--vary", "rate_pps", "--target", "confirmed_acked>=0.9"
    )
    assert (status, "The sweep of rate_pps is not used" in err) == (0, True)
