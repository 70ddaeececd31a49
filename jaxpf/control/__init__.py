"""Controllers, which decide the number of particles."""

from jaxpf.control.alive import Alive
from jaxpf.control.auto import Auto
from jaxpf.control.base import Block, Controller, Decision, Evidence, Order
from jaxpf.control.baselines import KLD, EssTarget, VarianceTarget
from jaxpf.control.block import Correlation, PitMoments, PitUniformity, Uniformity
from jaxpf.control.preset import Fixed, Schedule

__all__ = [
    "KLD",
    "Alive",
    "Auto",
    "Block",
    "Controller",
    "Correlation",
    "Decision",
    "EssTarget",
    "Evidence",
    "Fixed",
    "Order",
    "PitMoments",
    "PitUniformity",
    "Schedule",
    "Uniformity",
    "VarianceTarget",
]
