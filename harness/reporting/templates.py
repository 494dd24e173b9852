"""Filling in a page's template. Whatever is put in is escaped."""

import base64
from functools import cache

import jinja2

from harness.reporting.formatting import number


@cache
def template(name: str) -> jinja2.Template:
    """One of the files NAME.html.j2 beside this one, compiled."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("harness.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(f"{name}.html.j2")
