"""What the stages of one step are given."""

import collections
import dataclasses
from typing import Any, NamedTuple, Self

import jax

from jaxpf._kernels.random import Stream, key_words
from jaxpf.core.hooks import NO_HOOKS, Hooks
from jaxpf.core.shapes import Shapes
from jaxpf.core.spec import FilterSpec
from jaxpf.distributions import laws
from jaxpf.model import Model, Step

STAGES = ("start", "resample", "propagate", "weigh")
_LATER_USES = 2**12  # the forks of a stream from here on, which no model's law reaches


class Streams(NamedTuple):
    """Independent random numbers for each purpose. ``simulate`` has its own, so one key may serve it and a filter."""

    start: Stream
    resample: Stream
    propagate: Stream
    assess: Stream
    check_cdf: Stream
    simulate: Stream
    keys: Stream


def streams_at(key: jax.Array, tick: Any) -> Streams:
    """The random numbers of a run's step number ``tick``, counting from 0."""
    return Streams(*map(Stream(key, tick).fork, range(len(Streams._fields))))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Now:
    """What a stage of a ``Filter`` knows of the step that it is taking.

    Attributes:
        count: the number of particles that this step is to have, as a traced integer. The controller has chosen it.
        step: the ``Step`` that the model's functions are given. In the stage ``start`` it is None.

    Examples:
        >>> from jaxpf import distributions as dist
        >>> def log_densities(now, cloud):
        ...     return jax.vmap(lambda x: dist.log_prob(now.observation(x), now.y))(cloud.particles)
    """

    spec: FilterSpec
    shapes: Shapes
    streams: Streams
    count: jax.Array
    row: Any
    """The observation, with NaN where it is missing."""
    step: Step
    hooks: Hooks = NO_HOOKS
    stage: str = "start"
    uses: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    """How often the code that has been traced so far has read ``y``, and reached each inherited stage."""

    @property
    def key(self) -> jax.Array:
        """A JAX key, which is new in each stage of each step. Split it for several draws."""
        words = self.streams.keys.fork(STAGES.index(self.stage)).key_data(1)[:, 0]
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    @property
    def y(self) -> jax.Array:
        """The observation. See ``Filter.handles_missing`` for steps at which it is missing."""
        if self.row is None:
            raise ValueError("The stage start comes before the first observation, and has no now.y.")
        self.uses["y"] += 1
        return self.row if self.filter.handles_missing else self.hooks.filled(self.row)

    @property
    def model(self) -> Model:
        """The model, with its ``params``."""
        return self.spec.model

    @property
    def params(self) -> Any:
        """The model's parameters."""
        return self.spec.model.params

    @property
    def filter(self) -> Any:
        """The filter that takes this step."""
        return self.spec.filter

    def transition(self, x: Any) -> Any:
        """The distribution of the next state, given the state ``x`` of one particle."""
        return self.model.transition(self.params, x, self.step)

    def observation(self, x: Any) -> Any:
        """The distribution of the observation, given the state ``x`` of one particle."""
        return laws.by_coordinate(self.model.observation(self.params, x, self.step))

    def with_key(self, key: jax.Array) -> Self:
        """The same step with other random numbers, for a stage of ``super()`` that is called within a JAX loop."""
        return dataclasses.replace(self, streams=streams_at(key_words(key), 0))

    def _fresh(self, purpose: str) -> Stream:
        """The stream for ``purpose``. A stage that is called twice in one step gets new numbers the second time."""
        stream, earlier = getattr(self.streams, purpose), self.uses[purpose]
        self.uses[purpose] += 1
        return stream.fork(_LATER_USES + earlier) if earlier else stream
