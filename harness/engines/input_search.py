"""Which files of a campaign are its program's inputs."""

from collections.abc import Mapping
from pathlib import Path
from weakref import WeakKeyDictionary

from analytic import InputError
from harness.campaign.campaign import Campaign
from harness.campaign.schema import ProgramKeys
from harness.engines.input_files import (
    MOVED_FOLDER,
    RESERVED_NAMES,
    InputFile,
    files_within,
    own_place,
)
from harness.engines.setup import Argument
from harness.engines.sources import matching_paths

# A campaign's points share one reading of each file.
_READ: WeakKeyDictionary[Campaign, dict[Path, InputFile]] = WeakKeyDictionary()


def find_inputs(
    campaign: Campaign, keys: ProgramKeys, arguments: Mapping[str, Argument]
) -> tuple[dict[str, InputFile], dict[str, dict[str, str]]]:
    """The files that `inputs` lists and that arguments name, as `Setup.files` and `Setup.moved`."""
    listed = listed_inputs(campaign, keys)
    wanted = dict(listed)
    moved: dict[str, dict[str, str]] = {}
    places = {path.resolve(): place for place, path in listed.items()}
    for name, value in arguments.items():
        for written, path in named_paths(campaign, value).items():
            # A folder may as well be for output, so it is an input only if it is listed.
            if path.is_file() or path.resolve() in places:
                place = own_place(written)
                if place is None:
                    apart = f"{MOVED_FOLDER}/{len(wanted)}/{path.name}"
                    place = moved.setdefault(name, {})[written] = places.get(path.resolve(), apart)
                _add(wanted, place, path)
    read = _READ.setdefault(campaign, {})
    files = {}
    for top, source in wanted.items():
        for place, path in files_within(source, top):
            files[place] = read[path] = read.get(path) or InputFile.read(path)
    return files, moved


def listed_inputs(campaign: Campaign, keys: ProgramKeys) -> dict[str, Path]:
    """By place: the same as beside the campaign, or the bare name for what lies elsewhere."""
    base = campaign.document.base
    listed: dict[str, Path] = {}
    for entry in [keys.inputs] if isinstance(keys.inputs, str) else keys.inputs:
        paths = matching_paths(campaign, entry)
        if not paths:
            raise InputError(f"inputs lists {entry!r}: there is no {base / entry}. Check the path.")
        for path in paths:
            if base.resolve().is_relative_to(path.resolve()):
                raise InputError(
                    f"inputs lists {entry!r}, which holds the campaign itself. List the files that "
                    "the program reads, or a folder of them."
                )
            inside = path.is_relative_to(base) and ".." not in path.relative_to(base).parts
            place = own_place(path.relative_to(base).as_posix() if inside else path.name)
            if place is None:
                raise InputError(
                    f"inputs lists {entry!r}, but a run's folder needs the names "
                    f"{', '.join(RESERVED_NAMES)} for itself. Rename it."
                )
            _add(listed, place, path)
    return listed


def named_paths(campaign: Campaign, value: Argument) -> dict[str, Path]:
    """The files and folders that a text names, as a whole or as a list with commas."""
    if not isinstance(value, str):
        return {}
    if whole := existing_path(campaign, value):
        return {value: whole}
    return {part: path for part in value.split(",") if (path := existing_path(campaign, part))}


def existing_path(campaign: Campaign, text: str) -> Path | None:
    """What a text names, if anything. Most texts are no paths, and some cannot be."""
    try:
        path = campaign.path(text)
        return path if text and (path.is_file() or path.is_dir()) else None
    except (OSError, RuntimeError, ValueError):
        return None


def _add(paths: dict[str, Path], place: str, path: Path) -> None:
    if paths.setdefault(place, path).resolve() != path.resolve():
        raise InputError(
            f"the inputs {paths[place]} and {path} would both be {place} in a run's folder. Rename "
            "one."
        )
