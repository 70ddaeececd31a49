"""A verdict on a whole run, in plain words. It answers two questions apart, and its label is the graver answer."""

from typing import Any, NamedTuple

import numpy as np

from jaxpf.assessment.health import Health, by_coordinate, doubt, listed, remedy, sign_of_error, tail_probabilities
from jaxpf.assessment.misfit import Finding, cdf_is_wrong, miss_chances, predicting_worth, too_many, worst_fault
from jaxpf.assessment.thresholds import (
    BLAME,
    ENOUGH_TO_SEARCH,
    EXTREME,
    FAR,
    FEWEST_OBSERVATIONS,
    LEVEL,
    OBSERVATIONS_PER_LAG,
    SOUND_WORTH,
)

_CALIBRATED, _TOO_FEW = "calibrated", "too few particles"
_MISFIT, _UNKNOWN = "the model does not fit", "too little data to say"
_WRONG_CDF = "The observation's cdf disagrees with its own draws, so it was not trusted: correct it, or remove it."
_RARE_EVENT = "A rare event that no particle drew, such as a change point, would look the same."
_BIASED = "This filter is an approximation, and may be the cause as well as the model: try an unbiased one."


class Verdict(NamedTuple):
    """Whether a run's Monte Carlo error is small and its model fits, from ``result.verdict``.

    Attributes:
        label: "calibrated", "too few particles", "the model does not fit" or "too little data to say".
        reason: the answers to both questions in words, with what to change.
        p_value: of the tests that the PITs or ranks are uniform and independent, after Bonferroni's correction. NaN if
            nothing was tested.

    Examples:
        >>> import jax, jaxpf
        >>> key, model, flow = jax.random.key(0), jaxpf.models.local_level(), jaxpf.data.nile()
        >>> jaxpf.run(key, model, flow, 256).verdict.label  # a plain number of particles tests nothing
        'too little data to say'
    """

    label: str
    reason: str
    p_value: float

    def __str__(self) -> str:
        return f"{self.label}: {self.reason}"


class Run(NamedTuple):
    """What the verdict reads. Fields are as in a ``Result``."""

    health: Health | None
    pit: Any = None
    rank: Any = None
    draws: int = 0
    unexplained: Any = None
    """None unless the controller retries. Then PITs are of first attempts, and only these stayed far out."""
    failed_at: int = -1
    nan_at: int = -1
    pit_of_draws: Any = None
    advice: str | None = None
    """From independent filters, whose word on the Monte Carlo error is better than one run's. Empty if they agree."""
    filters: int = 1
    """How many were pooled. ``health`` is that of one."""
    biased: bool = False
    """Whether the filter is an approximation whose error stays, however many particles it has."""


def judge(run: Run) -> Verdict:
    """Whether the Monte Carlo error is small, and whether the model fits."""
    if run.nan_at > 0:
        return Verdict(_MISFIT, f"it gave NaN at step {run.nan_at}.", np.nan)
    if run.pit_of_draws is not None and cdf_is_wrong(run.pit_of_draws):
        by_ranks = judge(run._replace(pit=None, pit_of_draws=None, unexplained=None))
        return by_ranks._replace(reason=f"{by_ranks.reason} {_WRONG_CDF}")
    if run.rank is None and run.pit is None:
        return Verdict(_UNKNOWN, "nothing was assessed. Use a controller, such as control.Fixed.", np.nan)

    series = by_coordinate(run.rank if run.pit is None else run.pit)
    overall = worst_fault(series, run.draws if run.pit is None else None)
    if run.health is None:
        reason = f'{_in_words(run, overall)}. Keep "ess" to learn whether the particles were enough.'
        return Verdict(_UNKNOWN, reason, overall.p_value)
    fit_label, fit = _on_the_model(run, run.health, series, overall)
    small, error = _on_the_error(run, run.health, fit_label == _MISFIT)
    if fit_label == _MISFIT:
        label, reason = _MISFIT, f"{fit} {_sentence(error)}"
    elif not small:
        label, reason = _TOO_FEW, f"{error} {_sentence(fit)}"
    elif fit_label == _TOO_FEW and run.advice is None:
        label, reason = _TOO_FEW, f"{fit} {remedy(run.health)}"
    else:
        label, reason = _CALIBRATED if fit_label == _CALIBRATED else _UNKNOWN, f"{fit} {_sentence(error)}"
    return Verdict(label, reason, overall.p_value)


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _in_words(run: Run, finding: Finding) -> str:
    if finding.p_value < LEVEL:
        outcome = finding.fault
    elif finding.lags >= FEWEST_OBSERVATIONS // OBSERVATIONS_PER_LAG:
        outcome = f"look uniform and independent up to lag {finding.lags}"
    else:
        outcome = "look uniform"
    p_value = f"p = {finding.p_value:.2g}" if finding.p_value > 1e-12 else "p < 1e-12"
    return f"the {'ranks' if run.pit is None else 'PITs'} {outcome} ({p_value})"


