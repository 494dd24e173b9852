"""A campaign, checked and ready to run."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from analytic import InputError, Model, Scenario, preset
from analytic.errors import KeyValueError, unknown_name
from analytic.evaluation.result import SAMPLE_DIMENSION
from analytic.models.registry import display_name, find_model
from harness.campaign.document import CampaignSource, read_document
from harness.campaign.doubts import campaign_doubts
from harness.campaign.limits import read_precision, read_tolerances
from harness.campaign.schema import CampaignKeys, ProgramKeys, SampleKeys
from harness.campaign.sites import read_sites
from harness.campaign.sweep import argument_dimension, read_sample, read_sweep
from harness.errors import warn

SITE_FILE_KEYS = ("devices_file", "gateways_file")
SCENARIO_KEYS = [key for key in Scenario.model_fields if not key.endswith("_sites")]
SCENARIO_KEYS += SITE_FILE_KEYS


class _BlamedError(InputError):
    """Its message names the campaign already."""


class Campaign:
    """A campaign's settings, grid and models. Every error names the file and the table."""

    def __init__(
        self, source: CampaignSource, module_preset: Callable[[], str], **overrides: Any
    ) -> None:
        """`module_preset` is asked only by a campaign on the lorawan engine that names none."""
        self.document = read_document(source)
        self.overrides = {key: value for key, value in overrides.items() if value is not None}
        self.written = {**self.document.keys, **self.overrides}
        self._sites: dict[tuple[Any, ...], dict[str, Any]] = {}
        with self.blame():
            for key in self.written.keys() & SCENARIO_KEYS:
                raise InputError(f"{key} is a scenario key. Move it under [scenario].")
            self.keys = keys = CampaignKeys(**self.written)
            self.title = keys.title or self.document.name
            self.models = self._find_models()
            on_module = keys.engine == "lorawan" and not keys.program
            self.preset = keys.preset or (module_preset() if on_module else "eu868")
            self._preset = preset(self.preset)
        with self.blame("program"):
            self.program = self._read_program()
        with self.blame("scenario"):
            self._check_names(keys.scenario)
        with self.blame("sample"):
            self._check_names(keys.sample.keys() - SampleKeys.model_fields.keys())
            self.draws = read_sample(keys.sample)
        with self.blame("sweep"):
            self._check_names({} if self.program else keys.sweep)
            drawn = {SAMPLE_DIMENSION: range(len(self.draws))} if self.draws else {}
            swept = {self.dimension(key): values for key, values in keys.sweep.items()}
            self.grid = read_sweep({**drawn, **swept})
            self.scenario = self.scenario_at(next(iter(self.grid)))
        own_metrics = self.program is not None and self.program.metrics is not None
        with self.blame("tolerance"):
            self.tolerances = read_tolerances(keys.tolerance, self.models, self.grid, own_metrics)
        with self.blame("precision"):
            self.precision = read_precision(keys.precision, keys.runs, own_metrics)

    @cached_property
    def doubts(self) -> list[str]:
        """What to warn of. What a user's program does with its arguments cannot be known."""
        if self.program is not None:
            return []
        return campaign_doubts(self.keys, self._preset, self.grid, self.scenario_at)

    def warn_of_doubts(self) -> None:
        """This looks at every point, so a campaign's size should be checked first."""
        for doubt in self.doubts:
            warn(doubt)

    @contextmanager
    def blame(self, table: str = "") -> Iterator[None]:
        """Prefix errors with the file and the table that they come from."""
        try:
            yield
        except _BlamedError:
            raise
        except InputError as error:
            place = f"{self.document.origin}: " + (f"[{table}] " if table else "")
            raise _BlamedError(place + str(error)) from None

    def path(self, written: str) -> Path:
        """A path in the file, which Windows may have given backslashes."""
        path = self.document.base / Path(written).expanduser()
        return path if path.exists() else self.document.base / written.replace("\\", "/")

    def dimension(self, key: str) -> str:
        """The dimension of a swept key."""
        return argument_dimension(key) if self.program else key

    def scenario_at(self, point: Mapping[str, Any]) -> Scenario:
        """The scenario at a point of the grid."""
        bound = self.program.bind if self.program else {}
        drawn = self.draws[point[SAMPLE_DIMENSION]] if self.draws else {}
        swept = {**drawn, **{bound.get(key, key): value for key, value in point.items()}}
        swept = {key: value for key, value in swept.items() if key in SCENARIO_KEYS}
        changes = overridden(self.keys.scenario, swept)
        files = tuple(changes.pop(key, None) for key in SITE_FILE_KEYS)
        try:
            scenario = self._preset.replace(**{**self._site_keys(files), **changes})
            _check_effective(scenario, changes)
        except InputError as error:
            key = error.key if isinstance(error, KeyValueError) else None
            table = "sample" if key in drawn else "sweep" if key in swept else "scenario"
            with self.blame(table):
                raise
        return scenario

    def _site_keys(self, files: tuple[Any, ...]) -> dict[str, Any]:
        for key, file in zip(SITE_FILE_KEYS, files, strict=True):
            if not isinstance(file, str | Path | None):
                raise KeyValueError(
                    f"{key} = {file!r} is not a path. Name a CSV file, in quotes.", key
                )
        if any(files) and files not in self._sites:
            paths = [self.path(str(file)) if file else None for file in files]
            self._sites[files] = read_sites(*paths)
        return self._sites.get(files, {})

    def _find_models(self) -> dict[str, Model]:
        models = {}
        for reference in self.keys.models:
            if display_name(reference) in models:
                raise InputError(f"models lists {display_name(reference)!r} twice. Remove one.")
            models[display_name(reference)] = find_model(reference, self.document.base)
        return models

    def _read_program(self) -> ProgramKeys | None:
        if not self.keys.program:
            return None
        program = ProgramKeys(**self.keys.program)
        if (program.source is None) == (program.executable is None):
            raise InputError("give either source (a .cc file) or executable (a built program).")
        self._check_names(map(str, program.bind.values()))
        return program

    @staticmethod
    def _check_names(names: Iterable[str]) -> None:
        for key in names:
            if key in CampaignKeys.model_fields:
                raise InputError(
                    f"{key} belongs at the top of the file. Move it above every table."
                )
            if key not in SCENARIO_KEYS:
                raise unknown_name("key", key, SCENARIO_KEYS)


def overridden(fixed: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Scenario keys with some changed. Either way of giving the load replaces the other."""
    load_keys = {"rate_pps", "period_s"}
    replaced = load_keys if changes.keys() & load_keys else set()
    return {**{key: fixed[key] for key in fixed if key not in replaced}, **changes}


def _check_effective(scenario: Scenario, given: Mapping[str, Any]) -> None:
    """Refuse a key that another one would silently overrule."""
    for key in given.keys() & {"channels", "duty_cycle"}:
        if scenario.sub_bands is not None:
            raise KeyValueError(f"{key} has no effect beside sub_bands. Remove one of them.", key)
    for key in given.keys() & {"rate_pps", "period_s"}:
        if scenario.device_sites and all(site.period_s for site in scenario.device_sites):
            raise KeyValueError(
                f"{key} has no effect: every listed device has a period. Remove it.", key
            )
