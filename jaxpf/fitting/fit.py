"""Maximum likelihood."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import checks, contexts
from jaxpf._kernels.random import real_dtype
from jaxpf.control import Controller
from jaxpf.fitting.coordinates import Point, Space, matching, named
from jaxpf.fitting.fitted import Fit, Trace
from jaxpf.fitting.held import contradicted_start
from jaxpf.fitting.problem import Problem, checked_series, make_problem, params_at
from jaxpf.fitting.scrutiny import RESOLUTION
from jaxpf.fitting.search import Attempt, Search
from jaxpf.model import Model
from jaxpf.progress import progress_bar

_METHODS = ("auto", "iterated", "gradient")
_UNBOUNDED = 100.0  # a coordinate's standard error beyond which the data do not bound it


def _first_points(seed: np.ndarray, space: Space, params: Any, starts: Any) -> list[Point]:
    own = named(params)
    if not isinstance(starts, Sequence):
        count, centre = checks.whole("starts (a count, or a list of params)", starts), space.point(own)
        generator = np.random.default_rng(seed)
        return [
            {name: u + (k > 0) * generator.normal(size=u.shape) for name, u in centre.items()} for k in range(count)
        ]
    if not starts:
        raise ValueError("starts is empty. Pass at least one set of params, or a count.")
    given = [named(start.params if isinstance(start, Model) else start) for start in starts]
    for values in given:
        matching("starts", list(values), own)
        for name, value in values.items():
            if name not in own or np.shape(value) != own[name].shape:
                raise ValueError(f"starts has {name} in another shape than the model's. Give them the same shape.")
            if name in space.held and not np.allclose(value, own[name], atol=0):
                raise ValueError(f"starts changes {name}, which is held fixed. Leave it out, or name it in free.")
    return [space.point(own | values) for values in given]


def _statement(attempt: Attempt, space: Space, iterations: int, count: int) -> str:
    findings, done = attempt.findings, len(attempt.path)
    assert findings is not None
    remedy = "Raise iterations" if done >= iterations else "Try several starts, hold some parameters fixed"
    remedy += ", or fit again from this model."
    if attempt.converged:
        text = "no point on the way or nearby is better, within Monte Carlo error."
    elif findings.better is not None:
        how = "still rises" if findings.where.startswith("along") else "is higher"
        text = f"the likelihood {how} {findings.where}. {remedy}"
    elif findings.value.error > RESOLUTION:
        text = (
            f"one filter's log-likelihood varies by {findings.value.deviation:.2g} at {count:,} particles, too much to "
            "tell whether this is the maximum. Use more particles."
        )
    else:
        text = f"the estimate has not settled. {remedy}"
    text = f"{'Converged' if attempt.converged else 'Not converged'} after {done} iterations: {text}"
    if space.signs_kept:
        text += (
            f" The range of {', '.join(space.signs_kept)} could not be tried on the simulator, so each kept its sign: "
            "give bounds to allow more."
        )
    return text


@jax.jit
@contexts.tracing()
def _params_and_errors(problem: Problem, point: jax.Array, root: jax.Array) -> tuple[Any, Any]:
    """The parameters at a point, and by the delta method their errors, given a root of the coordinates' covariance."""
    params, linear = jax.linearize(problem.params, point)

    def length(changes: jax.Array, leaf: jax.Array) -> jax.Array:
        return jnp.zeros(leaf.shape) if changes.dtype == jax.dtypes.float0 else jnp.sqrt((changes**2).sum(0))

    return params, jax.tree.map(length, jax.vmap(linear)(root.T), params)


def _standard_errors(problem: Problem, attempt: Attempt) -> Any:
    if attempt.covariance is None or not np.isfinite(attempt.covariance).all():
        return None
    variances, directions = np.linalg.eigh(attempt.covariance)
    root = directions * np.sqrt(np.maximum(variances, 0))
    _, errors = jax.device_get(_params_and_errors(problem, *(a.astype(real_dtype()) for a in (attempt.point, root))))
    unbounded = problem.space.split(np.diag(attempt.covariance) > _UNBOUNDED**2)
    leaves = {name: np.where(unbounded.get(name, False), np.nan, leaf)[()] for name, leaf in named(errors).items()}
    return jax.tree.unflatten(jax.tree.structure(errors), leaves.values())


def _as_fit(problem: Problem, attempt: Attempt, search: Search, iterations: int) -> Fit:
    rows = params_at(problem, np.array([*attempt.path, attempt.point]))
    model = problem.series.spec.model.replace(params=jax.tree.map(lambda leaf: jnp.asarray(leaf[-1]), rows))
    count = int(search.surface.problem.series.spec.controller.initial)
    return Fit(
        model=model,
        log_likelihood=attempt.value.log_likelihood,
        log_likelihood_error=attempt.value.error,
        converged=attempt.converged,
        message=_statement(attempt, problem.space, iterations, count),
        trace=Trace(jax.tree.map(lambda leaf: leaf[: len(attempt.path)], rows), np.array(attempt.values)),
        free=tuple(problem.space.maps),
        standard_errors=_standard_errors(problem, attempt),
        method=search.method,
        num_particles=count,
    )


