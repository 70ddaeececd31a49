"""When a noisy ascent has come to rest."""

import dataclasses

import numpy as np

ROUND = 40
"""The iterations between two judgements."""
_FLAT = 0.02  # a slope that would gain less log-likelihood than this over a whole unit of a coordinate
_WOBBLE = 0.05  # for each coordinate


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
    """The progress of one start. Once the drift stops, the step is halved a few times and iterates are averaged."""

    halvings: int = 0
    since: int = 0
    """The first of the iterates that are averaged."""
    converged: bool = False
    stuck: bool = False
    """Whether most of the last round had no finite value and gradient."""
    drifting: np.ndarray | None = None

    @property
    def pace(self) -> float:
        """The factor on the optimiser's updates."""
        return 0.5**self.halvings

    def judge(self, points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> None:
        """Take in the iterates from ``since`` on, one in each row, after a whole round."""
        length, good = len(values), np.isfinite(gradients).all(1)
        self.stuck = bool(good[-ROUND:].mean() < 0.5)
        if self.stuck:
            self.since += length
            return
        points, values, gradients = points[good], values[good], gradients[good]
        self.drifting = _drifts(gradients)
        if self.drifting.any():
            self.since += -(-length // (2 * ROUND)) * ROUND
        elif self.halvings < 2 or _wobble(points, gradients) > _WOBBLE * points.shape[1]:
            self.halvings, self.since = self.halvings + 1, self.since + length
        else:  # the gradient's variance goes with the value's, so a noisier filter is averaged for longer
            self.converged = bool(length >= np.clip(1000 * values.var(), 4 * ROUND, 14 * ROUND))
