"""Several draws in turn, within one transition."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxpf import checks
from jaxpf._kernels.noise import Noise, any_noise
from jaxpf._kernels.vectors import elementwise, repeat
from jaxpf.distributions.base import Composite, DrawPart, draw
from jaxpf.distributions.elementary import real
from jaxpf.distributions.invalid import all_only_if, any_undefined, cast
from jaxpf.records import PyTree, static

_ROUNDING = 1e-5  # a duration that exceeds a whole number of steps by this share gets no further step


class Substeps(Composite):
    """The end of several draws in turn, for a transition that has sub-steps. It has no density.

    Each sub-step draws for all particles at once, which a loop in a ``Simulator`` cannot do. For gaps of uneven length,
    use ``Substeps.over``.

    Args:
        start: the state before the first sub-step, as an array or a pytree. To count events within the step, give it a
            part that starts at 0.
        advance: ``(x, index) -> distribution`` of the next x, where ``index`` runs from 0.
        count: the number of sub-steps, as a Python int.

    Raises:
        TypeError: if ``count`` is traced, or ``advance`` is not a function.
        ValueError: when it is used, if ``advance`` gives a state of another form than ``start``.

    Examples:
        >>> from jaxpf import distributions as dist
        >>> week = Substeps(1000, lambda alive, day: dist.Binomial(alive, 0.9), 7)
        >>> bool(400 < week.sample(jax.random.key(0)) < 560)
        True
    """

    start: PyTree
    advance: Callable[[Any, jax.Array], Any] = static()
    count: int = static()
    used: Any = None
    """If given, only this many of the turns are taken. It may be traced; above ``count``, the draw is invalid."""

    def __post_init__(self) -> None:
        if checks.is_traced(self.count):
            raise TypeError(
                "The count of Substeps sets the length of a loop, so it cannot depend on params, the state or step. "
                "Pass a Python int, or use dist.Substeps.over(start, advance, step.dt, max_step, max_duration)."
            )
        object.__setattr__(self, "count", checks.whole("count", self.count, least=0))
        if not callable(self.advance) or hasattr(self.advance, "sample"):
            raise TypeError("advance must be a function that returns a distribution. Write lambda x, index: ...")

    @classmethod
    def over(
        cls,
        start: Any,
        advance: Callable[[Any, jax.Array, jax.Array], Any],
        duration: Any,
        max_step: float,
        max_duration: float,
    ) -> Self:
        """Cover a duration in the fewest equal sub-steps that are no longer than ``max_step``.

        Args:
            start: the state before the first sub-step, as an array or a pytree.
            advance: ``(x, elapsed, dt) -> distribution`` of x at the end of a sub-step of length ``dt``, which begins
                ``elapsed`` after the start.
            duration: the time to cover, such as ``step.dt``. It may be traced.
            max_step: the longest sub-step, as a Python number.
            max_duration: the longest duration, as a Python number. Every duration costs as much as this one, and one
                that needs more sub-steps gives an invalid draw.

        Returns:
            The distribution of x after ``duration``.

        Raises:
            ValueError: if ``max_step`` or ``max_duration`` is traced or not positive, or ``duration`` is known to be
                too long.
        """
        if checks.is_traced((max_step, max_duration)) or not (0 < max_step < math.inf and 0 < max_duration < math.inf):
            raise ValueError(
                "max_step and max_duration set the length of a loop, so they must be positive Python numbers. For "
                "max_duration, give the longest gap between the data's times."
            )
        count = math.ceil(max_duration / max_step * (1 - _ROUNDING / 2))
        if not checks.is_traced(duration) and not 0 <= duration / max_step * (1 - _ROUNDING) <= count:
            raise ValueError(f"duration is {duration}, outside 0 to max_duration ({max_duration}). Raise max_duration.")
        duration = real(duration)
        used = jnp.where(duration < 0, -1, jnp.ceil(duration / max_step * (1 - _ROUNDING)))
        dt = jnp.where(used > 0, duration / jnp.maximum(used, 1), max_step)  # idle turns need finite derivatives too
        return cls(start, lambda x, index: advance(x, index.astype(dt.dtype) * dt, dt), count, used)

    def _assemble(self, draw_part: DrawPart, noise: Noise) -> tuple[Any, Any]:
        used = None if self.used is None else real(self.used)

        def turn(held: Any, index: jax.Array) -> Any:
            x, total, valid = held
            shown = index if used is None else jnp.clip(used.astype(index.dtype) - 1, 0, index)
            new, number = draw_part(self.advance(x, shown), noise.at_turn(index))
            new = jax.tree.map(_conformed, new, x)
            moved = new, total + real(number), valid & ~any_undefined(new)
            if used is None:
                return moved
            taken = index.astype(used.dtype) < used
            return jax.tree.map(lambda a, b: elementwise(jnp.where, taken, a, b), moved, held)

        start = self._settled_start()
        valid = ~any_undefined(start) & (True if used is None else (used >= 0) & (used <= self.count))
        end, total, valid = repeat(turn, (start, real(0.0), valid), self.count)
        return all_only_if(valid, end), total

    def _settled_start(self) -> Any:
        """``start`` in the types and shapes that the turns give it, so that a plain 0 can start any accumulator."""

        def one_turn(x: Any) -> Any:
            return draw(self.advance(x, jnp.zeros((), int)), any_noise())

        start = jax.tree.map(jnp.asarray, self.start)
        for _ in range(len(jax.tree.leaves(start)) + 1):  # a float can take a turn to reach each leaf
            after = jax.eval_shape(one_turn, start)
            _check_form(start, after)
            before, start = start, jax.tree.map(_widened, start, after)
            if _types(start) == _types(before):
                break
        return start


def _types(tree: Any) -> list[Any]:
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]


def _check_form(start: Any, after: Any) -> None:
    forms: list[Any] = [jax.tree.structure(tree) for tree in (start, after)]
    pairs = zip(jax.tree.leaves(start), jax.tree.leaves(after), strict=False)
    if forms[0] == forms[1] and all(old.shape in ((), new.shape) for old, new in pairs):
        return
    raise ValueError(
        f"Substeps starts from a state of shape {jax.tree.map(jnp.shape, start)}, but advance gives "
        f"{jax.tree.map(jnp.shape, after)}. Make them agree: an accumulator must be in start too, as 0."
    )


def _widened(leaf: jax.Array, like: Any) -> jax.Array:
    """In the type of ``like``, unless that would cut off a fraction."""
    dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.inexact) and like.dtype.kind != "f" else like.dtype
    return jnp.broadcast_to(cast(leaf, dtype), like.shape)


def _conformed(leaf: jax.Array, like: jax.Array) -> jax.Array:
    return cast(leaf, like.dtype)
