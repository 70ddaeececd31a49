"""The log-likelihood alone, for gradients, optimisers and samplers."""

from typing import Any

import jax

from jaxpf import checks, contexts
from jaxpf._autodiff.derivative import RETRIES_BIAS
from jaxpf._runtime.problems import identified
from jaxpf.control import Controller, Fixed
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.inference.arguments import configure
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.run import execute
from jaxpf.inference.series import prepare
from jaxpf.inference.stacked import differs, stacked
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.results.result import Result

_DATA_OPTIONS = ("times", "inputs", "start_time")
_FILTER_OPTIONS = (
    "filter",
    "resampling",
    "ess_threshold",
    "proposal",
    "lookahead",
    "quasi",
    "marginalise",
    "capacities",
    "discount",
)


def lean_filter(
    model: Model, observations: Any, particles: int | Controller, options: dict[str, Any], **outputs: Any
) -> tuple[FilterSpec, Data]:
    """Check a user's arguments, for a filter that records nothing but ``outputs``."""
    if unknown := sorted(set(options) - {*_DATA_OPTIONS, *_FILTER_OPTIONS}):
        raise TypeError(
            f"Unknown option {unknown[0]!r}. The filter's are {', '.join(_FILTER_OPTIONS + _DATA_OPTIONS)}."
        )
    if type(particles) is Fixed:  # its tests change nothing
        particles = particles.count
    chosen = {name: options[name] for name in _FILTER_OPTIONS if name in options}
    spec = configure(model, particles, keep=(), **chosen, **outputs)
    data = prepare(spec.model, observations, *(options.get(name) for name in _DATA_OPTIONS))
    return identified(spec, data), data


def unbiased_filter(
    model: Model, observations: Any, particles: int | Controller, options: dict[str, Any]
) -> tuple[FilterSpec, Data]:
    """``lean_filter``, refusing controllers that bias the likelihood."""
    spec, data = lean_filter(model, observations, particles, options)
    if spec.controller.depth and not spec.controller.discards_trials:
        raise ValueError(RETRIES_BIAS)
    return spec, data


def totals(result: Result) -> Result:
    """A result without its steps, so that the compiler can drop them."""
    return Result(result.log_likelihood, None, result.failed_at, result.nan_at, None, None)


def filters_of(key: jax.Array, model: Model, panel: Panel, **options: Any) -> list[tuple[FilterSpec, Data]]:
    """``unbiased_filter`` of each series."""

    def checked(
        _: jax.Array, model: Model, observations: Any, particles: Any, **options: Any
    ) -> tuple[FilterSpec, Data]:
        return unbiased_filter(model, observations, particles, options)

    return list(for_each_series(checked, key, model, panel, **options).values())


_of_stacked = jax.jit(lambda series, key: series.log_likelihood(series.spec.model.params, key))


def _of_panel(key: jax.Array, model: Model, panel: Panel, **options: Any) -> jax.Array:
    """Under a transformation as one batch, so that one filter is compiled however many lengths there are."""
    if checks.is_traced((key, model, panel, options)) and not differs(
        filters := filters_of(key, model, panel, **options)
    ):
        with contexts.marks_allowed():
            return _of_stacked(stacked(model.params, filters, tuple(panel)), checks.random_key(key))
    return jax.numpy.asarray(sum(for_each_series(log_likelihood, key, model, panel, **options).values()))


def log_likelihood(
    key: jax.Array,
    model: Model,
    observations: Series | Panel,
    particles: int | Controller,
    *,
    discount: float | jax.Array = 1.0,
    **options: Any,
) -> jax.Array:
    r"""Estimate the log-likelihood, as a scalar that ``jax.jit``, ``jax.vmap`` and ``jax.grad`` can work on.

    With $\tilde w_t^i$ the weight of particle $i$ once it has been multiplied by the density of $y_t$, this is

    $$\log \hat Z = \sum_{t=1}^T \log \sum_{i=1}^N \tilde w_t^i,$$

    as in ``run`` with the same key. $\hat Z$ is unbiased for $p_\theta(y_{1:T})$ unless the filter says otherwise. So
    the mean of $\log \hat Z$ is a lower bound on the log-likelihood, on which a model and a proposal can be trained. By
    default the gradient estimates the score, $\nabla_\theta \log p_\theta(y_{1:T})$.

    Args:
        key: one JAX key.
        model: the model, whose ``params`` may be any pytree of arrays.
        observations: of shape ``(T,)`` or ``(T, ...)``, with NaN for what is missing. A ``Panel`` gives the sum over
            its series. For a minibatch of shape ``(B, T, ...)``, map over keys and series with ``jax.vmap``.
        particles: the number $N$, or a controller.
        discount: from 0 to 1: the factor by which the effect of past resampling on the gradient fades at each step. At
            1 the gradient is consistent for the score (Ścibior and Wood, 2021). Lower values give less variance and
            more bias (Tan, Hooker and Ionides, 2024). At 0 it ignores resampling, as is usual in training a proposal.
            It never changes the value, and ``filters.Soft`` and ``filters.OptimalTransport`` do not use it.
        **options: ``filter``, ``resampling``, ``ess_threshold``, ``proposal``, ``lookahead``, ``quasi``,
            ``marginalise``, ``capacities``, ``times``, ``inputs`` and ``start_time``. ``run`` describes each.

    Returns:
        An array of shape ``()``. It is minus infinity if at some step no particle can explain the observation.

    Raises:
        TypeError: if an option is unknown.
        ValueError: if the controller's retries would bias the estimate; or, under a derivative, if the model jumps in a
            way that would make that wrong.

    Examples:
        >>> import jaxpf
        >>> model, ys = jaxpf.models.local_level(level_variance=100.0), jaxpf.data.nile()
        >>> score = jax.grad(lambda model: log_likelihood(jax.random.key(0), model, ys, 1000))(model)
        >>> bool(score.params["level_variance"] > 0)
        True
    """
    options["discount"] = discount
    if isinstance(observations, Panel):
        return _of_panel(key, model, observations, particles=particles, **options)
    spec, data = unbiased_filter(model, observations, particles, options)
    return execute(spec, checks.random_key(key), data, options.get("capacities") is not None, False).log_likelihood
