"""What makes stored draws those of the same posterior and the same sampler."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.random import real_dtype
from jaxpf._runtime import problems
from jaxpf._runtime.programs import signature
from jaxpf._tracing import digests, identity
from jaxpf.fitting.chains import Chains, Sampler
from jaxpf.fitting.priors import Prior
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.warmup import Tuned
from jaxpf.records import Record, static

_OF_CODE = ("model or filter", "prior")  # whose digests hold for one version of jaxpf and JAX
_ROUNDING = 1e-3  # of a log-density. Another filter would differ by about 1


class _PinnedPrior(Record):
    log_density: Callable[..., jax.Array] = static()


@contexts.tracing()
def _trace(prior: Any, problem: Problem) -> digests.Trace:
    point = jax.ShapeDtypeStruct((len(problem.space.owners),), real_dtype())
    return digests.of_trace(prior.log_density, problem.space, point)


def identified_prior(prior: Prior, problem: Problem) -> Any:
    """The prior as its code is now. jaxpf's own laws with plain arguments are data, and stay as they are."""
    laws = list(prior.own.values())
    if not prior.foreign and identity.is_fixed(laws):
        return prior
    return identity.pinned(_PinnedPrior(prior.log_density), lambda own: _trace(own, problem), signature(problem.space))


def settings_of(problem: Problem, prior: Prior, **sampler: int | None) -> dict[str, Any]:
    """All that the draws depend on, as JSON values. ``sampler`` has its own settings by name."""
    series = problem.series
    spec, data = series.series(series.spec.model.params, 0)
    code, calls_host = problems.code_digest(spec, data)
    of_prior = _trace(prior, problem)
    return sampler | {
        "key": problem.seed.tolist(),
        "data": digests.of_values((series.data, series.lengths)),
        "free parameters": repr(problem.space.shapes),
        "parameters' values": digests.of_values(series.spec.model.params),
        "options' values": digests.of_values((spec.ess_threshold, spec.filter)),
        "model or filter": code,
        "prior": of_prior.digest + digests.of_values(problem.space),
        "calls_host": calls_host or of_prior.calls_host,
        "versions": problems.versions(),
    }


def _refusal(what: str, detail: str) -> ValueError:
    return ValueError(
        f"{what} holds draws for another key, model, prior or data, or from other settings: {detail}. Nothing was "
        "changed. Repeat the call that made it, or start afresh."
    )


def require_same(
    what: str,
    attributes: Mapping[str, Any],
    given: dict[str, Any],
    tuned: Tuned,
    draws: int,
    sampler_at: Callable[[int], Sampler],
) -> None:
    """Refuse stored draws, with these ``attributes``, unless the call with the settings ``given`` would make them."""
    if "settings" in attributes:
        stored = json.loads(attributes["settings"])
    else:  # jaxpf 0.4 kept none, but some show
        stored = {"chains": len(tuned.chains.born), "warmup": tuned.iteration - draws}
        stored |= {"particles": tuned.count} if given["particles"] else {}
    same_versions = stored.get("versions") == given["versions"]
    skipped = ("versions", *(() if same_versions else _OF_CODE))
    for name in given:
        if name not in skipped and stored.get(name, given[name]) != given[name]:
            is_number = not isinstance(given[name], str)
            raise _refusal(
                what, f"{name} was {stored[name]}, and is {given[name]}" if is_number else f"a change in the {name}"
            )
    if same_versions and not given["calls_host"]:
        return
    if not _filters_agree(tuned, sampler_at(tuned.count)):
        raise _refusal(
            what,
            "its last filters give other likelihoods when they are run again, as they also may under another version "
            "of JAX or on another kind of device",
        )
    if given["calls_host"]:
        problems.warn_of_unseen_code(what)


def _filters_agree(tuned: Tuned, sampler: Sampler) -> bool:
    """Whether some chain's last log-density is found again. Rounding may lead the other chains' filters astray.

    A chain without an estimate accepts any move, and a move of no length proposes its own position.
    """
    last = tuned.chains
    blank = Chains(last.position.astype(real_dtype()), np.full(len(last.born), -np.inf, real_dtype()), last.born)
    for chain, born in enumerate(last.born):
        again = sampler.advance(blank, int(born), 1, 0 * tuned.root)[0].log_density[chain, 0]
        if np.isclose(again, last.log_density[chain], rtol=1e-6, atol=_ROUNDING):
            return True
    return False
