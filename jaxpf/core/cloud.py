"""The weighted particles, as a filter's stages see them."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxpf._kernels.particles import select, take
from jaxpf._kernels.random import real_dtype
from jaxpf._kernels.vectors import apart, together
from jaxpf._tracing.jumps import detached
from jaxpf.core.hooks import CHOSEN
from jaxpf.core.packed import PackedCloud, weighted
from jaxpf.distributions import laws

_LEAVES = ("_particles", "_log_weights", "count", "ancestors", "resampled", "_previous", "_extras")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Cloud:
    """Weighted particles, as a stage of a ``Filter`` takes and returns them. It is an immutable pytree.

    Every array has a slot for each of ``capacity`` particles, which is a Python int. Only the first ``count`` slots are
    in use, and the rest are padding. Padding has a log-weight of minus infinity, so weighted sums need no mask, and
    whatever a stage leaves there is ignored.

    Attributes:
        count: the number of particles, as a traced integer.
        ancestors: for each particle, the slot that it descends from in the cloud that this step began with.
        resampled: whether these particles were chosen by resampling in this step, as a traced boolean.

    Examples:
        >>> def weighted_mean(cloud):  # padding has no weight, so it needs no mask
        ...     return jnp.tensordot(cloud.weights, cloud.particles, 1)
    """

    _particles: Any
    """In the fast layout: the particle axis is last, and short vectors are split into their coordinates."""
    _log_weights: jax.Array
    """NaN marks a particle for which the model gave NaN."""
    count: jax.Array
    ancestors: jax.Array
    resampled: Any
    _previous: Any = None
    _extras: dict[str, Any] = dataclasses.field(default_factory=dict)
    _packed: PackedCloud | None = None
    """The same weights, already scaled and summed. It only saves work, and is no part of the pytree."""

    def __init_subclass__(cls) -> None:
        _register(cls)

    @property
    def capacity(self) -> int:
        """The number of slots."""
        return self._log_weights.shape[-1]

    @property
    def particles(self) -> Any:
        """A pytree like the state, whose arrays have the shape ``(capacity, ...)``, as ``jax.vmap`` expects."""
        return _axis_first(self._particles)

    @property
    def previous(self) -> Any:
        """In ``propagate`` and ``weigh``, each particle's state one step earlier, shaped like ``particles``."""
        if self._previous is None:
            raise ValueError("cloud.previous is known from the stage propagate on. Before that, read cloud.particles.")
        return _axis_first(self._previous)

    @property
    def log_weights(self) -> jax.Array:
        """Of shape ``(capacity,)``. The weights sum to 1 before ``resample``, and to the likelihood after ``weigh``."""
        return jnp.where(jnp.isnan(self._log_weights), -jnp.inf, self._log_weights)

    @property
    def weights(self) -> jax.Array:
        """The weights, normalised to sum to 1. They are 0 in padding."""
        return self._scaled().normalised

    def replace(self, *, particles: Any = None, log_weights: Any = None) -> Self:
        """A cloud with other particles, other log-weights, or both.

        Args:
            particles: with the structure and shapes of ``cloud.particles``. One that is NaN or infinite loses its
                weight, and the run reports it.
            log_weights: of shape ``(capacity,)``, or one number for all.

        Returns:
            A new cloud.

        Raises:
            ValueError: if a shape is wrong.
        """
        cloud = self
        if log_weights is not None:
            if jnp.shape(log_weights) not in ((), (self.capacity,)):
                raise ValueError(
                    f"log_weights has the shape {jnp.shape(log_weights)}, but the cloud has {self.capacity} slots. "
                    "Give one number for each slot: sum over coordinates, as dist.log_prob does, and keep the padding."
                )
            marked = jnp.where(jnp.isnan(self._log_weights), jnp.nan, jnp.asarray(log_weights, real_dtype()))
            cloud = cloud._with(_log_weights=jnp.where(self._live, marked, -jnp.inf))
        return cloud if particles is None else cloud._with_particles(particles)

    def take(self, ancestors: Any, count: Any) -> Self:
        """Copies of the particles in the slots ``ancestors[:count]``, each with the weight ``1 / count``.

        Args:
            ancestors: integers of shape ``(capacity,)``, in any order. Entries from ``count`` on are ignored.
            count: how many particles the new cloud has. A resampler passes ``now.count``.

        Returns:
            A new cloud, which records its ``ancestors``.

        Raises:
            ValueError: if ``ancestors`` has another shape or type.
        """
        given = jnp.asarray(ancestors)
        if given.shape != (self.capacity,) or not jnp.issubdtype(given.dtype, jnp.integer):
            raise ValueError(
                f"ancestors is {given.dtype}{list(given.shape)}, but the cloud has {self.capacity} slots. Give an "
                "integer for each slot, len(cloud.log_weights) in all: those from count on are ignored."
            )
        count = count if getattr(count, "dtype", None) == jnp.int32 else jnp.asarray(count, jnp.int32)
        chosen = detached(lambda: self._within_range(given.astype(jnp.int32)))
        chosen = checkpoint_name(jnp.where(jnp.arange(self.capacity) < count, chosen, chosen[0]), CHOSEN)
        # Zero, with the derivative of the chance that each ancestor was chosen.
        chances = take(self._scaled().log_normalised, chosen)
        chances = jnp.where(jnp.isfinite(chances), chances, 0)
        return self._copied(chosen, count, even_log_weights(count) + (chances - lax.stop_gradient(chances)))

    def with_extras(self, **values: Any) -> Self:
        """The same cloud, with arrays of your own to record. The result's ``extras`` has a row of each for each step.

        One that is called ``ess`` takes the place of the effective sample size instead, for a stage that resamples
        after it weighs. One whose name starts with an underscore is not recorded.
        """
        return self._with(_extras=self._extras | {name: jnp.asarray(value) for name, value in values.items()})

    def __repr__(self) -> str:
        return f"Cloud(count={self.count}, capacity={self.capacity})"

    # What follows is for jaxpf's own stages, which stay in the fast layout.

    @classmethod
    def _of(cls, packed: PackedCloud) -> Self:
        """The cloud that a step begins with."""
        slots = jnp.arange(packed.capacity, dtype=jnp.int32)
        return cls(packed.slots.particles, packed.log_normalised, packed.count, slots, False, _packed=packed)

    @property
    def _live(self) -> jax.Array:
        return jnp.arange(self.capacity) < self.count

    @property
    def _axis_last(self) -> Any:
        """The particles, as ``each`` and ``take`` expect them."""
        return together(self._particles)

    def _with(self, **changes: Any) -> Self:
        if "_log_weights" in changes:
            changes["_packed"] = None
        return dataclasses.replace(self, **changes)

    def _scaled(self) -> PackedCloud:
        """The weights and their sum, with no particles."""
        if self._packed is not None:
            return self._packed
        logs = self.log_weights
        top = logs.max()
        return weighted(None, logs, jnp.where(jnp.isfinite(top), top, 0), self.count)

    def _times(self, log_factors: jax.Array) -> Self:
        """With each weight multiplied. A particle of no weight stays so, whatever the model says of it."""
        return self._with(
            _log_weights=jnp.where(self._log_weights == -jnp.inf, -jnp.inf, self._log_weights + log_factors)
        )

    def _within_range(self, ancestors: jax.Array) -> jax.Array:
        """A search in rounded cumulative weights can end just beyond the last particle."""
        return jnp.clip(ancestors, 0, self.count - 1)

    def _copied(self, ancestors: jax.Array, count: jax.Array, log_weights: Any, resampled: Any = True) -> Self:
        copies = self._with(
            _particles=apart(take(self._axis_last, ancestors)),
            _log_weights=jnp.where(jnp.arange(self.capacity) < count, log_weights, -jnp.inf),
            count=count,
            resampled=resampled,
        )
        return self._continued(copies, ancestors)

    def _continued(self, offspring: Self, parents: jax.Array) -> Self:
        """``offspring``, which come from these slots of this cloud, with their line of descent."""
        is_first = self.resampled is False  # so each particle is its own ancestor
        return offspring._with(
            ancestors=parents if is_first else take(self.ancestors, parents),
            _previous=apart(take(together(self._previous), parents)),
            _extras=self._extras | offspring._extras,
        )

    def _with_particles(self, particles: Any) -> Self:
        _check_particles(particles, self.particles)

        def packed(new: Any, old: jax.Array) -> jax.Array:
            return laws.cast(jnp.moveaxis(jnp.asarray(new), 0, -1), old.dtype)

        new = apart(jax.tree.map(packed, particles, self._axis_last))
        flags = [laws.is_invalid(leaf).reshape(-1, self.capacity).any(0) for leaf in jax.tree.leaves(new)]
        broken = functools.reduce(jnp.logical_or, flags)
        kept = jax.tree.map(lambda new, old: jnp.where(broken | ~self._live, old, new), new, self._particles)
        return self._with(_particles=kept)._times(jnp.where(broken, jnp.nan, 0))


