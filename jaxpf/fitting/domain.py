"""Which parameters a fit moves by default, and the values that they may take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxpf import contexts, models
from jaxpf._autodiff.primitives import is_real
from jaxpf._kernels.noise import KeyNoise, Noise
from jaxpf.distributions import Dirac, laws
from jaxpf.distributions.base import Composite, Distribution
from jaxpf.inference.stacked import Stacked
from jaxpf.model import Model

FEW = 16
"""The entries of an array up to this size are separate parameters, each with bounds and a scale of its own."""
_EDGES = np.array([-1.0, 0.0, 1.0])
_POSITIVE = (0, None)


class Convention(NamedTuple):
    """What a model's densities do not tell."""

    fixed: tuple[str, ...] = ()
    bounds: dict[str, Any] = {}
    location: str | None = None
    """The fixed mean of x_0, if the observations have no scale of their own."""


def convention(model: Model) -> Convention:
    """A built-in model keeps its prior for x_0, of which a series holds one draw, and whatever only sets a unit."""
    rates = dict.fromkeys(("beta", "gamma", "initial_infected", "waning", "imports", "background"), _POSITIVE)
    seir_rates = dict.fromkeys(
        ("beta", "sigma", "gamma", "size", "initial_infected", "imports", "background"), _POSITIVE
    )
    deviations = dict.fromkeys(("sigma_acceleration", "sigma_bearing"), _POSITIVE)
    variances = dict.fromkeys(("level_variance", "observation_variance"), _POSITIVE)
    known: dict[Any, Convention] = {
        models.local_level: Convention(("initial_mean", "initial_variance"), variances, "initial_mean"),
        models.linear_gaussian: Convention(
            ("initial_mean", "initial_covariance", "observation_matrix"), {}, "initial_mean"
        ),
        models.lorenz63: Convention(("interval",), {"sigma_x": _POSITIVE}),
        models.sir: Convention(("population",), rates | {"reporting": (0, 1)}),
        models.seir: Convention(("population",), seir_rates | {"reporting": (0, 1)}),
        models.flu: Convention(("population", "discharge"), {"beta": _POSITIVE, "mu": _POSITIVE, "rho": (0, 1)}),
        models.bearings_only: Convention(("initial_mean", "initial_deviation"), deviations),
    }
    return next((found for build, found in known.items() if build().initial is model.initial), Convention())


def _draw_and_density(law: Any, noise: Noise) -> tuple[Any, Any]:
    """Another library's sampler may never return on invalid arguments, so its law is asked about a stand-in."""
    law = laws.as_law(law)
    if isinstance(law, Composite):
        return law._assemble(_draw_and_density, noise)
    if not hasattr(law, "log_prob") or isinstance(law, Dirac):
        return laws.draw(law, noise), 0.0
    if isinstance(law, Distribution):
        value = laws.draw(law, noise)
    else:
        value = jax.tree.map(
            lambda like: jnp.full(like.shape, 0.5 if is_real(like) else 1, like.dtype), laws.draw_shape(law)
        )
    return value, laws.log_density(law, value)


def _faults(series: Stacked, params: Any, key: jax.Array) -> jax.Array:
    """Where one step of one particle gives NaN, in any series."""

    def of_series(number: jax.Array) -> jax.Array:
        (spec, data), noise = series.series(params, number), KeyNoise(key)
        model, (_, step) = spec.model, data.at(jnp.int32(0))
        first, a = _draw_and_density(model.initial(model.params), noise.fork(0))
        state, b = _draw_and_density(model.transition(model.params, first, step), noise.fork(1))
        y, c = _draw_and_density(model.observation(model.params, state, step), noise.fork(2))
        return jnp.stack([*map(jnp.isnan, (a, b, c)), *(laws.is_invalid(x).any() for x in jax.tree.leaves((state, y)))])

    return jax.vmap(of_series)(jnp.arange(len(series.lengths))).ravel()


def _may_not_return(equation: Any) -> bool:
    name, inner = equation.primitive.name, core.jaxprs_in_params(equation.params)
    nested = (each for jaxpr in inner for each in getattr(jaxpr, "jaxpr", jaxpr).eqns)
    return name == "while" or "callback" in name or any(map(_may_not_return, nested))


