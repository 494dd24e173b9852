"""Arguments and options that several commands take."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

Campaign = Annotated[str, Argument(help="A campaign file, or the name of a ready campaign.")]
CampaignOrPreset = Annotated[str, Argument(help="A campaign file, a preset or a ready campaign.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Set a scenario key. Repeatable.")
]
Folder = Annotated[Path, Argument(metavar="DIR", help="An output folder.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="Output folder; under results/ unless given.")
]
Runs = Annotated[int | None, Option(metavar="N", help="Runs per point, in place of the file's.")]
Jobs = Annotated[int | None, Option(metavar="N", help="Runs at once; one per core unless given.")]
Engine = Annotated[str | None, Option(metavar="E", help="builtin or lorawan.")]
Ns3 = Annotated[Path | None, Option("--ns3", metavar="DIR", help="A built ns-3; or set NS3_DIR.")]
Report = Annotated[bool, Option(help="Draw the figures and report.html.")]
At = Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Fix a swept key. Repeatable.")]
Metrics = Annotated[list[str] | None, Option("--metric", metavar="NAME", help="Repeatable.")]
Markdown = Annotated[
    Path | None, Option(metavar="FILE", help="Also write the findings as Markdown.")
]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Also write them as JUnit XML.")]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace a file even if it is yours, or you have edited it.")
]


def assignments(pairs: list[str] | None) -> dict[str, Any]:
    """KEY=VALUE pairs. A value is read as in TOML if it can be, and is text otherwise."""
    from analytic import InputError

    values = {}
    for pair in pairs or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InputError(f"{pair!r} has no value. Write KEY=VALUE, such as rate_pps=0.1.")
        try:
            values[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            values[key] = text
        if key == "case" and not isinstance(values[key], str):
            values[key] = text  # A name: 1.10 is not 1.1.
    return values