def either(condition: jax.Array, chosen: Cloud, other: Cloud) -> Cloud:
    """``jnp.where`` for clouds. It has the extras of both."""
    found = select(condition, chosen._with(_extras={}), other._with(_extras={}))
    return found._with(_extras=other._extras | chosen._extras)


def even_log_weights(count: jax.Array) -> jax.Array:
    """The log of ``1 / count``."""
    return -jnp.log(count.astype(real_dtype()))


def _axis_first(particles: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), together(particles))


def _check_particles(new: Any, old: Any) -> None:
    given, expected = (jax.tree.map(jnp.shape, tree) for tree in (new, old))
    if given != expected:
        raise ValueError(
            f"particles has the shape {given}, but the cloud's is {expected}. Give a pytree like the state, with the "
            "particle axis first and a row for each slot, padding included."
        )
    for new_leaf, old_leaf in zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True):
        if jnp.result_type(new_leaf).kind == "f" and old_leaf.dtype.kind in "biu":
            raise ValueError(
                f"particles has floats where the state has {old_leaf.dtype}. Leave that part of the state as it is, "
                "or round it and convert it."
            )


def _register(cls: type[Cloud]) -> None:
    jax.tree_util.register_pytree_node(
        cls, lambda cloud: ([getattr(cloud, name) for name in _LEAVES], None), lambda _, leaves: cls(*leaves)
    )


_register(Cloud)
