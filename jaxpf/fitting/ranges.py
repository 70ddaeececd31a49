"""Which parameters a fit moves, and within what ranges: those of its arguments, then the model's, then guesses."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpf.fitting.conventions import held_by_default
from jaxpf.fitting.coordinates import Space, entries, listed, named
from jaxpf.fitting.guesses import FEW, guess_constraints, reaching_loops
from jaxpf.fitting.transforms import Bijection, Covariance, Interval, Simplex, Transform, sums_to_one
from jaxpf.inference.stacked import Stacked
from jaxpf.model import ForeignConstraint, checked_range, split_name

_PAIRS = {"real": (None, None), "positive": (0, None)}
_Rules = list[tuple[Any, Any]]
"""Entries of one parameter and their constraint. A later rule overrides an earlier one."""


class NothingToFit(ValueError):
    """Every parameter is held."""


class Ranges(NamedTuple):
    """The free parameters, and what a report has to say of them."""

    space: Space
    guessed: dict[str, Any]
    """The constraints that nobody declared."""
    looped: frozenset[str]
    """The parameters that reach a loop with no fixed end, such as an adaptive solver. Far values may hang it."""
    on_a_bound: dict[str, np.ndarray]
    """The entries that are held only because they start on a bound."""


def _interval(name: str, value: np.ndarray, moves: np.ndarray, rules: _Rules, for_sampler: bool) -> Interval:
    low, high = np.full(value.shape, -np.inf), np.full(value.shape, np.inf)
    for mask, constraint in rules:
        pair = _PAIRS.get(constraint, (0, None)) if isinstance(constraint, str) else constraint
        try:
            low = np.where(mask, np.broadcast_to(-np.inf if pair[0] is None else pair[0], value.shape), low)
            high = np.where(mask, np.broadcast_to(np.inf if pair[1] is None else pair[1], value.shape), high)
        except ValueError:
            raise ValueError(f"The bounds of {name} do not fit its shape, {value.shape}. Give numbers.") from None
    if (moves & ((value < low) | (value > high))).any():
        raise ValueError(f"{name} starts at {value}, outside its bounds of {low} and {high}. Start it inside.")
    size = np.abs(value) if value.ndim < 2 and value.size <= FEW else np.sqrt(np.mean(value**2))
    scale = np.where(size > 0, size / 2, 1) if for_sampler else None
    return Interval(value, moves & (low < value) & (value < high), low, high, scale)


def _simplex(name: str, value: np.ndarray, moves: np.ndarray) -> Simplex:
    if not sums_to_one(value):
        raise ValueError(f"{name} is a simplex, but starts at {value}. Make it sum to 1 along its last axis.")
    movable = moves & (value > 0)
    return Simplex(value, movable & (movable.sum(-1, keepdims=True) > 1))


def _covariance(name: str, value: np.ndarray, moves: np.ndarray) -> Covariance:
    if value.shape[-1] != value.shape[-2] or not np.allclose(value, value.swapaxes(-1, -2), atol=0):
        raise ValueError(f"{name} is a covariance, but does not start as a symmetric matrix. Start it as one.")
    if not (moves | np.eye(value.shape[-1], dtype=bool)).all():
        raise ValueError(f"{name} is a covariance, of which only variances can be held. Build it from other params.")
    eigenvalues = np.linalg.eigvalsh(value)
    if eigenvalues.min() < -1e-6 * eigenvalues.max():
        raise ValueError(f"{name} is a covariance, but starts at {value}. Start it positive definite.")
    varies = np.diagonal(value, axis1=-2, axis2=-1) > 0
    found = Covariance(value, moves & varies[..., :, None] & varies[..., None, :])
    singular = not np.isfinite(found.coordinate(value)).all()
    return found.replace(movable=np.zeros(value.shape, bool)) if singular else found


def _transform(name: str, value: np.ndarray, moves: np.ndarray, rules: _Rules, for_sampler: bool) -> Transform:
    """The map that these rules ask for, in which only the entries of ``moves`` may move."""
    whole = max((place for place, (mask, _) in enumerate(rules) if mask.all()), default=0)
    rules = rules[whole:]
    joint = [
        each
        for _, each in rules
        if each == "simplex" or (each == "covariance" and value.ndim > 1) or isinstance(each, ForeignConstraint)
    ]
    if not joint:
        return _interval(name, value, moves, rules, for_sampler)
    if len(rules) > 1 or not rules[0][0].all():
        raise ValueError(f"The constraint {joint[0]} covers all of {name}, so its entries can have no other.")
    if not isinstance(joint[0], ForeignConstraint):
        return (_simplex if joint[0] == "simplex" else _covariance)(name, value, moves)
    if not moves.all():
        raise ValueError(f"{name} has a constraint of NumPyro's, so it is held as a whole or not at all.")
    return Bijection(value, moves, joint[0])


def _rules(option: str, constraints: Mapping[str, Any], leaves: Mapping[str, Any]) -> dict[str, _Rules]:
    """By parameter, with those for single entries last."""
    rules: dict[str, _Rules] = {}
    for given in sorted(constraints, key=lambda given: (len(split_name(given)[1]), str(given).count("."))):
        for name, mask in entries(option, given, leaves).items():
            rules.setdefault(name, []).append((mask, constraints[given]))
    return rules


def _moving(model: Any, free: Any, fixed: Any, asked: Mapping[str, Any], profiled: Any) -> dict[str, np.ndarray]:
    """The entries that are to be fitted, by parameter."""
    leaves, usually_held = named(model.params), held_by_default(model)
    real = [name for name, leaf in leaves.items() if jnp.issubdtype(leaf.dtype, jnp.floating) and leaf.size]
    if free is None:
        free = [name for name in real if name.partition(".")[0] not in usually_held] + list(asked)
    held = entries("fixed", fixed, leaves)
    moving = {name: mask & ~held.get(name, np.False_) for name, mask in entries("free", free, leaves).items()}
    for name, mask in entries("name", profiled, leaves).items():
        moving[name] = moving.get(name, np.False_) | mask
    moving = {name: np.asarray(mask) for name, mask in moving.items() if mask.any()}
    for name in moving:
        if name not in real:
            raise ValueError(f"{name} is of type {leaves[name].dtype}, which cannot be fitted. Start it as a float.")
        if not np.isfinite(leaves[name]).all():
            raise ValueError(f"{name} starts at {leaves[name]}. Start it at a finite value, or name it in fixed.")
    return moving


def find_ranges(
    series: Stacked,
    free: Any,
    fixed: Any,
    positive: Any,
    bounds: Mapping[str, Any] | None,
    *,
    profiled: Any = (),
    for_sampler: bool = False,
) -> Ranges:
    """Check the options that ``fit`` documents.

    What is to be ``profiled`` is free in any case. A sampler's unbounded coordinates are relative to the start.
    """
    model = series.spec.model
    leaves = named(model.params)
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"bounds must be a dict such as {{'rho': (-1, 1)}}, not {type(bounds).__name__}.")
    entries("positive", positive := listed(positive), leaves)
    pairs = {name: checked_range(name, pair) for name, pair in (bounds or {}).items()}
    asked = _rules("bounds", dict.fromkeys(positive, "positive") | pairs, leaves)
    # A model's params may have been replaced since its constraints were declared.
    stems = {name: split_name(name)[0] for name in model.constraints}
    known = [name for name, stem in stems.items() if any(f"{leaf}.".startswith(f"{stem}.") for leaf in leaves)]
    declared = _rules("constraints", {name: model.constraints[name] for name in known}, leaves)
    moving = _moving(model, free, fixed, asked, profiled)

    looped, undeclared = reaching_loops(series), [name for name in moving if name not in declared | asked]
    guessed = guess_constraints(series, [name for name in undeclared if not (declared and name in looped)], looped)
    maps, on_a_bound = dict[str, Transform](), dict[str, np.ndarray]()
    for name, moves in moving.items():
        rules = [(np.True_, guessed.get(name, "real")), *declared.get(name, []), *asked.get(name, [])]
        found = _transform(name, np.asarray(leaves[name], float), moves, rules, for_sampler)
        if found.in_use.any():
            maps[name] = found
        elif name in asked or free is not None:
            raise ValueError(f"{name} starts at {leaves[name]}, on a bound. Start it inside, or name it in fixed.")
        if (stuck := moves & ~found.movable).any():
            on_a_bound[name] = np.asarray(stuck)
    if not maps:
        raise NothingToFit(
            "There is nothing to fit: every parameter is fixed, an integer or on a bound. Put the unknowns in the "
            "model's params, as floats (1.0, not 1)."
        )
    space = Space(maps, tuple((name, each.in_use.shape) for name, each in maps.items()))
    return Ranges(space, guessed, looped, on_a_bound)
