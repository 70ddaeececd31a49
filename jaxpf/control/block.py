"""The block-adaptive rules of Elvira, Míguez and Djurić (2017, 2021)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxpf import assessment, checks
from jaxpf.control.base import Block, Controller, Decision


class Bounded(Controller, kw_only=True):
    """A count that moves between ``minimum`` and ``maximum``. Defaults give way to the settings that are given."""

    initial: Any = None
    minimum: Any = None
    maximum: Any = None

    def __post_init__(self) -> None:
        given = [
            checks.whole(name, value)
            for name in ("initial", "minimum", "maximum")
            if (value := getattr(self, name)) is not None and not checks.is_traced(value)
        ]
        if self.maximum is None:
            object.__setattr__(self, "maximum", max([16384, *given]))
        if self.minimum is None:
            object.__setattr__(self, "minimum", min([16, *given]))
        if self.initial is None:
            floor = 1 if checks.is_traced(self.minimum) else self.minimum
            object.__setattr__(self, "initial", min(max(128, floor), self.maximum))
        super().__post_init__()


class _Thresholds(Bounded, kw_only=True):
    """Test each block. If p <= ``low`` multiply the count by ``grow``; if p >= ``high`` divide it by ``shrink``."""

    window: int = 20
    draws: int = 7
    low: float | jax.Array = 0.2
    high: float | jax.Array = 0.6
    grow: float | jax.Array = 2.0
    shrink: float | jax.Array = 2.0
    traced: ClassVar[tuple[str, ...]] = ("initial", "minimum", "low", "high", "grow", "shrink")
    uses_pit: ClassVar[bool | None] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, low, high in (("low", 0, 1), ("high", 0, 1), ("grow", 1, jnp.inf), ("shrink", 1, jnp.inf)):
            value = getattr(self, name)
            checks.within(name, value, low, high)
            object.__setattr__(self, name, value if checks.is_traced(value) else float(value))
        checks.ordered("low", self.low, "high", self.high)
        if not self.uses_pit:
            checks.whole("draws", self.draws)

    def _test(self, block: Any) -> jax.Array:
        raise NotImplementedError

    def update(self, state: Any, block: Block) -> tuple[Any, Decision]:
        """Grow, keep or shrink the count. Rounding is away from the present count, so that small counts still move."""
        p_value = self._test(block)
        larger = jnp.ceil(block.count * self.grow * (1 - 2e-7))
        smaller = jnp.floor(block.count / self.shrink * (1 + 2e-7))
        count = jnp.where(p_value <= self.low, larger, jnp.where(p_value >= self.high, smaller, block.count))
        return state, Decision(count, p_value=p_value)


class Uniformity(_Thresholds, kw_only=True):
    """Adapt the number of particles by Pearson's test that each block's ranks are uniform.

    This is Algorithm 1 of Elvira, Míguez and Djurić (2021).

    Args:
        initial: the first number of particles; by default 128, or the nearer bound.
        minimum: the fewest; by default 16.
        maximum: the most; by default 16,384.
        window: the observations in a block; by default 20.
        draws: the fictitious observations among which each real one is ranked.
        low: the number of particles grows if the p-value is at most this.
        high: it shrinks if the p-value is at least this.
        grow: the factor by which it grows.
        shrink: the factor by which it shrinks.

    Raises:
        ValueError: if a setting is out of its range, or the bounds or thresholds are in the wrong order.

    Examples:
        >>> Uniformity(initial=64, window=50).low
        0.2
    """

    def _test(self, block: Any) -> jax.Array:
        return assessment.uniformity_test(block.ranks, self.draws)


class Correlation(_Thresholds, kw_only=True):
    """Adapt the number of particles by a test that each block's ranks have no autocorrelation at lag 1.

    This is Algorithm 2 of Elvira, Míguez and Djurić (2021), who do not spell the test out.
    ``assessment.correlation_test`` is jaxpf's own choice.

    Args:
        initial: the first number of particles; by default 128, or the nearer bound.
        minimum: the fewest; by default 16.
        maximum: the most; by default 16,384.
        window: the observations in a block; by default 50.
        draws: the fictitious observations among which each real one is ranked.
        low: the number of particles grows if the p-value is at most this.
        high: it shrinks if the p-value is at least this.
        grow: the factor by which it grows.
        shrink: the factor by which it shrinks.

    Raises:
        ValueError: if a setting is out of its range, or the bounds or thresholds are in the wrong order.

    Examples:
        >>> Correlation(maximum=1024).window
        50
    """

    window: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("window", self.window, 3)

    def _test(self, block: Any) -> jax.Array:
        return assessment.correlation_test(block.ranks)


class PitUniformity(_Thresholds, kw_only=True):
    """Adapt the number of particles by the Kolmogorov-Smirnov test that each block's PITs are uniform.

    The model's observation needs a cdf.

    Args:
        initial: the first number of particles; by default 128, or the nearer bound.
        minimum: the fewest; by default 16.
        maximum: the most; by default 16,384.
        window: the observations in a block; by default 20.
        draws: fictitious observations, if ranks are wanted too. The test needs none.
        low: the number of particles grows if the p-value is at most this.
        high: it shrinks if the p-value is at least this.
        grow: the factor by which it grows.
        shrink: the factor by which it shrinks.

    Raises:
        ValueError: if a setting is out of its range, or the bounds or thresholds are in the wrong order.

    Examples:
        >>> PitUniformity(maximum=64).initial
        64
    """

    draws: int = 0
    uses_pit: ClassVar[bool | None] = True

    def _test(self, block: Any) -> jax.Array:
        return assessment.pit_uniformity_test(block.pits)


class PitMoments(_Thresholds, kw_only=True):
    """Adapt the number of particles by a test that the m-th moment of each block's PITs is 1 / (m + 1).

    This is Neyman's smooth test. The model's observation needs a cdf.

    Args:
        initial: the first number of particles; by default 128, or the nearer bound.
        minimum: the fewest; by default 16.
        maximum: the most; by default 16,384.
        window: the observations in a block; by default 20.
        draws: fictitious observations, if ranks are wanted too. The test needs none.
        moments: the largest m.
        low: the number of particles grows if the p-value is at most this.
        high: it shrinks if the p-value is at least this.
        grow: the factor by which it grows.
        shrink: the factor by which it shrinks.

    Raises:
        ValueError: if a setting is out of its range, or the bounds or thresholds are in the wrong order.

    Examples:
        >>> PitMoments(moments=2).moments
        2
    """

    draws: int = 0
    moments: int = 4
    uses_pit: ClassVar[bool | None] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "moments", checks.whole("moments", self.moments))

    def _test(self, block: Any) -> jax.Array:
        return assessment.pit_moments_test(block.pits, self.moments)
