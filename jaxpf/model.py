"""What a model is."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpf.records import PyTree, Record, static


class Step(NamedTuple):
    """Where in the series a model's function is called. jaxpf makes one for each step, and its numbers are traced.

    Examples:
        >>> from jaxpf import distributions as dist
        >>> def transition(p, x, step):
        ...     return dist.Normal(x + p["gain"] * step.inputs, p["drift"] * step.dt**0.5)
    """

    number: Any
    """1 for the first observation."""
    time: Any
    """This observation's time: its number, unless ``times`` were given."""
    dt: Any
    """The time since the previous state."""
    inputs: PyTree
    """This step's covariates, or None."""
    previous: Any = None
    """The last observation, real or simulated. It is NaN at the first step, and wherever that one is missing."""


def leaf_names(tree: Any) -> list[str]:
    """The path of each array of a state or of params, such as "pose.velocity"."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(tree)]


def part_names(given: Any) -> tuple[str, ...]:
    """Parts of a state as paths. A user gives a key, an index, a path, a list of those, or True for all."""
    parts = given if isinstance(given, list | tuple | set) else [given]
    return tuple(sorted("" if part is True else str(part) for part in parts if part is not False and part is not None))


def split_name(name: Any) -> tuple[str, tuple[int, ...]]:
    """A parameter's name and the index that follows it: "P[0, 1]" gives ("P", (0, 1)), and "P" gives ("P", ())."""
    found = re.fullmatch(r"(.*)\[(\s*-?\d+\s*(?:,\s*-?\d+\s*)*)\]", str(name))
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (str(name), ())


def names_under(option: str, name: Any, names: Iterable[str]) -> list[str]:
    """Those of ``names`` that are ``name`` or are nested in it. ``option`` is the argument to blame if none is."""
    names = list(names)
    if not (under := [each for each in names if f"{each}.".startswith(f"{name}.")]):
        raise ValueError(f"{option} names {name!r}, which is not a parameter. Choose from {', '.join(names)}.")
    return under


def _hashable(bound: Any) -> Any:
    return None if bound is None else tuple(map(_hashable, bound)) if np.ndim(bound) else float(bound)


def checked_range(name: Any, pair: Any) -> tuple[Any, Any]:
    """``(low, high)`` as floats, nested tuples of floats, or None for no bound."""
    try:
        low, high = map(_hashable, pair if isinstance(pair, tuple | list) else ())
    except (TypeError, ValueError):
        raise TypeError(
            f"The bounds of {name} must be a pair (low, high) of numbers, with None for no bound, not {pair!r}."
        ) from None
    if not np.all(np.less(-np.inf if low is None else low, np.inf if high is None else high)):
        raise ValueError(f"The bounds of {name} are {low} and {high}. Put the lower one first, or use fixed.")
    return low, high


@dataclasses.dataclass(frozen=True)
class ForeignConstraint:
    """One of NumPyro's that jaxpf has no name for. Those are not hashable, so their text stands for them."""

    text: str
    constraint: Any = dataclasses.field(compare=False, repr=False)


_CONSTRAINTS = ("real", "positive", "simplex", "covariance")
_FROM_NUMPYRO = {"_Real": "real", "_Circular": "real", "_Simplex": "simplex", "_PositiveDefinite": "covariance"}


def _checked_constraint(name: str, given: Any) -> Any:
    if isinstance(given, ForeignConstraint) or (isinstance(given, str) and given in _CONSTRAINTS):
        return given
    if isinstance(given, tuple | list):
        return checked_range(name, given)
    if not type(given).__module__.startswith("numpyro.") or getattr(given, "is_discrete", True):
        raise (ValueError if isinstance(given, str) else TypeError)(
            f"The constraint on {name} must be a pair (low, high), one of {', '.join(map(repr, _CONSTRAINTS))}, or "
            f"a continuous one from numpyro.distributions.constraints, not {given!r}."
        )
    if hasattr(given, "base_constraint"):
        return _checked_constraint(name, given.base_constraint)
    if type(given).__name__ in _FROM_NUMPYRO:
        return _FROM_NUMPYRO[type(given).__name__]
    if hasattr(given, "lower_bound") or hasattr(given, "upper_bound"):
        return checked_range(name, (getattr(given, "lower_bound", None), getattr(given, "upper_bound", None)))
    return ForeignConstraint(repr(given), given)


