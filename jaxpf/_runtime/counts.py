"""A fixed count as data, so that nearby counts share a compiled program."""

from typing import Any, ClassVar

import numpy as np

from jaxpf.control import Controller, Fixed
from jaxpf.core.ladder import round_up
from jaxpf.core.spec import FilterSpec

_LARGE_COUNT = 2**22  # a few steps take longer than compiling


class AnyCount(Controller):
    """``Fixed``, with its count as data, so that nearby counts share a program."""

    initial: Any
    maximum: int
    draws: int = 7
    window: int = 20
    traced: ClassVar[tuple[str, ...]] = ("initial",)
    uses_pit: ClassVar[bool | None] = False


def for_nearby_counts(spec: FilterSpec) -> FilterSpec:
    """A fixed count's capacity is rounded up, by at most a quarter; by at most a sixteenth where that would tell."""
    fixed = spec.controller
    if type(fixed) is not Fixed or spec.options.history or fixed.count > _LARGE_COUNT:
        return spec
    unit = 2 ** max(fixed.count.bit_length() - (3 if fixed.count <= 4096 else 5), 0)
    capacity = round_up(-(-fixed.count // unit) * unit)
    controller = AnyCount(np.int32(fixed.count), capacity, fixed.draws, fixed.window)
    return spec.replace(controller=controller).with_options(capacities=(capacity,))
