"""The runs of a campaign: a fixed number per point, or as many as a precision needs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from analytic import InputError, summarise
from analytic.arrays import Array
from analytic.grid import Grid, check_size, name_point
from analytic.metrics import AXES, describe
from harness.campaign.campaign import Campaign
from harness.engines.program import Program
from harness.engines.setup import Setup
from harness.errors import SimulationError
from harness.execution.job import Job, Record
from harness.execution.simulator import Resources, Simulator, announce
from harness.execution.store import RunStore, run_folder
from harness.execution.user_metrics import RunOutput, apply_function, load_function
from harness.tracing.steady_state import TIMELINE, drifting_quantities

MAX_SIMULATED_POINTS = 100_000
MAX_RUNS = 1_000_000
_FEWEST_RUNS_FOR_PRECISION = 3
_SHOWN_FAILURES = 10


@dataclass(frozen=True)
class Sample:
    """The simulation of a grid, with what went wrong."""

    simulation: xr.Dataset
    run_ids: xr.DataArray
    failures: list[str]
    warnings: list[str]

    def raise_failures(self) -> None:
        """Raise SimulationError if any run failed."""
        if self.failures:
            hidden = len(self.failures) - _SHOWN_FAILURES
            lines = self.failures[:_SHOWN_FAILURES] + [f"and {hidden} more"] * (hidden > 0)
            raise SimulationError(
                f"{len(self.failures)} run(s) failed and are left out of every mean. Running "
                "again retries them.\n  " + "\n  ".join(lines)
            )


def check_limits(campaign: Campaign) -> None:
    """Refuse a campaign that is too large to simulate."""
    with campaign.blame():
        check_size(len(campaign.grid), MAX_SIMULATED_POINTS)
        per_point = campaign.precision.max_runs if campaign.precision else campaign.keys.runs
        if len(campaign.grid) * per_point > MAX_RUNS:
            raise InputError(
                f"{len(campaign.grid):,} points of {per_point:,} runs are over the limit of "
                f"{MAX_RUNS:,} runs. Use fewer of either."
            )


class Sampler:
    """Simulates a grid's setups with a campaign's seed, runs and precision."""

    def __init__(self, campaign: Campaign, grid: Grid, setups: Sequence[Setup]) -> None:
        self.campaign = campaign
        self.grid = grid
        self.setups = list(setups)
        self.first_runs = max(
            campaign.keys.runs, _FEWEST_RUNS_FOR_PRECISION if campaign.precision else 1
        )
        reference = campaign.program and campaign.program.metrics
        with campaign.blame("program"):
            self._function = load_function(reference, campaign.document.base) if reference else None
        self._parsed: dict[str, Record] = {}

    def preview(self, program: Program | None, output: Path, resources: Resources) -> None:
        """Announce the work without doing it. With no program, nothing counts as done."""
        store = RunStore(output)
        missing = [
            (setup, self._keeps_traces(run))
            for setup in self.setups
            for run in range(self.first_runs)
            if program is None or store.find(self._job(program, setup, run)) is None
        ]
        announce(len(self.setups) * self.first_runs, missing, resources)

    def simulate(self, program: Program, output: Path, resources: Resources) -> Sample:
        """Run in rounds, until no point needs more."""
        counts = np.full(len(self.setups), self.first_runs)
        with Simulator(program, output, resources) as simulator:
            while True:
                jobs = [
                    [self._job(program, setup, run) for run in range(count)]
                    for setup, count in zip(self.setups, counts, strict=True)
                ]
                flat = iter(simulator.run([job for row in jobs for job in row]))
                records = [[self._measured(job, next(flat), output) for job in row] for row in jobs]
                simulation = stack_runs(
                    self.grid, [[r.metrics if r else None for r in row] for row in records]
                )
                needed = self._runs_needed(simulation, counts)
                most = self.campaign.precision.max_runs if self.campaign.precision else 0
                following = np.maximum(counts, np.minimum(needed, most))
                if simulator.failures or (following == counts).all():
                    break
                counts = following
                self._learn_durations(records)
        names = [name_point(point) or "the only point" for point in self.grid]
        failures = [
            f"{name}, run {run}: {simulator.failures[job.id]}"
            for name, row in zip(names, jobs, strict=True)
            for run, job in enumerate(row)
            if job.id in simulator.failures
        ]
        warnings = _steady_state_warnings(names, records)
        if bunched := [name for name, each in zip(names, self.setups, strict=True) if each.bunched]:
            warnings.append(
                f"Periodic devices create more than they may send at: {_some(bunched)}. They stay "
                'bunched as they started, which adds collisions. arrivals = "poisson" avoids that.'
            )
        if short := [name for name, more in zip(names, needed > counts, strict=True) if more]:
            warnings.append(f"The precision was not reached at: {_some(short)}. Raise max_runs.")
        return Sample(simulation, _run_ids(self.grid, records), failures, warnings)

    def _keeps_traces(self, run: int) -> bool:
        keep = self.campaign.keys.keep_traces
        return run < keep if isinstance(keep, int) else keep == "all"

    def _job(self, program: Program, setup: Setup, run: int) -> Job:
        return Job.of(program, setup, self.campaign.keys.seed, run, self._keeps_traces(run))

    def _measured(self, job: Job, record: Record | None, output: Path) -> Record | None:
        """A user's function is applied afresh each time, so that editing it needs no new runs."""
        if record is None or self._function is None:
            return record
        if job.id not in self._parsed:
            with self.campaign.blame("program"):
                run = RunOutput(run_folder(output, job.id), job.parameters)
                self._parsed[job.id] = replace(record, metrics=apply_function(self._function, run))
        return self._parsed[job.id]

    def _learn_durations(self, records: list[list[Record | None]]) -> None:
        """Later rounds go longest first by measured time."""
        for index, row in enumerate(records):
            seconds = np.mean([record.elapsed_s for record in row if record])
            self.setups[index] = replace(self.setups[index], seconds=float(seconds))

    def _runs_needed(self, simulation: xr.Dataset, counts: Array) -> Array:
        """Width falls with the root of the runs. A round at most doubles them, as few mislead."""
        needed = counts.copy()
        if self.campaign.precision is None or not simulation.data_vars:
            return needed
        summary = summarise(simulation)
        for metric, limit in self.campaign.precision.half_widths.items():
            if metric not in summary or summary[metric].sel(statistic="mean").isnull().all():
                with self.campaign.blame("precision"):
                    raise InputError(f"the runs give no {metric}. Name a metric that applies.")
            mean, low, high = summary[metric].values[:3].reshape(3, len(counts), -1)
            entries = slice(0, 1) if describe(metric).axis == "sf" else slice(None)
            with np.errstate(divide="ignore", invalid="ignore"):
                excess = np.where(np.isnan(high), 2, (high - low) / 2 / limit.at(mean))
            excess = np.where(np.isnan(mean) | np.isnan(excess), 0, excess)[:, entries].max(axis=-1)
            wanted = np.ceil(counts * np.minimum(excess**2, 2)).astype(int)
            needed = np.maximum(needed, wanted)
        return needed


