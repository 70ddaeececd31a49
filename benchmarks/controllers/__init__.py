"""Error against cost for every way to choose the count: ``python -m benchmarks.controllers``."""
