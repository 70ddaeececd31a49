"""A filter between two observations."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpf import checks, contexts, notices
from jaxpf._kernels.random import key_words
from jaxpf._runtime.problems import identified
from jaxpf._tracing.identity import identity_of
from jaxpf.core.context import streams_at
from jaxpf.core.data import Data
from jaxpf.core.packed import PackedCloud
from jaxpf.core.shapes import probe
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import RunState
from jaxpf.inference.bundle import Layout
from jaxpf.inference.given_particles import with_given_particles
from jaxpf.records import PyTree


class Totals(NamedTuple):
    """Sums are pairs of a value and its rounding error, so that they do not drift."""

    log_likelihood: jax.Array
    cost: jax.Array
    inflation: jax.Array
    failed_at: jax.Array
    nan_at: jax.Array


class Streamed(NamedTuple):
    """All that a step changes."""

    run: RunState
    recent: Data
    """The rows that a retry may go back to."""
    time: jax.Array
    totals: Totals

    def at_capacity(self, capacity: int) -> "Streamed":
        """The same with more slots, or with fewer that still hold every particle. NumPy needs no compiling for it."""

        def resized(leaf: Any) -> np.ndarray:
            leaf = np.asarray(leaf)[..., :capacity]
            return np.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, capacity - leaf.shape[-1])])

        cloud = self.run.cloud
        if cloud.capacity == capacity:
            return self
        slots = jax.tree.map(resized, cloud.slots)
        return self._replace(run=self.run._replace(cloud=cloud._replace(slots=slots)))


def as_it_is_now(before: FilterSpec, recent: Data, consequence: str) -> FilterSpec:
    """The filter of a stream whose code is about to be traced again. Between such times a step looks at no code.

    If that code has been edited, a warning says so, and gives the ``consequence``.
    """
    spec = identified(before, recent)
    if identity_of(spec).digest != identity_of(before).digest:
        notices.warn(
            "The code of this stream's model or filter, or a value that it reads, has been edited since jaxpf.init. "
            f"{consequence}; to change a value on the way, make it a parameter and call state.with_params."
        )
    return spec


def whole_cloud(spec: FilterSpec, run: RunState, data: Data) -> PackedCloud:
    """The present cloud, with a whole state for each particle."""
    return run.current if spec.filter._has_whole_states else _with_draws(spec, run, data)


@jax.jit
@contexts.tracing()
def _with_draws(spec: FilterSpec, run: RunState, data: Data) -> PackedCloud:
    stream = streams_at(run.key, run.done).assess.fork(5)
    return run.current.with_particles(spec.filter._draw_states(probe(spec.model, data), run.current, stream))


class Resting(NamedTuple):
    """A state between two calls from Python, with all that spares the next call some work."""

    vectors: tuple[jax.Array, ...]
    layout: Layout
    slots: int
    """How many the next step needs."""
    spec_leaves: list[Any]
    programs: dict[Any, Any]


@jax.tree_util.register_pytree_with_keys_class
class FilterState:
    """A filter between two observations, as ``init`` and ``step`` return it. It is immutable.

    It is a pytree of plain arrays, which ``save_state`` can store. Between calls from Python its arrays are only as
    long as the number of particles needs. JAX always sees them padded to the controller's maximum, so that their shapes
    never change.

    Examples:
        >>> import jax, jaxpf
        >>> state = jaxpf.init(jax.random.key(0), jaxpf.models.local_level(), 256)
        >>> state.particles.shape, state.weights.shape
        ((256,), (256,))
    """

    def __init__(self, spec: FilterSpec, held: Streamed | Resting) -> None:
        self._spec, self._resting = spec, held if isinstance(held, Resting) else None
        if isinstance(held, Streamed):
            self._held = held

    def __reduce__(self) -> tuple[Any, ...]:
        return FilterState, (self._spec, self._streamed)

    @functools.cached_property
    def _held(self) -> Streamed:
        """With as many slots as are held."""
        assert self._resting is not None
        return self._resting.layout.split([np.asarray(vector) for vector in self._resting.vectors])

    @property
    def _streamed(self) -> Streamed:
        """With as many slots as the largest capacity."""
        if self._resting is None:
            return self._held
        with jax.ensure_compile_time_eval():
            return jax.device_put(self._held.at_capacity(self._spec.options.capacities[-1]))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        """The parts, by name."""
        names = ("spec", *Streamed._fields)
        return list(zip(map(jax.tree_util.GetAttrKey, names), (self._spec, *self._streamed), strict=True)), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "FilterState":
        """A state with these parts."""
        spec, *streamed = parts
        return cls(spec, Streamed(*streamed))

    @property
    def number(self) -> jax.Array:
        """The number of observations taken so far."""
        return jnp.asarray(self._held.run.done)

    @property
    def log_likelihood(self) -> jax.Array:
        """The estimated log-likelihood of all observations so far."""
        return jnp.asarray(self._held.totals.log_likelihood.sum(-1))

    @property
    def particles(self) -> PyTree:
        """A pytree like the state, with shape ``(capacity, ...)``. A marginalised part is drawn."""
        streamed = self._streamed
        return jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, -1, 0), whole_cloud(self._spec, streamed.run, streamed.recent).particles
        )

    @property
    def weights(self) -> jax.Array:
        """The particles' normalised weights, with shape ``(capacity,)``. They are 0 in padding."""
        return self._streamed.run.current.masked().normalised

    def with_params(self, params: PyTree) -> "FilterState":
        """The same filter, going on with other parameter values. Nothing is compiled.

        Args:
            params: a pytree with the structure and shapes of the model's ``params``.

        Returns:
            A new state.

        Raises:
            TypeError: if a fraction is given for a parameter that was an integer.
        """
        model = self._spec.model

        def like(old: Any, new: Any) -> Any:
            new = checks.array("params", new)
            if old.dtype.kind in "iu" and not checks.is_traced(new) and (np.asarray(new) % 1 != 0).any():
                raise TypeError(f"params holds {new}, where init was given an integer. Pass init a float.")
            return new.astype(old.dtype)

        model = model.replace(params=jax.tree.map(like, model.params, params))
        spec = self._spec.replace(model=model)
        if self._resting is None or checks.is_traced(spec):
            return FilterState(spec, self._streamed)
        return FilterState(spec, self._resting._replace(spec_leaves=jax.tree.leaves(spec)))

    def with_key(self, key: jax.Array) -> "FilterState":
        """The same filter, going on with other random numbers, so that copies of one state can differ.

        Args:
            key: a JAX random key.

        Returns:
            A new state.
        """
        streamed = self._streamed
        run = streamed.run._replace(key=key_words(checks.random_key(key)))
        return FilterState(self._spec, streamed._replace(run=run))

    def with_particles(self, particles: PyTree, log_weights: ArrayLike | None = None) -> "FilterState":
        """The same filter, going on from other particles. The log-likelihood so far and the next count are kept.

        Args:
            particles: a pytree like the state, whose arrays have the shape ``(n, ...)``. n is at most the length of
                ``state.particles``. If it is just that and there are no ``log_weights``, the padding stays padding.
            log_weights: of shape ``(n,)``, and not necessarily normalised. By default the weights are even; pass
                ``jnp.log(state.weights)`` to keep them.

        Returns:
            A new state.

        Raises:
            ValueError: if the particles are not shaped like states, or are too many.

        >>> import jaxpf
        >>> state = jaxpf.init(jax.random.key(0), jaxpf.models.local_level(), 256)
        >>> moved = state.with_particles(state.particles + 100.0, jnp.log(state.weights))
        """
        streamed = self._streamed
        run = with_given_particles(self._spec, streamed.run, particles, log_weights)
        return FilterState(self._spec, streamed._replace(run=run))

    def __repr__(self) -> str:
        return f"FilterState(number={self.number})"
