"""Holding plans against simulation."""

from harness.verification.allocations import verify_allocation
from harness.verification.plans import verify_plan
from harness.verification.verdict import Verdict, Verified

__all__ = ["Verdict", "Verified", "verify_allocation", "verify_plan"]
