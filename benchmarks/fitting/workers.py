"""One library's part, in a process of its own. It reads a job as JSON, and prints JSON. Imports are not timed."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

START = {"beta": 2.0, "mu": 1.0, "rho": 0.9}
PARTICLES, ROUNDS, AVERAGED = 2048, 60, 20
VOLATILITY = {"mu": -1.0, "rho": 0.9, "sigma": 0.3}


def _timed(call: Callable[[int], dict[str, Any]], seeds: int) -> list[dict[str, Any]]:
    rows = []
    for seed in range(seeds):
        start = time.perf_counter()
        rows.append(call(seed) | {"seconds": time.perf_counter() - start})
    return rows


def jaxpf_fit(seeds: int, **options: Any) -> list[dict[str, Any]]:
    import jax

    from jaxpf import data, fit, models

    def call(seed: int) -> dict[str, Any]:
        fitted = fit(jax.random.key(seed), models.flu(**START), data.flu(), **options)
        return {"params": {name: float(fitted.params[name]) for name in START}, "converged": bool(fitted.converged)}

    return _timed(call, seeds)


def pypomp_fit(seeds: int, counts: list[float], particles: int, walk: list[float]) -> list[dict[str, Any]]:
    """``walk`` is its deviation over the whole series at first, and at last."""
    import jax
    import jax.numpy as jnp
    import pypomp

    from benchmarks.peers.libraries.pypomp import from_equations
    from benchmarks.peers.workloads import WORKLOADS

    def to_est(p: Any) -> Any:
        return {"beta": jnp.log(p["beta"]), "mu": jnp.log(p["mu"]), "rho": jax.scipy.special.logit(p["rho"])}

    def from_est(u: Any) -> Any:
        return {"beta": jnp.exp(u["beta"]), "mu": jnp.exp(u["mu"]), "rho": jax.nn.sigmoid(u["rho"])}

    pomp = from_equations(WORKLOADS["flu-1000"], np.array(counts)[:, None], par_trans=pypomp.ParTrans(to_est, from_est))
    struct = pomp.to_struct()
    sigma = pypomp.RWSigma(dict.fromkeys(START, walk[0] / len(counts) ** 0.5))
    sigma = sigma.geometric_cooling((walk[1] / walk[0]) ** (50 / ROUNDS))
    start = jnp.array([[START[name] for name in struct.param_names]])

    def call(seed: int) -> dict[str, Any]:
        _, path, _ = pypomp.functional.mif(struct, start, particles, ROUNDS, sigma, jax.random.key(seed)[None])
        path = dict(zip(struct.param_names, np.asarray(path)[0].T, strict=True))
        averaged = from_est({name: values[-AVERAGED:].mean() for name, values in to_est(path).items()})
        last = {name: float(values[-1]) for name, values in path.items()}
        return {"params": last, "averaged": {name: float(value) for name, value in averaged.items()}}

    return _timed(call, seeds)


def jaxpf_chains(returns: list[float]) -> dict[str, Any]:
    import arviz  # noqa: F401
    import jax

    from jaxpf import distributions as dist
    from jaxpf import models, sample_posterior

    prior = {"mu": dist.Normal(0.0, 2.0), "rho": dist.Uniform(0.0, 1.0), "sigma": dist.Gamma(2.0, 4.0)}
    model, start = models.stochastic_volatility(**VOLATILITY), time.perf_counter()
    tree = sample_posterior(jax.random.key(0), model, np.array(returns), prior=prior)
    draws = {name: tree["posterior"][name].values.tolist() for name in prior}
    return {"draws": draws, "seconds": time.perf_counter() - start, "particles": int(tree.attrs["num_particles"])}


def particles_chain(returns: list[float], count: int, seed: int, warmup: int, draws: int) -> dict[str, Any]:
    """Its own volatility model and adaptive sampler."""
    from particles import distributions as dist
    from particles import mcmc, state_space_models

    np.random.seed(seed)
    prior = dist.StructDist({"mu": dist.Normal(0.0, 2.0), "rho": dist.Uniform(0.0, 1.0), "sigma": dist.Gamma(2.0, 4.0)})
    first = np.array([tuple(VOLATILITY[name] for name in np.dtype(prior.dtype).names)], prior.dtype)
    options = {"ssm_cls": state_space_models.StochVol, "prior": prior, "data": np.array(returns), "theta0": first}
    sampler, start = mcmc.PMMH(niter=warmup + draws, Nx=count, **options), time.perf_counter()
    sampler.run()
    kept = {name: sampler.chain.theta[name][warmup:].tolist() for name in VOLATILITY}
    return {"draws": kept, "seconds": time.perf_counter() - start}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
