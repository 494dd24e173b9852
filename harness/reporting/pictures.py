"""Finished figures, their files, and telling whether stored ones are still right."""

import hashlib
import json
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import analytic
from harness.reporting.user_style import changed_settings

SEALS_FILE = ".seals"
SEALS_FORMAT = 1
_LIBRARIES = ("matplotlib", "fonttools", "pypdfium2", "numpy", "scipy", "pandas", "xarray")


@dataclass(frozen=True)
class Picture:
    """A finished figure. `name` is safe as a file name."""

    name: str
    caption: str
    wide: bool
    formats: Mapping[str, bytes]
    """By the suffix of their files, such as "png"."""
    is_flawed: bool = False
    """Then it is never reused, so that its warning comes again."""

    @property
    def png(self) -> bytes:
        """What a page shows."""
        return self.formats["png"]


def inputs_digest(tree: xr.DataTree) -> str | None:
    """Of all that shapes a result's figures: the result, this package, its libraries and the style.

    Users' models count through their predictions, which are in the result. None if the package has
    been edited since it was loaded, so that its files no longer tell what will draw.
    """
    sources = list(_source_files())
    if any(analytic._LOADED_AT_S <= path.stat().st_mtime <= time.time() for path in sources):
        return None
    setting = repr([changed_settings(), *map(metadata.version, _LIBRARIES)]).encode()
    return _digest([setting, *(path.read_bytes() for path in sources), *_contents(tree)])


def files_of(pictures: Sequence[Picture], inputs: str | None) -> dict[str, bytes]:
    """By name: the pictures, and the seals by which `stored_pictures` knows them again."""
    files = {
        f"{each.name}.{suffix}": content
        for each in pictures
        for suffix, content in each.formats.items()
    }
    if inputs is None:
        return files
    entries = [
        {
            "name": each.name,
            "caption": each.caption,
            "wide": each.wide,
            "formats": list(each.formats),
            "seal": "" if each.is_flawed else _seal(each, inputs, index, len(pictures)),
        }
        for index, each in enumerate(pictures)
    ]
    return {**files, SEALS_FILE: json.dumps({"format": SEALS_FORMAT, "figures": entries}).encode()}


def stored_pictures(folder: Path, inputs: str | None) -> list[Picture | None]:
    """Those in a folder, in order, with None for each that is stale, edited or gone."""
    try:
        seals = json.loads((folder / SEALS_FILE).read_bytes())
        entries = list(seals["figures"]) if seals["format"] == SEALS_FORMAT and inputs else []
    except (OSError, ValueError, KeyError, TypeError):
        return []
    return [
        _if_sealed(folder, entry, str(inputs), index, len(entries))
        for index, entry in enumerate(entries)
    ]


def _if_sealed(folder: Path, entry: Any, inputs: str, index: int, count: int) -> Picture | None:
    try:
        paths = {suffix: folder / f"{entry['name']}.{suffix}" for suffix in entry["formats"]}
        formats = {suffix: path.read_bytes() for suffix, path in paths.items() if path.is_file()}
        picture = Picture(entry["name"], entry["caption"], entry["wide"], formats)
        return picture if _seal(picture, inputs, index, count) == entry["seal"] else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _seal(picture: Picture, inputs: str, index: int, count: int) -> str:
    """It covers the figure's place too, so that none can drop out of the list unnoticed."""
    about = inputs, index, count, picture.name, picture.caption, picture.wide, *picture.formats
    return _digest([repr(about).encode(), *picture.formats.values()])


def _source_files() -> Iterator[Path]:
    for package in (Path(analytic.__file__).parent, Path(__file__).parents[1]):
        yield from sorted(package.rglob("*.py"))


def _contents(tree: xr.DataTree) -> Iterator[bytes]:
    for node in tree.subtree:
        yield repr((node.path, _listed(node.attrs), list(node.coords))).encode()
        for name, variable in node.variables.items():
            values = variable.values
            about = name, variable.dims, values.shape, values.dtype, _listed(variable.attrs)
            yield repr(about).encode()
            yield repr(values.tolist()).encode() if values.dtype.hasobject else values.tobytes()


def _listed(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """NumPy's own `repr` rounds, and leaves out the middle of a long array."""
    return {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in attrs.items()
    }


def _digest(parts: Sequence[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8))
        digest.update(part)
    return digest.hexdigest()
