"""What a filter returns."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpf import checks, notices
from jaxpf.assessment.health import Health, health_of
from jaxpf.assessment.verdict import Run, Verdict, judge
from jaxpf.filters.combining import guide_options
from jaxpf.records import PyTree, Record, static
from jaxpf.results.base import BaseResult, counted, counts_text, lacks_axes
from jaxpf.results.digits import decimals, with_error
from jaxpf.results.history import Blocks, History
from jaxpf.results.labels import Labels
from jaxpf.results.names import OF_ESTIMATE, PER_RUN, PER_STEP

if TYPE_CHECKING:
    import xarray as xr

_HELPFUL_TWIST = 0.5  # ESS / N. Convention: the customary mark of weights that are too uneven to keep


class Result(BaseResult, Record):
    """The outcome of ``run``, of ``estimate``, or of one ``step``. It is a pytree, and prints as a summary.

    Fields from ``mean`` to ``extras`` have a row for each step, except in the result of ``step``. The others describe
    the whole run. What was not computed is None. From ``estimate``, ``num_particles``, ``ess`` and ``diversity`` are
    sums over its filters.

    Attributes:
        mean: of the state given the observations so far: a pytree like the state, with shape ``(steps, ...)``.
        variance: of each coordinate of the state, shaped like ``mean``.
        log_predictive: the log-density of each observation given the earlier ones, with shape ``(steps,)``.
        num_particles: the number of particles.
        ess: the effective sample size, 1 / Σ W² for the normalised weights W.
        pit: the predictive cdf at the observation, shaped like the observations, and NaN where they are missing. It
            needs a controller, as do the next six.
        rank: how many of ``draws`` fictitious observations lie below the real one; -1 where that is missing.
        p_value: the outcome of a block's test at the block's last step, else NaN. ``blocks`` lists them.
        unexplained: whether the observation stayed far out in its prediction, although more particles were tried.
        diversity: about how many distinct values the least varied coordinate has among the particles.
        inheritance: N Σ W[i] W[i + 1] - 1, the covariance of the relative weights of neighbouring particles, which
            mostly share an ancestor. It is noisy.
        imbalance: with shape ``(steps, 2)``, two noisy estimates of what the previous step added to the variance of the
            log-likelihood, from the offspring of 8 and of 32 groups of particles. None with ``quasi``.
        pit_of_draws: for an observation's distribution that is not jaxpf's own, its cdf at a few of its own draws. The
            verdict trusts ``pit`` only if these are uniform.
        quantiles: with ``quantiles=``, those of the state, with shape ``(steps, levels, ...)``.
        predictive_quantiles: the same of the predicted observation.
        expectation: with ``expectation=``, the weighted mean of that function.
        mean_error: from ``estimate`` or with ``error_bars``, the standard error of ``mean``.
        history: with ``history=True``, a ``History`` of all particles.
        extras: what the filter records of its own, by name, through ``Cloud.with_extras``.
        log_likelihood: the sum of ``log_predictive``. Its exponential is unbiased, unless ``retries`` or ``biased``.
        retries: whether the controller may take steps again.
        biased: whether the filter says of itself that it is biased.
        cost: the particle-steps spent, repeated ones included.
        failed_at: the number of the first step that no particle could explain, counting from 1; else -1.
        nan_at: the number of the first step at which the model gave NaN; else -1.
        nan_cause: why, in words, if that is known.
        likelihood_variance: with ``error_bars``, an estimate of var(Z) / Z² for the likelihood Z.
        converged: from ``estimate``, whether the tolerances were met.
        advice: if they were not, where the error arises and what would help.
        log_likelihood_error: from ``estimate``, the standard error of ``log_likelihood``.
        filters: from ``estimate``, how many filters were pooled.
        unit_deviation_count: from ``estimate``, the number of particles at which one filter's log-likelihood has a
            standard deviation of 1, as fitting and MCMC need. It is for a filter with the options in ``method``. None
            if a filter failed.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> table = jaxpf.run(key, model, flow, 256).to_pandas()
        >>> table[["mean", "variance", "ess"]].shape
        (100, 3)
    """

    log_likelihood: Any
    cost: Any
    failed_at: Any
    nan_at: Any
    num_particles: Any
    log_predictive: Any
    mean: PyTree = None
    variance: PyTree = None
    ess: Any = None
    rank: Any = None
    pit: Any = None
    p_value: Any = None
    unexplained: Any = None
    expectation: PyTree = None
    quantiles: PyTree = None
    predictive_quantiles: Any = None
    mean_error: PyTree = None
    likelihood_variance: Any = None
    history: History | None = None
    pit_of_draws: Any = None
    diversity: Any = None
    inheritance: Any = None
    imbalance: Any = None
    converged: Any = None
    log_likelihood_error: Any = None
    filters: Any = None
    unit_deviation_count: Any = None
    draws: int = static(default=0)
    retries: bool = static(default=False)
    levels: tuple[float, ...] = static(default=())
    circular: tuple[str, ...] = static(default=())
    labels: Labels | None = static(default=None)
    advice: str | None = static(default=None)
    guides: tuple[str, ...] = static(default=())
    biased: bool = static(default=False)
    nan_cause: str = static(default="")
    extras: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.history, History):
            object.__setattr__(self, "history", self.history._with(labels=self.labels))

    @property
    def method(self) -> dict[str, Any]:
        """The options that ``estimate`` added by itself, to be passed on to ``run`` or ``fit``. Most often none."""
        return guide_options(self.guides)

    @property
    def _health(self) -> Health | None:
        return _health(self)

    def _is_batch(self) -> bool:
        return lacks_axes(self.num_particles, 1) or np.ndim(self.log_likelihood) > 0

    @property
    def blocks(self) -> Blocks:
        """The tested blocks, the last and shorter one included."""
        self._require_one_run("blocks")
        p_values = np.full(0, np.nan) if self.p_value is None else np.asarray(self.p_value)
        ends = np.flatnonzero(~np.isnan(p_values))
        labels = None if self.labels is None else Labels(self.labels.index[ends], None)
        return Blocks(ends + 1, np.asarray(self.num_particles)[ends], p_values[ends])._with(labels=labels)

    @property
    def verdict(self) -> Verdict:
        """Whether the Monte Carlo error is small and the model fits, and if not, what to change."""
        self._require_one_run("verdict")
        failures = int(self.failed_at), int(self.nan_at)
        retried = self.retries or (
            self.unexplained is not None and float(self.cost) > 1.001 * np.asarray(self.num_particles).sum(dtype=float)
        )
        unexplained = self.unexplained if retried else None
        run = Run(_health(self), self.pit, self.rank, self.draws, unexplained, *failures, self.pit_of_draws)
        return judge(run._replace(advice=self.advice, filters=self.filters or 1, biased=self.biased))

    def to_xarray(self) -> "xr.Dataset":
        """An ``xarray.Dataset`` of the result, with the labels that the data came with."""
        from jaxpf.results.convert import labelled

        self._require_one_run("to_xarray")
        fields = {field: getattr(self, field) for field in (*PER_STEP, *PER_RUN, *OF_ESTIMATE)}
        dataset = labelled(fields, self.labels, self.levels)
        method = {name: str(value) for name, value in self.method.items()}
        return dataset.assign_attrs(draws=self.draws, retries=int(self.retries), biased=int(self.biased), **method)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        bias = " (biased by retries)" if self.retries else " (biased, with this filter)" if self.biased else ""
        lines = [
            ("log-likelihood", log_likelihood_text(self) + bias),
            ("particles", particles_text(self)),
            ("cost", f"{float(self.cost):,.0f} particle-steps"),
        ]
        if np.ndim(self.num_particles) == 1 and (self.rank is not None or self.pit is not None):
            lines.append(("verdict", str(self.verdict)))
        lines += [("warning", problem) for problem in problems(self)]
        return f"Result of {counted(np.size(self.num_particles), 'step')}", lines

    def __repr__(self) -> str:
        counts = self.num_particles
        if checks.is_traced(self) or (lacks_axes(counts, 0) and lacks_axes(counts, 1)):
            return f"Result(num_particles of shape {getattr(counts, 'shape', None)})"
        if np.ndim(self.log_likelihood) > 0:
            return f"Result of one step of {counts.size} runs"
        return super().__repr__()


def _health(result: Result) -> Health | None:
    """That of one filter, where several were pooled."""
    if result.ess is None or np.ndim(result.ess) != 1:
        return None
    sums = result.ess, result.num_particles, result.diversity
    ess, counts, diversity = jax.tree.map(lambda values: np.asarray(values) / (result.filters or 1), sums)
    return health_of(ess, counts, diversity, result.inheritance, result.variance, result.imbalance)


def rough_error(result: Result) -> float:
    """The size of one run's error in the log-likelihood, which is only good for choosing digits."""
    health = _health(result)
    return 0.5 if health is None else np.inf if health.collapses.size else health.log_likelihood_error


