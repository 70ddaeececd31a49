"""Which method would give an estimate more accuracy from each particle."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import contexts
from jaxpf.core.context import Now, streams_at
from jaxpf.core.data import Data
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import advance, start
from jaxpf.filters import laplace
from jaxpf.filters.combining import as_options, from_options, guide_options
from jaxpf.filters.one_mode import has_one_mode
from jaxpf.model import leaf_names
from jaxpf.results.result import Result

_UNEVEN = 3.0  # the mean of count / ESS from which the weights are the trouble
_COLLAPSE = 100.0  # the same for a single step
_FEW_COORDINATES = 4
_MOST_TRIED = 8  # arrays of the state


def _serves(spec: FilterSpec, shapes: Shapes, data: Data, **options: Any) -> bool:
    """Whether the filter can be traced with these options."""

    def first_step(spec: FilterSpec, data: Data) -> Any:
        spec = spec.replace(filter=from_options(**as_options(spec.filter) | options)).with_options(capacities=(16,))
        return advance(spec, shapes, start(spec, shapes, jnp.zeros(2, jnp.uint32)), data)

    try:
        jax.eval_shape(first_step, spec, data)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


@contexts.tracing()
def _has_optimal_proposal(spec: FilterSpec, shapes: Shapes, data: Data) -> bool:
    found = []

    def ask(spec: FilterSpec, data: Data) -> None:
        streams = streams_at(jnp.zeros(2, jnp.uint32), 0)
        found.append(laplace.is_optimal(Now(spec, shapes, streams, jnp.int32(1), *data.at(jnp.int32(0)))))

    jax.eval_shape(ask, spec, data)
    return found[0]


def _is_bootstrap(spec: FilterSpec) -> bool:
    """Whether the filter is the bootstrap, under any resampling scheme and with or without quasi-Monte Carlo."""
    options = as_options(spec.filter)
    return not options["marginalise"] and all(options[name] is None for name in ("filter", "proposal", "lookahead"))


def has_uneven_weights(result: Result) -> bool:
    """Whether the weights are the trouble: throughout, or at one step."""
    waste = result.num_particles / np.maximum(result.ess, 1)
    return bool(waste.mean() > _UNEVEN or waste.max() > _COLLAPSE)


def trusted_guides(spec: FilterSpec, shapes: Shapes, data: Data, result: Result) -> tuple[str, ...]:
    """The options that guide a bootstrap filter with no risk of missing a mode, for ``guide_options``.

    Elsewhere a proposal that is found by a search is only advised: all filters could miss the same mode, and agree.
    """
    if not _is_bootstrap(spec):
        return ()
    row = jax.tree.map(lambda rows: rows[:1], data)
    if _has_optimal_proposal(spec, shapes, row):
        for guides in (("proposal", "lookahead"), ("proposal",)):
            if _serves(spec, shapes, row, **guide_options(guides)):
                return guides
    return ("filter",) if has_one_mode(spec.model, data, result.mean, result.variance) else ()


def better_method(spec: FilterSpec, shapes: Shapes, data: Data, result: Result) -> str | None:
    """The remedy in words, if there is one that is not in use and that the model allows."""
    options, data = as_options(spec.filter), jax.tree.map(lambda rows: rows[:1], data)
    uneven = has_uneven_weights(result)
    if _is_bootstrap(spec):
        names = leaf_names(shapes.state)[:_MOST_TRIED]
        all_but_one = [[other for other in names if other != name] for name in names] if len(names) > 2 else []
        for part in ([""], *all_but_one, *([name] for name in names if name)):
            if _serves(spec, shapes, data, marginalise=tuple(part)):
                return f"pass marginalise={True if part == [''] else part[0] if len(part) == 1 else part!r}"
        if uneven:
            guided = _serves(spec, shapes, data, proposal="laplace")
            return 'pass proposal="laplace"' if guided else "give the filter a proposal"
    guided_only = options["proposal"] == "laplace" and options["lookahead"] is None
    if guided_only and uneven and _serves(spec, shapes, data, lookahead="laplace"):
        return 'pass lookahead="laplace" too'
    few = sum(leaf.size for leaf in jax.tree.leaves(shapes.state)) <= _FEW_COORDINATES
    return "pass quasi=True" if few and not options["quasi"] and _serves(spec, shapes, data, quasi=True) else None
