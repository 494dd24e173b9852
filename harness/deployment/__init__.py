"""How each listed device and gateway fares, over all the runs of a point."""

SITES_NODE = "sites"
"""Of a result whose campaign names a site file."""
