"""This project's own single-gateway model."""

from analytic.models.extended.model import Extended

__all__ = ["Extended"]
