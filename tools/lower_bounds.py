"""Print pip constraints that hold every dependency at the lower bound in pyproject.toml."""

import re
import tomllib
from pathlib import Path

_BOUND = re.compile(r"([\w.-]+)(?:\[.*\])?[>=]=([\w.]+)(?:,.*)?")


def constraints(project):
    """`name==bound` for what users install. A dependency without a bound is an error."""
    extras = project["optional-dependencies"]
    for requirement in [*project["dependencies"], *extras["dask"], *extras["parquet"]]:
        bound = _BOUND.fullmatch(requirement)
        if bound is None:
            raise SystemExit(f"{requirement} states no lower bound. Write name>=version.")
        yield f"{bound[1]}=={bound[2]}"


if __name__ == "__main__":
    text = (Path(__file__).parent.parent / "pyproject.toml").read_text()
    print(*constraints(tomllib.loads(text)["project"]), sep="\n")
