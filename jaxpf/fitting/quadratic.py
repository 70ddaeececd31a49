"""The slope and the curvature of a noisy log-likelihood, from filters at mirrored points around a centre.

Half the difference of a mirrored pair measures the slope along its direction, and the fall of their mean measures the
curvature. The same differences, step by step, give each step's score, whose outer products estimate the information
(Berndt, Hall, Hall and Hausman, 1974) from O(P) filters, where a whole quadratic needs O(P²). That estimate is wrong
for a parameter of the first state, for an outlier and for a short series. So it serves as the prior mean of a Bayesian
regression on the falls, which take over as they accumulate.

All is in whitened coordinates z, the point ``centre + root @ z``, in which the curvature is near the identity.
"""

from typing import NamedTuple

import numpy as np

from jaxpf.fitting.requests import Task
from jaxpf.fitting.surface import Level, Surface

LONGEST_UNITLESS = 1.5
"""How far a pair reaches in a log or a logit: a factor of 4.5."""
FEWEST_PAIRS, _RETRIES = 12, 3
_MOST_PAIRS = 1200  # in one regression, whose cost is their cube


class Probe(NamedTuple):
    """One round of filters around a centre, in the search's own coordinates."""

    centre: np.ndarray
    level: Level
    offsets: np.ndarray
    """Of one point of each pair."""
    rises: np.ndarray
    """Half the difference of each pair."""
    falls: np.ndarray
    """How far the mean of each pair is below the centre."""
    information: np.ndarray
    """The outer product of the scores."""


def radius(surface: Surface, size: int, noise: float) -> float:
    """The length of a pair's offset, in standard errors.

    A slope's Monte Carlo variance is noise² / 2r². The skew of a likelihood of T steps biases it, which costs up to
    r⁴ / 4T in log-likelihood: r² = 0.7 √T keeps that near 0.1.
    """
    return float(np.clip(noise * min(2.5 + size / 6, max(2.5, 0.7 * surface.steps**0.5)), 0.8**2, 6**2) ** 0.5)


