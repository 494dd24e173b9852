"""A campaign, checked and ready to run."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import AbstractContextManager
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from analytic import InputError, Model, Scenario
from analytic.diagnostics import Diagnostic, collecting, warn
from analytic.errors import KeyValueError, Mistakes, each_error, joined
from analytic.metrics.grid import Grid, is_netcdf_name
from analytic.metrics.result import CASE_DIMENSION, SAMPLE_DIMENSION
from analytic.models.prediction import answer_grid
from analytic.models.registry import BUILT_IN_MODELS
from analytic.scenario.keys import RATE_KEYS
from analytic.scenario.presets import stored_preset
from analytic.scenario.traffic_classes import MAX_CLASSES, split_class_key
from harness.campaign.cases import (
    Case,
    Variant,
    Variants,
    check_preset,
    overridden,
    read_case,
    table_of,
)
from harness.campaign.checks import campaign_warnings
from harness.campaign.document import CampaignSource, read_document
from harness.campaign.figures import check_declared
from harness.campaign.model_list import Models, read_models
from harness.campaign.review import Review, blamed_on, blaming
from harness.campaign.schema import (
    PRESENTATION_KEYS,
    RUN_NUMBER,
    SITE_FILE_KEYS,
    CampaignKeys,
    ProgramKeys,
    SampleKeys,
    check_fixed,
    check_scenario_value,
    check_top_level,
    check_varied,
    is_scenario_key,
)
from harness.campaign.sweep import (
    argument_dimension,
    read_points,
    read_sample,
    read_sweep,
    values_of,
)
from harness.campaign.tolerances import read_precision, read_tolerances
from harness.console import note
from harness.io.arrivals import read_arrivals
from harness.io.choices import Choices, flattened, is_choice_key
from harness.io.links import read_links
from harness.io.sites.reader import read_sites, with_copies
from harness.io.survey import read_survey

_FILE_OF_KEY = {"measured_links": "links_file", "survey": "survey_file"}


class Campaign:
    """A campaign's settings, grid and models. Every error names the file and the table.

    All its mistakes are raised together. A key with one is set aside, and the rest is checked.
    """

    def __init__(
        self,
        source: CampaignSource,
        module_preset: Callable[[], str],
        added_models: Models = (),
        **overrides: Any,
    ) -> None:
        """`module_preset` is asked only by a campaign on the lorawan engine that names none.

        `added_models` join the campaign's own, and `overrides` replace keys at its top level.
        """
        with collecting() as diagnostics:
            self.document = read_document(source)
        self.file_warnings = diagnostics
        """The warnings about its files, which are read before any result is begun."""
        self.file_accounts: list[str] = []
        """How each of its site files was read, as far as points have been visited."""
        self.overrides = {key: value for key, value in overrides.items() if value is not None}
        self.written = _with_flat_choices({**self.document.keys, **self.overrides})
        self._sites: dict[tuple[Any, ...], dict[str, Any]] = {}
        with Review(self.document.origin) as review:
            self._read_top_level(review, module_preset, added_models)
            self._read_points(review)
            self._read_limits(review)

    @property
    def class_names(self) -> list[str]:
        """The traffic classes of all points, in the order of a result's axis."""
        return list(dict.fromkeys(name for order in self.class_orders for name in order))

    @cached_property
    def class_orders(self) -> list[tuple[str, ...]]:
        """The names of each point's traffic classes. A result has room for only so many."""
        scenarios = map(self.scenario_at, self.grid)
        orders = [tuple(each.name for each in scenario.classes or ()) for scenario in scenarios]
        if (count := len({name for order in orders for name in order})) > MAX_CLASSES:
            with self.blame():
                raise InputError(
                    f"its points have {count} classes between them; the limit is {MAX_CLASSES}. "
                    "Use the same names in each case."
                )
        return orders

    def predict(self, model: str, grid: Grid) -> xr.Dataset:
        """The metrics and flags of one of the campaign's models, on any grid of its keys."""
        has_own = bool(self.keys.metrics)
        found = answer_grid(self.models[model], self.scenario_at, grid, model, has_own)
        return found.labelled(grid)

    def with_draws(self, draws: list[dict[str, Any]], at: Mapping[str, Any]) -> "Campaign":
        """The same campaign with other values of its drawn keys, at one point of its sweep."""
        other = copy.copy(self)
        other.draws = draws
        fixed = {key: [at[key]] for key in self.grid.values if key != SAMPLE_DIMENSION}
        other.grid = Grid({**fixed, SAMPLE_DIMENSION: range(len(draws))})
        return other

    def likely_mistakes(self, adds_device: bool = False) -> list[Diagnostic]:
        """What the author probably did not mean. It visits every point, so check the size first."""
        return campaign_warnings(
            self.keys, self.program, self.grid, self.variants, self.scenario_at, adds_device
        )

    def warn_of_suspect_keys(self, adds_device: bool = False) -> None:
        """Issue a warning for each likely mistake. A map `adds_device` to those that are listed."""
        for each in self.likely_mistakes(adds_device):
            warn(each.code, each.message)

    def blame(
        self, table: str = "", at: Mapping[str, str] | None = None
    ) -> AbstractContextManager[None]:
        """Prefix errors with the file and the table that they come from, and any case or preset."""
        return blaming(self.document.origin, table, at)

    def path(self, written: str) -> Path:
        """Resolve a path in the file. One that was written on Windows may have backslashes."""
        path = self.document.base / Path(written).expanduser()
        return path if path.exists() else self.document.base / written.replace("\\", "/")

    def dimension(self, key: str) -> str:
        """The dimension of a swept key."""
        return argument_dimension(key, bool(self.cases)) if self.program else key

    def keys_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The scenario keys that the campaign sets at a point of the grid, as written."""
        return overridden(self.variants.at(point).scenario_keys, self._varied_at(point))

    def scenario_at(self, point: Mapping[str, Any]) -> Scenario:
        """The scenario at a point of the grid."""
        return self._scenario(self.variants.at(point), point)

    def choices_at(self, point: Mapping[str, Any]) -> Choices:
        """What the campaign says about the columns and rows of its files, at a point."""
        return self._choices(self.variants.at(point), self.keys_at(point))

    def _choices(self, variant: Variant, keys: Mapping[str, Any]) -> Choices:
        has_files = any(
            key in SITE_FILE_KEYS or is_choice_key(key) for key in variant.case.scenario
        )
        table = table_of(variant.point[CASE_DIMENSION]) if has_files else "scenario"
        return Choices.of_keys(keys, table, self.document.base)

    def _varied_at(self, point: Mapping[str, Any]) -> dict[str, Any]:
        bound = self.program.bind if self.program else {}
        drawn = self.draws[point[SAMPLE_DIMENSION]] if self.draws else {}
        swept = {
            bound.get(key, key): point[self.dimension(key)]
            for key in self.keys.sweep
            if key not in self._unrelated_arguments
        }
        return {key: value for key, value in (drawn | swept).items() if is_scenario_key(key)}

    @cached_property
    def _unrelated_arguments(self) -> set[str]:
        """A program's swept arguments that have a scenario key's name, but not its values.

        An example is `adr = [0, 1]`. The models would be evaluated without such an argument, so a
        campaign with models may have none, unless it was accepted and stored before.
        """
        if self.program is None or (self.models and not self.document.is_stored):
            return set()
        related = {"devices_file", "gateways_file", *self.program.bind, *self.program.bind.values()}
        return {
            key
            for key in self.keys.sweep.keys() - related
            if not is_choice_key(key)
            and not _scenario_accepts(key, self.grid.values[self.dimension(key)])
        }

    def _scenario(self, variant: Variant, point: Mapping[str, Any]) -> Scenario:
        try:
            return self._unblamed_scenario(variant, point)
        except InputError as error:
            raise joined(self._blamed(each, variant, point) for each in each_error(error)) from None

    def _unblamed_scenario(self, variant: Variant, point: Mapping[str, Any]) -> Scenario:
        varied = self._varied_at(point)
        changes = overridden(variant.scenario_keys, varied)
        named = (changes.pop(key, None) for key in SITE_FILE_KEYS)
        files = tuple(None if isinstance(each, str) and each == "none" else each for each in named)
        copies = changes.pop("device_copies", 1)
        if self.program and not self.models:  # The program decides what it sends.
            changes.setdefault("enforce_regional_limits", False)
        said = {key: changes.pop(key) for key in list(changes) if is_choice_key(key)}
        listed = self._site_keys(files, self._choices(variant, said), variant.start, changes)
        if "listed_messages" in listed and copies != 1:
            problem = "device_copies has no messages beside arrivals_file. Remove one of them."
            raise KeyValueError(problem, "device_copies")
        if "classes" in changes and "device_sites" not in listed:  # The file counts only its own.
            listed = {key: value for key, value in listed.items() if key != "devices"}
        scenario = variant.start.replace(**{**with_copies(listed, copies), **changes})
        _check_effective(scenario, changes, varied)
        return scenario

    def _blamed(self, error: InputError, variant: Variant, point: Mapping[str, Any]) -> InputError:
        """Put a scenario's error down to the table that sets its key."""
        blamed = [error.key] if isinstance(error, KeyValueError) else SITE_FILE_KEYS
        blamed = [_FILE_OF_KEY.get(key, key) for key in blamed]
        if "classes" in blamed:
            blamed = [
                *blamed,
                *filter(split_class_key, [*variant.scenario_keys, *self._varied_at(point)]),
            ]
        at, table = dict(variant.point), "scenario"
        if self._varied_at(point).keys() & blamed:
            is_sampled = any(key in blamed for key in self.keys.sampled_keys)
            table = self.keys.sampled_table if is_sampled else "sweep"
        elif variant.case.scenario.keys() & blamed:
            table = table_of(at.pop(CASE_DIMENSION))
        return blamed_on(error, self.document.origin, table, at)

    def _site_keys(
        self, files: tuple[Any, ...], choices: Choices, start: Scenario, changes: Mapping[str, Any]
    ) -> dict[str, Any]:
        if not any(files):
            return {}
        region = (
            start.replace(region=changes["region"]).region_table
            if "region" in changes
            else start.region_table
        )
        takes_heights = changes.get("path_loss", start.path_loss) == "okumura_hata"
        with_gain = _subjects_with_gain(start, changes)
        reading = files, choices.said, region.name, takes_heights, with_gain
        if reading not in self._sites:
            devices, gateways, movement, arrivals, links, survey = (
                self.path(str(file)) if file else None for file in files
            )
            varied = {*self.keys.sweep, *self.keys.sampled_keys}
            varies = self.cases or changes.get("classes") or varied & {"sf_allocation", "preset"}
            allocation = None if varies else changes.get("sf_allocation", start.sf_allocation)
            given = {*changes}.union(*(case.scenario for case in self.cases.values()))
            poisson_by_default = (
                not (arrivals or "arrivals" in given) and start.arrivals == "poisson"
            )
            accounts: list[str] = []
            with collecting() as diagnostics:
                listed = read_sites(
                    devices,
                    gateways,
                    region,
                    allocation,
                    movement,
                    poisson_by_default,
                    choices=choices,
                    law_takes_heights=takes_heights,
                    subjects_with_gain=with_gain,
                    has_links=bool(links),
                    tell=accounts.append,
                )
                if links:
                    listed |= read_links(links, listed, choices.for_file("links"), accounts.append)
                if survey:
                    own = choices.for_file("survey")
                    listed |= read_survey(survey, listed, own, accounts.append)
                if arrivals:
                    sites, own = listed.get("device_sites"), choices.for_file("arrivals")
                    listed |= read_arrivals(arrivals, sites, own, accounts.append)
            choices.check_all_used()
            self._sites[reading] = listed
            self.file_warnings += diagnostics
            for account in accounts:
                if account not in self.file_accounts:
                    self.file_accounts.append(account)
                    note(account)
        return self._sites[reading]

    def _read_top_level(
        self, review: Review, module_preset: Callable[[], str], added_models: Models
    ) -> None:
        sound = review.sound_part("", self.written, check_top_level)
        self.keys = keys = CampaignKeys(**{**sound, "models": ()})
        for key in PRESENTATION_KEYS:  # So that a new caption needs no new baseline.
            self.written.pop(key, None)
        self.title = keys.title or self.document.name
        self.models: dict[str, Model] = {}
        with review.checking("", "models"):
            models = read_models(self.written.get("models", ()), added_models, self.document.base)
            self.models = models.by_name
            self.written |= {"models": models.stored} if models.stored else {}
        self.preset = "eu868"
        with review.checking("", "preset"):
            on_module = keys.engine == "lorawan" and not keys.program
            check_preset(name := keys.preset or (module_preset() if on_module else self.preset))
            self.preset = name
        self.program: ProgramKeys | None = None
        if keys.program:
            with review.checking("program", "program"):
                self.program = _read_program(keys.program)
        if keys.program and keys.metrics:
            with review.checking("", "metrics"):
                raise InputError("with your own program, metrics belongs under [program]. Move it.")

    def _read_points(self, review: Review) -> None:
        """Read the scenario, the cases, the sweep and the sample, and make each first scenario."""
        written = self.keys
        sound = {"scenario": review.sound_part("scenario", written.scenario, _check_fixed_key)}
        sound["sample"] = review.sound_part("sample", written.sample, _check_drawn_key)
        self.draws: list[dict[str, Any]] = []
        with review.checking("sample", "sample"):
            self.draws = read_sample(sound["sample"]) if review.is_sound("sample") else []
        if written.points:
            with review.checking("points", "sample"):
                self.draws = read_points(written)
        if not review.is_sound("program"):  # Its arguments cannot be told from mistakes.
            written = written.model_copy(update={"cases": {}, "sweep": {}})
            review.broken |= {"cases", "sweep"}
        self.cases = {name: self._read_case(review, name) for name in written.cases}
        sound["sweep"] = review.sound_part("sweep", written.sweep, self._check_swept_key)
        self.keys = written.model_copy(update=sound)
        with review.checking("sweep", "sweep", "variants"):
            self.grid = self._read_grid()
            self._read_variants(review)

    def _read_limits(self, review: Review) -> None:
        """Read the tolerances and the precision. The figures wait, unless all stops here."""
        keys, has_grid = self.keys, review.is_sound("sweep", "sample", "points", "cases")
        own_metrics = keys.has_own_metrics or not review.is_sound("program", "metrics")
        with review.checking("tolerance"):
            models = self.models if review.is_sound("models") else None
            grid = self.grid if has_grid else None
            self.tolerances = read_tolerances(keys.tolerance, models, grid, own_metrics)
        with review.checking("precision"):
            runs = keys.runs if review.is_sound("runs") else 1
            self.precision = read_precision(keys.precision, runs, own_metrics)
        if review.errors:
            own_metrics |= not self.models.keys() <= BUILT_IN_MODELS.keys()
            is_whole = has_grid and review.is_sound("models", "program", "variants")
            with review.noting():
                check_declared(self, is_whole, own_metrics)

    def _read_case(self, review: Review, name: str) -> Case:
        def read(table: Any) -> Case:
            return read_case(name, table, self.keys, self.program)

        table = self.keys.cases[name]
        with review.checking(table_of(name), "cases"):
            if isinstance(table, Mapping):
                table = review.sound_part(table_of(name), table, lambda k, v: read({k: v}))
            return read(table)
        return Case()

    def _check_swept_key(self, key: str, written: Any) -> None:
        if not self.program and key != "preset":
            check_varied([key])
        values = values_of(key, written, is_drawn=False)
        if (is_choice_key(key) or split_class_key(key)) and not is_netcdf_name(key):
            raise InputError(f"{key} cannot name a dimension. Write a table [cases.NAME] for each.")
        with Mistakes() as mistakes:
            for value in values if not self.program else ():
                with mistakes.noting():
                    if key == "preset":
                        check_preset(value)
                    check_scenario_value(key, value)

    def _read_grid(self) -> Grid:
        named = {CASE_DIMENSION: list(self.cases)} if self.cases else {}
        drawn = {SAMPLE_DIMENSION: range(len(self.draws))} if self.draws else {}
        swept = {self.dimension(key): values for key, values in self.keys.sweep.items()}
        return read_sweep({**named, **drawn, **swept})

    def _read_variants(self, review: Review) -> None:
        """Make each variant's first scenario at once, so that a mistake in any of them shows."""
        dimensions = [CASE_DIMENSION] if self.cases else []
        # To a user's program, a swept `preset` is an argument like any other.
        dimensions += ["preset"] if "preset" in self.keys.sweep and not self.program else []
        variants, scenarios, first = [], [], next(iter(self.grid))
        told: set[str] = set()
        for point in Grid({key: self.grid.values[key] for key in dimensions}):
            case = self.cases[point[CASE_DIMENSION]] if self.cases else Case()
            name = point.get("preset", case.preset or self.preset)
            start = stored_preset(name, self.document.defaults_version)
            variants.append(Variant(point, name, start, case, case.over(self.keys.scenario)))
            try:
                scenarios.append(self._unblamed_scenario(variants[-1], first))
            except InputError as error:
                review.broken.add("variants")
                for each in each_error(error):
                    if str(each) not in told and not review.may_have_caused(each):
                        told.add(str(each))
                        review.errors.append(self._blamed(each, variants[-1], first))
        if review.is_sound("variants"):
            self.variants, self.scenario = Variants(variants, scenarios), scenarios[0]


