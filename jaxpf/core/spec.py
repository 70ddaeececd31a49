"""Everything that defines a run, once its arguments have been checked."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxpf.control import Controller
from jaxpf.model import Model
from jaxpf.records import Record, static

OPTIONAL_FIELDS = ("mean", "variance", "ess", "rank", "pit")
"""What ``keep`` can leave out."""
KEPT_WITH_ESS = frozenset({"diversity", "inheritance", "imbalance"})
"""The verdict's other fields, which a controller keeps along with "ess"."""


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything but the filter and the controller that shapes the compiled program."""

    capacities: tuple[int, ...]
    always_resample: bool
    assess: bool
    keep: frozenset[str]
    expectation: Callable[..., Any] | None
    quantiles: tuple[float, ...]
    history: bool
    error_bars: bool
    lag: int | None = None
    """If given, ``expectation`` records the moments of the states up to so many steps back."""


class FilterSpec(Record):
    """A model with its filter and controller, ready to be passed through ``jit``."""

    model: Model
    controller: Controller
    ess_threshold: jax.Array
    discount: jax.Array
    options: Options = static()
    filter: Any = dataclasses.field(kw_only=True)
    """A ``Filter``."""

    @property
    def weights_are_even(self) -> bool:
        """Whether every particle has the same weight after resampling, so that no step reads earlier log-weights."""
        return self.options.always_resample and self.filter._resamples_evenly()

    def with_options(self, **changes: Any) -> "FilterSpec":
        """A copy with some options changed."""
        return self.replace(options=dataclasses.replace(self.options, **changes))