@contexts.tracing()
def _unsafe_to_try(series: Stacked) -> set[int]:
    """The leaves of the parameters that reach a loop with no fixed end, or the host."""
    params = series.spec.model.params
    traced = jax.make_jaxpr(lambda params, key: _faults(series, params, key))(
        params, jax.random.key(0, impl="threefry2x32")
    )
    sources = {variable: {number} for number, variable in enumerate(traced.jaxpr.invars[:-1])}
    unsafe: set[int] = set()
    for equation in traced.jaxpr.eqns:
        given = [sources.get(each, set()) for each in equation.invars if not isinstance(each, core.Literal)]
        reached = set[int]().union(*given)
        sources |= dict.fromkeys(equation.outvars, reached)
        unsafe |= reached if reached and _may_not_return(equation) else set()
    return unsafe


@jax.jit
@contexts.tracing()
def _gives_nan(series: Stacked, trials: Any) -> jax.Array:
    """For each trial ``(leaf, entry, factor, offset)``, whether the changed model gives a NaN of its own."""
    leaves, structure = jax.tree.flatten(series.spec.model.params)

    def attempt(trial: Any) -> jax.Array:
        number, entry, factor, offset = trial

        def changed(index: int, leaf: jax.Array) -> jax.Array:
            chosen = (index == number) & ((entry < 0) | (jnp.arange(leaf.size).reshape(leaf.shape) == entry))
            return jnp.where(chosen, (factor * leaf + offset).astype(leaf.dtype), leaf)

        params = jax.tree.unflatten(structure, [changed(*each) for each in enumerate(leaves)])
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 32)
        return jax.vmap(lambda key: _faults(series, params, key))(keys)

    flags = lax.map(attempt, trials)
    return (flags[1:] & ~flags[0]).any((1, 2))


def _could_be_covariance(value: np.ndarray) -> bool:
    square = value.ndim == 2 and value.shape[0] == value.shape[1] > 1
    return square and np.allclose(value, value.T, atol=0) and bool(np.linalg.eigvalsh(value)[0] > 0)


Domain = tuple[np.ndarray, np.ndarray] | None
"""Lower and upper bounds, or None for a covariance matrix."""


def find_domains(series: Stacked, numbers: list[int]) -> tuple[dict[int, Domain], set[int]]:
    """The domains of these leaves of the parameters, and the leaves that could not be tried.

    Those keep their sign, since a simulator may never return from a value that it was not meant for.
    """
    leaves, untried = [np.asarray(leaf) for leaf in jax.tree.leaves(series.spec.model.params)], _unsafe_to_try(series)

    def own_side(value: np.ndarray) -> Domain:
        side = np.where(value >= 0, 0, -np.inf), np.where(value >= 0, np.inf, 0)
        return None if _could_be_covariance(value) else side

    safe = [number for number in numbers if number not in untried]
    found = {number: own_side(leaves[number]) for number in numbers if number in untried}
    return found | (_tried_domains(series, safe) if safe else {}), set(found)


def _tried_domains(series: Stacked, numbers: list[int]) -> dict[int, Domain]:
    """Each is tried just beyond -1, 0 and 1, and is bounded where the model then gives NaN.

    A positive definite matrix is a covariance if its negative gives NaN while a small negative entry off the
    diagonal does not.
    """
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(series.spec.model.params)]
    trials: list[tuple[int, int, float, float]] = [(-1, -1, 1, 0)]
    for number in numbers:
        value = leaves[number]
        trials += [(number, -1, -1, 0), (number, 1, 0, -1e-3 * np.abs(value).min())]
        for entry in range(value.size) if value.size <= FEW else [-1]:
            margins = 1e-3 * np.array([1, abs(value.flat[entry]) or 1, 1])
            trials += [(number, entry, 0, beyond) for beyond in (*(_EDGES - margins), *(_EDGES + margins))]
    table = np.array(trials).T
    outcomes = iter(np.asarray(_gives_nan(series, (*table[:2].astype(np.int32), *table[2:]))))

    domains: dict[int, Domain] = {}
    for number in numbers:
        value, negative_fails, negative_entry_fails = leaves[number], next(outcomes), next(outcomes)
        groups = value.reshape(value.size if value.size <= FEW else 1, -1)
        fails = np.array([next(outcomes) for _ in range(6 * len(groups))]).reshape(-1, 2, 3)
        low = np.where(fails[:, 0] & (groups.min(1, keepdims=True) >= _EDGES), _EDGES, -np.inf).max(1, keepdims=True)
        high = np.where(fails[:, 1] & (groups.max(1, keepdims=True) <= _EDGES), _EDGES, np.inf).min(1, keepdims=True)
        low, high = (np.broadcast_to(bound, groups.shape).reshape(value.shape) for bound in (low, high))
        covariance = _could_be_covariance(value) and negative_fails and not negative_entry_fails
        domains[number] = None if covariance else (low, high)
    return domains
