"""sem's classes, without the second that it spends on loading SALib, pyplot and scipy.io.

Only its sensitivity analysis and its exports use those, and each loads them when it is called.
"""

import sys

from harness.deferred import Deferred

__all__ = ["CampaignManager", "DatabaseManager", "ParallelRunner", "SimulationRunner"]

_DEFERRED = (
    *("SALib", "SALib.analyze.sobol", "SALib.sample.saltelli"),
    *("matplotlib", "matplotlib.pyplot", "scipy.io"),
)

# Another thread might come upon a stand-in, so beside one sem loads as it always does.
if len(sys._current_frames()) == 1 and "SALib" not in sys.modules:
    for _name in _DEFERRED:
        sys.modules.setdefault(_name, Deferred(_name))
try:
    from sem import CampaignManager, DatabaseManager, ParallelRunner, SimulationRunner
finally:
    for _name in _DEFERRED:
        if isinstance(sys.modules.get(_name), Deferred):
            del sys.modules[_name]