def stack_runs(grid: Grid, runs: Sequence[Sequence[Mapping[str, Array] | None]]) -> xr.Dataset:
    """Per-run metrics, by point, as one dataset. A run that is absent is missing throughout."""
    most = max(map(len, runs))
    stacked: dict[str, Array] = {}
    for point, row in enumerate(runs):
        for run, metrics in enumerate(row):
            for name, values in (metrics or {}).items():
                if name == TIMELINE:
                    continue
                if name not in stacked:
                    length = len(AXES[describe(name).axis])
                    stacked[name] = np.full((len(runs), most, length), math.nan)
                stacked[name][point, run] = values
    shaped = {name: values.reshape(*grid.shape, most, -1) for name, values in stacked.items()}
    return grid.dataset(shaped, between=("run",)).assign_coords(run=np.arange(most))


def _run_ids(grid: Grid, records: list[list[Record | None]]) -> xr.DataArray:
    ids = np.full((len(records), max(map(len, records))), "", dtype=object)
    for point, row in enumerate(records):
        ids[point, : len(row)] = [record.id if record else "" for record in row]
    coords = {**grid.coords, "run": np.arange(ids.shape[1])}
    return xr.DataArray(ids.reshape(*grid.shape, -1), coords, dims=list(coords))


def _steady_state_warnings(names: list[str], records: list[list[Record | None]]) -> list[str]:
    unsettled = []
    for name, row in zip(names, records, strict=True):
        timelines = [each.metrics[TIMELINE] for each in row if each and TIMELINE in each.metrics]
        if timelines and (drifting := drifting_quantities(np.sum(timelines, axis=0))):
            unsettled.append(f"{name} ({', '.join(drifting)})")
    advice = "Raise warmup_s; an overloaded queue never settles."
    return [f"Not in steady state at: {_some(unsettled)}. {advice}"] if unsettled else []


def _some(items: list[str]) -> str:
    return "; ".join(items[:4]) + (f"; and {len(items) - 4} more" if len(items) > 4 else "")
