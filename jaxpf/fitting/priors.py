"""A prior over the free parameters, as a law of their unbounded coordinates."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import contexts
from jaxpf import distributions as dist
from jaxpf._kernels.random import real_dtype
from jaxpf._runtime.programs import signature
from jaxpf._tracing import digests, identity
from jaxpf.distributions import laws
from jaxpf.distributions.base import Distribution
from jaxpf.fitting import supports
from jaxpf.fitting.coordinates import Space, matching, named
from jaxpf.records import Record, static

Names = tuple[str, ...]
"""The parameters that one law covers. Several are joined into a vector."""


def _joined(names: Names, values: Mapping[str, Any]) -> Any:
    return values[names[0]] if len(names) == 1 else jnp.concatenate([jnp.ravel(values[name]) for name in names])


def _parted(names: Names, joined: Any, like: Mapping[str, Any]) -> dict[str, Any]:
    parts = jnp.split(joined.ravel(), np.cumsum([np.size(like[name]) for name in names])[:-1])
    return {name: part.reshape(np.shape(like[name])) for name, part in zip(names, parts, strict=True)}


def _law_given(names: Names, law: Any, earlier: dict[str, Any]) -> Any:
    """``law``; or, if it is a function of the parameters before it, the law that it returns."""
    if hasattr(law, "log_prob"):
        return law
    try:
        return law(dict(earlier))
    except KeyError as error:
        raise ValueError(
            f"The prior of {', '.join(names)} reads {error}, but is given only the parameters that come before it in "
            f"prior: {', '.join(earlier) or 'none'}. List that one first."
        ) from None


def _draw(key: jax.Array, law: Any, shape: tuple[int, ...]) -> jax.Array:
    """A law of fewer axes than the parameter stands for independent copies."""
    one = np.trim_zeros(np.subtract(laws.draw_shape(law).shape, 1), "f") + 1
    if tuple(one) != shape[len(shape) - len(one) :]:
        raise NotImplementedError
    keys = jax.random.split(key, math.prod(shape[: len(shape) - len(one)]))
    return jax.vmap(lambda key: laws.sample(key, law))(keys).reshape(shape)


class Prior(Record):
    """A product of laws, in order. jaxpf's own are data, so that other values of theirs compile nothing."""

    own: list[Any]
    foreign: tuple[Any, ...] = static()
    """For each law, one of these two lists has None."""
    names: tuple[Names, ...] = static()

    def factors(self) -> list[tuple[Names, Any]]:
        """Each law, after the parameters that it covers."""
        rows = zip(self.names, self.own, self.foreign, strict=True)
        return [(names, foreign if own is None else own) for names, own, foreign in rows]

    def log_density(self, space: Space, vector: jax.Array) -> jax.Array:
        """Of the coordinates, which includes the change of variables."""
        total, point, values = jnp.zeros(()), space.split(vector), dict[str, Any]()
        for names, law in self.factors():
            law = _law_given(names, law, values)
            for name in names:
                values[name] = space.maps[name].value(point[name], jnp)
                total += supports.log_jacobian(space.maps[name], point[name])
            value = _joined(names, values)
            total += jnp.where(supports.holds(law, value), laws.log_density(law, value), -jnp.inf)
        return jnp.where(total < jnp.inf, total, -jnp.inf)

    def sample(self, space: Space, key: jax.Array) -> dict[str, jax.Array]:
        """One draw of the parameters, by name."""
        like, values = {name: each.start for name, each in space.maps.items()}, dict[str, Any]()
        for number, (names, law) in enumerate(self.factors()):
            law = _law_given(names, law, values)
            if not hasattr(law, "sample"):
                raise NotImplementedError
            drawn = _draw(jax.random.fold_in(key, number), law, jnp.shape(_joined(names, like)))
            values |= _parted(names, drawn, like)
        return values


def _listed(given: Any, leaves: Mapping[str, Any], stem: str = "") -> list[tuple[Names, Any]]:
    """The laws of a nested dict, in its order. One that is given for a group is each member's."""
    found: list[tuple[Names, Any]] = []
    for name, law in given.items() if isinstance(given, Mapping) else enumerate(given):
        law = law.parts if isinstance(law, dist.Joint) else law
        if isinstance(law, Mapping | list | tuple) and not hasattr(law, "log_prob"):
            found += _listed(law, leaves, f"{stem}{name}.")
        elif isinstance(law, dist.Dirac) or not (hasattr(law, "log_prob") or callable(law)):
            raise TypeError(f"The prior of {name} must be a distribution with a density. Leave out what is fixed.")
        elif isinstance(name, tuple):
            found.append((tuple(matching("prior", [f"{stem}{each}" for each in name], leaves)), law))
        else:
            found += [((each,), law) for each in matching("prior", f"{stem}{name}", leaves)]
    return found


