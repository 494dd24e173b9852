"""ALOHA in which the nearer of two colliding devices may win."""

import numpy as np

from analytic import Assumption, Estimate, Model, by_sf


class MyModel(Model):
    citation = "Worked example in the lorawan-harness manual."
    assumptions = (
        Assumption("Every message is sent once", {"confirmed_fraction": 0, "repetitions": 1}),
        Assumption("Different SFs do not interfere", {"interference": "capture"}),
        Assumption("Capture needs its margin at every instant", {"capture_rule": "threshold"}),
    )

    def evaluate(self, cell):
        frames_pps = cell.rate_pps * cell.sf_share
        overlaps = 2 * frames_pps * cell.airtime_s / cell.channels
        wins = 0.5 * 10 ** (-cell.scenario.capture_threshold_db / (5 * cell.link.exponent))
        success = np.exp(-overlaps) * (1 + overlaps * wins)
        return Estimate({"frame_success": by_sf(success, frames_pps)}, cell.overload_flag())
