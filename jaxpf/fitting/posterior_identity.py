"""What makes stored draws those of the same posterior and the same sampler."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpf._runtime import problems
from jaxpf._tracing import digests
from jaxpf.fitting.priors import Prior, trace_of
from jaxpf.fitting.problem import Problem
from jaxpf.fitting.sampling import Draws

_OF_CODE = ("model or filter", "prior")  # whose digests hold for one version of jaxpf and JAX


def data_digest(problem: Problem, steps: int | None = None) -> str:
    """Of the first ``steps`` of each series, or of all."""
    data, lengths = jax.tree.map(lambda rows: rows[:, :steps], problem.series.data), problem.series.lengths
    return digests.of_values((data, np.minimum(lengths, data.observations.shape[1])))


def settings_of(problem: Problem, prior: Prior, **sampler: Any) -> dict[str, Any]:
    """All that the draws depend on, as JSON values. ``sampler`` has its own settings by name."""
    series = problem.series
    spec, data = series.series(series.spec.model.params, 0)
    code, calls_host = problems.code_digest(spec, data)
    of_prior = trace_of(prior, problem.space)
    return sampler | {
        "key": problem.seed.tolist(),
        "data": data_digest(problem),
        "free parameters": repr(problem.space.shapes),
        "coordinates": len(problem.space.owners),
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
    what: str, attributes: Mapping[Any, Any], earlier: Draws, given: dict[str, Any], reproduces: Callable[[], bool]
) -> None:
    """Refuse ``earlier`` draws, with these ``attributes``, unless the settings ``given`` would make them."""
    stored: dict[str, Any] = {"method": "pmmh", "starts": None}
    if "settings" in attributes:
        stored |= json.loads(attributes["settings"])
    else:  # jaxpf 0.4 kept none, but some show
        chains, draws, _ = earlier.position.shape
        stored |= {"chains": chains, "warmup": int(attributes["iteration"]) - draws}
        stored |= {"particles": earlier.count} if given["particles"] else {}
    same_versions = stored.get("versions") == given["versions"]
    skipped = ("versions", *(() if same_versions else _OF_CODE))
    for name, value in given.items():
        if name not in skipped and stored.get(name, value) != value:
            is_plain = name == "method" or not isinstance(value or stored[name], str)
            raise _refusal(
                what, f"{name} was {stored[name]}, and is {value}" if is_plain else f"a change in the {name}"
            )
    if same_versions and not given["calls_host"]:
        return
    if earlier.position.shape[-1] != given["coordinates"] or not reproduces():
        raise _refusal(
            what,
            "its last filters give other likelihoods when they are run again, as they also may under another version "
            "of JAX or on another kind of device",
        )
    if given["calls_host"]:
        problems.warn_of_unseen_code(what)
