"""What the parts of one step are given."""

from typing import Any, NamedTuple

import jax

from jaxpf._kernels.random import Stream
from jaxpf.core.hooks import NO_HOOKS, Hooks
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.distributions import laws
from jaxpf.filters.linear_part import Belief, LinearPart
from jaxpf.model import Step


class Streams(NamedTuple):
    """Independent random numbers for each purpose. ``simulate`` has its own, so one key may serve it and a filter."""

    start: Stream
    resample: Stream
    propagate: Stream
    assess: Stream
    check_cdf: Stream
    simulate: Stream


def streams_at(key: jax.Array, tick: Any) -> Streams:
    """The random numbers of a run's step number ``tick``, counting from 0."""
    return Streams(*map(Stream(key, tick).fork, range(len(Streams._fields))))


class StepContext(NamedTuple):
    """One attempt at the step that observes ``y``, with ``count`` particles."""

    spec: FilterSpec
    shapes: Shapes
    streams: Streams
    count: jax.Array  # type: ignore[assignment]
    y: jax.Array
    step: Step
    hooks: Hooks = NO_HOOKS

    @property
    def params(self) -> Any:
        """The model's parameters."""
        return self.spec.model.params

    @property
    def linear_part(self) -> LinearPart:
        """What is marginalised."""
        return LinearPart(self.spec.options.marginalise, self.shapes)

    def transition(self, x: Any) -> Any:
        """The law of the next state, given one particle."""
        return self.spec.model.transition(self.params, x, self.step)

    def observation(self, x: Any) -> Any:
        """The law of the observation, given one particle."""
        if isinstance(x, Belief):
            return self.linear_part.predictive(self.observation, x)
        return laws.by_coordinate(self.spec.model.observation(self.params, x, self.step))
