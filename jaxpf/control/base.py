"""What a controller is, what it sees and what it answers."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxpf import checks
from jaxpf.assessment import pit_uniformity_test, uniformity_test
from jaxpf.records import Record


class Block(NamedTuple):
    """A finished block. Rows are observed steps in order, padded to ``max_window``; columns are coordinates."""

    ranks: jax.Array | None
    """With shape ``(max_window, coordinates)``; -1 in padding and where missing. None if ``draws`` is 0."""
    pits: jax.Array | None
    """With the same shape; NaN in padding and where missing. None if the model has no cdf."""
    length: jax.Array
    """The number of rows in use."""
    count: jax.Array  # type: ignore[assignment]
    """The current number of particles."""
    number: jax.Array
    """The number of the block's last step."""


class Decision(NamedTuple):
    """What a controller's ``update`` answers to a ``Block``.

    Examples:
        >>> Decision(count=256, window=50).count
        256
    """

    count: Any
    """The next number of particles. It is rounded, and held between ``minimum`` and ``maximum``."""
    window: Any = None
    """The next block's length, up to ``max_window``. None leaves it as it is."""
    p_value: Any = float("nan")
    """The outcome of the test, for the result."""


class Evidence(NamedTuple):
    """One attempt at one step. Particles lie along the last axis; those with a weight of 0 may be padding."""

    number: jax.Array
    """The step's number, from 1."""
    count: jax.Array  # type: ignore[assignment]
    """The number of particles in this attempt."""
    attempt: jax.Array
    """0 at first, and 1 more after each retry of this step."""
    observation: jax.Array
    """A vector, with NaN where it is missing."""
    fictitious: jax.Array | None
    """Draws from the predictive distribution, of shape (coordinates, draws)."""
    rank: jax.Array | None
    """For each coordinate, how many of ``fictitious`` lie below the observation. None if ``draws`` is 0."""
    pit: jax.Array | None
    """For each coordinate, the predictive cdf at the observation. None if the model has no cdf."""
    log_predictive: jax.Array
    """The log-density of the observation, given the earlier ones."""
    ess: jax.Array
    """The effective sample size."""
    particles: Any
    """A pytree like the state, with shape ``(..., capacity)``."""
    weights: jax.Array
    """Normalised, after the observation."""
    variance: Any
    """Of the state, as a pytree like it."""
    mean_error: Any
    """The estimated Monte Carlo standard error of the mean, if the controller sets ``uses_ancestry``."""
    diversity: Any = None
    """About how many different values the least varied coordinate of the state has."""
    inheritance: Any = None
    """N Σ W[i] W[i + 1] - 1: the part of the weights' relative variance that is due to the ancestors. It is noisy."""


class Order(NamedTuple):
    """What a controller's ``watch`` answers to the ``Evidence`` of a step.

    Examples:
        >>> Order(count=1024, back=1).back  # take this step again, with 1,024 particles
        1
    """

    count: Any
    """The number of particles from now on."""
    back: Any = 0
    """0 accepts the step. Otherwise this many steps, the present one included, are done again; at most ``depth``."""
    unexplained: Any = False
    """Whether the observation stayed surprising although more particles were tried."""


class Controller(Record):
    """Decides the number of particles. A subclass is a frozen dataclass and a pytree, with no decorator needed.

    It has ``initial``, ``minimum`` and ``maximum`` counts, a block length ``window`` and a number of fictitious
    observations ``draws``, as fields or as properties. It overrides ``update`` to act on blocks, or defines
    ``watch(state, evidence) -> (state, Order)`` to act on steps. Both are pure functions that JAX can trace.

    Fields named in ``traced`` are the pytree's leaves: they can be mapped over, and new values do not recompile. All
    other fields must be hashable.

    Raises:
        TypeError: if a subclass has no ``initial`` or no ``maximum``.
        ValueError: if the counts are in the wrong order.

    Examples:
        >>> class Doubling(Controller):
        ...     initial: int = 16
        ...     maximum: int = 256
        ...
        ...     def update(self, state, block):
        ...         return state, Decision(2 * block.count)
        >>> Doubling().window
        20
    """

    traced: ClassVar[tuple[str, ...]] = ()
    uses_pit: ClassVar[bool | None] = None
    """True if it needs PITs, False if it ignores them, and None to get them where the model has a cdf."""
    uses_ancestry: ClassVar[bool] = False
    """True if it reads ``evidence.mean_error``."""
    discards_trials: ClassVar[bool] = False
    """True if it settles before each attempt whether that one will count. Then going back one step causes no bias."""
    merges_repeats: ClassVar[bool] = False
    """True if going back one step at ``maximum`` adds the new attempt's draws to the last one's, and loses none."""

    @classmethod
    def _is_static(cls, field: dataclasses.Field[Any]) -> bool:
        return field.name not in cls.traced

    def __getattr__(self, name: str) -> Any:
        if name == "max_window":
            return self.window
        if name in _DEFAULTS:
            return _DEFAULTS[name]
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), frozenset(vars(self).items())))

    def __post_init__(self) -> None:
        check_controller(self)

    def init(self) -> Any:
        """The controller's own state before the first step: any pytree of arrays."""
        return ()

    def update(self, state: Any, block: Block) -> tuple[Any, Decision]:
        """Choose the next number of particles. By default, test the block for uniformity and keep the number.

        Args:
            state: the controller's own, from ``init`` or the last call.
            block: the ranks and PITs of the block that has just ended.

        Returns:
            The new state, with the same shapes, and a ``Decision``.
        """
        if block.ranks is not None:
            return state, Decision(block.count, p_value=uniformity_test(block.ranks, self.draws))
        return state, Decision(block.count, p_value=jnp.nan if block.pits is None else pit_uniformity_test(block.pits))


# Not class attributes, which would become the defaults of a subclass's fields and clash with its properties.
_DEFAULTS: dict[str, Any] = {"minimum": 1, "window": 20, "draws": 7, "depth": 0, "watch": None}


def check_controller(controller: Controller) -> None:
    """Check the settings that every controller has, and store the sizes as Python ints."""
    for name in ("initial", "maximum"):
        if not hasattr(controller, name):
            raise TypeError(f"{type(controller).__name__} has no {name} count. Give it a field or property `{name}`.")
    for name, least in (("maximum", 1), ("window", 1), ("draws", 0), ("minimum", 1), ("initial", 1), ("depth", 0)):
        value = getattr(controller, name)
        if name in ("initial", "minimum") and checks.is_traced(value):
            continue
        value = checks.whole(name, value, least)
        if name in vars(controller):
            object.__setattr__(controller, name, value)
    checks.ordered("minimum", controller.minimum, "maximum", controller.maximum)
    checks.ordered("minimum", controller.minimum, "initial", controller.initial)
    checks.ordered("initial", controller.initial, "maximum", controller.maximum)
    checks.ordered("window", controller.window, "max_window", controller.max_window)
