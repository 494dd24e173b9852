"""Finding a model by name."""

from collections.abc import Callable
from functools import partial
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from analytic.errors import InputError, unknown_name
from analytic.models.aloha import Aloha
from analytic.models.bankov2019 import Bankov2019
from analytic.models.elkorbi2018 import ElKorbi2018
from analytic.models.extended import Extended
from analytic.models.interface import Model
from analytic.models.jung2021 import Jung2021
from analytic.models.magrin2022 import Magrin2022
from analytic.models.sorensen2017 import Sorensen2017
from analytic.models.user_code import guarded, load_object

ENTRY_POINT_GROUP = "lorawan_harness.models"

BUILT_IN_MODELS: dict[str, Callable[[], Model]] = {
    "aloha": Aloha,
    "sorensen2017": Sorensen2017,
    "sorensen2017:erlang": partial(Sorensen2017, erlang_c=True),
    "sorensen2017:corrected": partial(Sorensen2017, corrected=True),
    "elkorbi2018": ElKorbi2018,
    "elkorbi2018:corrected": partial(ElKorbi2018, corrected=True),
    "bankov2019": Bankov2019,
    "bankov2019:corrected": partial(Bankov2019, corrected=True),
    "jung2021": Jung2021,
    "jung2021:corrected": partial(Jung2021, corrected=True),
    "magrin2022": Magrin2022,
    "magrin2022:corrected": partial(Magrin2022, corrected=True),
    "extended": Extended,
}


def model_names() -> list[str]:
    """The built-in models and those that installed packages offer."""
    return list(dict.fromkeys([*BUILT_IN_MODELS, *entry_points(group=ENTRY_POINT_GROUP).names]))


def find_model(model: str | Model | type[Model], base: Path = Path()) -> Model:
    """A model from its name, from `file.py:Class` relative to `base`, or from its class."""
    if isinstance(model, str) and model in BUILT_IN_MODELS:
        return BUILT_IN_MODELS[model]()
    found: Any = _find_foreign(model, base) if isinstance(model, str) else model
    with guarded(f"model {model!r} cannot be made", found):
        instance = found() if callable(found) else found
    if not isinstance(instance, Model):
        raise InputError(f"{model!r} is not a model. Derive it from analytic.Model.")
    return instance


def display_name(model: str | Model | type[Model]) -> str:
    """What a model is called in results: its name, without any folder."""
    if isinstance(model, str):
        return model.replace("\\", "/").rpartition("/")[2]
    return (model if isinstance(model, type) else type(model)).__name__


def _find_foreign(name: str, base: Path) -> Any:
    if ".py:" in name:
        return load_object(name, base)
    for entry in entry_points(group=ENTRY_POINT_GROUP, name=name):
        with guarded(f"model {name!r} cannot load"):
            return entry.load()
    raise unknown_name("model", name, model_names())
