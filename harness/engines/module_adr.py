"""ADR on the lorawan module: what it can honour, and what its driver is told."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from analytic import Cell, Scenario
from analytic.evaluation.grid import label
from analytic.network import adr
from analytic.network.bands import channel_count
from harness.engines.program import digest

ATTRIBUTES_FILE = "attributes.txt"
_MASKED_CHANNELS = 16
_LONGEST_HISTORY = 100
_FEWEST_BYTES = 12
"""The module may parse the 2 bytes of an answer as the 5 of a request."""
_TESTED_COMPONENTS = (
    "472c2bed6ee6d378c7eb4a91",
    "a4a4819a95124ee69b0887a9",
    "11677ffb5d94c9228553766d",
)
"""Digests of adr-component.cc in the tested versions, which look no further back than HistoryRange.
Researchers often edit that file."""


def adr_refusals(scenario: Scenario) -> list[str]:
    """Each value that the module cannot take, in words."""
    refused = []
    channels = channel_count(scenario.bands)
    if scenario.has_adr and channels > _MASKED_CHANNELS:
        refused.append(f"ADR on {channels} channels (its commands can name {_MASKED_CHANNELS})")
    if (
        scenario.has_adr
        and scenario.adr_back_off != "none"
        and not scenario.region_table.allows_sf.all()
    ):
        refused.append("ADR with dwell_time_limit = true (its back-off goes on to SF12)")
    if scenario.has_adr and (fewest := _fewest_bytes(scenario)) < _FEWEST_BYTES:
        refused.append(
            f"ADR with uplinks of {fewest} bytes (it reads beyond any under {_FEWEST_BYTES})"
        )
    if scenario.adr == "module" and scenario.adr_margin_db:
        refused.append(f"adr_margin_db = {scenario.adr_margin_db:g} (its AdrComponent has none)")
    if scenario.adr == "module" and (scenario.adr_history or 0) > _LONGEST_HISTORY:
        refused.append(f"adr_history = {scenario.adr_history} (its most is {_LONGEST_HISTORY})")
    if adr.kind_of(scenario.adr) == "component":
        refused += [
            f"{adr.PARAMETER_PREFIX}{name} = {value!r} (an attribute takes one line)"
            for name, value in scenario.adr_parameters or ()
            if "\n" in label(value)
        ]
    return refused


def _fewest_bytes(scenario: Scenario) -> int:
    senders = Cell(scenario).senders
    payloads_bytes = scenario.payload_bytes if senders is None else senders.payload_bytes
    return int(np.min(payloads_bytes)) + scenario.overhead_bytes


def adr_arguments(scenario: Scenario, fast_path: bool, component: Path | None) -> dict[str, Any]:
    """`component` is the source of the module's AdrComponent, if that is at hand."""
    kind = adr.kind_of(scenario.adr)
    ours, kept = kind in ("chirpstack", "tts", "policy"), None
    if fast_path and (ours or not scenario.has_adr):
        kept = 2  # The last uplink gives the gateways, and a retry may revise the one before.
    elif fast_path and kind == "module" and component and digest([component]) in _TESTED_COMPONENTS:
        kept = adr.AdrRules.of(scenario).history + 1
    return {"adr_is_ours": ours, "kept_uplinks": kept}


def adr_files(scenario: Scenario) -> dict[str, bytes]:
    """The attributes of a component that is named by its TypeId."""
    if adr.kind_of(scenario.adr) != "component":
        return {}
    lines = (f"{name}\n{label(value)}\n" for name, value in scenario.adr_parameters or ())
    return {ATTRIBUTES_FILE: "".join(lines).encode()}


def overruled_defaults(scenario: Scenario, component: Path | None) -> str | None:
    """A warning if `adr = "module"` replaces defaults that the user's module has changed."""
    if scenario.adr != "module" or scenario.adr_history or component is None:
        return None
    source, rules = component.read_text(errors="replace"), adr.AdrRules.of(scenario)
    history = re.findall(r'"HistoryRange".*?IntegerValue\((\d+)\)', source, re.DOTALL)
    methods = re.findall(r"EnumValue\(AdrComponent::(\w+)\)", source)
    method = "AVERAGE" if rules.takes_mean else "MAXIMUM"
    if {*history} <= {str(rules.history)} and {*methods} <= {method}:
        return None
    return (
        f'adr = "module" runs with module_adr_snr = "{scenario.module_adr_snr}", but your '
        'AdrComponent has other defaults. To keep those, set adr = "ns3::AdrComponent".'
    )
