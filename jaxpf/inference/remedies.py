"""Which method would give an estimate more accuracy from each particle."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf.filtering.data import Data
from jaxpf.filtering.shapes import Shapes
from jaxpf.filtering.spec import FilterSpec
from jaxpf.filtering.state import advance, start
from jaxpf.model import leaf_names
from jaxpf.results.result import Result

_UNEVEN = 3.0  # the mean of count / ESS from which the weights are the trouble
_FEW_COORDINATES = 4
_MOST_TRIED = 8  # arrays of the state


def _serves(spec: FilterSpec, shapes: Shapes, data: Data, **options: Any) -> bool:
    """Whether the filter can be traced with these options."""
    spec = spec.with_options(**options, capacities=(16,))

    def first_step(spec: FilterSpec, data: Data) -> Any:
        return advance(spec, shapes, start(spec, shapes, jnp.zeros(2, jnp.uint32)), data)

    try:
        jax.eval_shape(first_step, spec, data)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def better_method(spec: FilterSpec, shapes: Shapes, data: Data, result: Result) -> str | None:
    """The remedy in words, if there is one that is not in use and that the model allows."""
    options, data = spec.options, jax.tree.map(lambda rows: rows[:1], data)
    uneven = np.mean(result.num_particles / np.maximum(result.ess, 1)) > _UNEVEN
    if options.proposal is None and options.lookahead is None and not options.marginalise:
        names = leaf_names(shapes.state)[:_MOST_TRIED]
        all_but_one = [[other for other in names if other != name] for name in names] if len(names) > 2 else []
        for part in ([""], *all_but_one, *([name] for name in names if name)):
            if _serves(spec, shapes, data, marginalise=tuple(part)):
                return f"pass marginalise={True if part == [''] else part[0] if len(part) == 1 else part!r}"
        if uneven:
            guided = _serves(spec, shapes, data, proposal="laplace")
            return 'pass proposal="laplace"' if guided else "give the filter a proposal"
    guided_only = options.proposal == "laplace" and options.lookahead is None
    if guided_only and uneven and _serves(spec, shapes, data, lookahead="laplace"):
        return 'pass lookahead="laplace" too'
    few = sum(leaf.size for leaf in jax.tree.leaves(shapes.state)) <= _FEW_COORDINATES
    return "pass quasi=True" if few and not options.quasi and _serves(spec, shapes, data, quasi=True) else None
