"""What a filter returns."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxpf import checks, notices
from jaxpf.assessment.health import Health, health_of
from jaxpf.assessment.verdict import Run, Verdict, judge
from jaxpf.filters.combining import guide_options
from jaxpf.records import Record, static
from jaxpf.results.base import BaseResult, counted, counts_text, lacks_axes
from jaxpf.results.digits import decimals, with_error
from jaxpf.results.history import Blocks, History
from jaxpf.results.labels import Labels
from jaxpf.results.names import OF_ESTIMATE, PER_RUN, PER_STEP

if TYPE_CHECKING:
    import xarray as xr

_HELPFUL_TWIST = 0.5  # ESS over count: the customary mark of weights that are too uneven to keep


class Result(BaseResult, Record):
    """The outcome of ``run``, of ``estimate``, or of one ``step`` (without the time axis). What is not kept is None.

    For each step:
        mean, variance: of the state given the observations so far, as pytrees like the state.
        ess, num_particles: the effective and the actual number of particles.
        diversity: about how many different values the least varied coordinate has. It is kept with ``ess`` by a
            controller, and falls where noise does not renew what resampling has copied.
        inheritance: the relative variance of the weights that is due to the step before. Noisy, and kept likewise.
        imbalance: two estimates of what the step before added to the log-likelihood's variance, from the offspring of
            8 and of 32 parts of its cloud. Noisy too, and kept likewise, but not with ``quasi``.
        rank, pit: the statistics A and B; -1 and NaN where the observation is missing.
        log_predictive: the log-density of the observation given the earlier ones.
        p_value: the outcome of the block's test at a block's last step, else NaN. See ``blocks``.
        pit_of_draws: for an observation law that is not jaxpf's own, where a few of its draws fall in its cdf. The
            verdict trusts ``pit`` only if these are uniform.
        unexplained: where more particles did not remove a surprise.
        expectation, quantiles, predictive_quantiles, mean_error, history: see ``run``.
        extras: what the filter records of its own, by name: see ``Cloud.with_extras``.

    For the run:
        log_likelihood: the sum of ``log_predictive``. Its exponential is unbiased, unless ``retries`` is set (the
            controller may redo steps) or ``biased`` is (the filter says so of itself).
        cost: the particle-steps spent, redone ones included.
        failed_at: the number of the first step that no particle could explain, else -1.
        nan_at: the number of the first step at which the model gave NaN, else -1.
        nan_cause: why, in words, if that is known.
        likelihood_variance: with ``error_bars``, an estimate of var(Z) / Z² for the likelihood Z.

    From ``estimate``, whose ``num_particles``, ``ess`` and ``diversity`` are sums over its filters:
        converged: whether the tolerances were met. If not, ``advice`` says where the error arises and what would help.
        log_likelihood_error, mean_error: standard errors.
        filters: how many were pooled.
        unit_deviation_count: the particles at which one filter's log-likelihood has a standard deviation of 1, as
            fitting and MCMC need. It is for a filter with the options in ``method``. None if a filter failed.
    """

    log_likelihood: Any
    cost: Any
    failed_at: Any
    nan_at: Any
    num_particles: Any
    log_predictive: Any
    mean: Any = None
    variance: Any = None
    ess: Any = None
    rank: Any = None
    pit: Any = None
    p_value: Any = None
    unexplained: Any = None
    expectation: Any = None
    quantiles: Any = None
    predictive_quantiles: Any = None
    mean_error: Any = None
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
    if (ess := (result.extras or {}).get("twisted_ess")) is not None:
        share = np.mean(np.asarray(ess) * (result.filters or 1) / np.asarray(result.num_particles))
        if share < _HELPFUL_TWIST:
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
