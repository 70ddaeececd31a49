"""When a noisy ascent has come to rest."""

import dataclasses

import numpy as np

ROUND = 40
"""The iterations between two judgements."""
_CALM_ROUNDS = 4
_FLAT = 0.02  # a slope that would gain less log-likelihood than this over a whole unit of a coordinate
_WOBBLE = 0.05


def _drifts(gradients: np.ndarray) -> np.ndarray:
    """For each coordinate, whether the mean gradient stands out from its noise, and matters or is growing."""
    mean, error = np.abs(gradients.mean(0)), gradients.std(0, ddof=1) / np.sqrt(len(gradients))
    early, late = (np.abs(half.mean(0)) for half in np.array_split(gradients, 2))
    return (mean > (1 + np.sqrt(2 * np.log(mean.size + 1))) * error) & ((mean > _FLAT) | (late > early))


def _wobble(points: np.ndarray, gradients: np.ndarray) -> float:
    """The log-likelihood that the iterates lose by scattering around their mean, if the surface is quadratic."""
    return float(abs(((points - points.mean(0)) * gradients).sum(1).mean()) / 2)


@dataclasses.dataclass
class Settling:
    """The progress of one start. A round without drift is calm, and halves the step."""

    calm: int = 0
    streak: int = 0
    converged: bool = False
    stuck: bool = False
    """Whether most of the last round had no finite value and gradient."""
    drifting: np.ndarray | None = None

    @property
    def pace(self) -> float:
        """The factor on the optimiser's updates."""
        return 0.5**self.calm

    @property
    def averaged(self) -> int:
        """The number of last iterates whose mean is the estimate."""
        return min(self.streak, 3) * ROUND or 1

    def judge(self, points: np.ndarray, gradients: np.ndarray) -> None:
        """Take in the iterates of a round, one in each row."""
        good = np.isfinite(gradients).all(1)
        self.stuck = bool(good.mean() < 0.5)
        if self.stuck:
            self.streak = 0
            return
        points, gradients = points[good], gradients[good]
        self.drifting = _drifts(gradients)
        self.streak = 0 if self.drifting.any() else self.streak + 1
        self.calm += self.streak > 0
        self.converged = self.calm >= _CALM_ROUNDS and self.streak >= 3 and _wobble(points, gradients) < _WOBBLE
