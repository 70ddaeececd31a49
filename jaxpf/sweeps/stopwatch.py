"""The time that a group of runs spends in its filter's programs."""

import time
from typing import Any

import jax
import numpy as np

from jaxpf._runtime.programs import Compiled


class Stopwatch:
    """Adds up calls, on whichever thread they are made. Unless it ``is_on``, it makes no call wait."""

    def __init__(self, is_on: bool) -> None:
        self._is_on, self._spells = is_on, list[float]()

    def call(self, program: Compiled, *arguments: Any) -> Any:
        """``program(*arguments)``, timed without its compiling and without the work behind its arguments."""
        if not self._is_on:
            return program(*arguments)
        jax.block_until_ready((arguments, program.executable))
        began = time.perf_counter()
        outputs = jax.block_until_ready(program(*arguments))
        self._spells.append(time.perf_counter() - began)
        return outputs

    def shared_out(self, weights: np.ndarray) -> np.ndarray:
        """The seconds so far, in proportion to ``weights``."""
        return sum(self._spells) * weights / weights.sum()
