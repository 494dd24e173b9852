"""sem's classes, without the second that it spends on loading SALib, pyplot and scipy.io.

Only its sensitivity analysis and its exports use those, and each loads them when it is called.
"""

import sys

from harness.deferred import deferring

__all__ = ["CampaignManager", "DatabaseManager", "ParallelRunner", "SimulationRunner"]

_DEFERRED = (
    *("SALib", "SALib.analyze.sobol", "SALib.sample.saltelli"),
    *("matplotlib", "matplotlib.pyplot", "scipy.io"),
)

# Another thread might come upon a stand-in, so beside one sem loads as it always does.
_MAY_DEFER = len(sys._current_frames()) == 1 and "SALib" not in sys.modules
with deferring(*(_DEFERRED if _MAY_DEFER else ())):
    from sem import CampaignManager, DatabaseManager, ParallelRunner, SimulationRunner
