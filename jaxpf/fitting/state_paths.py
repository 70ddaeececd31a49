"""A path of the state for each draw of the parameters, from the filter that the draw was accepted with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf._kernels.random import key_words
from jaxpf._runtime.batches import Batched
from jaxpf.core.loop import filter_whole
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.sampling import FILTERS, PATHS, Request
from jaxpf.inference.arguments import shapes_and_data, with_series
from jaxpf.inference.backward import trace_ancestry
from jaxpf.results.assembly import assemble


def _path(problem: Problem, row: Any) -> Any:
    """The filter is run again, and the path is the ancestry of one of its last particles."""
    position, *numbers = row
    spec, data = problem.series.series(problem.params(position), 0)
    shapes, data = shapes_and_data(spec, data, len(data.observations))
    spec = with_series(spec, data).with_options(history=True)  # in this order, a twist is the same as it was
    history: Any = assemble(
        spec, filter_whole(spec, shapes, key_words(problem.key_for(FILTERS, *numbers)), data)
    ).history
    paths, _ = trace_ancestry(problem.key_for(PATHS, *numbers), history, 1)
    return jax.tree.map(lambda leaf: jnp.squeeze(leaf, 0), paths)


def state_paths(request: Request, count: int, position: np.ndarray, chain: np.ndarray, born: np.ndarray) -> Any:
    """With axes (chain, draw, step, ...). ``chain`` and ``born`` number each draw's filter, and copies share a path."""
    problem, numbers = request.problem.with_count(count), np.stack([chain, born], -1).reshape(-1, 2).astype(np.int32)
    _, first, inverse = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    rows = position.reshape(len(numbers), -1)[first], *numbers[first].T
    example = jax.tree.map(lambda leaf: leaf[0], rows)
    paths = Batched(_path, problem, example, problem.capacity, len(first), request.executor)(rows)
    return jax.tree.map(lambda leaf: leaf[inverse.reshape(born.shape)], paths)
