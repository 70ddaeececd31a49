"""One library's part, in a process of its own. It reads a job as JSON, and prints JSON. Imports are not timed.

All have x' = mu + rho (x - mu) + sigma N(0, 1) from its stationary distribution, y = exp(x / 2) N(0, 1), and the priors
mu ~ N(0, 2²), rho ~ U(0, 1) and sigma ~ Gamma(2, rate 4).
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

TRUTH = {"mu": -1.0, "rho": 0.9, "sigma": 0.3}
Run = Callable[[int], dict[str, Any]]
"""From a seed to "draws", with axes (chain, draw, parameter), and any "weights" and "log_evidence"."""


def jaxpf(returns: np.ndarray, **options: Any) -> Run:
    import arviz  # noqa: F401
    import jax

    from jaxpf import distributions as dist
    from jaxpf import models, sample_posterior

    prior = {"mu": dist.Normal(0.0, 2.0), "rho": dist.Uniform(0.0, 1.0), "sigma": dist.Gamma(2.0, 4.0)}
    model = models.stochastic_volatility(**TRUTH)

    def run(seed: int) -> dict[str, Any]:
        tree = sample_posterior(jax.random.key(seed), model, returns, prior=prior, **options)
        draws = np.stack([tree["posterior"][name] for name in TRUTH], -1)
        return {"draws": draws, "log_evidence": tree.attrs.get("log_evidence")}

    return run


def _particles_prior() -> Any:
    from particles import distributions as dist

    return dist.StructDist({"mu": dist.Normal(0.0, 2.0), "rho": dist.Uniform(0.0, 1.0), "sigma": dist.Gamma(2.0, 4.0)})


def particles_smc2(returns: np.ndarray, size: int, count: int) -> Run:
    """Its default, which is waste-free with chains of 10."""
    import particles
    from particles import smc_samplers, state_space_models

    def run(seed: int) -> dict[str, Any]:
        np.random.seed(seed)
        model = smc_samplers.SMC2(state_space_models.StochVol, _particles_prior(), returns, init_Nx=count)
        sampler = particles.SMC(fk=model, N=size // 10)
        sampler.run()
        draws = np.stack([sampler.X.theta[name] for name in TRUTH], -1)
        return {"draws": draws[None], "weights": sampler.W, "log_evidence": sampler.logLt}

    return run


def particles_gibbs(returns: np.ndarray, count: int, warmup: int, draws: int) -> Run:
    """With its backward step. It leaves the parameters' update to the user: here, ten Metropolis steps in NumPy."""
    from particles import mcmc, state_space_models

    def log_density(theta: np.ndarray, x: np.ndarray) -> float:
        mu, rho, sigma = theta
        if not (0 < rho < 1 and sigma > 0):
            return -np.inf
        squares = (1 - rho**2) * (x[0] - mu) ** 2 + np.sum((x[1:] - mu - rho * (x[:-1] - mu)) ** 2)
        log_prior = -(mu**2) / 8 + np.log(sigma) - 4 * sigma
        return log_prior + np.log(1 - rho**2) / 2 - len(x) * np.log(sigma) - squares / (2 * sigma**2)

    class Gibbs(mcmc.ParticleGibbs):
        def update_theta(self, theta: Any, x: Any) -> Any:
            now, x = np.array([theta[name] for name in TRUTH]), np.ravel(x)
            height = log_density(now, x)
            for step in np.random.normal(size=(10, 3)) * np.array([2.0, 0.8, 0.3]) / len(x) ** 0.5:
                if np.log(np.random.uniform()) < (new := log_density(now + step, x)) - height:
                    now, height = now + step, new
            self.latest = np.array([tuple(now)], [(name, float) for name in TRUTH])[0]
            return self.latest

        def update_states(self, theta: Any, x: Any) -> Any:
            """Given the parameters that were just drawn: the library passes those of the iteration before."""
            return super().update_states(getattr(self, "latest", theta), x)

    def run(seed: int) -> dict[str, Any]:
        np.random.seed(seed)
        first = np.array([tuple(TRUTH.values())], [(name, float) for name in TRUTH])
        options = {"ssm_cls": state_space_models.StochVol, "prior": _particles_prior(), "data": returns}
        sampler = Gibbs(niter=warmup + draws, theta0=first, Nx=count, backward_step=True, **options)
        sampler.run()
        return {"draws": np.stack([sampler.chain.theta[name][warmup:] for name in TRUTH], -1)[None]}

    return run


def smcx_smc2(returns: np.ndarray, size: int, count: int, moves: int) -> Run:
    """In the unbounded coordinates that jaxpf moves in: mu, logit rho and log sigma."""
    import jax
    import jax.numpy as jnp
    import smcx

    def values(u: Any) -> Any:
        return u[..., 0], jax.nn.sigmoid(u[..., 1]), jnp.exp(u[..., 2])

    def from_prior(key: Any, size: int) -> Any:
        mu, rho, sigma = jax.random.split(key, 3)
        columns = 2 * jax.random.normal(mu, size), jax.random.logistic(rho, (size,))
        return jnp.stack([*columns, jnp.log(jax.random.gamma(sigma, 2.0, (size,)) / 4)], 1)

    def log_prior(u: Any) -> Any:
        return -(u[0] ** 2) / 8 + jax.nn.log_sigmoid(u[1]) + jax.nn.log_sigmoid(-u[1]) + 2 * u[2] - 4 * jnp.exp(u[2])

    def initial(key: Any, count: int, u: Any) -> Any:
        mu, rho, sigma = values(u)
        return mu + sigma / jnp.sqrt(1 - rho**2) * jax.random.normal(key, (count, 1))

    def transition(key: Any, x: Any, u: Any) -> Any:
        mu, rho, sigma = values(u)
        return mu + rho * (x - mu) + sigma * jax.random.normal(key, x.shape)

    def log_observation(y: Any, x: Any, u: Any) -> Any:
        return -(jnp.log(2 * jnp.pi) + x[0] + y[0] ** 2 * jnp.exp(-x[0])) / 2

    def run(seed: int) -> dict[str, Any]:
        model = from_prior, log_prior, initial, transition, log_observation
        found = smcx.smc2(
            jax.random.key(seed), *model, jnp.asarray(returns), size, count, num_pmmh_steps=moves, store_history=False
        )
        draws, weights = np.stack(values(found.filtered_params[-1]), -1), np.exp(found.filtered_log_weights[-1])
        return {"draws": draws[None], "weights": weights, "log_evidence": float(found.marginal_loglik)}

    return run


def main(task: str, returns: list[float], seeds: list[int], **options: Any) -> None:
    run, rows = globals()[task](np.array(returns), **options), []
    for seed in seeds:
        start = time.perf_counter()
        rows.append(run(seed) | {"seconds": time.perf_counter() - start})
    print(json.dumps(rows, default=lambda array: np.asarray(array).tolist()))


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
