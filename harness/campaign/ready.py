"""The campaigns that come with the package."""

import tomllib
from pathlib import Path

from harness.paths import bundled


def ready_campaigns() -> dict[str, Path]:
    """Their files, by name."""
    return {path.stem: path for path in sorted(bundled("campaigns").glob("*.toml"))}


def title_of(path: Path) -> str:
    """A ready campaign's title."""
    return str(tomllib.loads(path.read_text("utf-8"))["title"])
