"""Planning with the models: capacity, SF allocation and Magrin's optimiser."""

from analytic.planning.allocation import Allocation, Group, allocate_sfs
from analytic.planning.capacity import capacity, peak
from analytic.planning.optimiser import optimise
from analytic.planning.plan import Plan

__all__ = ["Allocation", "Group", "Plan", "allocate_sfs", "capacity", "optimise", "peak"]
