"""Stochastic gradient ascent, with all starts as one batch."""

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
from jaxpf.fitting.settling import ROUND, Settling

_GRADIENTS = 2  # the first number of the keys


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
def _iterate(optimizer: Any, steps: int, problem: Problem, number: Any, walkers: _Walker, paces: Any) -> Any:
    """One update of every start. Gives the points before it too, with their log-likelihoods and gradients."""
    import optax

    def flat(point: Point) -> jax.Array:
        return jnp.concatenate([point[name].ravel() for name, _ in problem.space.shapes])

    def loss(point: Point) -> jax.Array:
        return -problem.log_likelihood(flat(point), problem.key_for(_GRADIENTS, number), together=True) / steps

    def update(walker: _Walker, pace: jax.Array) -> tuple[_Walker, Any]:
        value, gradient = jax.value_and_grad(loss)(walker.point)
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient, walker.optimiser, walker.point, value=value, grad=gradient, value_fn=loss
        )
        onward = _Walker(jax.tree.map(lambda u, change: u + pace * change, walker.point, updates), walker.point, state)
        back = walker._replace(point=jax.tree.map(lambda a, b: (a + b) / 2, walker.point, walker.last_good))
        slope = flat(gradient)
        good = jnp.isfinite(value) & jnp.isfinite(slope).all() & jnp.isfinite(flat(updates)).all()
        row = flat(walker.point), -steps * value, jnp.where(good, -steps * slope, jnp.nan)
        return select(good, onward, back), row

    return jax.vmap(update)(walkers, paces)


def require_gradient(problem: Problem) -> None:
    """Raise the reason why the gradient would be wrong, if it would."""
    point = np.zeros(len(problem.space.owners), real_dtype())
    jax.eval_shape(jax.grad(lambda point: problem.log_likelihood(point, problem.key_for())), point)


def ascend(
    problem: Problem,
    points: np.ndarray,
    optimizer: Any,
    numbers: range,
    report: Callable[[np.ndarray, np.ndarray], None],
) -> tuple[np.ndarray, list[Settling]]:
    """Where each start comes to rest within these ``numbers`` of iterations, and whether it did."""
    named = jax.vmap(problem.space.split)(jnp.asarray(points, real_dtype()))
    state = jax.tree.map(
        lambda leaf: leaf.astype(leaf.dtype) if getattr(leaf, "weak_type", False) else leaf,
        jax.vmap(optimizer.init)(named),
    )
    walkers, settling = _Walker(named, named, state), [Settling() for _ in points]
    rows: list[Any] = []
    ends, shared = [0] * len(points), (optimizer, problem.steps, jax.device_put(problem))
    while len(rows) < len(numbers) and not all(each.converged or each.stuck for each in settling):
        paces = np.array([each.pace for each in settling], real_dtype())
        for number in numbers[len(rows) : len(rows) + ROUND]:
            with contexts.marks_allowed():
                walkers, row = _iterate(*shared, number, walkers, paces)
            rows.append(jax.device_get(row))
            report(*rows[-1][:2])
        for start, each in enumerate(settling):
            if not each.converged:
                ends[start] = len(rows)
                if len(rows) % ROUND == 0:
                    columns = zip(*rows[each.since :], strict=True)
                    each.judge(*(np.array([row[start] for row in column], float) for column in columns))

    path, values, slopes = (np.array(column) for column in zip(*rows, strict=True))
    if np.isfinite(values).any() and not np.isfinite(slopes).all(-1).any():
        raise ValueError(
            'The gradient is not finite at the starting parameters. Pass method="iterated", which needs none.'
        )

    def resting_place(start: int) -> np.ndarray:
        usable, since = np.flatnonzero(np.isfinite(slopes[: ends[start], start]).all(-1)), settling[start].since
        if settling[start].halvings and (usable >= since).any():
            return path[usable[usable >= since], start].mean(0, float)
        return path[usable.max(initial=0), start]

    return np.array([resting_place(start) for start in range(len(points))], float), settling