def probe(
    surface: Surface, centre: np.ndarray, root: np.ndarray, noise: float, generator: np.random.Generator, rough: bool
) -> Task[tuple[Probe, np.ndarray]]:
    """Pairs along two or more random orthogonal bases. Gives each step's scores too, with axes (coordinate, step).

    A pair that meets a wall, where the model fails or the likelihood plunges, is tried again nearer the centre.
    A ``rough`` probe has one basis. Its information then holds the scores' noise too, which only shortens the step.
    """
    size, length = len(centre), radius(surface, len(centre), noise)
    bases = 1 if rough else 2 * -(-FEWEST_PAIRS // (2 * size))
    z = length * np.concatenate([np.linalg.qr(generator.normal(size=(size, size)))[0] for _ in range(bases)])
    z /= np.maximum(np.abs(z @ root.T * surface.unitless).max(1, keepdims=True) / LONGEST_UNITLESS, 1)
    repeats = 5 if rough else max(8, size // 2)
    terms = yield from surface.terms(centre + np.concatenate([np.zeros((repeats, size)), z, -z]) @ root.T)
    level, pairs = Level(terms[:repeats].sum(1)), terms[repeats:].reshape(2, len(z), -1)

    def falls() -> np.ndarray:
        return level.mean - pairs.sum(2).mean(0)

    for _ in range(_RETRIES if np.isfinite(level.mean) else 0):
        if not (far := falls() > 2 * length**2 + 4 * max(level.deviation, noise)).any():
            break
        z[far] *= np.clip(length / (2 * falls()[far]) ** 0.5, 0.3, 0.6)[:, None]
        again = yield from surface.terms(centre + np.concatenate([z[far], -z[far]]) @ root.T)
        pairs[:, far] = again.reshape(2, far.sum(), -1)

    usable = np.isfinite(pairs).all((0, 2)) & np.isfinite(level.mean)
    first = (np.arange(len(z)) < len(z) // 2)[usable]
    z, pairs = z[usable], pairs[:, usable]
    rises, unwhiten = (pairs[0] - pairs[1]) / 2, np.linalg.inv(root).T
    # The product of two independent estimates has no share of their noise.
    halves = (slice(None), slice(None)) if rough else (first, ~first)
    one, other = (unwhiten @ np.linalg.pinv(z[half]) @ rises[half] for half in halves)
    product = one @ other.T - np.outer(one.sum(1), other.sum(1)) / surface.steps
    return Probe(centre, level, z @ root.T, rises.sum(1), falls(), (product + product.T) / 2), (one + other) / 2


class Quadratic(NamedTuple):
    """The log-likelihood around ``centre``, in the coordinates that ``root`` whitens."""

    centre: np.ndarray
    root: np.ndarray
    slope: np.ndarray
    slope_covariance: np.ndarray
    """Its Monte Carlo error."""
    curvature: np.ndarray
    """Minus the Hessian."""
    information: np.ndarray
    """The outer product of the scores."""
    noise: float
    """One filter's standard deviation."""
    curvature_error: float
    """The Monte Carlo error of the curvature along a typical direction."""


def _curvature(
    probes: list[Probe], whiten: np.ndarray, information: np.ndarray, noise: float, steps: int
) -> np.ndarray:
    """The posterior mean of H, given that twice a pair's fall is z'Hz.

    H - information has the prior M^½ G M^½, where G is a symmetric matrix of standard normal entries. M starts at the
    sampling error of an outer product of T scores, or at what the falls show if that is more. It is then widened
    along the directions in which a large difference is found, since such differences have a low rank.
    """
    z = np.concatenate([each.offsets for each in probes]) @ whiten.T
    twice_falls = 2 * np.concatenate([each.falls for each in probes])
    excess = twice_falls - np.einsum("ij,jk,ik->i", z, information, z)
    owner = np.repeat(np.arange(len(probes)), [len(each.falls) for each in probes])
    of_centre = np.array([4 / len(each.level.values) for each in probes])[owner] * (owner[:, None] == owner)
    errors = noise**2 * (2 * np.eye(len(z)) + of_centre) + np.diag((0.1 * twice_falls) ** 2 + 1e-6)  # a tenth is skew

    size, usual = len(whiten), 2 / steps**0.5
    shown = max(np.sum(excess**2) - np.trace(errors), 0) / (2 * np.sum(np.sum(z**2, axis=1) ** 2))
    spread = max(usual, shown**0.5) * np.eye(size)
    for _ in range(3):
        spread_z = z @ spread
        weights = np.linalg.solve(2 * (spread_z @ z.T) ** 2 + errors, excess)
        difference = 2 * spread_z.T * weights @ spread_z
        values, vectors = np.linalg.eigh(difference)
        spread = vectors * (usual + np.maximum(np.abs(values) - usual * size**0.5 / 2, 0)) @ vectors.T
    return information + difference


def _curvature_error(probes: list[Probe], whiten: np.ndarray, noise: float, steps: int) -> float:
    """Of that regression, for pairs in random directions: the errors of the pairs, of the centres, and of the prior."""
    squares = np.sum((np.concatenate([each.offsets for each in probes]) @ whiten.T) ** 2, axis=1)
    of_pairs = noise**2 * len(whiten) * (len(whiten) + 2) / np.sum(squares**2)
    of_centres = 4 * noise**2 / (sum(len(each.level.values) for each in probes) * squares.mean() ** 2)
    of_prior = 8 / steps
    return float(of_pairs * of_prior / (of_pairs + of_prior) + of_centres) ** 0.5


def nearby(probes: list[Probe], root: np.ndarray) -> list[Probe]:
    """The last probe, and those before it that are near enough to have the same curvature."""
    kept, reach = probes[-1:], 1 + len(root) ** 0.5 / 2
    for each in reversed(probes[:-1]):
        distance = np.linalg.norm(np.linalg.solve(root, each.centre - probes[-1].centre))
        if distance > reach or sum(len(one.falls) for one in kept) > _MOST_PAIRS:
            break
        kept.insert(0, each)
    return kept


def fit_quadratic(probes: list[Probe], root: np.ndarray, steps: int) -> Quadratic:
    """The slope from those ``probes`` that share the last one's centre, and the curvature from all."""
    whiten, centre = np.linalg.inv(root), probes[-1].centre
    noise = float(np.mean([each.level.deviation**2 for each in probes]) ** 0.5)
    here = [each for each in probes if each.centre is centre]
    z = np.concatenate([each.offsets for each in here]) @ whiten.T
    rises = np.concatenate([each.rises for each in here])
    inverse = np.linalg.inv(z.T @ z + 1e-3 * np.eye(len(root)))
    slope = inverse @ z.T @ rises
    spare = len(z) - len(root)
    variance = np.sum((rises - z @ slope) ** 2) / spare if spare > 0 else noise**2 / 2

    # A probe measures the information well only along the directions in which it reached far, so later ones weigh more.
    weights = np.arange(1, len(probes) + 1) ** 2
    information = root.T @ np.average([each.information for each in probes], 0, weights) @ root
    curvature = _curvature(probes, whiten, information, noise, steps)
    error = _curvature_error(probes, whiten, noise, steps)
    return Quadratic(centre, root, slope, variance * inverse, curvature, information, noise, error)
