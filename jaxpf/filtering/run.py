"""Filter a whole series."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks
from jaxpf.control import Controller, Fixed
from jaxpf.filtering.data import Data, labels_of, prepare
from jaxpf.filtering.ladder import Records, blank_records, drive, end_series
from jaxpf.filtering.probe import Form, fit_observations, probe
from jaxpf.filtering.replay import replay
from jaxpf.filtering.result import Result, assemble, warn_of_problems
from jaxpf.filtering.setup import Setup, check_against, configure
from jaxpf.filtering.step import start
from jaxpf.filtering.tangents import refuse
from jaxpf.kernels.random import key_words
from jaxpf.model import Model

RETRIES_BIAS = (
    "This controller retries steps after seeing their outcome, which biases the likelihood and its gradient. Use a "
    "fixed count, a block controller, or control.Auto(retries=False)."
)
_NOT_DIFFERENTIABLE = (
    "Quantiles, histories, PITs and error bars have no consistent gradient. Differentiate log_likelihood, mean, "
    "variance or expectation, or wrap the run in jax.lax.stop_gradient."
)


def _forward(setup: Setup, form: Form, key: jax.Array, data: Data) -> Records:
    steps = len(data.observations)
    carry = start(setup, form, key)
    carry, records = drive(setup, form, carry, blank_records(setup, form, carry, data, steps), data, steps)
    return end_series(setup, carry, records)


def _differentiable(setup: Setup, form: Form, key: jax.Array, data: Data) -> Records:
    """The same records. The counts come from a pass of their own, unless they are fixed."""
    records = _forward(*lax.stop_gradient((setup,)), form, key, lax.stop_gradient(data))
    records = lax.stop_gradient(records)
    counts = records["num_particles"]
    if isinstance(setup.controller, Fixed):
        counts = jnp.full_like(counts, setup.controller.count)
    smooth = replay(setup, form, key, data, counts)
    return records | smooth


def filter_series(setup: Setup, key: jax.Array, data: Data) -> Result:
    """``run`` after its checks: a pure function."""
    form = probe(setup.model, data)
    check_against(setup, form, len(data.observations))
    data, key = fit_observations(form, data), key_words(key)
    if setup.controller.depth:
        records = refuse(RETRIES_BIAS, _forward(setup, form, key, data))
    elif form.captures_tracers:  # a derivative rule could not reach them
        records = _differentiable(setup, form, key, data)
    else:
        filtered = jax.custom_jvp(lambda setup, key, data: _forward(setup, form, key, data))

        @filtered.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            return jax.jvp(lambda setup, key, data: _differentiable(setup, form, key, data), primals, tangents)

        records = filtered(setup, key, data)
    return assemble(records, setup.controller.draws, setup.options.quantiles)


compiled_series = jax.jit(filter_series)


def check_partly_missing(model: Model, data: Data) -> None:
    """Refuse partly missing rows if the observation's density is only joint."""
    values = data.observations
    if values.ndim > 1 and not checks.is_traced(values):
        missing = np.isnan(values).reshape(len(values), -1)
        rows = np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1))
        if rows.size and not probe(model, data).separable:
            raise ValueError(
                f"Row {rows[0]} of observations (counting from 0) is partly missing, but the model's observation has "
                "only a joint log_prob. Return one value for each coordinate, or use dist.MultivariateNormal."
            )


def run(
    key: jax.Array,
    model: Model,
    observations: Any,
    particles: int | Controller,
    *,
    resampling: str = "systematic",
    ess_threshold: Any = 1.0,
    times: Any = None,
    inputs: Any = None,
    start_time: Any = None,
    proposal: Callable[..., Any] | None = None,
    lookahead: Callable[..., Any] | None = None,
    keep: Iterable[str] | None = None,
    expectation: Callable[[Any], Any] | None = None,
    quantiles: Iterable[float] = (),
    history: bool = False,
    error_bars: bool = False,
    capacities: Iterable[int] | None = None,
    discount: Any = 1.0,
) -> Result:
    """Filter a series. Works under ``jit``, ``vmap`` and ``grad``.

    Args:
        key: a JAX random key.
        model: the state-space model.
        observations: a row for each step, as an array, a pandas or xarray object, or a ``Table``. NaN is missing, so
            trailing rows of NaN are a forecast.
        particles: a controller, or an int for a fixed count with no assessment.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: resample when the effective sample size is below this fraction of the count; 1 is every step.
        times: the time of each observation, for ``step.time`` and ``step.dt``.
        inputs: covariates, a pytree with a row for each step, for ``step.inputs``.
        start_time: the time of x_0; by default 1 before the first of ``times``.
        proposal: ``(p, x, y, step) -> distribution`` to draw the next state from, for a guided filter.
        lookahead: ``(p, x, y, step) -> log-weight`` that guesses how well x will explain y, for an auxiliary filter.
        keep: which of "mean", "variance", "ess", "rank" and "pit" to compute; by default all.
        expectation: a function of one state, whose weighted mean is kept for each step.
        quantiles: levels at which to keep quantiles of the state and of the predicted observation.
        history: keep every step's particles, which takes memory for steps x maximum.
        error_bars: estimate the Monte Carlo error from this one run. Needs multinomial resampling at every step.
        capacities: the sizes at which the step is compiled. More of them run faster and compile more slowly.
        discount: for gradients, see ``log_likelihood``.

    >>> import jaxpf
    >>> model = jaxpf.models.stochastic_growth()
    >>> states, ys = jaxpf.simulate(jax.random.key(0), model, 100)
    >>> run(jax.random.key(1), model, ys, 256).mean.shape
    (100,)
    """
    setup = configure(
        model,
        particles,
        resampling=resampling,
        ess_threshold=ess_threshold,
        proposal=proposal,
        lookahead=lookahead,
        keep=keep,
        expectation=expectation,
        quantiles=quantiles,
        history=history,
        error_bars=error_bars,
        capacities=capacities,
        discount=discount,
    )
    data = prepare(observations, times, inputs, start_time)
    check_partly_missing(setup.model, data)
    result = compiled_series(setup, checks.random_key(key), data)
    warn_of_problems(result)
    return result.replace(labels=labels_of(observations))
