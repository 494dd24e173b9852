"""`make bench`: each target as a ratio of two things measured side by side.

Name sections to run only those: python -m tools.benchmarks engine models
With --record, each section's results are stored for the manual as soon as it ends.
"""

import argparse
import tempfile
from pathlib import Path

from harness.console import note, show_table
from tools import records
from tools.benchmarks import (
    adr,
    campaigns,
    cities,
    commands,
    engines,
    exports,
    logs,
    models,
    regressions,
    sites,
)

SECTIONS = {
    "engine": engines.builtin_engine,
    "module": engines.lorawan_module,
    "adr": adr.built_in,
    "policy": adr.python_policy,
    "module-adr": adr.on_the_module,
    "city": cities.growth,
    "metrics": engines.traces_to_metrics,
    "campaign": campaigns.scaling,
    "commands": commands.against_release,
    "regressions": regressions.against_release,
    "sites": sites.site_files,
    "logs": logs.field_logs,
    "export": exports.exports,
    "models": models.sweeps,
    "keys": models.other_keys,
    "extended": models.extended_against_simulation,
    "devices": models.each_device_against_simulation,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tools.benchmarks")
    parser.add_argument("sections", nargs="*", help=f"all, or some of: {', '.join(SECTIONS)}")
    parser.add_argument("--record", action="store_true", help=records.HELP)
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"no section {', '.join(unknown)}. There are: {', '.join(SECTIONS)}")
    rows = []
    for name in options.sections or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            results = list(SECTIONS[name](Path(scratch)))
        rows += [result.row() for result in results]
        if options.record:
            _record(name, results)
    show_table("Benchmarks", ("What", "Measured", "Target", "", "From"), rows)


def _record(section, results):
    if not results:
        note(f"The section {section} measured nothing, so its record stays as it is.")
        return
    records.write_record(
        f"benchmark-{section}",
        f"python -m tools.benchmarks --record {section}",
        [{"what": each.what, "value": each.value, "basis": each.basis} for each in results],
    )


if __name__ == "__main__":
    main()
