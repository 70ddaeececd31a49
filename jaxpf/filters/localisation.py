"""Localisation: an observation acts only on the coordinates that are near it."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxpf import checks
from jaxpf.core.shapes import Shapes

_HALF_WIDTH = math.sqrt(10 / 3)  # in radii: the taper then bends at 0 as exp(-d² / 2) does


@dataclasses.dataclass(frozen=True)
class Localisation:
    """The taper of Gaspari and Cohn (1999), which is about exp(-d² / (2 radius²)), and 0 beyond 3.65 radii.

    Args:
        radius: in the unit of the positions.
        period: the length of the ring, if positions lie on one, as those of Lorenz 96 do.
        state: the position of each coordinate of the state, with the shape ``(n,)`` or ``(n, axes)``. Coordinates are
            in the order of ``jax.flatten_util.ravel_pytree``. By default the positions are 0, 1, 2...
        observed: the same for the observation. By default they are those of the state, if it has as many coordinates.

    Raises:
        ValueError: if the radius or the period is not positive.
        TypeError: if an argument is traced.

    Examples:
        >>> import jaxpf
        >>> jaxpf.filters.EnsembleKalman(localisation=Localisation(4, period=40)).localisation.radius
        4
    """

    radius: float
    period: float | None = None
    state: Any = None
    observed: Any = None

    def __post_init__(self) -> None:
        if checks.is_traced((self.radius, self.period, self.state, self.observed)):
            raise TypeError("A localisation sets the size of arrays, so it cannot be traced. Pass plain numbers.")
        checks.within("radius", self.radius, 1e-30, np.inf)
        if self.period is not None:
            checks.within("period", self.period, 1e-30, np.inf)
        for name in ("state", "observed"):
            if (given := getattr(self, name)) is not None:
                rows = np.asarray(given, float)
                object.__setattr__(self, name, tuple(map(tuple, rows.reshape(len(rows), -1).tolist())))

    def tapers(self, shapes: Shapes) -> tuple[np.ndarray, np.ndarray]:
        """From each coordinate of the state to each of the observation, and between the latter."""
        size = sum(leaf.size for leaf in jax.tree.leaves(shapes.state))
        state = np.arange(size)[:, None] if self.state is None else np.array(self.state)
        observed = state if self.observed is None else np.array(self.observed)
        if (len(state), len(observed)) != (size, shapes.observation.size):
            raise ValueError(
                f"The state has {size} coordinates and the observation {shapes.observation.size}, but the localisation "
                f"has {len(state)} and {len(observed)} positions. Pass Localisation(radius, state=..., observed=...)."
            )
        return self._taper(state, observed), self._taper(observed, observed)

    def _taper(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = np.abs(first[:, None] - second[None])
        if self.period is not None:  # along chords, with which the tapered covariance stays positive semi-definite
            gaps = self.period / np.pi * np.sin(np.pi * gaps / self.period)
        r = np.minimum(np.linalg.norm(gaps, axis=-1) / (_HALF_WIDTH * self.radius), 2)
        near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
        far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * np.maximum(r, 1))
        return np.where(r <= 1, near, far)