def fit(
    key: jax.Array,
    model: Model,
    observations: Any,
    particles: int | Controller | None = None,
    *,
    method: str = "auto",
    free: Iterable[str] | None = None,
    fixed: Iterable[str] = (),
    positive: Iterable[str] = (),
    bounds: Mapping[str, tuple[Any, Any]] | None = None,
    starts: int | Sequence[Any] = 1,
    optimizer: Any = None,
    iterations: int = 2000,
    progress: bool | None = None,
    **options: Any,
) -> Fit:
    """Fit the model's ``params`` by maximum likelihood, starting from their present values.

    Parameters move on a relative scale, so their units do not matter. One that makes the model give NaN beyond -1, 0 or
    1 stays on its side, and a covariance matrix stays positive definite. A name is a key of ``params``, with dots for
    nested ones; it covers all that lies under it.

    Args:
        key, model, observations: as in ``log_likelihood``. A ``Panel`` is fitted as a whole.
        particles: a count or a controller. By default, as many as tell the likelihood's values apart.
        method: how to get near the maximum: "iterated" filtering, which serves any model, or by "gradient". "auto"
            takes gradients if there are more than 12 parameters and the gradient is right. Either way the end is
            found and checked on values of the likelihood.
        free: fit only these. By default all floats are fitted, except those that start on a bound and, in built-in
            models, those that set the prior of x_0 or a unit.
        fixed: hold these too.
        positive: keep these above 0.
        bounds: ``{name: (low, high)}``, with None for no bound.
        starts: a list of ``params`` (a dict may leave some out), or a count: the model's own and others scattered
            around it. They run as one batch, and the best is returned.
        optimizer: for gradients: any optax optimiser, by default Adam. It minimises minus the log-likelihood per step
            over the unbounded coordinates, and its updates are halved a few times once the drift has stopped.
        iterations: the most to take. The fit stops sooner once it has converged.
        progress: whether to show a bar; by default on terminals and in notebooks.
        options: as in ``log_likelihood``.

    >>> import jaxpf
    >>> fitted = fit(jax.random.key(0), jaxpf.models.local_level(100.0, 100_000.0), jaxpf.data.nile())
    >>> variance, error = fitted.params["observation_variance"], fitted.standard_errors["observation_variance"]
    >>> fitted.converged, bool(abs(variance - 15_099) < error / 4)  # the published estimate
    (True, True)
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.1), not {optimizer!r}.")
    if optimizer is not None and method == "iterated":
        raise ValueError('optimizer is for gradients, which method="iterated" does not use. Leave one of them out.')
    iterations, fixed = checks.whole("iterations", iterations), fixed if isinstance(fixed, str) else list(fixed)
    series = checked_series("fit", key, model, observations, particles, options)
    with contexts.marks_allowed():
        problem = make_problem(key, series, free, fixed, positive, bounds)
        firsts = _first_points(problem.seed, problem.space, series.spec.model.params, starts)
        with progress_bar(iterations, "iteration", progress) as bar:
            search = Search(problem, particles, method, optimizer, len(firsts), bar)
            attempts = search.run(np.array([problem.space.joined(point) for point in firsts]), iterations)
        if not any(np.isfinite(attempt.value.log_likelihood) for attempt in attempts):
            raise ValueError(
                "The log-likelihood is not finite at the starting parameters, nor anywhere that the search went. See "
                "what jaxpf.run warns of there, and start from wider noise or with more particles."
            )
        fits = [_as_fit(problem, attempt, search, iterations) for attempt in attempts]
        if free is None and "initial_mean" not in matching("fixed", fixed, named(model.params)):
            fits = [_checked_start(problem, *each) for each in zip(fits, attempts, strict=True)]
        return _best(fits)


def _checked_start(problem: Problem, fitted: Fit, attempt: Attempt) -> Fit:
    """What the user did not ask to hold must not spoil a fit unremarked."""
    if (name := contradicted_start(problem, attempt.point)) is None:
        return fitted
    message = (
        f"Not converged after {len(attempt.path)} iterations: {name} is held, and the first observation is far from "
        "it. Set it near that observation, or name it in free."
    )
    return dataclasses.replace(fitted, converged=False, message=message)


def _best(fits: list[Fit]) -> Fit:
    if len(fits) == 1:
        return fits[0]
    best = max(fits, key=lambda each: each.log_likelihood)
    near = sum(
        best.log_likelihood - each.log_likelihood <= 0.5 + 2 * best.log_likelihood_error * 2**0.5 for each in fits
    )
    message = f"{best.message} {near} of {len(fits)} starts reached this log-likelihood."
    return dataclasses.replace(best, message=message, starts=tuple(fits))
