"""Controllers, which decide the number of particles."""

from jaxpf.control.base import Block, Controller, Decision, Evidence, Order
from jaxpf.control.block import Correlation, PitMoments, PitUniformity, Uniformity
from jaxpf.control.preset import Fixed, Schedule

__all__ = [
    "Block",
    "Controller",
    "Correlation",
    "Decision",
    "Evidence",
    "Fixed",
    "Order",
    "PitMoments",
    "PitUniformity",
    "Schedule",
    "Uniformity",
]
