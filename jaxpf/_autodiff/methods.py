"""How a gradient gets through a model: along the particles' paths, by the density of their draws, or not at all."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf import checks, contexts
from jaxpf._autodiff.primitives import is_real
from jaxpf._autodiff.stages import stage_breaks
from jaxpf._autodiff.supports import jumps_with_density
from jaxpf._autodiff.terms import is_scored
from jaxpf._kernels.noise import KeyNoise, Noise
from jaxpf._kernels.sums import WIDTH
from jaxpf._tracing.jumps import RANDOM, UNMARKED, Break, continuous, detached, marker
from jaxpf.control import Fixed
from jaxpf.core.data import Data
from jaxpf.core.shapes import Shapes, as_observed, as_state
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import advance, start
from jaxpf.distributions import laws
from jaxpf.distributions.base import Composite
from jaxpf.model import Step

DATA_NAMES = Data("the observations", "the times", "the times", "the inputs")
_REMEDIES = {
    1: (
        "It compares, rounds, draws counts or moves the edge of a support there, and no density accounts for that. "
        "Return distributions with log_prob, such as dist.Poisson or dist.Transformed(dist.Binomial(...), f), in place "
        "of a Simulator, and keep thresholds out of params. If the branches do join up, use jnp.maximum or jnp.clip, "
        "or dist.Simulator(f, continuous=True); a distribution of your own can set continuous = True."
    ),
    2: (
        "A kink, as of abs, maximum, clip or relu, adds a term that differentiating each particle's path twice would "
        "miss. Use a smooth function such as softplus, or take differences of the gradient."
    ),
}
_IN_A_STAGE = (
    "It compares, rounds or draws counts there, as a Metropolis step does, and no density accounts for that. Choose "
    "ancestors with cloud.take, and leave discrete draws to super().propagate. Otherwise use jaxpf.fit, which needs "
    "only values."
)


class Method(NamedTuple):
    """A way to differentiate a model."""

    by_density: bool
    breaks: dict[Break, str]
    """Its jumps and kinks, each with the first of the model's functions that it reaches, or its filter's stage."""

    def objection(self, sources: Collection[str], order: int) -> str | None:
        """Why a derivative of this order by these inputs would be wrong, if it would."""
        found = sorted(each for each in self.breaks if each.source in sources and each.order <= order)
        if not found:
            return None
        first = min(found, key=lambda each: (each.order, not each.place))
        names = ", ".join(dict.fromkeys(each.source for each in found if each.order == first.order))
        where = self.breaks[first]
        in_stage = "." in where
        what = f"the {'filter' if in_stage else 'model'} {'jumps' if first.order == 1 else 'has a kink'}"
        return (
            f"The {'gradient' if order == 1 else 'second derivative'} would be wrong: {what} in its "
            f"{where}{f' ({first.place})' * bool(first.place)} with a change of {names}. "
            + (_IN_A_STAGE if in_stage and first.order == 1 else _REMEDIES[first.order])
        )


def choose_method(spec: FilterSpec, shapes: Shapes, data: Data, sources: Collection[str]) -> Method:
    """Along the paths if that is right for these inputs, as it varies less. Otherwise by density, right or not."""
    pathwise = _examine(spec, shapes, data, by_density=False)
    if pathwise.objection(sources, 1) is None or spec.filter._differentiates_its_value:
        return pathwise
    return _examine(spec, shapes, data, by_density=True)


def parameter_names(params: Any, stem: str = "params") -> Any:
    """A pytree like ``params`` of its leaves' names, as a user would write them."""
    return jax.tree.map_with_path(lambda path, _: stem + jax.tree_util.keystr(path), params)


@contexts.tracing()
def captured_tracers(spec: FilterSpec, shapes: Shapes, data: Data) -> list[Any]:
    """The traced values that the model's functions, the filter or the expectation close over."""
    model, options = spec.model, spec.options

    def call(filter: Any, params: Any, x: Any, y: Any, step: Any, key: jax.Array) -> Any:
        observation = model.observation(params, x, step)
        used = [model.initial(params), model.transition(params, x, step), observation]
        used += [] if (proposal := filter._proposal(params, x, y, step)) is None else [proposal]
        return (
            [laws.draw(law, KeyNoise(key).fork(number)) for number, law in enumerate(used)],
            observation.log_prob(as_observed(shapes, y)),
            filter._lookahead(params, x, y, step),
            None if options.expectation is None else options.expectation(x),
        )

    def one_step(spec: FilterSpec, data: Data) -> Any:
        return advance(spec, shapes, start(spec, shapes, jnp.zeros(2, jnp.uint32)), data)

    constants = jax.make_jaxpr(call)(spec.filter, model.params, shapes.state, *_row(data), _key()).consts
    if not spec.filter.is_built_in:
        small = spec.replace(controller=Fixed(WIDTH, draws=0)).with_options(capacities=(WIDTH,), assess=False)
        constants = [*constants, *jax.make_jaxpr(one_step)(small, data).consts]
    return list(filter(checks.is_traced, constants))


