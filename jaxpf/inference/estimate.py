"""Filter to an accuracy that is asked for."""

import math
from collections.abc import Callable, Iterable
from typing import Any, overload

import jax
import numpy as np

from jaxpf import checks, notices
from jaxpf._runtime.chunks import run_replicates
from jaxpf._runtime.counts import AnyCount
from jaxpf._runtime.problems import closes_over_tracers, identified
from jaxpf._runtime.workers import workers_for
from jaxpf.core.data import Data
from jaxpf.core.filter import Filter
from jaxpf.core.ladder import round_up
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.filters.combining import Guide, guide_options
from jaxpf.inference.agreement import Level, Tolerances, doubts, level_of
from jaxpf.inference.arguments import checked_model, configure, shapes_and_data, state_bytes, with_series
from jaxpf.inference.causes import with_cause
from jaxpf.inference.levels import (
    FILTERS,
    capacity_for,
    cost_to_converge,
    default_budget,
    first_guided_count,
    first_level,
    is_hopeless,
    largest_count,
    means_lag_behind,
    next_level,
    plain_steps,
    wants_a_guide,
)
from jaxpf.inference.method_choice import better_method, trusted_guides
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.pooling import pool
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.series import prepare
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.results.labels import labels_of
from jaxpf.results.panels import PanelResult
from jaxpf.results.result import Result, warn_of_problems

_FEWEST_PER_STEP = 16
_DEAR_QUANTILES = 2**28  # values whose quantiles a level takes: at 10 ns each, the time to compile a second filter
_SHARE_WITH_QUANTILES = 4  # one filter in so many: they cost up to 3 times a plain one, and their error doubles
_OUTSIDE_TRANSFORMATIONS = (
    "estimate chooses its counts as it goes, so it cannot run under jit, vmap or grad. Call it outside them, and pass "
    "its unit_deviation_count, or a multiple, to jaxpf.run or jaxpf.log_likelihood."
)


def _padded_spec(model: Model, data: Data, count: int, capacity: int, options: dict[str, Any]) -> FilterSpec:
    """A filter of ``count`` particles in ``capacity`` slots, with the ``options`` of ``run``."""
    return identified(configure(model, AnyCount(count, capacity), capacities=[capacity], **options), data)


def _particle_bytes(spec: FilterSpec, shapes: Shapes) -> int:
    """About what a running filter holds for each particle, temporaries included."""
    return 4 * (state_bytes(spec, shapes) + shapes.observation.size * shapes.observation.dtype.itemsize + 8)


def _quantiles_are_dear(spec: FilterSpec, shapes: Shapes, steps: int) -> bool:
    """Whether a level had better leave them out, so that only a few filters of the last level compute any."""
    coordinates = sum(leaf.size for leaf in jax.tree.leaves((shapes.state, shapes.observation)))
    return FILTERS * spec.options.capacities[-1] * steps * coordinates > _DEAR_QUANTILES


def _unit_deviation_count(levels: list[Level], quasi: bool) -> int | None:
    """Variance falls as 1 / count, once the filters no longer lose track: so it is above any count that did."""
    if not np.isfinite(levels[-1].deviation):
        return None
    too_small = [2 * level.particles for level in levels if level.deviation > 1.5]
    # Under quasi-Monte Carlo it falls faster, so the nearest count tells best.
    known = next((level for level in levels if quasi and level.deviation <= 1.5), levels[-1])
    return max([math.ceil(known.deviation**2 * known.particles), *too_small, 1])


def _advice(
    level: Level, reasons: list[str], tolerances: Tolerances, budget: float, largest: int, method: str | None
) -> str:
    needed, variances = max(cost_to_converge(level, tolerances), 4 * budget), level.step_variances
    remedies = [method] if method else []
    if variances.max() > max(variances.sum() / 20, 1):
        remedies.append("check those observations for outliers")
    if 2 * level.particles <= largest:
        about = f" to about {needed:.0e}" if np.isfinite(needed) else ""
        remedies.append(f"raise budget from {budget:.2g} particle-steps{about}")
    if np.isfinite(level.deviation):
        remedies.append("loosen tolerance or mean_tolerance")
    elif not method:
        remedies.append("give the filter a proposal")
    remedy = ", ".join(remedies[:-1]) + ", or " * (len(remedies) > 1) + remedies[-1]
    return f"{'; '.join(reasons)}. {remedy[0].upper()}{remedy[1:]}."


