"""A verdict on a whole run, in plain words. It answers two questions apart, and its label is the graver answer."""

from typing import Any, NamedTuple

import numpy as np

from jaxpf.assessment.health import Health, by_coordinate, doubt, listed, remedy, tail_probabilities
from jaxpf.assessment.misfit import BLAME, FAR, LEVEL, Finding, cdf_is_wrong, sound_predictions, too_many, worst_fault

FEWEST = 30
"""Observations needed to call a filter calibrated."""
_CALIBRATED, _TOO_FEW = "calibrated", "too few particles"
_MISFIT, _UNKNOWN = "the model does not fit", "too little data to say"
_WRONG_CDF = "The observation's cdf disagrees with its own draws, so it was not trusted: correct it, or remove it."
_SEARCHED = 4096  # particles, beyond which a miss is no likelier than an outlier


class Verdict(NamedTuple):
    """``label`` is "calibrated", "too few particles", "the model does not fit" or "too little data to say"."""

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
    small, error = _on_the_error(run, run.health)
    if fit_label == _MISFIT:
        return Verdict(_MISFIT, f"{fit} {_sentence(error)}", overall.p_value)
    if not small:
        return Verdict(_TOO_FEW, f"{error} {_sentence(fit)}", overall.p_value)
    if fit_label == _CALIBRATED:
        return Verdict(_CALIBRATED, f"{fit} {_sentence(error)}", overall.p_value)
    more = f" {remedy(run.health)}" if fit_label == _TOO_FEW else f" {_sentence(error)}"
    return Verdict(fit_label, fit + more, overall.p_value)


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def _in_words(run: Run, finding: Finding) -> str:
    outcome = finding.fault if finding.p_value < LEVEL else "look uniform and independent"
    p_value = f"p = {finding.p_value:.2g}" if finding.p_value > 1e-12 else "p < 1e-12"
    return f"the {'ranks' if run.pit is None else 'PITs'} {outcome} ({p_value})"


def _on_the_error(run: Run, health: Health) -> tuple[bool, str]:
    """Whether the Monte Carlo error is small, and in words."""
    if run.advice == "":
        return True, "the Monte Carlo error is small: independent filters agree."
    if run.advice is not None:
        return False, f"the estimate did not converge: {run.advice}"
    if run.failed_at > 0:
        return False, f"no particle could explain the observation at step {run.failed_at}. {remedy(health)}"
    if found := doubt(health):
        return False, f"the Monte Carlo error may be large: {found}"
    return (
        True,
        "the Monte Carlo error looks small, but one run cannot see a mode that it has lost: jaxpf.estimate can.",
    )


def _on_the_model(run: Run, health: Health, series: np.ndarray, overall: Finding) -> tuple[str, str]:
    """The label that the predictions alone would earn, and why."""
    observed = (series >= 0).any(axis=1)
    size, tails = int(observed.sum()), np.ones(len(series)) if run.pit is None else tail_probabilities(run.pit)
    far = tails < FAR if run.unexplained is None else np.array(run.unexplained, bool)
    if run.failed_at > 0:
        far[run.failed_at - 1] = True
    if run.pit is None or run.failed_at > 0:  # a PIT need not show how far out these lie
        tails = np.where(far, 0, tails)
    sound = sound_predictions(health, tails, far) & observed

    if too_many(far[sound], tails[sound], health.counts[sound]):
        tried = f"{np.median(health.counts[far]):,.0f}" if run.unexplained is None else "more"
        return _MISFIT, (
            f"{tried} particles did not explain {far.sum():,} of {size:,} observations ({listed(np.flatnonzero(far))}),"
            " so the model is the likely cause. Look for outliers, or a noise level that is set too low."
        )
    if overall.p_value < BLAME and sound.any():
        slack = np.mean(1 / np.append(health.counts[0], health.worth[:-1])[sound])
        if worst_fault(series[sound], run.draws if run.pit is None else None, slack).p_value < BLAME:
            return _MISFIT, f"{_in_words(run, overall)}, also where particles were ample, so more would not help."
        return _TOO_FEW, f"{_in_words(run, overall)}. If more particles do not change that, doubt the model."
    if overall.p_value < LEVEL:
        return _UNKNOWN, f"{_in_words(run, overall)}, which may be chance or a fault of the model."
    if (beyond_luck := far & (tails < LEVEL / 2 / max(size, 1))).any():
        label = _UNKNOWN if health.counts[beyond_luck].min() >= _SEARCHED else _TOO_FEW
        return label, (
            f"no prediction came near {listed(np.flatnonzero(beyond_luck))}: either an outlier, or an event that was "
            f"too rare for {health.counts[beyond_luck].min():,.0f} particles."
        )
    if size < FEWEST:
        return _UNKNOWN, f"{size} observations cannot show whether the model fits: {FEWEST} are needed."
    return _CALIBRATED, f"{_in_words(run, overall)}."
