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
    low: Any = 0.2
    high: Any = 0.6
    grow: Any = 2.0
    shrink: Any = 2.0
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
    """Algorithm 1: Pearson's chi-square test that the ranks A of a block are uniform.

    Args:
        initial, minimum, maximum: the first count M_0 (128) and its bounds (16 and 16,384).
        window: the observations in a block, W.
        draws: the fictitious observations in a step, K.
        low, high: the count grows if p <= low, and shrinks if p >= high.
        grow, shrink: the factors by which it does.

    >>> Uniformity(initial=64, window=50).low
    0.2
    """

    def _test(self, block: Any) -> jax.Array:
        return assessment.uniformity_test(block.ranks, self.draws)


class Correlation(_Thresholds, kw_only=True):
    """Algorithm 2: a test that neighbouring ranks are uncorrelated. Arguments are those of ``Uniformity``.

    The paper does not spell the test out. ``assessment.correlation_test`` is jaxpf's own choice.
    """

    window: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("window", self.window, 3)

    def _test(self, block: Any) -> jax.Array:
        return assessment.correlation_test(block.ranks)


class PitUniformity(_Thresholds, kw_only=True):
    """The Kolmogorov-Smirnov test that B is uniform. It needs a cdf and no draws; otherwise as ``Uniformity``."""

    draws: int = 0
    uses_pit: ClassVar[bool | None] = True

    def _test(self, block: Any) -> jax.Array:
        return assessment.pit_uniformity_test(block.pits)


class PitMoments(_Thresholds, kw_only=True):
    """A test that E[B^m] = 1 / (m + 1) for m up to ``moments``. Otherwise as ``PitUniformity``."""

    draws: int = 0
    moments: int = 4
    uses_pit: ClassVar[bool | None] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "moments", checks.whole("moments", self.moments))

    def _test(self, block: Any) -> jax.Array:
        return assessment.pit_moments_test(block.pits, self.moments)
