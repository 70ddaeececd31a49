"""The Monte Carlo error of models' probabilities, by a parametric bootstrap of their likelihoods.

A filter's log-likelihood is about normal with a variance v and a bias of -v / 2.
Each filter's health estimates v, and how it is spread over the steps. Errors of that size are drawn and taken off, the
probabilities are worked out again, and their root mean squared change is the error. Unlike the delta method, this
stays right near 0 and 1.
"""

import numpy as np

from jaxpf.results.result import Result

_DRAWS = 256  # give the error to about a twentieth of itself


def _step_variances(result: Result) -> np.ndarray:
    """What each step adds to the variance of the log-likelihood."""
    health = result._health
    if health is None:
        return np.full(len(result.num_particles), np.nan)
    return health.step_variances * (health.log_likelihood_variance / health.step_variances.sum())


def _normalised(logs: np.ndarray) -> np.ndarray:
    return logs - np.logaddexp.reduce(logs, axis=-1, keepdims=True)


def probability_errors(results: list[Result], prior: np.ndarray, switch: float) -> np.ndarray:
    """With axes (step, model). The draws are seeded, so one comparison always has the same errors."""
    terms = np.stack([np.asarray(result.log_predictive, float) for result in results], -1)
    variances = np.stack([_step_variances(result) for result in results], -1)
    generator, errors = np.random.default_rng(0), np.empty_like(terms)
    disturbed = (np.arange(_DRAWS + 1) > 0)[:, None]  # the first row has the probabilities as they were found
    log_chances = np.tile(np.log(prior), (_DRAWS + 1, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        log_stay, log_redraw = np.log1p(-switch), np.log(switch * prior)
        for row, (term, variance) in enumerate(zip(terms, variances, strict=True)):
            log_chances = np.logaddexp(log_stay + log_chances, log_redraw)
            joint = log_chances + term + disturbed * generator.normal(variance / 2, variance**0.5, log_chances.shape)
            log_chances = _normalised(joint if (log_chances[0] + term).max() > -np.inf else log_chances)
            chances = np.exp(log_chances)
            errors[row] = np.sqrt(((chances[1:] - chances[0]) ** 2).mean(axis=0))
    return errors
