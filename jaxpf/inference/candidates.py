"""One budget of particles, shared among candidate models by their evidence."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpf import checks, contexts, notices
from jaxpf._autodiff.primitives import refuse
from jaxpf._kernels.random import key_words, real_dtype
from jaxpf.assessment.health import sign_of_error
from jaxpf.core.data import Data
from jaxpf.core.spec import FilterSpec
from jaxpf.core.state import RunState, advance, start
from jaxpf.inference.arguments import shapes_and_data, with_series
from jaxpf.inference.causes import with_cause
from jaxpf.inference.doubts import filter_doubt, pass_on, watched
from jaxpf.inference.likelihood import lean_filter
from jaxpf.model import Model
from jaxpf.panel import Series
from jaxpf.results.assembly import assemble
from jaxpf.results.comparison import Comparison, by_name
from jaxpf.results.labels import labels_of
from jaxpf.results.result import Result, warn_of_problems

_NO_GRADIENT = "compare_models has no gradient. Differentiate jaxpf.log_likelihood of each model."
_MOST_ERROR = 0.03  # judgement, in probability: errors are skewed near 0 and 1, and three of them stay below 0.1


@jax.jit
@contexts.tracing()
def _share(
    specs: list[FilterSpec], key: jax.Array, data: Data, prior: jax.Array, switch: jax.Array, minimum: jax.Array
) -> tuple[jax.Array, list[Result]]:
    steps, budget = len(data.observations), specs[0].controller.maximum
    fitted = [shapes_and_data(spec, data, steps) for spec in specs]
    specs = [with_series(spec, data) for spec in specs]

    def one_step(held: tuple[list[RunState], jax.Array], _: None) -> Any:
        states, log_chances = held
        log_chances = jnp.logaddexp(jnp.log1p(-switch) + log_chances, jnp.log(switch * prior))
        counts = minimum + (jnp.exp(log_chances) * (budget - len(specs) * minimum)).astype(jnp.int32)
        counts += (jnp.arange(len(specs)) == jnp.argmax(log_chances)) * (budget - counts.sum(dtype=jnp.int32))
        stepped = [
            advance(spec, shapes, state._replace(count=count), rows)
            for spec, (shapes, rows), state, count in zip(specs, fitted, states, counts, strict=True)
        ]
        states, records = map(list, zip(*stepped, strict=True))
        joint = log_chances + jnp.stack([record["log_predictive"] for record in records])
        log_chances = jax.nn.log_softmax(jnp.where(joint.max() > -jnp.inf, joint, log_chances))
        return (states, log_chances), (jnp.exp(log_chances), records)

    keys = [key_words(jax.random.fold_in(key, number)) for number in range(len(specs))]
    states = [start(spec, shapes, words) for spec, (shapes, _), words in zip(specs, fitted, keys, strict=True)]
    chances, records = refuse(_NO_GRADIENT, lax.scan(one_step, (states, jnp.log(prior)), length=steps)[1])
    return chances, list(map(assemble, specs, records))


def _checked_prior(prior: Mapping[Hashable, float] | None, names: list[Hashable]) -> np.ndarray:
    if prior is not None and (not isinstance(prior, Mapping) or set(prior) != set(names)):
        raise ValueError(f"prior must be a dict with a probability for each model: {', '.join(map(repr, names))}.")
    for chance in (prior or {}).values():
        checks.within("each of prior", chance, 1e-30, 1e30)
    chances = np.array([1 if prior is None else prior[name] for name in names], real_dtype())
    return chances / chances.sum()


def compare_models(
    key: jax.Array,
    models: Mapping[Hashable, Model],
    observations: Series,
    particles: int,
    *,
    prior: Mapping[Hashable, float] | None = None,
    switch: float = 0.0,
    minimum: int | None = None,
    **options: Any,
) -> Comparison:
    """Filter with several models at once, and give each one's probability over time.

    Before each step the ``particles`` are shared out in proportion to those probabilities, after Martino, Read, Elvira
    and Louzada (2017). Each model's likelihood is unbiased. It works under ``jit`` and ``vmap``.

    Outside those, there is a ``FilterWarning`` if a model's filter shows signs of too few particles, or if the Monte
    Carlo error of the last probabilities is above 0.03.

    Args:
        key: a JAX random key.
        models: the candidates, by name. Their states may differ.
        observations: with shape ``(steps, ...)``: an array, a pandas or xarray object, or a ``Table``. NaN is missing.
        particles: how many all models have together. Each is padded to this many, and takes the time of that.
        prior: a probability for each name; by default equal.
        switch: the probability in each step that the model is drawn anew from ``prior``, so that a model can come back.
        minimum: the fewest particles of any model; by default a tenth of an equal share.
        **options: for every model, the series' ``times``, ``inputs`` and ``start_time``, and the method: ``filter``,
            ``resampling``, ``ess_threshold``, ``proposal``, ``lookahead``, ``quasi`` and ``marginalise``. ``run``
            describes each.

    Returns:
        A ``Comparison``, with each model's ``probability`` and its ``probability_error`` at every step.

    Raises:
        ValueError: if there are fewer than two models, ``prior`` has other names, or ``minimum`` is too large.

    >>> import jaxpf
    >>> models = {"drifting": jaxpf.models.local_level(), "jumpy": jaxpf.models.local_level(30000.0)}
    >>> chances = compare_models(jax.random.key(0), models, jaxpf.data.nile(), 8000).probability["drifting"]
    >>> bool(chances[-1] > 0.99)
    True
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise ValueError('models must be a dict of at least two, as in {"narrow": first, "wide": second}.')
    names, particles = list(models), checks.whole("particles", particles, len(models))
    minimum = max(particles // (10 * len(names)), 1) if minimum is None else checks.whole("minimum", minimum)
    checks.ordered("minimum", minimum, "particles over the number of models", particles // len(names))
    checks.within("switch", switch, 0, 1)
    filters = [lean_filter(model, observations, particles, options) for model in models.values()]
    specs, data, labels = [watched(spec, "mean") for spec, _ in filters], filters[0][1], labels_of(observations)
    odds, redraw = _checked_prior(prior, names), jnp.asarray(switch, real_dtype())
    with contexts.marks_allowed():
        chances, found = _share(specs, checks.random_key(key), data, odds, redraw, np.int32(minimum))
    explained = (with_cause(result, spec.model, data) for spec, result in zip(specs, found, strict=True))
    results = by_name(names, (result.replace(labels=labels) for result in explained))
    comparison = Comparison(by_name(names, chances.T), results)
    comparison = comparison._with(labels=labels, prior=by_name(names, odds), switch=redraw)
    if checks.is_traced(comparison):
        return comparison
    for name, result in results.items():
        with notices.about(f"model {name!r}"):
            warn_of_problems(result)
    return comparison._with(warning=pass_on("The probabilities", _doubt(comparison, minimum)))


def _doubt(comparison: Comparison, minimum: int) -> str:
    """Why the probabilities may be wrong, or empty.

    A model that seems hopeless counts too: a filter that has lost track makes a good model look so.
    """
    if any(result.biased for result in comparison.results.values()):
        return "this filter's likelihoods are biased, and each model's by another amount. Use an unbiased filter."
    remedy = f"Raise particles, or minimum above {minimum:,}, or compare each model's jaxpf.estimate."
    for name, result in comparison.results.items():
        if reason := filter_doubt(result, sign_of_error):
            return f"for the model {name!r} {reason}. {remedy}"
    error = max(errors[-1] for errors in comparison.probability_error.values())
    return f"their Monte Carlo error at the last step is about {error:.2f}. {remedy}" if error > _MOST_ERROR else ""
