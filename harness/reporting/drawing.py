"""A figure that is planned now, and made later or not at all."""

from collections.abc import Callable
from dataclasses import dataclass

from matplotlib.figure import Figure

from harness.reporting.pictures import Picture
from harness.reporting.rendering import render


@dataclass(frozen=True)
class Drawing:
    """A figure that is yet to be made. `name` is safe as a file name."""

    name: str
    caption: str
    make: Callable[[], Figure]

    def render(self) -> Picture:
        """Make it in the report's style, in each format."""
        formats, width_inches, is_flawed = render(self.make)
        return Picture(self.name, self.caption, width_inches > 7, formats, is_flawed)


def draw(name: str, caption: str, make: Callable[[], Figure]) -> Drawing:
    """Plan a figure. `make` is called later or not at all, and must have no side effects."""
    safe = "".join(letter if letter.isalnum() else "_" for letter in name)[:100]
    return Drawing(safe, caption, make)


def sample_figure() -> Figure:
    """The least that takes the fonts of a report."""
    figure = Figure(figsize=(1, 1))
    for slant in ("normal", "italic"):
        figure.text(0, 0, "0", style=slant)
    return figure
