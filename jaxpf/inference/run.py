"""Filter a whole series."""

from collections.abc import Callable, Iterable
from typing import Any, overload

import jax
from numpy.typing import ArrayLike

from jaxpf import checks, contexts
from jaxpf._autodiff.derivative import differentiable_records
from jaxpf._kernels.random import key_words
from jaxpf._runtime.chunks import plan_for
from jaxpf._runtime.counts import for_nearby_counts
from jaxpf._runtime.problems import closes_over_tracers, identified
from jaxpf.control import Controller
from jaxpf.core.data import Data
from jaxpf.core.filter import Filter
from jaxpf.core.loop import Progress
from jaxpf.core.shapes import fit_observations
from jaxpf.core.spec import FilterSpec
from jaxpf.filters.combining import Guide
from jaxpf.inference.arguments import check_against, configure, shapes_and_data, with_series
from jaxpf.inference.causes import with_cause
from jaxpf.inference.panels import for_each_series
from jaxpf.inference.precision import remark_on_precision
from jaxpf.inference.series import prepare
from jaxpf.machine import device_of
from jaxpf.model import Model
from jaxpf.panel import Panel, Series
from jaxpf.progress import Meter
from jaxpf.records import PyTree
from jaxpf.results.assembly import assemble
from jaxpf.results.labels import labels_of
from jaxpf.results.panels import PanelResult
from jaxpf.results.result import Result, warn_of_problems

_SMALL_JOB = 2**23  # steps times the largest count: a twentieth of a second, where a rung takes seconds to compile
_LARGE_JOB = 2**30  # in the same unit: the whole ladder pays even on the cheapest model


@contexts.tracing()
def filter_series(spec: FilterSpec, key: jax.Array, data: Data) -> Result:
    """``run`` after its checks: a pure function."""
    shapes, data = shapes_and_data(spec, data, len(data.observations))
    return assemble(spec, differentiable_records(with_series(spec, data), shapes, key_words(key), data))


_compiled_series = jax.jit(filter_series)


def filter_in_chunks(
    spec: FilterSpec, key: jax.Array, data: Data, own_ladder: bool, progress: bool | None
) -> Progress | None:
    """The last state, and all records in NumPy. None inside a JAX transformation, or with sharded arguments."""
    device = device_of(jax.tree.leaves((spec, key)))
    if device is None or contexts.is_staging() or closes_over_tracers(spec):
        return None
    given, spec, data = spec, spec if own_ladder else for_nearby_counts(spec), jax.device_get(data)
    spec, steps = with_series(spec, data), len(data.observations)
    # A user's stages may draw other numbers on another rung, so for them no rung is left to the timing of a compiler.
    whole_ladder = own_ladder or not spec.filter.is_built_in or steps * spec.options.capacities[-1] >= _LARGE_JOB
    plan = plan_for(spec, key, data, device, whole_ladder)
    if steps > plan.checked_steps:
        check_against(given, plan.shapes, steps)
        plan.checked_steps = steps
    data = fit_observations(plan.shapes, data)
    with Meter(steps, "step", progress) as meter:
        if not plan.is_compiled:
            with meter.compiling():
                plan.compile(spec, key, data)
        return plan.filter(spec, key, None, data, meter.advance)


def execute(spec: FilterSpec, key: jax.Array, data: Data, own_ladder: bool, progress: bool | None = None) -> Result:
    """Filter as one program under a JAX transformation, and in chunks of steps otherwise. Warn of what went wrong.

    Unless the ladder is the user's ``own``, only as much of it is compiled as the job is worth.
    """
    traced = checks.is_traced((spec, key, data))
    with contexts.marks_allowed():
        if not traced and (finished := filter_in_chunks(spec, key, data, own_ladder, progress)):
            result = assemble(spec, finished.records)
        else:
            with contexts.on_mesh_of((spec, key, data)):
                result = _compiled_series(spec if own_ladder else _ladder_for_job(spec, data), key, data)
    if checks.is_traced(result):
        return result
    result = with_cause(result, spec.model, data)
    warn_of_problems(result)
    remark_on_precision(spec.model, data, result.mean, result.variance)
    return jax.device_put(result)


def _ladder_for_job(spec: FilterSpec, data: Data) -> FilterSpec:
    """Every other rung, if the job is small."""
    capacities = spec.options.capacities
    if len(data.observations) * capacities[-1] > _SMALL_JOB:
        return spec
    return spec.with_options(capacities=capacities[::-2][::-1])


