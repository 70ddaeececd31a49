"""Tune the count and the proposal of particle marginal Metropolis-Hastings."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxpf.fitting.chain_starts import find_starts, is_far_behind
from jaxpf.fitting.pmmh_kernel import Chains, Kernel, last_of
from jaxpf.fitting.problem import params_at
from jaxpf.fitting.sampling import Request
from jaxpf.inference.twist_choice import twist_if_it_pays

USUAL_DRAWS = 2000
_PILOT, _FEWEST, _MOST = 256, 16, 2**16
_DEVIATION = 1.1  # of the log-likelihood, near the best for the time spent (Doucet, Pitt, Deligiannidis and Kohn, 2015)
_ACCEPTANCE = 0.17  # a little over the 7% to 15% that are best at that deviation (Sherlock and others, 2015)
_WINDOW = 10
_PILOTS = 7  # the first number of their key
_REPEATS = 16  # filters for each chain, from which the deviation is measured


class Tuned(NamedTuple):
    """All that the chains need to go on."""

    kernel: Kernel
    root: np.ndarray
    """Of the proposal's covariance."""
    chains: Chains
    origins: np.ndarray


def _variance(kernel: Kernel, positions: np.ndarray, iteration: int) -> float:
    """Of the log-likelihood, on average over the chains, of which none counts for more than twice the median."""
    numbers = -2 - np.arange(_REPEATS) - (_REPEATS + 1) * iteration
    values = np.array([kernel.estimated(positions, number).log_density for number in numbers], float)
    variance = np.where(np.isfinite(values).all(0), np.nan_to_num(values, neginf=0).var(0, ddof=1), np.inf)
    return float(np.mean(np.minimum(variance, 2 * np.median(variance))))


def _twist_pays(kernel: Kernel, positions: np.ndarray) -> bool:
    """Judged at the parameters that the first chain starts from."""
    request, problem = kernel.request, kernel.request.problem
    params, spec = jax.tree.map(lambda rows: rows[0], params_at(problem, positions)), problem.series.spec
    series = problem.series.replace(spec=spec.replace(model=spec.model.replace(params=params)))
    # Not the draws that were asked for, since a longer call has to begin as a shorter one does.
    variance, runs = _variance(kernel, positions, 0), request.chains * (request.warmup + USUAL_DRAWS)
    return twist_if_it_pays(problem.key_for(_PILOTS), series, kernel.count, variance=variance, runs=runs) is not None


def _recounted(kernel: Kernel, positions: np.ndarray, iteration: int) -> Kernel:
    """The variance of the log-likelihood falls as 1 / count. A small change is not worth compiling."""
    wanted = kernel.count * min(_variance(kernel, positions, iteration) / _DEVIATION**2, 16)
    wanted = int(np.clip(16 * math.ceil(wanted / 16), _FEWEST, _MOST))
    return kernel if 0.7 < wanted / kernel.count < 1.4 else Kernel(kernel.request, wanted)


def _shape(positions: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """The root of the best random walk (Gelman, Roberts and Gilks, 1996), once the chains have moved enough to tell.

    It comes from the covariance within the chains, since that between them would span modes.
    """
    moves, size = np.any(np.diff(positions, axis=1) != 0, axis=-1).sum(), used.sum()
    if moves <= 3 * size:
        return None
    offsets = (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, len(used))
    covariance = offsets.T @ offsets / len(offsets) * 2.4**2 / size
    variances = np.diag(covariance)
    if not (variances[used] > 0).all():
        return None
    return np.linalg.cholesky(covariance + np.diag(variances * size / moves + ~used)) * used[:, None]


def warm_up(request: Request) -> Tuned:
    """The proposal follows the later half of the draws so far, and its scale the share of moves that are accepted."""
    used, length = request.problem.space.in_use, request.warmup
    kernel = Kernel(request, request.particles or _PILOT)
    positions, deviations, origins = find_starts(request, kernel.count)
    if request.may_twist and _twist_pays(kernel, positions):
        return warm_up(request.twisted())
    shape, scale = np.diag(deviations) * 2.4 / used.sum() ** 0.5, 1.0
    chains, done = kernel.estimated(positions, -1), 0
    seen, heights = [chains.position[:, None]], []
    recounts = [length // 3, 2 * length // 3] * (request.particles is None)

    while done < length:
        window = min(_WINDOW, kernel.longest, length - done)
        rows, chances = kernel.advance(chains, done, window, scale * shape)
        chains, done = last_of(rows), done + window
        seen.append(rows.position)
        heights.append(rows.log_density)
        request.bar.update(window)

        # A noisy likelihood accepts few moves however short they are, so the scale is free to fall only early on.
        least = 0.02 if done < length / 2 else 0.7
        scale = float(np.clip(scale * np.exp(2 * (chances.mean() - _ACCEPTANCE)), least, 2))
        found = _shape(np.concatenate(seen, axis=1)[:, (done + 1) // 2 :].astype(float), used)
        shape = shape if found is None else found

        if done - window < length / 2 <= done and not isinstance(request.starts, np.ndarray):
            behind = is_far_behind(np.concatenate(heights, axis=1)[:, 3 * done // 4 :], used.sum())
            if not behind.all():  # a chain in a mode that has no mass joins the others
                sources = np.where(behind, np.resize(np.flatnonzero(~behind), len(behind)), np.arange(len(behind)))
                chains, origins = Chains(*(leaf[sources] for leaf in chains)), origins[sources]
                seen = [each[sources] for each in seen]
        if recounts and done >= recounts[0]:
            recounts.pop(0)
            kernel = _recounted(kernel, chains.position, done)
            chains = kernel.estimated(chains.position, -1 - (_REPEATS + 1) * done)
    return Tuned(kernel, scale * shape, chains, origins)
