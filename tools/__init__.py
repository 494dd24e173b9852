"""Tools for developers: benchmarks, and the generator of the manual's tables."""