def _key() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))


def _row(data: Data) -> Any:
    return jax.eval_shape(lambda data: data.at(jnp.int32(0)), data)


def _draw(law: Any, noise: Noise, by_density: bool | None) -> tuple[Any, Any]:
    """A draw as the gradient sees it, and a number that jumps wherever a density that the gradient uses does.

    If ``by_density`` is None, it uses no density, not even for a discrete draw.
    """
    law = laws.as_law(law)
    if isinstance(law, Composite):
        return law._assemble(lambda part, noise: _draw(part, noise, by_density), noise)
    if by_density is not None and is_scored(law, by_density):
        value = detached(lambda: laws.draw(law, noise))
        return value, sum((jnp.sum(each, dtype=float) for each in jumps_with_density(law, value)), 0.0)
    if getattr(law, "continuous", False) is True:
        return continuous(lambda: laws.draw(law, noise)), 0.0
    return laws.draw(law, noise), 0.0


@contexts.tracing()
def _examine(spec: FilterSpec, shapes: Shapes, data: Data, by_density: bool) -> Method:
    """Follow every input through the model, until it has reached each part of the state that it can."""
    model, options = spec.model, spec.options
    scores = None if spec.filter._differentiates_its_value else by_density

    def first(params: Any, key: jax.Array) -> Any:
        x, density = _draw(model.initial(params), KeyNoise(key), scores)
        return as_state(shapes, x), density

    def onward(filter: Any, params: Any, x: Any, y: Any, step: Any, key: jax.Array) -> Any:
        transition = model.transition(params, x, step)
        drawn, density = _draw(transition, KeyNoise(key).fork(0), scores)
        states, reached = [as_state(shapes, drawn)], {"transition": [drawn, density]}
        if (proposal := filter._proposal(params, x, y, step)) is not None:
            guided, density = _draw(proposal, KeyNoise(key).fork(1), scores)
            states.append(as_state(shapes, guided))
            reached["proposal"] = [guided, density, jumps_with_density(transition, guided)]
        observations = [laws.by_coordinate(model.observation(params, state, step)) for state in states]
        reached["observation"] = [jumps_with_density(law, as_observed(shapes, y)) for law in observations]
        if options.expectation is not None:
            reached["expectation"] = list(map(options.expectation, states))
        return states, reached

    def marked(name: str, leaf: Any) -> Any:
        return frozenset([name]) if is_real(leaf) else UNMARKED

    y, step = _row(data)
    inputs = jax.tree.map(lambda leaf: marked(DATA_NAMES.inputs, leaf), step.inputs)
    time, noise = frozenset([DATA_NAMES.time]), frozenset([RANDOM])
    seen = frozenset([DATA_NAMES.observations])
    row = seen, Step(UNMARKED, time, time, inputs, seen)
    params = jax.tree.map(marked, parameter_names(model.params), model.params)

    settings = jax.tree.map(lambda name: frozenset([name]), parameter_names(spec.filter, "filter"))

    state, density = marker(first, model.params, _key())(params, noise)
    breaks: dict[Break, str] = {}
    _note(breaks, "initial law", (state, density))
    follow = marker(onward, spec.filter, model.params, shapes.state, y, step, _key())
    while True:
        states, reached = follow(settings, params, state, *row, noise)
        for function in ("transition", "proposal", "observation", "expectation"):
            _note(breaks, function, reached.get(function))
        _note(breaks, "transition", states)
        state, before = jax.tree.map(frozenset.union, state, *states), state
        if jax.tree.leaves(state) == jax.tree.leaves(before):
            break
    if not spec.filter.is_built_in:
        breaks = stage_breaks(spec, shapes, (y, step), (params, settings, row), by_density) | breaks
    return Method(by_density, breaks)


def _note(breaks: dict[Break, str], function: str, marks: Any) -> None:
    for mark in jax.tree.leaves(marks):
        breaks |= {entry: function for entry in mark if isinstance(entry, Break) and entry not in breaks}
