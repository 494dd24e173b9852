"""Pure ALOHA on every channel and SF."""

from analytic.arrays import by_sf
from analytic.models import assumptions, key_groups
from analytic.models.common import aloha_success, throughput_metrics
from analytic.models.interface import Estimate, Model
from analytic.network.cell import Cell


class Aloha(Model):
    """Pure ALOHA on every channel and SF."""

    citation = (
        "N. Abramson, The ALOHA System: Another Alternative for Computer Communications, "
        "AFIPS Fall Joint Computer Conference, 1970."
    )
    assumptions = (*assumptions.PURE_ALOHA, assumptions.UNHINDERED_DEVICES, assumptions.NARROWBAND)
    used_keys = key_groups.THROUGH_THE_CELL | key_groups.DEVICE_DUTY_CYCLE
    irrelevant_keys = key_groups.BEYOND_PURE_ALOHA | key_groups.UNHINDERED_SENDING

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
