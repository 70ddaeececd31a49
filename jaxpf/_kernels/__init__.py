"""A few operations on all particles: draw, sum, resample, gather and map. The particle axis is always the last one.

Each is written plainly here, and that is what accelerators run. ``cpu/`` has the same operations fitted to XLA's CPU
compiler, and ``dispatch`` chooses between the two.
"""
