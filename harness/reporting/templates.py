"""Filling in a page's template. Whatever is put in is escaped."""

import base64
from typing import Any

import jinja2

from harness.reporting.formatting import number


def render(template: str, **contents: Any) -> str:
    """One of the files NAME.html.j2 beside this one."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("harness.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(f"{template}.html.j2").render(contents)
