"""Values as a campaign file spells them."""

import json
import re
from collections.abc import Mapping
from typing import Any


def toml_value(value: Any) -> str:
    """On one line."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(toml_lines(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_lines(keys: Mapping[str, Any]) -> list[str]:
    """One for each key."""
    return [f"{toml_key(key)} = {toml_value(value)}" for key, value in keys.items()]


def toml_key(name: str) -> str:
    """In quotes only if it needs them."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_value(name)
