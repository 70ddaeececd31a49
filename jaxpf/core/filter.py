"""The bootstrap filter, whose stages other filters override."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxpf._kernels.lattice import Lattice
from jaxpf._kernels.noise import Noise
from jaxpf._kernels.particles import each
from jaxpf._kernels.random import Stream
from jaxpf._kernels.resampling import draw_ancestors
from jaxpf._kernels.vectors import apart
from jaxpf.core import fields
from jaxpf.core.cloud import Cloud, even_log_weights
from jaxpf.core.context import STAGES, Now
from jaxpf.core.data import Data
from jaxpf.core.moves import move_each
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import Shapes, as_observed, as_state
from jaxpf.model import Model
from jaxpf.records import Record

Stage = TypeVar("Stage", bound=Callable[..., Cloud])


def built_in(stage: Stage) -> Stage:
    """Mark a stage as jaxpf's own: it copes with missing data and with any count, and its gradient is known."""

    @functools.wraps(stage)
    def marked(self: "Filter", now: Now, cloud: Cloud) -> Cloud:
        return now.hooks.built_in(functools.partial(stage, self, now), stage.__name__, now, cloud)

    marked.is_built_in = True  # type: ignore[attr-defined]
    return marked  # type: ignore[return-value]


class Filter(Record):
    """The bootstrap particle filter (Gordon, Salmond and Smith, 1993), and the base of every other filter.

    A step has three stages: ``resample``, ``propagate`` and ``weigh``. Each takes ``(now, cloud)``, a ``Now`` and a
    ``Cloud``, and returns a cloud. A subclass overrides any of them with pure JAX code, and may call ``super()``. It
    can then be passed as ``filter=`` to every entry point, under any controller. Check it with ``check_filter``.

    A subclass is a frozen dataclass and a pytree, with no decorator needed. Arrays in its fields are leaves, which can
    be mapped over and differentiated. Python numbers and all other values are part of the compiled program.

    Attributes:
        unbiased: whether the estimate of the likelihood is unbiased, as ``sample_posterior`` needs. A subclass that
            overrides a stage has None, for "not declared", until it sets True or False.
        handles_missing: whether the stages cope with NaN in ``now.y``. If not, and a stage reads ``now.y``, then a
            step with any missing coordinate is taken as the bootstrap filter takes it.
        traced: the fields whose Python numbers are leaves too, so that new values do not compile anew.
        resampling: the scheme of the inherited ``resample``.

    >>> import jaxpf
    >>> class Tempered(Filter):
    ...     power: float = 0.5
    ...     unbiased = False
    ...
    ...     def weigh(self, now, cloud):
    ...         weighed = super().weigh(now, cloud)
    ...         between = (1 - self.power) * cloud.log_weights + self.power * weighed.log_weights
    ...         return weighed.replace(log_weights=between)
    >>> jaxpf.run(jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile(), 256, filter=Tempered()).mean.shape
    (100,)
    """

    unbiased: ClassVar[bool | None] = True
    handles_missing: ClassVar[bool] = False
    traced: ClassVar[tuple[str, ...]] = ()
    resampling: ClassVar[str] = "systematic"

    @built_in
    def start(self, now: Now, cloud: Cloud) -> Cloud:
        """The cloud before the first observation. It is given ``now.count`` draws of x_0, and may change them."""
        return cloud

    @built_in
    def resample(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw ``now.count`` particles in proportion to their weights, and give each the weight ``1 / now.count``.

        With an ``ess_threshold`` below 1, a cloud whose effective sample size is above it keeps its weights.
        """
        count, scaled = now.count, cloud._scaled()
        source = lax.stop_gradient(scaled)
        ancestors = draw_ancestors(self.resampling, now._fresh("resample"), source.slots.weights, source.total, count)
        due = is_due(now, source)
        if due is not True:
            ancestors = jnp.where(due, ancestors, jnp.minimum(jnp.arange(cloud.capacity, dtype=jnp.int32), count - 1))
        ancestors, due = now.hooks.chosen(ancestors, due, count)
        log_weights = even_log_weights(count)
        if due is not True:
            log_weights = jnp.where(due, log_weights, source.log_normalised)
        return cloud._copied(ancestors, count, log_weights + now.hooks.inherited(scaled, ancestors), due)

    @built_in
    def propagate(self, now: Now, cloud: Cloud) -> Cloud:
        """Draw each particle's next state from the model's transition. The weights stay as they are."""
        return move_each(now, cloud, self._draw_next)

    @built_in
    def weigh(self, now: Now, cloud: Cloud) -> Cloud:
        """Multiply each weight by the density of the observed coordinates of ``now.y``, given the particle."""
        now.uses["weigh"] += 1
        observed, value = ~jnp.isnan(now.row), as_observed(now.shapes, now.hooks.filled(now.row))
        possible = (~observed | (value == now.row)).all()  # a fraction is no count
        particles, log_densities = self._observe(now, cloud._axis_last, value, observed)
        return cloud._with(_particles=apart(particles))._times(jnp.where(possible, log_densities, -jnp.inf))

    # What a particle is. Here it is one state; in a Rao-Blackwellised filter it is a distribution of states.

    _has_whole_states: ClassVar[bool] = True

    def _draw_first(self, now: Now, noise: Noise) -> tuple[Any, jax.Array]:
        """One first particle, and a term of its log-weight."""
        state, log_factor = now.hooks.draw(now.model.initial(now.params), noise)
        return as_state(now.shapes, state), log_factor

    def _draw_next(self, now: Now, particle: Any, noise: Noise) -> tuple[Any, jax.Array]:
        """One particle's successor, drawn without a look at the observation, and a term of its log-weight."""
        state, log_factor = now.hooks.draw(now.transition(particle), noise)
        return as_state(now.shapes, state), log_factor

    def _predictive(self, now: Now, particle: Any) -> Any:
        """The law of the observation, given one particle."""
        return now.observation(particle)

    def _observe(self, now: Now, particles: Any, value: jax.Array, observed: jax.Array) -> tuple[Any, jax.Array]:
        """All particles after the observation, and its log-density under each."""
        return particles, each(lambda x: now.hooks.log_density(now.observation(x), value, observed))(particles)

    def _centres(self, particles: Any) -> Any:
        """The mean state of each particle."""
        return particles

    def _draw_states(self, shapes: Shapes, cloud: PackedCloud, stream: Stream) -> Any:
        """A state from each particle."""
        return cloud.particles

    def _variances(self, shapes: Shapes, cloud: PackedCloud, of_centres: Any) -> tuple[Any, Any]:
        """The state's variance given that of the centres, and the same with 0 for coordinates that are not drawn."""
        return of_centres, of_centres

    def _extra_numbers(self, shapes: Shapes) -> int:
        """How many numbers a particle holds beside a state."""
        return 0

    # What the rest of jaxpf asks of a filter.

    _quasi_random: ClassVar[bool] = False
    """Whether the particles are sorted before resampling, and then get their noise from a lattice."""
    _keeps_paths: ClassVar[bool] = True
    """Whether each particle is the end of a weighted path, as smoothing by ancestry needs."""
    _differentiates_its_value: ClassVar[bool] = False
    """Whether its gradient is just the derivative of its value, with no term for any discrete choice."""
    _needs_series: ClassVar[bool] = False
    """Whether ``_for_series`` must be called before the first step."""
    _no_gradient: ClassVar[str] = ""
    """Why the filter cannot be differentiated, if it cannot."""
    _relies_on: ClassVar[tuple[str, ...]] = ()
    """The inherited stages that an override must call, or a part of a combined filter would have no effect."""

    @property
    def is_built_in(self) -> bool:
        """Whether every stage is jaxpf's own."""
        return not any(map(self._is_users, STAGES))

    @classmethod
    def _definitions(cls, stage: str) -> list[Any]:
        return [vars(kind)[stage] for kind in cls.__mro__ if stage in vars(kind)]

    @classmethod
    def _is_users(cls, stage: str) -> bool:
        return not all(hasattr(definition, "is_built_in") for definition in cls._definitions(stage))

    @classmethod
    def _overrides(cls, stage: str) -> bool:
        return len(cls._definitions(stage)) > 1

    @classmethod
    def _resamples_evenly(cls) -> bool:
        """Whether ancestors are chosen by their weights alone. Sorting them beforehand does not change that."""
        return len(cls._definitions("resample")) == 1 + cls._quasi_random

    def _for_series(self, model: Model, shapes: Shapes, data: Data, reports_states: bool) -> Self:
        """The filter with whatever it works out from the whole series, for a run that may want just the likelihood."""
        return self

    def _lattice(self) -> Lattice | None:
        return Lattice() if self._quasi_random else None

    def _proposal(self, params: Any, x: Any, y: jax.Array, step: Any) -> Any:
        """The law that is drawn from in place of the transition, if a user's function gives one."""
        return None

    def _lookahead(self, params: Any, x: Any, y: jax.Array, step: Any) -> Any:
        """The log-weight by which ancestors are chosen too, if a user's function gives one."""
        return None

    def __init_subclass__(cls, kw_only: bool = False, init: bool = True) -> None:
        dataclasses.dataclass(frozen=True, eq=False, kw_only=kw_only, init=init, repr=False)(cls)
        fields.register(cls)
        if "unbiased" not in vars(cls):
            own = [vars(cls)[stage] for stage in STAGES if stage in vars(cls)]
            claims = [base.unbiased for base in cls.__bases__ if issubclass(base, Filter)]
            claims += [None for stage in own if not hasattr(stage, "is_built_in")]
            cls.unbiased = False if False in claims else None if None in claims else True


def is_due(now: Now, cloud: PackedCloud) -> Any:
    """Whether to resample: the count changes, or the effective sample size is below the threshold."""
    if now.spec.options.always_resample:
        return True
    threshold = now.spec.ess_threshold
    return (now.count != cloud.count) | (cloud.ess < threshold * now.count) | (threshold >= 1)
