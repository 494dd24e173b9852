"""`make bench`: each target as a ratio of two things measured side by side.

Name sections to run only those: python -m tools.benchmarks engine models
"""

import sys
import tempfile
from pathlib import Path

from harness.console import show_table
from tools.benchmarks import adr, campaigns, cities, commands, engines, exports, logs, models, sites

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
    "sites": sites.site_files,
    "logs": logs.field_logs,
    "export": exports.exports,
    "models": models.sweeps,
    "keys": models.other_keys,
    "extended": models.extended_against_simulation,
    "devices": models.each_device_against_simulation,
}

rows = []
for name in sys.argv[1:] or SECTIONS:
    with tempfile.TemporaryDirectory() as scratch:
        rows += [result.row() for result in SECTIONS[name](Path(scratch))]
show_table("Benchmarks", ("What", "Measured", "Target", "", "From"), rows)
