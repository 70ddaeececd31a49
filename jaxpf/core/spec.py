"""Everything that defines a filter, once its arguments have been checked."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax

from jaxpf.control import Controller
from jaxpf.model import Model
from jaxpf.records import Record, static

Guide = Callable[..., Any] | Literal["laplace"] | None
"""A proposal or a lookahead: the user's, jaxpf's or none."""
OPTIONAL_FIELDS = ("mean", "variance", "ess", "rank", "pit")
"""What ``keep`` can leave out."""
KEPT_WITH_ESS = frozenset({"diversity", "inheritance", "imbalance"})
"""The verdict's other fields, which a controller keeps along with "ess"."""


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything but the controller that shapes the compiled program."""

    capacities: tuple[int, ...]
    resampling: str
    always_resample: bool
    assess: bool
    keep: frozenset[str]
    proposal: Guide
    lookahead: Guide
    expectation: Callable[..., Any] | None
    quantiles: tuple[float, ...]
    history: bool
    error_bars: bool
    quasi: bool = False
    marginalise: tuple[str, ...] = ()
    """Paths in the state; an empty one is all of it."""

    @property
    def weights_are_even(self) -> bool:
        """Whether every particle has the same weight after resampling, so that no step reads earlier log-weights."""
        return self.always_resample and self.lookahead is None


class FilterSpec(Record):
    """A filter, ready to be passed through ``jit``."""

    model: Model
    controller: Controller
    ess_threshold: jax.Array
    discount: jax.Array
    options: Options = static()

    def with_options(self, **changes: Any) -> "FilterSpec":
        """A copy with some options changed."""
        return self.replace(options=dataclasses.replace(self.options, **changes))
