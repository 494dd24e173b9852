"""Maps keep their shape, and still show their labels whole."""

from pathlib import Path

import numpy as np
from PIL import Image

import harness


def test_nothing_on_a_site_map_touches_its_edge():
    Path("d.csv").write_text("x_m,y_m\n-3900,-2500\n2500,3900\n0,100\n")
    campaign = {"runs": 1, "standard_figures": False, "scenario": {"devices_file": "d.csv"}}
    harness.run(campaign, "out", jobs=1)
    pixels = np.asarray(Image.open("out/figures/site_map_1.png").convert("L"))
    assert min(pixels[[0, -1]].min(), pixels[:, [0, -1]].min()) == 255
