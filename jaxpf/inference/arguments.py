"""A filter's arguments, checked once at the edge."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

from jaxpf import checks, contexts
from jaxpf._kernels.random import real_dtype
from jaxpf.control import Controller, Fixed
from jaxpf.control.base import check_controller
from jaxpf.core.data import Data
from jaxpf.core.filter import Filter
from jaxpf.core.ladder import ladder, round_up
from jaxpf.core.shapes import Shapes, fit_observations, probe
from jaxpf.core.spec import OPTIONAL_FIELDS, FilterSpec, Options
from jaxpf.filters.combining import Guide, from_options
from jaxpf.machine import memory_limit
from jaxpf.model import Model
from jaxpf.panel import Panel, is_panel

_BLOCK_BYTES = 8  # for each step of a block and each rank, in the test that counts them
NO_PATHS = (
    "history, smoothing and paths need draws of the whole state, and marginalise makes none. Leave it out for those, "
    'and try proposal="laplace".'
)


def require_model(model: Any) -> Model:
    """``model``, if it is one."""
    if not isinstance(model, Model):
        hint = " Call it first." if callable(model) else ""
        raise TypeError(f"model must be a jaxpf.Model, not {type(model).__name__}.{hint}")
    return model


def checked_model(model: Any) -> Model:
    """The model with its parameters as arrays of definite types, so that new values do not recompile."""

    def convert(path: Any, leaf: Any) -> Any:
        if isinstance(leaf, Panel):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has a value for each series of a panel, but the data are one "
                "series. Pass a Panel of observations, or pick one series' value."
            )
        try:
            return checks.array("params", leaf)
        except TypeError as error:
            raise TypeError(f"{error} Close over anything else.") from None
        except ValueError as error:
            raise ValueError(str(error).replace("params", "params" + jax.tree_util.keystr(path), 1)) from None

    params = jax.tree.map_with_path(convert, require_model(model).params, is_leaf=is_panel)
    return model.replace(params=params)


def _capacities(controller: Controller, given: Iterable[int] | None) -> tuple[int, ...]:
    if given is None:
        # Each rung is compiled, and below 256 particles a single run's time is mostly fixed overhead.
        minimum = 1 if "minimum" in controller.traced else controller.minimum
        return ladder(minimum, controller.maximum, ratio=4, floor=min(256, controller.maximum // 16))
    rungs = tuple(sorted({round_up(checks.whole("each of capacities", rung)) for rung in given}))
    if not rungs or rungs[-1] < controller.maximum:
        raise ValueError(f"capacities must include one that holds the maximum count, {controller.maximum}.")
    return (min(rung for rung in rungs if rung >= controller.maximum),) if type(controller) is Fixed else rungs


def configure(
    model: Model,
    particles: int | Controller,
    *,
    resampling: str = "systematic",
    ess_threshold: Any = 1.0,
    proposal: Guide = None,
    lookahead: Guide = None,
    quasi: bool = False,
    marginalise: Any = (),
    keep: Iterable[str] | None = None,
    expectation: Callable[..., Any] | None = None,
    quantiles: Iterable[float] = (),
    history: bool = False,
    error_bars: bool = False,
    capacities: Iterable[int] | None = None,
    discount: Any = 1.0,
    filter: Filter | None = None,
) -> FilterSpec:
    """Check the options that ``run`` documents."""
    model = checked_model(model)
    if isinstance(particles, type) or not (isinstance(particles, Controller) or hasattr(particles, "real")):
        raise TypeError(
            f"particles must be a count or a controller such as control.Auto(), not {particles!r}. "
            "A controller of your own subclasses control.Controller."
        )
    controller = (
        particles if isinstance(particles, Controller) else Fixed(checks.whole("particles", particles), draws=0)
    )
    check_controller(controller)
    filter = from_options(filter, resampling, proposal, lookahead, quasi, marginalise)
    checks.within("ess_threshold (a fraction of the count)", ess_threshold, 0, 1)
    checks.within("discount", discount, 0, 1)
    kept = frozenset(OPTIONAL_FIELDS if keep is None else [keep] if isinstance(keep, str) else keep)
    if unknown := kept - set(OPTIONAL_FIELDS):
        raise ValueError(f"keep has {sorted(unknown)}. Choose from {', '.join(OPTIONAL_FIELDS)}.")
    levels = tuple(np.asarray(quantiles, float).ravel().tolist())
    for level in levels:
        checks.within("each of quantiles", level, 0, 1)
    if expectation is not None and not callable(expectation):
        raise TypeError(f"expectation must be a function or None, not {type(expectation).__name__}.")
    always = not checks.is_traced(ess_threshold) and bool(ess_threshold >= 1)
    multinomial = filter.resampling == "multinomial" and filter._keeps_paths and not filter._is_users("resample")
    if error_bars and not (always and multinomial and controller.depth == 0):
        raise ValueError(
            'error_bars holds only for resampling="multinomial" at every step, with a controller that does not retry. '
            "Pass those, or take the spread of several runs from jaxpf.sweep."
        )
    options = Options(
        capacities=_capacities(controller, capacities),
        always_resample=always,
        assess=isinstance(particles, Controller),
        keep=kept,
        expectation=expectation,
        quantiles=levels,
        history=bool(history),
        error_bars=bool(error_bars),
    )
    _check_methods(filter, options, controller)
    return FilterSpec(model, controller, _real(ess_threshold), _real(discount), options, filter=filter)


def _check_methods(filter: Filter, options: Options, controller: Controller) -> None:
    """Refuse what the methods cannot be combined with."""
    if filter._quasi_random and (options.error_bars or controller.uses_ancestry):
        raise ValueError(
            "quasi=True makes the particles depend on each other, so their ancestry gives no error bars, which "
            "error_bars and VarianceTarget need. Leave one out; jaxpf.estimate gives errors with any method."
        )
    if options.history and not filter._has_whole_states:
        raise ValueError(NO_PATHS)


def _real(value: Any) -> Any:
    return value.astype(real_dtype()) if checks.is_traced(value) else np.asarray(value, real_dtype())


def state_bytes(spec: FilterSpec, shapes: Shapes) -> int:
    """Of one particle, with its Kalman filter if it has one."""
    state = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes.state))
    return (
        state * (1 if spec.options.lag is None else spec.options.lag + 2)
        + spec.filter._extra_numbers(shapes) * real_dtype().itemsize
    )


def bytes_needed(spec: FilterSpec, shapes: Shapes, steps: int) -> int:
    """About what one run holds at its peak in particles: the clouds, their temporaries and any history."""
    weight, state = real_dtype().itemsize, state_bytes(spec, shapes)
    clouds = 4 + 2 * spec.controller.depth + (steps if spec.options.history else 0)
    return spec.options.capacities[-1] * (state + 2 * weight) * clouds


def check_against(spec: FilterSpec, shapes: Shapes, steps: int) -> None:
    """The checks that need to know the model's shapes."""
    if spec.controller.uses_pit and not shapes.has_cdf:
        raise ValueError(
            f"particles={type(spec.controller).__name__}(...) needs PITs, but the model's observation has "
            "no cdf for each coordinate. Give it one, or use control.Uniformity, which works on ranks."
        )
    controller = spec.controller
    checks.fits_in_memory(
        f"Blocks of {controller.max_window:,} steps with {controller.draws:,} draws",
        _BLOCK_BYTES * shapes.observation.size * (controller.max_window + 1) * (controller.draws + 1),
        "Lower the controller's window or draws.",
    )
    capacity, needed, limit = spec.options.capacities[-1], bytes_needed(spec, shapes, steps), memory_limit()
    if needed > limit or capacity > 2**28:
        remedy = "Lower particles (the controller's maximum)" + (
            " or turn history off." if spec.options.history else "."
        )
        raise ValueError(
            f"A capacity of {capacity:,} particles needs about {needed / 2**30:,.1f} GiB of memory, and there are "
            f"{limit / 2**30:,.1f} GiB; the largest capacity is {2**28:,}. {remedy}"
        )


