"""The answer of `plan --candidates` as files: its gateways, and a campaign that runs them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from analytic import InputError
from analytic.network.sites import SiteList
from analytic.planning import Plan
from harness.campaign.campaign import Campaign
from harness.campaign.schema import SITE_FILE_KEYS
from harness.campaign.sites.projection import from_local_metres
from harness.campaign.toml_text import toml_lines
from harness.files import replacing_together, write_csv, write_text
from harness.files.ownership import refuse_unlisted
from harness.results.folder import claimed

GATEWAYS_FILE, CAMPAIGN_FILE = "gateways.csv", "network.toml"
_KEPT_KEYS = ("engine", "runs", "seed", "fast_path", "run_timeout_s", "decision_timeout_s")
_DECIMALS = 7
"""Of a degree, that is about a centimetre."""
_NEARLY_SEA_LEVEL_M = 0.001
"""A site file's altitude of exactly 0 may be read as unknown."""


def check_room(folder: Path, campaign: Campaign, candidates_file: Path) -> None:
    """Refuse, before the search, to replace a user's file or one that this plan reads."""
    targets = [folder / GATEWAYS_FILE, folder / CAMPAIGN_FILE]
    read = [candidates_file, Path(campaign.document.origin), *_site_files(campaign).values()]
    for target in targets:
        if os.path.realpath(target) in map(os.path.realpath, read):
            raise InputError(f"{target} would be replaced by this plan's. Choose another --out.")
    refuse_unlisted(folder, targets)


def write_network(
    folder: Path, campaign: Campaign, plan: Plan, candidates: SiteList, model: str
) -> None:
    """`model` is a name, or `file.py:Class` from the working folder."""
    with claimed(folder) as real, replacing_together(real, CAMPAIGN_FILE) as staging:
        write_csv(staging / GATEWAYS_FILE, _gateway_table(plan, candidates))
        write_text(staging / CAMPAIGN_FILE, _campaign_text(campaign, model, real))


def candidate_name(candidates: SiteList, row: int) -> str:
    """One without a name has its place in the file."""
    return candidates[row].name or f"Candidate {row + 1}"


def _gateway_table(plan: Plan, candidates: SiteList) -> pd.DataFrame:
    assert plan.scenario is not None
    sites = SiteList.of(plan.setting["gateway_sites"])
    chosen = sorted(step.candidate for step in plan.steps if step.candidate is not None)
    standing = sites[: len(sites) - len(chosen)]
    columns: dict[str, Any] = {
        "name": [site.name for site in standing] + [candidate_name(candidates, i) for i in chosen],
        "id": [site.identifier or None for site in sites],
    }
    if origin := candidates.origin_degrees:
        columns["latitude"], columns["longitude"] = from_local_metres(sites.positions_m, origin).T
    # In degrees alone, a disc of drawn devices would move to the centre of these gateways.
    if not (origin and plan.scenario.device_sites):
        columns["x_m"], columns["y_m"] = sites.positions_m.T
    ground_m = sites.column("altitude_m") - sites.filled("height_m", 0)
    columns |= {
        "height_m": sites.column("height_m"),
        "altitude_m": np.where(ground_m.round(_DECIMALS) == 0, _NEARLY_SEA_LEVEL_M, ground_m),
        "tx_power_dbm": sites.column("tx_power_dbm"),
        "status": ["stands"] * len(standing) + ["chosen"] * len(chosen),
    }
    return pd.DataFrame(columns).dropna(axis=1, how="all").round(_DECIMALS)


def _campaign_text(campaign: Campaign, model: str, folder: Path) -> str:
    top = {
        "title": f"{campaign.title[:400]}, with the chosen gateways",
        "preset": campaign.preset,
        **{key: campaign.written[key] for key in _KEPT_KEYS if key in campaign.written},
        "models": [_moved_reference(model, Path, folder)],
    }
    scenario = {key: each for key, each in campaign.keys.scenario.items() if key != "gateways"}
    scenario |= {key: _path_from(folder, path) for key, path in _site_files(campaign).items()}
    scenario["gateways_file"] = GATEWAYS_FILE
    if "adr" in scenario:
        scenario["adr"] = _moved_reference(scenario["adr"], campaign.path, folder)
    return "\n".join([*toml_lines(top), "", "[scenario]", *toml_lines(scenario), ""])


def _site_files(campaign: Campaign) -> dict[str, Path]:
    named = {key: campaign.keys.scenario.get(key) for key in SITE_FILE_KEYS}
    return {key: campaign.path(str(each)) for key, each in named.items() if each and each != "none"}


def _moved_reference(reference: Any, locate: Callable[[str], Path], folder: Path) -> Any:
    """`file.py:Name` as seen from another folder. Anything else stays."""
    file, _, name = str(reference).rpartition(":")
    return f"{_path_from(folder, locate(file))}:{name}" if file.endswith(".py") else reference


def _path_from(folder: Path, path: Path) -> str:
    return Path(os.path.relpath(path.resolve(), folder)).as_posix()
