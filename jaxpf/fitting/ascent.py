"""Stochastic gradient ascent with an optax optimiser: the way to get near when there are many parameters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.particles import select
from jaxpf._kernels.random import real_dtype
from jaxpf.fitting.coordinates import Point
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.requests import Task
from jaxpf.fitting.surface import Surface

_GRADIENTS = 2  # the first number of the keys
_BLOCK, _HALVINGS = 30, 3  # iterations between two judgements, and how often the pace is halved before the end


class _Walker(NamedTuple):
    point: Point
    last_good: Point
    optimiser: Any


@functools.cache
def default_optimizer() -> Any:
    """Adam with a short memory, as gradients far from the maximum are many times larger."""
    import optax

    return optax.adam(0.1, b1=0.8, b2=0.95)


@functools.partial(jax.jit, static_argnums=(0, 1))
@contexts.tracing()
def _iterate(optimizer: Any, steps: int, problem: Problem, units: Any, numbers: Any, walker: _Walker, pace: Any) -> Any:
    """One update. Gives the point before it too, with its log-likelihood and whether its gradient was finite."""
    import optax

    def flat(point: Point) -> jax.Array:
        return units * jnp.concatenate([point[name].ravel() for name, _ in problem.space.shapes])

    def loss(point: Point) -> jax.Array:
        return -problem.log_likelihood(flat(point), problem.key_for(_GRADIENTS, *numbers), together=True) / steps

    value, gradient = jax.value_and_grad(loss)(walker.point)
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, walker.optimiser, walker.point, value=value, grad=gradient, value_fn=loss
    )
    onward = _Walker(jax.tree.map(lambda u, change: u + pace * change, walker.point, updates), walker.point, state)
    back = walker._replace(point=jax.tree.map(lambda a, b: (a + b) / 2, walker.point, walker.last_good))
    good = jnp.isfinite(value) & jnp.isfinite(flat(gradient)).all() & jnp.isfinite(flat(updates)).all()
    return select(good, onward, back), (flat(walker.point), -steps * value, good)


def require_gradient(problem: Problem) -> None:
    """Raise the reason why the gradient would be wrong, if it would."""
    point = np.zeros(len(problem.space.owners), real_dtype())
    jax.eval_shape(jax.grad(lambda point: problem.log_likelihood(point, problem.key_for())), point)


def ascend(
    surface: Surface,
    problem: Problem,
    optimizer: Any,
    point: np.ndarray,
    scales: np.ndarray,
    numbers: range,
    note: Callable[[np.ndarray, float], None],
    look: Callable[[np.ndarray], Task[Any]],
) -> Task[np.ndarray]:
    """The mean of the last block of iterates. The pace is halved whenever a block is no higher than the one before.

    The optimiser sees each coordinate in the unit at which one observation notices it, or in its own size if that is
    less. ``problem`` has the filter to differentiate; ``note`` and ``look`` are as in IF2.
    """
    units = surface.whole(np.minimum(scales * surface.steps**0.5, np.maximum(surface.sizes(point), 1)))
    units = np.where(surface.used, units, 1).astype(real_dtype())
    first = surface.space.split(jnp.asarray(surface.whole(point) / units, real_dtype()))
    state = jax.tree.map(
        lambda leaf: leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf, optimizer.init(first)
    )
    shared = optimizer, problem.steps, jax.device_put(problem.replace(space=surface.space)), units
    walker, halvings, before = _Walker(first, first, state), 0, -np.inf
    for block in range(0, len(numbers), _BLOCK):
        rows = []
        for number in numbers[block : block + _BLOCK]:
            keys, pace = np.array([surface.number, number], np.int32), real_dtype().type(0.5**halvings)
            walker, row = _iterate(*shared, keys, walker, pace)
            rows.append(jax.device_get(row))
            note(rows[-1][0][surface.used], float(rows[-1][1]))
            yield None
        points, values, good = map(np.array, zip(*rows, strict=True))
        if not good.any():
            if not block and np.isfinite(values).any():
                raise ValueError(
                    'The gradient is not finite at the starting parameters. Pass method="iterated", which needs none.'
                )
            break
        points, values = points[good][:, surface.used].astype(float), values[good]
        point = np.clip(points[len(points) // 2 :].mean(0), *surface.extent)
        yield from look(point)
        halvings += bool(values.mean() < before + 2 * values.std() / len(values) ** 0.5)
        if halvings > _HALVINGS:
            break
        before = values.mean()
    return point