def shapes_and_data(spec: FilterSpec, data: Data, steps: int) -> tuple[Shapes, Data]:
    """Trace the model, check the filter and the data against it, and give the observations its shape."""
    shapes = probe(spec.model, data)
    check_against(spec, shapes, steps)
    return shapes, fit_observations(shapes, data)


def with_lag(spec: FilterSpec, lag: int) -> FilterSpec:
    """The same filter, whose ``expectation`` has the "mean" and "variance" of x_t, ... x_{t-lag}, and "families"."""
    if not spec.filter._has_whole_states:
        raise ValueError(NO_PATHS)
    if not spec.filter._keeps_paths:
        raise ValueError(f"The particles of {type(spec.filter).__name__} have no line of ancestors, which lag needs.")
    return spec.with_options(lag=lag)


@functools.partial(jax.jit, static_argnums=3)
@contexts.tracing()
def _for_series(filter: Filter, model: Model, data: Data, reports_states: bool) -> Filter:
    shapes = probe(model, data)
    return filter._for_series(model, shapes, fit_observations(shapes, data), reports_states)


def with_series(spec: FilterSpec, data: Data) -> FilterSpec:
    """An identified ``spec``, once its filter has seen the whole series, if it needs to."""
    if not spec.filter._needs_series:
        return spec
    options = spec.options
    reports_states = bool(options.keep or options.assess or options.quantiles or options.history or options.expectation)
    return spec.replace(filter=_for_series(spec.filter, spec.model, data, reports_states))
