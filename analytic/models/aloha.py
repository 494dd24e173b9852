"""Pure ALOHA on every channel and SF."""

from analytic.arrays import by_sf
from analytic.cell import Cell
from analytic.model import Estimate, Model
from analytic.models import assumptions
from analytic.models.common import aloha_success, throughput_metrics


class Aloha(Model):
    """Pure ALOHA on every channel and SF."""

    citation = (
        "N. Abramson, The ALOHA System: Another Alternative for Computer Communications, "
        "AFIPS Fall Joint Computer Conference, 1970."
    )
    assumptions = (*assumptions.PURE_ALOHA, assumptions.UNHINDERED_DEVICES, assumptions.NARROWBAND)

    def evaluate(self, cell: Cell) -> Estimate:
        """Repetitions count as independent frames; a confirmed message is sent once."""
        copies = cell.scenario.repetitions
        frames_pps = cell.rate_pps * (cell.confirmed_share + copies * cell.unconfirmed_share)
        success = aloha_success(frames_pps * cell.airtime_s / cell.channels)
        metrics = {
            **throughput_metrics(cell, frames_pps, success),
            "lost_interference": by_sf(1 - success, frames_pps),
            "unconfirmed_delivery": by_sf(1 - (1 - success) ** copies, cell.unconfirmed_share),
        }
        return Estimate(metrics, cell.overload_flag())
