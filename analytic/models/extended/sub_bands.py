"""Step 5: how a gateway's ACKs are spread over its sub-bands."""

import numpy as np

from analytic.arrays import Array
from analytic.radio.channels import ChannelPlan
from analytic.scenario.cell import Cell

_LOADS_ERLANG = np.geomspace(1e-4, 1e5, 400)


class SubBands:
    """The sub-bands in which a gateway answers. RX1's is that of the uplink's channel."""

    def __init__(self, cell: Cell, rx1_duty_cycle: float) -> None:
        """`rx1_duty_cycle` sets the hold H that loads refer to. It is 1 without off times."""
        plan = ChannelPlan.of(cell.scenario)
        self.duty_cycles = np.array(plan.duty_cycle)
        self.limited = np.flatnonzero(self.duty_cycles < 1)
        by_channel = np.eye(len(plan.duty_cycle))[list(plan.sub_band)]
        in_rx1 = by_channel[list(plan.rx1_channel[: cell.channels])].mean(axis=0)
        self.asked = np.transpose([in_rx1, by_channel[plan.rx2_channel]])[..., None, None, None]
        """Each one's fraction of a window's requests, [sub-band, window, 1, 1, 1]."""
        self._holds = rx1_duty_cycle / self.duty_cycles[:, None, None, None, None]
        self.same_band = float(in_rx1 @ in_rx1) if rx1_duty_cycle < 1 else 1.0
        """The probability that two requests compete for one hold, or else for the transmitter."""
        free = (self.asked * self.free(_LOADS_ERLANG)).sum(axis=0)[0].ravel()
        self._carried_erlang = _LOADS_ERLANG * free
        self._typical = (1 - free) / self._carried_erlang if rx1_duty_cycle < 1 else 1 + 0 * free

    def free(self, offered_erlang: Array) -> Array:
        """Return the probability 1 / (1 + A p h) that each is free of its off time.

        A is the load offered to RX1, p the sub-band's fraction of it, and h its hold over H.
        """
        return np.asarray(1 / (1 + offered_erlang * self.asked * self._holds))

    def typical_fraction(self, carried_erlang: Array) -> Array:
        """Return the fraction s of RX1's ACKs in one sub-band that refuses as many as all do.

        With the carried load Y = Σ ρ H, the fraction s Y of the requests is refused. For equal duty
        cycles, s falls from Σ p² at a light load to one over their number when all are held.
        """
        return np.asarray(np.interp(carried_erlang, self._carried_erlang, self._typical))

    def shares(self, free: Array) -> Array:
        """Split each window's ACKs among the sub-bands, given the probability that each is free."""
        taken = self.asked * free
        return np.asarray(taken / taken.sum(axis=0))
