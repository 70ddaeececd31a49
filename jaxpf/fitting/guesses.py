"""Guess the range of a parameter for which none is declared, from where one step of the model gives NaN."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from jaxpf import contexts
from jaxpf._autodiff.primitives import is_real
from jaxpf._kernels.noise import KeyNoise, Noise
from jaxpf.distributions import Dirac, laws
from jaxpf.distributions.base import Composite, Distribution
from jaxpf.fitting.coordinates import named, with_values
from jaxpf.fitting.transforms import sums_to_one
from jaxpf.inference.stacked import Stacked

FEW = 16
"""The entries of an array up to this size are separate parameters, each with bounds of its own."""
_EDGES = np.array([-1.0, 0.0, 1.0])
_MARGIN, _NUDGE = 1e-3, 0.02  # how far from an edge a trial is, and how much more the other parameters are moved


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


def _first_step(series: Stacked, params: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where one step of one particle gives NaN, in any series; and the sum of its draws and densities."""

    def of_series(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        (spec, data), noise = series.series(params, number), KeyNoise(key)
        model, (_, step) = spec.model, data.at(jnp.int32(0))
        first, a = _draw_and_density(model.initial(model.params), noise.fork(0))
        state, b = _draw_and_density(model.transition(model.params, first, step), noise.fork(1))
        y, c = _draw_and_density(model.observation(model.params, state, step), noise.fork(2))
        drawn = jax.tree.leaves((state, y))
        faults = jnp.stack([*map(jnp.isnan, (a, b, c)), *(laws.is_invalid(x).any() for x in drawn)])
        return faults, a + b + c + sum(jnp.sum(x) for x in drawn)

    faults, totals = jax.vmap(of_series)(jnp.arange(len(series.lengths)))
    return faults.ravel(), totals.sum()


def _may_not_return(equation: Any) -> bool:
    name, inner = equation.primitive.name, core.jaxprs_in_params(equation.params)
    nested = (each for jaxpr in inner for each in getattr(jaxpr, "jaxpr", jaxpr).eqns)
    return name == "while" or "callback" in name or any(map(_may_not_return, nested))


@contexts.tracing()
def reaching_loops(series: Stacked) -> frozenset[str]:
    """The parameters that reach a loop with no fixed end, or the host."""
    params, key = series.spec.model.params, jax.random.key(0, impl="threefry2x32")
    jaxpr = jax.make_jaxpr(lambda params, key: _first_step(series, params, key))(params, key).jaxpr
    sources = {variable: {name} for name, variable in zip(named(params), jaxpr.invars[:-1], strict=True)}
    looped: set[str] = set()
    for equation in jaxpr.eqns:
        given = [sources.get(each, set()) for each in equation.invars if not isinstance(each, core.Literal)]
        reached = set[str]().union(*given)
        sources |= dict.fromkeys(equation.outvars, reached)
        looped |= reached if reached and _may_not_return(equation) else set()
    return frozenset(looped)


@jax.jit
@contexts.tracing()
def _outcomes(series: Stacked, trials: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """For each row of values, whether it gives a NaN that the first row does not, and whether it acts as that does."""
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 32)

    def attempt(values: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(lambda key: _first_step(series, with_values(series.spec.model.params, values), key))(keys)

    faults, totals = lax.map(attempt, trials)
    return (faults & ~faults[0]).any((1, 2)), jnp.isclose(totals, totals[0], rtol=1e-4, atol=1e-5).all(1)


def _could_be_covariance(value: np.ndarray) -> bool:
    square = value.ndim == 2 and value.shape[0] == value.shape[1] > 1
    return square and np.allclose(value, value.T, atol=0) and bool(np.linalg.eigvalsh(value)[0] > 0)


def _groups(value: np.ndarray) -> np.ndarray:
    """Masks of the entries that are tried together."""
    masks = np.eye(value.size, dtype=bool) if value.size <= FEW else np.ones((1, value.size), bool)
    return masks.reshape(len(masks), *value.shape)


def _trials(values: dict[str, np.ndarray]) -> dict[Any, dict[str, np.ndarray]]:
    """The parameters to try, under labels for ``_constraint``. The first are the model's own."""
    generator = np.random.default_rng(0)
    nudges = [{name: _NUDGE * generator.choice([-1, 1], v.shape) for name, v in values.items()} for _ in range(2)]
    others = [values] + [
        {name: v + sign * nudge[name] * np.where(v == 0, 1, v) for name, v in values.items()}
        for nudge in nudges
        for sign in (1, -1)
    ]
    trials: dict[Any, dict[str, np.ndarray]] = {"own": values}
    for name, value in values.items():
        trials[name, "negated"], trials[name, "doubled"] = values | {name: -value}, values | {name: 2 * value}
        second = np.arange(value.size).reshape(value.shape) == 1
        trials[name, "one negative"] = values | {name: np.where(second, -_MARGIN * np.abs(value).min(), value)}
        for group, mask in enumerate(_groups(value)):
            margins = _MARGIN * np.array([1, np.abs(value[mask]).max() or 1, 1])
            for edge, margin in zip(_EDGES, margins, strict=True):
                for side in (-1, 1):
                    for place, rest in enumerate(others):
                        moved = np.where(mask, edge + side * margin, rest[name])
                        trials[name, group, edge, side, place] = rest | {name: moved}
    return trials


def _constraint(name: str, value: np.ndarray, fails: dict[Any, bool], same: dict[Any, bool]) -> Any:
    """What the trials say of one parameter.

    An edge is a bound if the model works just inside it, and fails just beyond it even when the other parameters are
    nudged: the region of a stationary autoregression has no such edge. A positive definite matrix is a covariance if
    its negative fails while one small negative entry does not. Rows that sum to 1 are a simplex if the model
    normalises them or insists on their sum.
    """
    if _could_be_covariance(value) and fails[name, "negated"] and not fails[name, "one negative"]:
        return "covariance"
    normalised = same[name, "doubled"] or fails[name, "doubled"]
    if sums_to_one(value) and value.shape[-1] > 1 and fails[name, "negated"] and normalised:
        return "simplex"
    low, high = np.full(value.shape, -np.inf), np.full(value.shape, np.inf)
    for group, mask in enumerate(_groups(value)):
        for edge in _EDGES:
            for side in (-1, 1):
                beyond = all(fails[name, group, edge, side, place] for place in range(5))
                if beyond and not fails[name, group, edge, -side, 0] and (side * (value[mask] - edge) <= 0).all():
                    (low if side < 0 else high)[mask] = edge
    return (low, high) if np.isfinite([low, high]).any() else "real"


def guess_constraints(series: Stacked, names: list[str], looped: frozenset[str]) -> dict[str, Any]:
    """A constraint for each of these parameters that seems to have one.

    Those that are ``looped`` keep their sign, since a simulator may never return from a value it was not meant for.
    """
    leaves = named(series.spec.model.params)
    values = {name: np.asarray(leaves[name], float) for name in names}
    found: dict[str, Any] = {}
    for name, value in values.items():
        if name in looped:
            own_side = np.where(value >= 0, 0, -np.inf), np.where(value >= 0, np.inf, 0)
            found[name] = "covariance" if _could_be_covariance(value) else own_side
    if safe := {name: value for name, value in values.items() if name not in looped}:
        trials = _trials(safe)
        rows = {name: np.array([trial[name] for trial in trials.values()], leaves[name].dtype) for name in safe}
        fails, same = (dict(zip(trials, np.asarray(flags), strict=True)) for flags in _outcomes(series, rows))
        found |= {name: _constraint(name, value, fails, same) for name, value in safe.items()}
    return {name: found[name] for name in names if found[name] != "real"}
