"""Failures and warnings other than bad input."""

import warnings


class SimulationError(RuntimeError):
    """A build or a simulation failed."""


class CompileError(SimulationError):
    """The compiler or the linker refused a program."""


class HarnessWarning(UserWarning):
    """Something that the user should know, but that does not stop the work."""


def warn(message: str) -> None:
    """Issue a HarnessWarning."""
    warnings.warn(message, HarnessWarning, stacklevel=2)
