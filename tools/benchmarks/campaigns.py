"""The harness's own work as a campaign grows."""

import harness
from harness.engines.loading import load_campaign
from harness.execution.simulator import Resources
from harness.workflow import preview_campaign
from tools.benchmarks.measuring import Result, best_time_s
from tools.benchmarks.timed_tasks import tiny_runs


def scaling(folder):
    seconds = {}
    for points in (100, 1000):
        output = folder / str(points)
        seconds[points] = _stage_times_s(tiny_runs(points), output)
    for stage, small in seconds[100].items():
        large = seconds[1000][stage]
        yield Result(
            f"{stage} time, 10,000 / 1,000 runs",
            large / small,
            f"{large:.2f} and {small:.2f} s",
            at_most=12,
        )


def _stage_times_s(campaign, output):
    def run():
        harness.run(campaign, output, report=False)

    return {
        "Planning": best_time_s(
            lambda: preview_campaign(load_campaign(campaign), output, Resources(), None)
        ),
        "Running": best_time_s(run, repeats=1),
        "Resuming": best_time_s(run, repeats=2),
        "Loading": best_time_s(lambda: harness.load(output)),
    }