def _on_the_error(run: Run, health: Health, blamed: bool) -> tuple[bool, str]:
    """Whether the Monte Carlo error is small, and in words. If the model is ``blamed``, that is what to change."""
    if run.advice == "" and run.biased:
        return True, "the filters agree, but share a bias that is not measured."
    if run.advice == "":
        return True, "the filters agree, so the Monte Carlo error is small unless there is a rare event that none drew."
    if run.advice is not None:
        return False, f"the estimate did not converge: {run.advice}"
    if run.failed_at > 0:
        failure = f"no particle could explain the observation at step {run.failed_at}."
        return False, failure if blamed else f"{failure} {remedy(health)}"
    if not (sign := sign_of_error(health)):
        if run.biased:
            return True, "only the predictions were tested: the bias of the means and likelihood is not measured."
        return True, (
            "the Monte Carlo error looks small, but one run cannot see a mode that it has lost: jaxpf.estimate can."
        )
    if blamed:
        return False, f"the Monte Carlo error may be large too, as it often is under a wrong model: {sign}."
    return False, f"the Monte Carlo error may be large: {doubt(health)}"


def _far_observations(run: Run, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """For each step its tail probability, and whether it stayed far out after any retries."""
    tails = np.ones(steps) if run.pit is None else tail_probabilities(run.pit)
    far = tails < FAR if run.unexplained is None else np.array(run.unexplained, bool)
    if run.failed_at > 0:
        far[run.failed_at - 1] = True
    if run.pit is None or run.failed_at > 0:  # a PIT need not show how far out these lie
        tails = np.where(far, 0, tails)
    return tails, far


def _blame(run: Run, fault: str, why: str) -> tuple[str, str]:
    """For a fault that Monte Carlo error cannot account for."""
    return (_UNKNOWN, f"{fault}. {_BIASED}") if run.biased else (_MISFIT, f"{fault}{why} {_RARE_EVENT}")


def _on_the_model(run: Run, health: Health, series: np.ndarray, overall: Finding) -> tuple[str, str]:
    """The label that the predictions alone would earn, and why."""
    observed = (series >= 0).any(axis=1)
    size, (tails, far) = int(observed.sum()), _far_observations(run, len(series))
    if run.advice == "":  # filters that agree have shown that they kept the track, which one run can only guess
        worth = np.append(health.counts[0], health.ess[:-1])
    else:
        extreme = ((series == 0) | (series == run.draws)).any(axis=1) if run.pit is None else tails < EXTREME
        worth = predicting_worth(health, extreme, far, series.shape[1])
    sound = observed & (worth >= SOUND_WORTH)
    # A retry would have given any step the particles that the far ones got.
    tried = health.counts[far & sound]
    searched = run.filters * tried.min() if tried.size and run.unexplained is not None else 0

    if too_many(far[sound], tails[sound], miss_chances(health, worth, searched)[sound]):
        missed = f"no particle came near {far.sum():,} of {size:,} observations ({listed(np.flatnonzero(far))})"
        why = ", so the model is the likely cause. Look for outliers, or a noise level that is set too low."
        return _blame(run, missed, why)
    if overall.p_value < BLAME:
        trusted, draws = np.where(sound[:, None], series, np.nan), run.draws if run.pit is None else None
        if sound.any() and worst_fault(trusted, draws, np.mean(1 / worth[sound])).p_value < BLAME:
            why = ", also where particles were ample. Fit the parameters, or look for what the model lacks."
            return _blame(run, _in_words(run, overall), why)
        if run.advice != "":
            return _TOO_FEW, f"{_in_words(run, overall)}, but Monte Carlo error could cause that as well as the model."
    if overall.p_value < LEVEL:
        return _UNKNOWN, f"{_in_words(run, overall)}, which may be chance."
    if (beyond_luck := far & (tails < LEVEL / 2 / max(size, 1))).any():
        count = run.filters * health.counts[beyond_luck].min()
        return _UNKNOWN if count >= ENOUGH_TO_SEARCH else _TOO_FEW, (
            f"no prediction came near {listed(np.flatnonzero(beyond_luck))}: either an outlier, or a rare event that "
            f"none of {count:,.0f} particles drew."
        )
    if size < FEWEST_OBSERVATIONS:
        return _UNKNOWN, f"{size} observations cannot show whether the model fits: {FEWEST_OBSERVATIONS} are needed."
    return _CALIBRATED, f"{_in_words(run, overall)}."
