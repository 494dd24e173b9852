"""`diff`: which metrics differ between two results, beyond noise."""

from collections.abc import Sequence

import xarray as xr

from analytic import InputError, summarise
from analytic.errors import unknown_name
from analytic.evaluation.result import simulation_of, swept_keys
from harness.paths import PathLike
from harness.regression.findings import Findings
from harness.regression.significance import Contrast, Sizes, default_metrics, judge
from harness.results.tree import load


def diff(
    before: PathLike | xr.DataTree,
    after: PathLike | xr.DataTree,
    *,
    size: float = 0.005,
    relative_size: float = 0.05,
    metrics: Sequence[str] = (),
    per_sf: bool = False,
) -> Findings:
    """Compare two simulations at the points that they share.

    A difference counts if it is significant after correction for the number of comparisons, and
    over `size` for a share or `relative_size` for anything else. Runs are paired if the seeds are
    the same.
    """
    sizes = Sizes(size, relative_size)
    first, second = _simulation(before), _simulation(after)
    if set(swept_keys(first)) != set(swept_keys(second)):
        raise InputError(
            f"the results sweep different keys, {swept_keys(first)} and {swept_keys(second)}. "
            "Compare results of the same sweep."
        )
    common = [str(name) for name in first if name in second]
    for name in metrics:
        if name not in common:
            raise unknown_name("metric of both results", name, common)
    paired = "seed" in first.attrs and first.attrs["seed"] == second.attrs.get("seed")
    if not paired:
        first, second = summarise(first), summarise(second)
    ours, theirs = xr.align(first, second, join="inner")
    if 0 in ours.sizes.values():
        raise InputError("the results share no point. Compare results of the same sweep.")

    contrasts = {}
    for name in metrics or default_metrics(common):
        pair = ours[name].transpose("run" if paired else "statistic", ...), theirs[name]
        pair = pair[0], pair[1].transpose(*pair[0].dims)
        if "sf" in pair[0].dims and not per_sf:
            pair = pair[0].sel(sf="all", drop=True), pair[1].sel(sf="all", drop=True)
        contrasts[name] = (Contrast.paired if paired else Contrast.independent)(*pair)
    findings = judge(contrasts, sizes)
    if not findings:
        raise InputError("the results share no metric that has values. Compare like with like.")
    notes = [
        "Runs are paired by seed." if paired else "The seeds differ, so runs are not paired.",
        f"A difference counts above {size:g} for shares and {relative_size:.0%} otherwise.",
    ]
    for key in swept_keys(ours):
        if ours.sizes[key] < max(first.sizes[key], second.sizes[key]):
            notes.append(f"Only the {ours.sizes[key]} shared value(s) of {key} are compared.")
    return Findings(f"{_name(before)} against {_name(after)}", tuple(findings), tuple(notes))


def _simulation(result: PathLike | xr.DataTree) -> xr.Dataset:
    simulation = simulation_of(result if isinstance(result, xr.DataTree) else load(result))
    if simulation is None:
        raise InputError(
            f"{_name(result)} holds no simulation. To see how predictions moved, use "
            "baseline and check."
        )
    return simulation


def _name(result: PathLike | xr.DataTree) -> str:
    return str(result.attrs.get("title", "result") if isinstance(result, xr.DataTree) else result)