def _read_program(table: Mapping[str, Any]) -> ProgramKeys:
    program = ProgramKeys(**table)
    with Mistakes() as mistakes:
        for key in (str(each) for each in program.bind.values() if each != RUN_NUMBER):
            with mistakes.noting():
                check_fixed([key])
        if (program.source is None) == (program.executable is None):
            raise InputError("give either source (a .cc file) or executable (a built program).")
    return program


def _check_fixed_key(key: str, value: Any) -> None:
    check_fixed([key])
    check_scenario_value(key, value)


def _check_drawn_key(key: str, written: Any) -> None:
    if key in SampleKeys.model_fields:
        SampleKeys.check_value(key, written)
        return
    check_varied([key])
    for value in values_of(key, written, is_drawn=True):
        check_scenario_value(key, value)


def _with_flat_choices(written: dict[str, Any]) -> dict[str, Any]:
    def flat(table: Any) -> Any:
        return flattened(table) if isinstance(table, Mapping) else table

    tables: dict[str, Any] = {
        key: flat(written[key]) for key in ("scenario", "sweep", "sample") if key in written
    }
    tables |= {key: _flat_classes(tables[key]) for key in ("sweep", "sample") if key in tables}
    if isinstance(cases := written.get("cases"), Mapping):
        tables["cases"] = {name: flat(each) for name, each in cases.items()}
    if isinstance(points := written.get("points"), list | tuple):
        tables["points"] = [flat(each) for each in points]
    return written | tables