@overload
def run(
    key: jax.Array, model: Model, observations: Panel, particles: int | Controller, **options: Any
) -> PanelResult: ...
@overload
def run(key: jax.Array, model: Model, observations: Series, particles: int | Controller, **options: Any) -> Result: ...
def run(  # type: ignore[misc]
    key: jax.Array,
    model: Model,
    observations: Series | Panel,
    particles: int | Controller,
    *,
    resampling: str = "systematic",
    ess_threshold: float | jax.Array = 1.0,
    times: ArrayLike | Panel | None = None,
    inputs: PyTree = None,
    start_time: float | jax.Array | Panel | None = None,
    proposal: Guide = None,
    lookahead: Guide = None,
    quasi: bool = False,
    marginalise: str | int | Iterable[str | int] = (),
    keep: Iterable[str] | None = None,
    expectation: Callable[[PyTree], PyTree] | None = None,
    quantiles: Iterable[float] = (),
    history: bool = False,
    error_bars: bool = False,
    capacities: Iterable[int] | None = None,
    discount: float | jax.Array = 1.0,
    progress: bool | None = None,
    filter: Filter | None = None,
) -> Result | PanelResult:
    """Filter a whole series once. It works under ``jit``, ``vmap`` and ``grad``.

    Args:
        key: a JAX random key, such as ``jax.random.key(0)``.
        model: the state-space model.
        observations: with shape ``(steps,)`` or ``(steps, ...)``: an array, a pandas or xarray object, or a ``Table``,
            which brings its own times and inputs. NaN is missing, so trailing rows of NaN are a forecast. Or a
            ``Panel`` of such series.
        particles: the number of particles, or a controller from ``jaxpf.control``. Only a controller computes ranks and
            PITs, and so gives a verdict: ``control.Fixed(n)`` does so with a fixed number.
        resampling: "systematic", "stratified", "multinomial" or "residual".
        ess_threshold: resample when the effective sample size is below this share of the particles; 1 is every step.
        times: the time of each observation, with shape ``(steps,)``, for ``step.time`` and ``step.dt``. By default 1,
            2, 3...
        inputs: covariates, for ``step.inputs``: an array with shape ``(steps, ...)``, or a pytree of them.
        start_time: the time of x_0; by default 1 before the first of ``times``.
        proposal: ``(p, x, y, step) -> distribution`` to draw the next state from, for a guided filter; or "laplace" for
            one that jaxpf derives from a Gaussian transition.
        lookahead: ``(p, x, y, step) -> log-weight`` that guesses how well x will explain y, for an auxiliary filter; or
            "laplace" for the exact one, if the observation is linear and Gaussian.
        quasi: whether to use sequential quasi-Monte Carlo (SQMC), for states of a few coordinates.
        marginalise: for Rao-Blackwellisation, the part of the state that is linear and Gaussian given the rest: a key,
            a path such as "pose.velocity", a list of those, or True for all.
        keep: which of "mean", "variance", "ess", "rank" and "pit" to compute; by default all.
        expectation: a function of one state, whose weighted mean is kept for each step.
        quantiles: levels between 0 and 1, at which to keep quantiles of the state and of the predicted observation.
        history: whether to keep every step's particles, which takes memory for steps x particles.
        error_bars: whether to estimate the Monte Carlo error from this one run. It needs multinomial resampling at
            every step.
        capacities: the array lengths at which to compile the step. By default, those that repay their compile time.
        discount: for gradients only, the factor from 0 to 1 by which the derivatives of past weights fade at each step.
            Below 1 the gradient has less variance and some bias (MOP-α).
        progress: whether to show a bar; by default on terminals and in notebooks, once a second has passed.
        filter: the method, as a ``Filter``; by default the bootstrap filter. ``resampling``, ``proposal``,
            ``lookahead``, ``quasi`` and ``marginalise`` are shorthand for objects of ``jaxpf.filters``, and are
            combined with it.

    Returns:
        A ``Result``, with the ``log_likelihood``, and with the filtered ``mean`` and ``variance`` as pytrees like the
        state whose arrays have shape ``(steps, ...)``. For a panel, a ``PanelResult`` of those.

    Raises:
        ValueError: if a shape or an option is wrong, the filter cannot serve the model, or the run cannot fit in
            memory.
        TypeError: if an argument has the wrong type, or a model's function returns no distribution.

    Warns:
        FilterWarning: if the model gives NaN, or no particle can explain an observation. The run goes on, and the
            result's ``nan_at`` or ``failed_at`` names the step. Under ``jit`` there is no warning, so check those.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> result = jaxpf.run(key, model, flow, 256)
        >>> result.mean.shape, bool(-642 < result.log_likelihood < -635)
        ((100,), True)
    """
    options: dict[str, Any] = {
        "particles": particles,
        "resampling": resampling,
        "ess_threshold": ess_threshold,
        "proposal": proposal,
        "lookahead": lookahead,
        "quasi": quasi,
        "marginalise": marginalise,
        "keep": keep,
        "expectation": expectation,
        "quantiles": quantiles,
        "history": history,
        "error_bars": error_bars,
        "capacities": capacities,
        "discount": discount,
        "filter": filter,
    }
    series = {"times": times, "inputs": inputs, "start_time": start_time}
    if isinstance(observations, Panel):
        return for_each_series(run, key, model, observations, **options, **series, progress=progress)
    spec = configure(model, **options)
    data = prepare(spec.model, observations, **series)
    result = execute(identified(spec, data), checks.random_key(key), data, capacities is not None, progress)
    return result.replace(labels=labels_of(observations))
