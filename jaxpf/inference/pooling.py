"""One result from independent filters, with errors from their spread."""

from typing import Any

import jax
import numpy as np

from jaxpf import angles
from jaxpf.assessment.health import tail_probabilities
from jaxpf.assessment.thresholds import FAR
from jaxpf.core.spec import FilterSpec
from jaxpf.core.step import Records
from jaxpf.results.assembly import assemble
from jaxpf.results.result import Result

_AVERAGED = {"mean", "inheritance", "imbalance", "expectation", "extras", "quantiles", "predictive_quantiles"}


def _log_mean_exp(values: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(values, axis=0) - np.log(len(values))


def log_likelihoods(records: Records) -> np.ndarray:
    """Each filter's own."""
    return records["log_predictive"].sum(axis=1, dtype=np.float64)


def deviation(values: np.ndarray) -> float:
    """The standard deviation of log-likelihoods; infinite if a filter has failed."""
    return float(values.std(ddof=1)) if np.isfinite(values).all() else np.inf


def pooled_error(values: np.ndarray) -> float:
    """The root mean squared error of the log of the mean of these likelihoods.

    The jackknife alone cannot see that widely spread filters all fall short. So the error is at least what it would be
    for normal log-likelihoods of this spread s, whose mean lies s²/2 below the truth; there s² is raised by its
    own standard error.
    """
    spread, filters = deviation(values), len(values)
    if not np.isfinite(spread):
        return np.inf
    left_out = np.array([_log_mean_exp(np.delete(values, one)) for one in range(filters)])
    jackknife = np.sqrt((filters - 1) * left_out.var())
    shortfall = spread**2 / 2 * (1 + np.sqrt(2 / (filters - 1)))
    normal = spread * np.random.default_rng(0).standard_normal((filters, 4096)) - shortfall
    return float(max(jackknife, np.sqrt(np.mean(_log_mean_exp(normal) ** 2))))


def _pooled_log_predictive(log_predictive: np.ndarray) -> np.ndarray:
    """The steps of the log of the mean likelihood. After all filters have failed, they count alike."""
    so_far = _log_mean_exp(np.cumsum(log_predictive, axis=1, dtype=np.float64))
    before = np.append(0, so_far[:-1])
    alive = np.isfinite(before)
    return np.where(alive, so_far - np.where(alive, before, 0), _log_mean_exp(log_predictive))


def _average(leaf: np.ndarray) -> np.ndarray:
    return leaf.mean(axis=0, dtype=np.float64).astype(leaf.dtype)


def _between(leaf: np.ndarray) -> np.ndarray:
    return leaf.var(axis=0, dtype=np.float64).astype(leaf.dtype)


def _on_one_turn(circular: tuple[str, ...], records: Records) -> Records:
    """The records with each filter's angles moved by whole turns, to lie around the filters' mean direction."""

    def turns(mask: np.ndarray, means: np.ndarray) -> np.ndarray:
        return (angles.centred(mask, means, _average, np)[1] - means).astype(means.dtype)

    shifts = jax.tree.map(turns, angles.masks(circular, records["mean"], 2), records["mean"])
    moved = {"mean": jax.tree.map(np.add, records["mean"], shifts)}
    if "quantiles" in records:
        moved["quantiles"] = jax.tree.map(lambda leaf, shift: leaf + shift[:, :, None], records["quantiles"], shifts)
    return records | moved


def _pooled_pit(records: Records) -> np.ndarray:
    """A typical filter's, since an average of the randomised PITs of counts would not be uniform.

    A tail that is thinner than one particle is beyond one filter's sight. There the average of all serves.
    """
    pits, log_predictive = records["pit"], records["log_predictive"]
    typical = pits[np.argsort(log_predictive, axis=0)[len(pits) // 2], np.arange(pits.shape[1])]
    return np.where(np.minimum(typical, 1 - typical) < 1 / records["num_particles"][0, 0], _average(pits), typical)


def pool(spec: FilterSpec, records: Records) -> Result:
    """The filters as one cloud in which each has an equal share. The likelihood is the mean of theirs."""
    if spec.model.circular:
        records = _on_one_turn(spec.model.circular, records)
    log_predictive = records["log_predictive"]
    filters, steps = log_predictive.shape
    # An average of ranks would not be uniform: they come from one filter.
    pooled: dict[str, Any] = jax.tree.map(lambda leaf: leaf[0], records)
    if "pit" in records:
        pooled["pit"] = _pooled_pit(records)
    for name in records.keys() & _AVERAGED:
        pooled[name] = jax.tree.map(_average, records[name])
    for name in records.keys() & {"num_particles", "ess", "diversity"}:
        pooled[name] = records[name].sum(axis=0, dtype=records[name].dtype)
    between = jax.tree.map(_between, records["mean"])
    pooled["variance"] = jax.tree.map(lambda within, apart: _average(within) + apart, records["variance"], between)
    pooled["mean_error"] = jax.tree.map(lambda apart: np.sqrt(apart / (filters - 1)), between)
    pooled["log_predictive"] = _pooled_log_predictive(log_predictive).astype(log_predictive.dtype)
    pooled["invalid"] = records["invalid"].any(axis=0)
    pooled["unexplained"] = tail_probabilities(pooled["pit"]) < FAR if "pit" in pooled else np.zeros(steps, bool)
    result = assemble(spec, pooled)
    # Filters can agree to more digits than their sum has.
    rounding = np.finfo(log_predictive.dtype).eps * abs(float(result.log_likelihood))
    return result.replace(log_likelihood_error=max(pooled_error(log_likelihoods(records)), rounding), filters=filters)