def _flat_classes(varied: Any) -> Any:
    """Write as one key what TOML makes of a `classes.NAME.KEY` that has no quotes."""
    classes = varied.get("classes") if isinstance(varied, Mapping) else None
    if not (isinstance(classes, Mapping) and all(isinstance(x, Mapping) for x in classes.values())):
        return varied
    own = {f"classes.{name}.{key}": keys[key] for name, keys in classes.items() for key in keys}
    return {
        name: each
        for key, value in varied.items()
        for name, each in (own.items() if key == "classes" else [(key, value)])
    }


def _scenario_accepts(key: str, values: Iterable[Any]) -> bool:
    try:
        return key in Scenario.model_fields and all(
            Scenario(**{"enforce_regional_limits": False, key: each}) for each in values
        )
    except InputError:
        return False


def _subjects_with_gain(start: Scenario, changes: Mapping[str, Any]) -> tuple[str, ...]:
    """Tell which of "device" and "gateway" have an antenna gain, before the scenario is made."""
    given = {key: getattr(start, key) for key in ("device_gain_db", "gateway_gain_db")} | {
        **changes
    }
    pairs = [*given.items()]
    if isinstance(classes := changes.get("classes"), Mapping):
        pairs += [
            pair for own in classes.values() if isinstance(own, Mapping) for pair in own.items()
        ]
    # A key of one class is written as classes.NAME.KEY.
    return tuple(
        subject
        for subject in ("device", "gateway")
        if any(key.endswith(f"{subject}_gain_db") and value for key, value in pairs)
    )


def _check_effective(scenario: Scenario, given: Mapping[str, Any], varied: Collection[str]) -> None:
    """Refuse a key that another one would silently overrule."""
    for key in given.keys() & {"channels", "duty_cycle"}:
        if scenario.sub_bands is not None:
            raise KeyValueError(f"{key} has no effect beside sub_bands. Remove one of them.", key)
    for key in given.keys() & RATE_KEYS:
        if key in varied and scenario.device_sites and scenario.device_sites.all_have("period_s"):
            raise KeyValueError(
                f"{key} has no effect: every listed device has a period. Remove it.", key
            )
        if scenario.classes and all("period_s" in each.overrides for each in scenario.classes):
            raise KeyValueError(f"{key} has no effect: every class has a period. Remove it.", key)