def log_likelihood_text(result: Result) -> str:
    """The log-likelihood to the digits that it has. One run has only a rough idea of its error, and gives no ±."""
    value = float(result.log_likelihood)
    if result.converged is not None:
        return with_error(value, float(result.log_likelihood_error)) + ("" if result.converged else " (not converged)")
    return f"{value:.{decimals(rough_error(result))}f}"


def particles_text(result: Result) -> str:
    """How many particles there were."""
    counts = np.asarray(result.num_particles)
    if result.filters is not None:
        guided = "".join(f", {name}={value!r}".replace("'", '"') for name, value in result.method.items())
        return f"{counts[0] // result.filters:,} in each of {result.filters} filters{guided}"
    return counts_text(counts)


def problems(result: Result) -> list[str]:
    """What went wrong in a run, in words."""
    found = []
    if (step := int(result.nan_at)) > 0:
        cause = result.nan_cause or (
            "Check its parameters, and the arguments of its logs, roots and scales. Counts beyond 2³¹ need "
            "jax_enable_x64."
        )
        found.append(f"The model gave NaN or infinity at step {step}, and those particles were dropped. {cause}")
    if (step := int(result.failed_at)) > 0 and not (result.nan_cause and step == int(result.nan_at)):
        found.append(
            f"No particle could explain the observation at step {step}, so the log-likelihood is -inf and the filter "
            "passed over it. Check that observation, widen the observation noise, or use more particles."
        )
    if (ess := (extras := result.extras or {}).get("twisted_ess")) is not None:
        share = np.mean(np.asarray(ess) * (result.filters or 1) / np.asarray(result.num_particles))
        # With less foresight, the weights are meant to be more uneven.
        if share < _HELPFUL_TWIST * np.min(extras.get("foresight", 1)) ** 2:
            found.append(
                f"The twist does not help: its weights keep only {share:.0%} of the particles at a step, so the model "
                "is far from Gaussian around its likeliest path. Compare it with the bootstrap filter."
            )
    return found


def warn_of_problems(result: Result) -> None:
    """Warn, unless the result is traced. Under ``jax_debug_nans``, a NaN from the model is an error."""
    if not checks.is_traced((result.nan_at, result.failed_at)):
        if jax.debug_nans.value and int(result.nan_at) > 0:
            raise FloatingPointError(problems(result)[0])
        for problem in problems(result):
            notices.warn(problem)
