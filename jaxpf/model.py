"""What a model is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxpf.records import Record, static


class Step(NamedTuple):
    """Where in the series a model's function is called."""

    number: Any
    """1 for the first observation."""
    time: Any
    """This observation's time: its number, unless ``times`` were given."""
    dt: Any
    """The time since the previous state."""
    inputs: Any
    """This step's covariates, or None."""


def leaf_names(tree: Any) -> list[str]:
    """The path of each array of a state or of params, such as "pose.velocity"."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(tree)]


def part_names(given: Any) -> tuple[str, ...]:
    """Parts of a state as paths. A user gives a key, an index, a path, a list of those, or True for all."""
    parts = given if isinstance(given, list | tuple | set) else [given]
    return tuple(sorted("" if part is True else str(part) for part in parts if part is not False and part is not None))


class Model(Record):
    """A state-space model: three functions of one particle, each returning a distribution.

        x_0 ~ initial(params)
        x_t ~ transition(params, x_{t-1}, step)
        y_t ~ observation(params, x_t, step),   t = 1, 2, ...

    States are any pytree of arrays, and observations are arrays. A model is an immutable pytree whose leaves are
    ``params``, so ``jit``, ``vmap`` and ``grad`` reach them, and ``model.replace(params=...)`` does not recompile.

    ``circular`` lists the parts of the state that are angles in radians, whose means and spreads are then taken round
    the circle: a key, an index, a path such as "pose.2", or True for all.

    >>> from jaxpf import distributions as dist
    >>> model = Model(
    ...     initial=lambda p: dist.Normal(0.0, 1.0),
    ...     transition=lambda p, x, step: dist.Normal(p["a"] * x, 0.7),
    ...     observation=lambda p, x, step: dist.Normal(x, 1.0),
    ...     params={"a": 0.9},
    ... )
    """

    initial: Callable[[Any], Any] = static()
    transition: Callable[[Any, Any, Step], Any] = static()
    observation: Callable[[Any, Any, Step], Any] = static()
    params: Any = None
    circular: Any = static(default=())

    def __post_init__(self) -> None:
        object.__setattr__(self, "circular", part_names(self.circular))
        for name, arguments in (("initial", "p"), ("transition", "p, x, step"), ("observation", "p, x, step")):
            given = getattr(self, name)
            if not callable(given) or hasattr(given, "log_prob"):
                raise TypeError(
                    f"{name} must be a function that returns a distribution, not {type(given).__name__}. "
                    f"Write {name}=lambda {arguments}: ..."
                )
