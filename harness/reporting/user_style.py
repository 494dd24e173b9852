"""The user's own Matplotlib settings, which shape every figure."""

import os
import sys
from pathlib import Path
from typing import Any

from platformdirs import user_config_path


def changed_settings() -> dict[str, Any]:
    """Those that differ from Matplotlib's defaults. It is loaded only if any can."""
    if "matplotlib" not in sys.modules and not _may_have_settings_file():
        return {}
    from matplotlib import rcParams, rcParamsDefault

    # Not `rcParams.items()`, which would choose a backend.
    return {
        key: value
        for key, value in sorted(dict.items(rcParams))
        if not key.startswith("backend") and value != dict.get(rcParamsDefault, key)
    }


def _may_have_settings_file() -> bool:
    """By the places that `matplotlib.matplotlib_fname` documents for Linux."""
    if sys.platform != "linux" or "MATPLOTLIBRC" in os.environ:
        return True
    own = os.environ.get("MPLCONFIGDIR") or user_config_path("matplotlib")
    return any(os.access(Path(folder, "matplotlibrc"), os.F_OK) for folder in (".", own))
