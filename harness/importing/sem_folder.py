"""A campaign that plain sem made. sem itself is not used: it deletes an index it cannot parse."""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import xarray as xr

from analytic import InputError
from analytic.arrays import Array
from analytic.evaluation.grid import Grid, label
from analytic.settings import plain
from harness.campaign.sweep import argument_dimension
from harness.errors import warn
from harness.execution.limits import MAX_RUNS
from harness.execution.stacking import stack_runs
from harness.execution.user_metrics import MetricsFunction, RunOutput, apply_function
from harness.importing.module_files import module_files, read_module_files, run_totals

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_MOST_PRINTED_NUMBERS = 100


def find_index(folder: Path) -> Path | None:
    """sem names it for the folder, which may have been renamed since."""
    if not (folder / "data").is_dir():
        return None
    named = folder / f"{folder.name}.json"
    return named if named.is_file() else next(iter(sorted(folder.glob("*.json"))), None)


def read_sem_campaign(index: Path, function: MetricsFunction | None) -> xr.Dataset:
    """A dimension for each parameter that varies, and `run` in the order of RngRun."""
    config, results = _read_index(index)
    usable = [
        result
        for result in results
        if result["meta"].get("exitcode", 0) == 0
        and (index.parent / "data" / result["meta"]["id"]).is_dir()
    ]
    if len(usable) < len(results):
        warn(f"{len(results) - len(usable)} run(s) failed or have no folder, and are left out.")
    if not usable:
        raise InputError(f"{index} lists no successful run. Import a campaign that has results.")

    values: dict[str, dict[Any, None]] = defaultdict(dict)
    for result in usable:
        for name, value in result["params"].items():
            values[name][plain(value)] = None
    values.pop("RngRun", None)
    varied = {name: _ordered(list(each)) for name, each in values.items() if len(each) > 1}
    grid = Grid({argument_dimension(name): each for name, each in varied.items()})

    by_point: dict[tuple[Any, ...], list[dict[str, Array]]] = defaultdict(list)
    for result in sorted(usable, key=lambda each: int(each["params"].get("RngRun", 0))):
        output = RunOutput(index.parent / "data" / result["meta"]["id"], result["params"])
        point = tuple(plain(result["params"].get(name)) for name in varied)
        by_point[point].append(apply_function(function or printed_numbers, output))
    if len(grid) * max(map(len, by_point.values())) > MAX_RUNS:
        raise InputError(
            f"{index} varies {', '.join(varied)}, whose grid is over {MAX_RUNS:,} runs."
        )
    simulation = stack_runs(grid, [by_point.get(tuple(point.values()), []) for point in grid])
    if not simulation.data_vars:
        raise InputError(
            f"no numbers were found in the runs of {index.parent}. Name a function that reads "
            "them, with --metrics file.py:function."
        )
    fixed = {name: next(iter(each)) for name, each in values.items() if name not in varied}
    return simulation.assign_attrs(
        engine=str(config.get("script", "")),
        commit=str(config.get("commit", "")),
        parameters=json.dumps(fixed),
    )


def printed_numbers(run: RunOutput) -> dict[str, float]:
    """Lines like `name: 3`, rows of plain numbers, and the totals of the module's own files."""
    metrics = {}
    lines = run.stdout.splitlines() if (run.folder / "stdout").exists() else []
    rows = 0
    for line in lines:
        if named := re.fullmatch(rf"\s*([A-Za-z][\w ]*?)\s*[:= ]\s*({_NUMBER})\s*", line):
            metrics["stdout_" + re.sub(r"\W+", "_", named[1])] = float(named[2])
        elif line.strip() and all(re.fullmatch(_NUMBER, word) for word in line.split()):
            metrics |= {f"stdout_{rows}_{i}": float(word) for i, word in enumerate(line.split())}
            rows += 1
    if len(metrics) > _MOST_PRINTED_NUMBERS:
        raise InputError(
            f"{run.folder} printed over {_MOST_PRINTED_NUMBERS} numbers. Name a function that "
            "picks the metrics, with --metrics file.py:function."
        )
    return metrics | run_totals(read_module_files(module_files(run.folder)))


def _read_index(index: Path) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    try:
        content = json.loads(index.read_bytes())
        results = [
            {
                "params": dict(each["params"]),
                "meta": {**each["meta"], "id": str(each["meta"]["id"])},
            }
            for each in content.get("results", {}).values()
        ]
        return dict(next(iter(content["config"].values()))), results
    except (ValueError, KeyError, TypeError, AttributeError, StopIteration):
        raise InputError(
            f"{index} is not a readable sem index; it was left as it is. Restore it from a backup "
            "before opening the folder with sem, which would delete it."
        ) from None


def _ordered(values: list[Any]) -> list[Any]:
    numeric = all(isinstance(each, int | float) for each in values)
    return sorted(values) if numeric else sorted(values, key=label)
