"""All the figures of a result: reused where they are still right, and else drawn in parallel."""

from contextlib import ExitStack, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

import xarray as xr

from harness.forks import SharedCalls
from harness.processes import usable_cores
from harness.reporting.pictures import Picture, inputs_digest, stored_pictures

if TYPE_CHECKING:
    from harness.reporting.drawing import Drawing

_MOST_WORKERS = 8
"""Each takes memory, and more would save little of a report's dozen figures."""


def drawings_of(tree: xr.DataTree) -> list["Drawing"]:
    """In the page's order. They may depend on nothing but the result, or reuse would go wrong."""
    from harness.reporting.declared_figures import with_declared_figures
    from harness.reporting.field_figures import draw_field
    from harness.reporting.figures import draw_figures  # Loads Matplotlib.
    from harness.reporting.run_figures import draw_runs
    from harness.reporting.series_figures import draw_over_time

    by_run, rest = draw_runs(tree)
    usual = [*draw_field(tree), *by_run, *draw_figures(rest), *draw_over_time(tree)]
    return with_declared_figures(tree, usual)


@cache
def get_ready_to_draw() -> None:
    """Load Matplotlib and its fonts, which each fork would otherwise do for itself."""
    from harness.reporting.drawing import sample_figure
    from harness.reporting.rendering import render

    render(sample_figure)


class Gallery:
    """Drawing starts on entry, and goes on beside the caller's work until `pictures` is called.

    Args:
        tree: The result.
        earlier: The folder of an earlier report's figures; None to draw all anew.
        workers: The most processes to use; one per core unless given.
    """

    def __init__(
        self, tree: xr.DataTree, earlier: Path | None = None, workers: int | None = None
    ) -> None:
        self._tree = tree.copy()
        # It differs at every run, so no figure gets to see it.
        self._tree.attrs = {key: value for key, value in tree.attrs.items() if key != "created"}
        self._earlier = earlier
        self._workers = min(workers or _MOST_WORKERS, _MOST_WORKERS, usable_cores())
        self._kept: list[Picture | None] = []
        self._missing: SharedCalls[Picture] | None = None
        self._stack = ExitStack()

    @cached_property
    def inputs(self) -> str | None:
        """The digest of all that shapes the figures. A first report's forks do not wait for it."""
        return inputs_digest(self._tree)

    def __enter__(self) -> Self:
        with suppress(Exception):  # `pictures` meets it again, once the caller has done its work.
            self._begin()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def join_in(self) -> None:
        """Help to draw, until each figure is at least begun."""
        (self._missing or self._begin()).join_in()

    def pictures(self) -> list[Picture]:
        """Wait for all of them."""
        drawn = iter((self._missing or self._begin()).results())
        return [each or next(drawn) for each in self._kept]

    def _begin(self) -> SharedCalls[Picture]:
        if self._earlier and self._earlier.is_dir():
            self._kept = stored_pictures(self._earlier, self.inputs)
        calls = []
        if not (self._kept and all(self._kept)):
            drawings = drawings_of(self._tree)
            if len(drawings) != len(self._kept):
                self._kept = [None] * len(drawings)
            calls = [new.render for new, kept in zip(drawings, self._kept, strict=True) if not kept]
        self._missing = self._stack.enter_context(SharedCalls(calls, self._workers))
        return self._missing