def checked_prior(prior: Any, params: Any) -> Prior:
    """The prior that a user's dict describes. A later law for the same parameter replaces an earlier one."""
    prior = prior.parts if isinstance(prior, dist.Joint) else prior
    leaves = named(params)
    if not isinstance(prior, Mapping) or not (found := dict(_listed(prior, leaves))):
        raise TypeError('prior must be a dict of names and distributions, such as {"rho": dist.Uniform(-1, 1)}.')
    covered = [name for names in found for name in names]
    for name in covered:
        if covered.count(name) > 1:
            raise ValueError(f"{name} has a joint prior and another as well. Give it one.")
        if not jnp.issubdtype(leaves[name].dtype, jnp.floating):
            raise ValueError(f"{name} is of type {leaves[name].dtype}, which cannot be sampled. Start it as a float.")
    own = [law if isinstance(law, Distribution) else None for law in found.values()]
    return Prior(own, tuple(None if isinstance(law, Distribution) else law for law in found.values()), tuple(found))


def _support_of(names: Names, law: Any, earlier: dict[str, Any], shape: tuple[int, ...]) -> Any:
    """Check one law against its parameters. Bounds that depend on ``earlier`` ones are left to its density."""
    found, what = [], " and ".join(names)

    def ask(earlier: dict[str, Any]) -> None:
        given = _law_given(names, law, earlier)
        if not hasattr(given, "log_prob"):
            raise TypeError(f"The prior of {what} must be a distribution with a density, not {type(given).__name__}.")
        found.append(supports.support_of(given))
        try:
            drawn = laws.draw_shape(given) if hasattr(given, "sample") else None
        except NotImplementedError:  # an improper law
            return
        if drawn is not None and not jnp.issubdtype(drawn.dtype, jnp.floating):
            raise TypeError(f"The prior of {what} is discrete, and the samplers move by real steps. Sum over it.")
        if drawn is not None and not supports.broadcasts(drawn.shape, shape):
            raise ValueError(f"The prior of {what} has the shape {drawn.shape}, but is for values of shape {shape}.")

    jax.eval_shape(ask, earlier)
    return found[0]


@contexts.tracing()
def space_of(prior: Prior, params: Any) -> Space:
    """Coordinates that cover the prior's support. Neither the model's code nor its constraints have a say."""
    leaves, maps = named(params), dict[str, Any]()
    for names, law in prior.factors():
        shape = np.shape(leaves[names[0]]) if len(names) == 1 else (sum(leaves[name].size for name in names),)
        support = _support_of(names, law, {name: leaves[name] for name in maps}, shape)
        maps |= supports.transforms(support, {name: leaves[name].shape for name in names})
    return Space(maps, tuple((name, each.in_use.shape) for name, each in maps.items()))


class _PinnedPrior(Record):
    log_density: Callable[..., jax.Array] = static()
    sample: Callable[..., Any] = static()


@contexts.tracing()
def trace_of(prior: Any, space: Space) -> digests.Trace:
    """What the prior's density traces to."""
    return digests.of_trace(prior.log_density, space, jax.ShapeDtypeStruct((len(space.owners),), real_dtype()))


def identified_prior(prior: Prior, space: Space) -> Any:
    """The prior as its code is now. jaxpf's own laws with plain arguments are data, and stay as they are."""
    if all(law is None for law in prior.foreign) and identity.is_fixed(prior.own):
        return prior
    pinned = _PinnedPrior(prior.log_density, prior.sample)
    return identity.pinned(pinned, lambda own: trace_of(own, space), signature(space))


@jax.jit
@contexts.tracing()
def _sample(prior: Prior, space: Space, key: jax.Array, numbers: jax.Array) -> dict[str, jax.Array]:
    return jax.vmap(lambda number: prior.sample(space, jax.random.fold_in(key, number)))(numbers)


def draw_points(prior: Prior, space: Space, key: jax.Array, count: int) -> np.ndarray | None:
    """``count`` rows of coordinates from the prior. None if it cannot be drawn from, as an improper one cannot."""
    try:
        values = _sample(prior, space, key, np.arange(count, dtype=np.uint32))
    except NotImplementedError:
        return None
    parts = [supports.coordinates(space.maps[name], np.asarray(values[name], float)) for name, _ in space.shapes]
    return np.concatenate([part.reshape(count, -1) for part in parts], 1).astype(real_dtype())
