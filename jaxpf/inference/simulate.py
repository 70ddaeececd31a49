"""Draw states and observations from a model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxpf import checks, contexts, notices
from jaxpf._kernels.lockstep import on_each_device
from jaxpf._kernels.noise import PathNoise
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf._runtime.problems import identified
from jaxpf.core.context import streams_at
from jaxpf.core.data import Data
from jaxpf.core.shapes import as_state, probe
from jaxpf.distributions import laws
from jaxpf.inference.arguments import checked_model
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.series import prepare_steps
from jaxpf.machine import memory_limit
from jaxpf.model import Model
from jaxpf.records import PyTree


def _as_observed(drawn: jax.Array) -> jax.Array:
    return jnp.where(laws.is_invalid(drawn), jnp.nan, drawn.astype(float))


@functools.partial(jax.jit, static_argnames="steps")
@contexts.tracing()
def simulate_series(key: jax.Array, model: Model, data: Data, steps: int) -> tuple[Any, jax.Array]:
    """``simulate`` after its checks."""
    shapes, words, params = probe(model, data), key_words(key), model.params
    step_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((shapes.state, shapes.observation)))
    if steps * step_bytes > memory_limit():
        raise ValueError(
            f"{steps:,} steps need {steps * step_bytes / 2**30:,.1f} GiB of memory, and there are "
            f"{memory_limit() / 2**30:,.1f} GiB. Simulate fewer."
        )

    def noise(number: Any, branch: int) -> PathNoise:
        return PathNoise(streams_at(words, number).simulate.fork(branch))

    def one_step(before: tuple[Any, Any], position: jax.Array) -> tuple[Any, Any]:
        (x, previous), (_, step) = before, data.at(position)
        step = step if previous is None else step._replace(previous=previous)
        x = as_state(shapes, laws.draw(model.transition(params, x, step), noise(step.number, 0)))
        y = laws.draw(model.observation(params, x, step), noise(step.number, 1))
        return (x, None if previous is None else _as_observed(y).astype(previous.dtype)), (x, y)

    first = as_state(shapes, laws.draw(model.initial(params), noise(0, 0)))
    previous = jnp.full(shapes.observation.shape, jnp.nan, real_dtype()) if shapes.reads_previous else None
    before = on_each_device((first, previous), (model, words, data))
    states, observations = lax.scan(one_step, before, jnp.arange(steps, dtype=jnp.int32))[1]
    return states, _as_observed(observations)


def simulate(
    key: jax.Array,
    model: Model,
    steps: int,
    *,
    times: ArrayLike | None = None,
    inputs: PyTree = None,
    start_time: float | jax.Array | None = None,
) -> tuple[PyTree, jax.Array]:
    """Draw one series of states and observations from a model. It works under ``jit`` and ``vmap``.

    Args:
        key: a JAX random key. The same key may also be given to a filter, whose draws are independent of these.
        model: the state-space model.
        steps: the length of the series.
        times: the time of each observation, with shape ``(steps,)``, for ``step.time`` and ``step.dt``. By default 1,
            2, 3...
        inputs: covariates, for ``step.inputs``: an array with shape ``(steps, ...)``, or a pytree of them.
        start_time: the time of x_0; by default 1 before the first of ``times``.

    Returns:
        The states x_1 to x_steps, as a pytree like the state whose arrays have shape ``(steps, ...)``, and the
        observations, with shape ``(steps, ...)``. Observations are floats, counts too, so that NaN can mark missing
        ones.

    Raises:
        ValueError: if ``times`` or ``inputs`` has another length, or the series cannot fit in memory.
        TypeError: if a model's function returns no distribution.

    Warns:
        FilterWarning: if the model gives NaN or infinity.

    Examples:
        >>> import jax, jaxpf
        >>> states, ys = jaxpf.simulate(jax.random.key(0), jaxpf.models.local_level(), 5)
        >>> states.shape, ys.shape
        ((5,), (5,))
    """
    steps, model = checks.step_count(steps), checked_model(model)
    data = prepare_steps(model, steps, times, inputs, start_time)
    model = identified(model, data)
    states, observations = simulate_series(checks.random_key(key), model, data, steps)
    if not checks.is_traced((states, observations)):
        leaves = jax.tree.leaves((states, observations))
        rows = np.flatnonzero(sum(np.asarray(laws.is_invalid(leaf)).reshape(steps, -1).any(axis=1) for leaf in leaves))
        if rows.size:
            notices.warn(f"The model gave NaN or infinity at step {rows[0] + 1}. Check its parameters.")
        else:
            remark_on_precision(model, data._replace(observations=np.asarray(observations)))
    return states, observations