def estimate_series(
    key: jax.Array,
    model: Model,
    data: Data,
    tolerances: Tolerances,
    budget: float | None = None,
    guide: bool = True,
    progress: bool | None = None,
    executor: Any = None,
    **options: Any,
) -> Result:
    """``estimate`` of one prepared series, without its warnings. ``options`` are those of ``run``."""
    steps = len(data.observations)
    allowed = default_budget(steps) if budget is None else budget
    per_step = int(min(allowed, 2.0**62) // steps)
    if per_step < _FEWEST_PER_STEP:
        raise ValueError(
            f"budget counts particle-steps, and {steps:,} steps need at least {_FEWEST_PER_STEP * steps:,}, not "
            f"{allowed:g}. Raise it, or leave it out."
        )
    filters, count = first_level(per_step)
    spec = _padded_spec(model, data, count, count, options)
    shapes, data = shapes_and_data(spec, jax.device_get(data), steps)
    if closes_over_tracers(spec):
        raise TypeError(_OUTSIDE_TRANSFORMATIONS)
    largest, workers = largest_count(_particle_bytes(spec, shapes)), workers_for(executor)

    if spec.filter.unbiased is False:
        notices.warn(
            f"The likelihood of {type(spec.filter).__name__} is biased. The errors of this estimate are those of "
            "Monte Carlo alone, and leave that bias out."
        )

    quantiles = spec.options.quantiles
    work = plain_steps(steps, sum(leaf.size for leaf in jax.tree.leaves(shapes.state)))
    levels: list[Level] = []
    guides: tuple[str, ...] = ()
    records, started, spent = None, 0, 0
    while True:
        capacity, fresh = capacity_for(count, work), filters - (0 if records is None else levels.pop().result.filters)
        spec = _padded_spec(model, data, count, min(capacity, round_up(max(largest, count))), options)
        if _quantiles_are_dear(spec, shapes, steps):
            spec = spec.with_options(quantiles=())
        spec = with_series(spec, data)
        new = run_replicates(spec, key, data, range(started, started + fresh), workers, progress)
        records = new if records is None else jax.tree.map(lambda *parts: np.concatenate(parts), records, new)
        started, spent = started + fresh, spent + fresh * count
        level, below = level_of(spec, records), levels[-1] if levels else None
        levels.append(level)

        reasons = doubts(level, below, tolerances)
        if not reasons or (level.result.nan_at > 0 and level.result.failed_at > 0):
            break
        if guide and wants_a_guide(level, tolerances, spent, per_step):
            guide, guides = False, trusted_guides(spec, shapes, data, level.result)
            if guides:
                options |= guide_options(guides)
                levels, records, filters, count = [], None, FILTERS, first_guided_count(work, per_step - spent)
                continue
        following = next_level(level, below, tolerances, per_step - spent, largest)
        if following is None or (budget is None and is_hopeless(level, tolerances, spent, per_step)):
            break
        records = records if following[1] == count else None
        filters, count = following
        if guides == ("filter",) and records is None and means_lag_behind(level, tolerances):
            guides += ("foresight",)
            options |= guide_options(guides)

    result = level.result.replace(cost=level.result.cost.dtype.type(spent * steps))
    if spec.options.quantiles != quantiles:  # the last of the filters again, with the same random numbers
        full, some = spec.with_options(quantiles=quantiles), max(level.result.filters // _SHARE_WITH_QUANTILES, 2)
        again = pool(full, run_replicates(full, key, data, range(started - some, started), workers, progress))
        result = result.replace(
            **{name: getattr(again, name) for name in ("quantiles", "predictive_quantiles", "levels")}
        )
    result = jax.device_put(result)
    method = better_method(spec, shapes, data, level.result) if reasons else None
    return result.replace(
        converged=not reasons,
        log_likelihood_error=float(level.result.log_likelihood_error),
        filters=filters,
        unit_deviation_count=_unit_deviation_count(levels, spec.filter._quasi_random),
        advice=_advice(level, reasons, tolerances, allowed, largest, method) if reasons else "",
        guides=guides,
    )


@overload
def estimate(key: jax.Array, model: Model, observations: Panel, **options: Any) -> PanelResult: ...
@overload
def estimate(key: jax.Array, model: Model, observations: Series, **options: Any) -> Result: ...
def estimate(  # type: ignore[misc]
    key: jax.Array,
    model: Model,
    observations: Series | Panel,
    *,
    tolerance: float = 0.2,
    mean_tolerance: float = 0.1,
    budget: float | None = None,
    guide: bool = True,
    resampling: str = "systematic",
    ess_threshold: float = 1.0,
    times: Any = None,
    inputs: Any = None,
    start_time: Any = None,
    proposal: Guide = None,
    lookahead: Guide = None,
    quasi: bool = False,
    marginalise: Any = (),
    expectation: Callable[[Any], Any] | None = None,
    quantiles: Iterable[float] = (),
    progress: bool | None = None,
    filter: Filter | None = None,
    executor: Any = None,
) -> Result | PanelResult:
    """Filter a series to a given accuracy, or say why that was not reached.

    Independent filters run on all cores and devices. Their count rises until they agree with each other and with the
    count before, in the likelihood and in the state. The result pools them, and has ``converged``,
    ``log_likelihood_error``, ``mean_error`` and ``unit_deviation_count``. If it has not converged there is a warning,
    and ``advice``.

    Args:
        key: a JAX random key. The same key gives the same result, on any number of cores.
        model: the state-space model.
        observations: with shape ``(steps,)`` or ``(steps, ...)``, and NaN where missing: an array, a pandas or xarray
            object, or a ``Table``. Each series of a ``Panel`` gets the tolerances and the budget for itself.
        tolerance: the largest standard error of the log-likelihood.
        mean_tolerance: the largest standard error of any filter mean, in posterior standard deviations.
        budget: the most particle-steps to spend. By default 2³², less beyond 10,000 steps, and given up early if the
            tolerance is far out of its reach.
        guide: whether it may turn to the optimal proposal, where the weights are uneven and the observation is linear
            in the transition's Gaussian noise; or to ``filters.Twisted``, where the transition is linear and Gaussian
            and the observation's density is log-concave. The result's ``method`` then has the options that it added.
        resampling, ess_threshold: the scheme, and the share of the particles below which the ESS calls for it.
        times, inputs, start_time: each observation's time and covariates, with a row for each step; and x_0's time.
        filter: the method; by default the bootstrap filter.
        proposal, lookahead, quasi, marginalise: the shorthand for filters that ``run`` describes.
        expectation: a function of one state, whose weighted mean is kept for each step.
        quantiles: levels at which to keep quantiles, averaged over the filters. Where that would take seconds they
            come from a quarter of the last filters, which are run again outside the budget.
        progress: whether to show a bar; by default on terminals and in notebooks.
        executor: a ``dask.distributed.Client``, whose workers then run the filters.

    Returns:
        The pooled ``Result``, whose ``mean``, ``variance`` and ``mean_error`` are pytrees like the state with arrays of
        shape ``(steps, ...)``. For a panel, a ``PanelResult`` of those.

    Raises:
        ValueError: if a shape or an option is wrong, or the budget is below 16 particles a step.
        TypeError: under ``jit``, ``vmap`` or ``grad``.

    Examples:
        >>> import jaxpf
        >>> result = estimate(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile())
        >>> result.converged, result.log_likelihood_error <= 0.2
        (True, True)
    """
    options: dict[str, Any] = {"resampling": resampling, "ess_threshold": ess_threshold, "proposal": proposal}
    options |= {"lookahead": lookahead, "expectation": expectation, "quantiles": quantiles, "progress": progress}
    options |= {"quasi": quasi, "marginalise": marginalise, "filter": filter, "executor": executor}
    series = {"times": times, "inputs": inputs, "start_time": start_time}
    if isinstance(observations, Panel):
        bounds = {"tolerance": tolerance, "mean_tolerance": mean_tolerance, "budget": budget, "guide": guide}
        return for_each_series(estimate, key, model, observations, **bounds, **series, **options)
    model, key = checked_model(model), checks.random_key(key)
    data = prepare(model, observations, **series)
    if checks.is_traced((key, model, data, tolerance, mean_tolerance, budget, jax.numpy.zeros(()))):
        raise TypeError(_OUTSIDE_TRANSFORMATIONS)
    checks.within("tolerance", tolerance, 1e-6, np.inf)
    checks.within("mean_tolerance", mean_tolerance, 1e-6, np.inf)
    if budget is not None:
        checks.within("budget", budget, 1, np.inf)
    if not isinstance(guide, bool | np.bool_):
        raise TypeError(f"guide must be True or False, not {guide!r:.40}. A function of your own goes to proposal.")
    tolerances = Tolerances(float(tolerance), float(mean_tolerance))
    result = estimate_series(key, model, data, tolerances, budget, bool(guide), **options)
    model = identified(model, data)
    result = with_cause(result, model, data)
    warn_of_problems(result)
    remark_on_precision(model, data, result.mean, result.variance, tolerance=tolerances.log_likelihood)
    if not result.converged and int(result.nan_at) < 0:
        notices.warn(f"The estimate did not converge: {result.advice}")
    return result.replace(labels=labels_of(observations))
