"""sem's classes, without the second that it spends on loading SALib and pyplot.

Only its sensitivity analysis uses them, and that loads them when it is called.
"""

import sys
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

__all__ = ["CampaignManager", "DatabaseManager", "ParallelRunner", "SimulationRunner"]

_DEFERRED = ("SALib", "SALib.analyze.sobol", "SALib.sample.saltelli", "matplotlib.pyplot")


class _Deferred(ModuleType):
    """Stands in for a module, or for anything in it, until that is called."""

    def __getattr__(self, name: str) -> "_Deferred":
        if name.startswith("__"):  # The import system's own questions.
            raise AttributeError(name)
        return _Deferred(f"{self.__name__}.{name}")

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return resolve_name(self.__name__)(*arguments, **options)


# Another thread might come upon a stand-in, so beside one sem loads as it always does.
if len(sys._current_frames()) == 1 and "SALib" not in sys.modules:
    for _name in _DEFERRED:
        sys.modules.setdefault(_name, _Deferred(_name))
try:
    from sem import CampaignManager, DatabaseManager, ParallelRunner, SimulationRunner
finally:
    for _name in _DEFERRED:
        if isinstance(sys.modules.get(_name), _Deferred):
            del sys.modules[_name]