@dataclasses.dataclass(frozen=True, repr=False)
class Constraints(Mapping[str, Any]):
    """A model's constraints by name, as a mapping that can be hashed."""

    pairs: tuple[tuple[str, Any], ...] = ()

    def __getitem__(self, name: str) -> Any:
        return dict(self.pairs)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self.pairs)

    def __len__(self) -> int:
        return len(self.pairs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mapping) and dict(self.pairs) == dict(other)

    def __hash__(self) -> int:
        return hash(frozenset(self.pairs))

    def __repr__(self) -> str:
        return repr(dict(self.pairs))


def _checked_constraints(given: Any, params: Any) -> Constraints:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"constraints must be a dict such as {{'rho': (0, 1), 'sigma': 'positive'}}, not {given!r}.")

    def flat(mapping: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name, each in mapping.items():
            yield from flat(each, f"{prefix}{name}.") if isinstance(each, Mapping) else [(f"{prefix}{name}", each)]

    named = dict(flat(given or {}, ""))
    for name in named if params is not None else ():
        names_under("constraints", split_name(name)[0], [each or "params" for each in leaf_names(params)])
    return Constraints(tuple((name, _checked_constraint(name, each)) for name, each in named.items()))


class Model(Record):
    """A state-space model: three functions of one particle, each returning a distribution.

        x_0 ~ initial(params)
        x_t ~ transition(params, x_{t-1}, step)
        y_t ~ observation(params, x_t, step),   t = 1, 2, ...

    A state is any pytree of arrays, and an observation is an array. A model is an immutable pytree whose leaves are
    ``params``, so ``jit``, ``vmap`` and ``grad`` reach them, and ``model.replace(params=...)`` does not recompile.

    Args:
        initial: ``(params) -> distribution`` of the state before the first step. A dict or tuple of distributions gives
            a state of that form, with independent parts.
        transition: ``(params, x, step) -> distribution`` of the next state, where ``step`` is a ``Step``.
        observation: ``(params, x, step) -> distribution`` of the observation. It needs a ``log_prob``.
        params: any pytree of numbers and arrays, most often a dict.
        circular: the parts of the state that are angles in radians, whose means and spreads are then taken round the
            circle: a key, an index, a path such as "pose.2", a list of those, or True for all.
        constraints: where the parameters may lie, for ``fit``, ``profile`` and ``sample_posterior``. Its keys are names
            in ``params``, with dots for nested ones and brackets for one entry, as in "b[2]". A value is ``(low,
            high)`` with None for no bound, "positive", "real", "simplex" (probabilities that sum to 1 along the last
            axis), "covariance" (a positive definite matrix, or variances), or a continuous constraint from
            ``numpyro.distributions.constraints``.

    Raises:
        TypeError: if one of the three is not a function, or a constraint is of no known kind.
        ValueError: if a constraint names no parameter, is misspelled, or has its bounds in the wrong order.

    Examples:
        >>> from jaxpf import distributions as dist
        >>> model = Model(
        ...     initial=lambda p: dist.Normal(0.0, 1.0),
        ...     transition=lambda p, x, step: dist.Normal(p["a"] * x, 0.7),
        ...     observation=lambda p, x, step: dist.Normal(x, 1.0),
        ...     params={"a": 0.9},
        ...     constraints={"a": (-1, 1)},
        ... )
    """

    initial: Callable[[PyTree], Any] = static()
    transition: Callable[[PyTree, PyTree, Step], Any] = static()
    observation: Callable[[PyTree, PyTree, Step], Any] = static()
    params: PyTree = None
    circular: Any = static(default=())
    constraints: Mapping[str, Any] = static(default=Constraints())

    def __post_init__(self) -> None:
        if not isinstance(self.constraints, Constraints):
            object.__setattr__(self, "constraints", _checked_constraints(self.constraints, self.params))
        object.__setattr__(self, "circular", part_names(self.circular))
        for name, arguments in (("initial", "p"), ("transition", "p, x, step"), ("observation", "p, x, step")):
            given = getattr(self, name)
            if not callable(given) or hasattr(given, "log_prob"):
                raise TypeError(
                    f"{name} must be a function that returns a distribution, not {type(given).__name__}. "
                    f"Write {name}=lambda {arguments}: ..."
                )
