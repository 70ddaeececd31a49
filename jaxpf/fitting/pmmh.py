"""Particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010), with a Gaussian random walk."""

import functools
from typing import Any

import numpy as np

from jaxpf._kernels.random import real_dtype
from jaxpf.fitting.chain_starts import doubt_of_starts
from jaxpf.fitting.pmmh_kernel import Chains, Kernel, last_of
from jaxpf.fitting.sampling import Draws, Request, Sampling, is_reproduced, joined
from jaxpf.fitting.state_paths import state_paths
from jaxpf.fitting.warmup import USUAL_DRAWS, Tuned, warm_up

DRAWS = USUAL_DRAWS


def _resumed(request: Request, earlier: Draws) -> tuple[Tuned, Chains]:
    real, state = real_dtype(), earlier.state
    lp, terms = earlier.statistics["lp"].astype(real), earlier.terms[..., : request.terms].astype(real)
    rows = Chains(earlier.position.astype(real), lp, state["born"], terms)
    origins = state.get("origins", np.arange(request.chains))  # jaxpf 0.4 kept none
    request = request.twisted() if request.may_twist and earlier.filter == "Twisted" else request
    return Tuned(Kernel(request, earlier.count), state["root"], last_of(rows), origins), rows


def _gathered(request: Request, tuned: Tuned, parts: list[Any], with_paths: bool = False) -> Draws:
    (rows, chances), count = joined(parts), tuned.kernel.count
    statistics = {"lp": rows.log_density, "acceptance_rate": chances}
    state = {"born": rows.born, "root": tuned.root, "origins": tuned.origins}
    chain = np.broadcast_to(np.arange(request.chains)[:, None], rows.born.shape)
    paths = state_paths(tuned.kernel.request, count, rows.position, chain, rows.born) if with_paths else None
    doubt, filter = doubt_of_starts(request, tuned.origins), type(tuned.kernel.request.problem.series.spec.filter)
    return Draws(rows.position, rows.terms, statistics, count, state, paths, doubt, filter=filter.__name__)


def sample(request: Request, earlier: Draws | None) -> Sampling:
    """Warm up, or go on from ``earlier`` draws."""
    if earlier is None:
        tuned, parts, done = warm_up(request), [], 0
    else:
        tuned, rows = _resumed(request, earlier)
        parts, done = [(rows, earlier.statistics["acceptance_rate"])], earlier.position.shape[1]
        request.bar.update(request.warmup + done)
    chains = tuned.chains
    while done < request.draws:
        length = min(tuned.kernel.longest, request.draws - done)
        rows, chances = tuned.kernel.advance(chains, request.warmup + done, length, tuned.root)
        chains, done, parts = last_of(rows), done + length, [*parts, (rows, chances)]
        request.bar.update(length)
        yield functools.partial(_gathered, request, tuned, parts)
    finished = _gathered(request, tuned, parts, request.paths)
    yield lambda: finished


def reproduces(request: Request, earlier: Draws) -> bool:
    """Whether the chains' last filters give their stored likelihoods when they are run again."""
    kernel, _, last, _ = _resumed(request, earlier)[0]
    return is_reproduced(kernel.estimated(last.position, last.born).log_density, last.log_density)
