"""The verdict on made-up records, where the right answer is known by construction."""

import numpy as np
import pytest
from scipy import stats

import jaxpf

STEPS = 300
UNIFORM = np.random.default_rng(0).random(STEPS)
SKEWED = np.random.default_rng(0).beta(0.5, 0.5, STEPS)


def made_up(pit=UNIFORM, count=1024, ess=700.0, diversity=700.0, **fields):
    counts, ess, diversity = (np.broadcast_to(values, len(pit)) for values in (count, ess, diversity))
    return jaxpf.Result(-123.4567, 1.0, -1, -1, counts, 0 * pit, ess=ess, diversity=diversity, pit=pit, **fields)


def changed(values, rows, value):
    values = np.array(np.broadcast_to(values, STEPS))
    values[rows] = value
    return values


def test_a_right_filter_is_seldom_doubted_and_says_what_it_cannot_see():
    verdicts = [made_up(pit).verdict for pit in np.random.default_rng(1).random((150, 200))]
    assert stats.binom.sf(sum(each.label != "calibrated" for each in verdicts) - 1, 150, 0.015) > 1e-3
    assert "cannot see a mode" in made_up().verdict.reason
    assert made_up(UNIFORM[:10]).verdict.label == "too little data to say"


def test_the_model_is_blamed_only_where_particles_were_ample():
    assert made_up(SKEWED).verdict.label == "the model does not fit"
    assert made_up(SKEWED, ess=4.0).verdict.label == "too few particles"
    both = made_up(SKEWED, count=64, ess=40.0).verdict
    assert both.label == "the model does not fit" and "Monte Carlo error may be large" in both.reason


def test_far_observations_blame_the_model_only_if_enough_particles_looked():
    pit = changed(UNIFORM, slice(50, None, 100), 1e-9)
    assert made_up(pit, count=16384).verdict.label == "the model does not fit"
    assert made_up(pit, count=128, ess=128.0).verdict.label == "too few particles"  # all may be equally wrong
    after_collapse = made_up(pit, count=16384, ess=changed(700.0, slice(48, None, 100), 4))
    assert after_collapse.verdict.label != "the model does not fit"
    repaired = made_up(pit, retries=True, unexplained=np.zeros(STEPS, bool))
    assert repaired.verdict.label == "calibrated"


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"ess": changed(700.0, 41, 1.2)}, "collapsed on one particle at step 42"),
        ({"diversity": changed(700.0, slice(99, 120), 5)}, "from step 100 a coordinate of the state is frozen"),
        ({"ess": changed(700.0, 9, 5), "variance": changed(1.0, slice(10, None), 0)}, "from step 11 a coordinate"),
        ({"ess": 40.0}, "the log-likelihood may be off by"),
        ({"inheritance": np.full(STEPS, 15.0)}, "the log-likelihood may be off by"),
        ({"imbalance": np.tile([0.005, 0.0025], (STEPS, 1))}, "the log-likelihood may be off by"),
        ({"diversity": 21.0}, "the means may be off by"),
    ],
)
def test_uniform_pits_do_not_earn_calibrated(fields, words):
    verdict = made_up(**fields).verdict
    assert verdict.label == "too few particles" and words in verdict.reason and "look uniform" in verdict.reason


def test_a_coordinate_may_rightly_die_out():
    assert made_up(variance=changed(1.0, slice(100, None), 0)).verdict.label == "calibrated"


def test_it_names_the_setting_to_change():
    collapse, varying = changed(700.0, 41, 1.2), changed(1024, 7, 4096)
    assert "Raise particles" in made_up(ess=collapse).verdict.reason
    assert "accuracy" in made_up(count=varying, ess=collapse).verdict.reason
    assert "maximum above 4,096" in made_up(count=changed(varying, 41, 4096), ess=collapse).verdict.reason


def test_a_log_likelihood_is_printed_to_the_digits_that_it_has():
    assert "  -123\n" in repr(made_up(ess=40.0))
    assert "  -123.5\n" in repr(made_up())
    assert "  -123.46\n" in repr(made_up(count=10**6, ess=5e5))
    assert "  -123.46 ± 0.08\n" in repr(made_up(converged=True, log_likelihood_error=0.0812))


@pytest.mark.parametrize("period", [4, 7, 12, 24])
@pytest.mark.parametrize("gaps", [0, 0.2])
def test_a_season_that_lag_1_cannot_see_is_not_called_independent(period, gaps):
    generator = np.random.default_rng(period)
    scores = generator.normal(size=STEPS)
    for row in range(period, STEPS):  # each is still a standard normal, and owes nothing to its neighbours
        scores[row] = 0.8 * scores[row - period] + 0.6 * scores[row]
    verdict = made_up(np.where(generator.random(STEPS) < gaps, np.nan, stats.norm.cdf(scores))).verdict
    assert verdict.label == "the model does not fit" and "correlated in time" in verdict.reason


def test_pits_that_are_uncorrelated_but_not_independent_are_not_called_so():
    distances = np.abs(UNIFORM - 0.5)
    order = np.argsort(np.argsort(np.sin(np.arange(STEPS) / 10) + np.random.default_rng(1).normal(size=STEPS) / 2))
    verdict = made_up(0.5 + np.sign(UNIFORM - 0.5) * np.sort(distances)[order]).verdict
    assert "cluster in time" in verdict.reason and "independent" not in verdict.reason


def test_independent_comes_with_the_lags_that_were_tested():
    assert "independent up to lag 24" in made_up().verdict.reason
    assert "independent" not in made_up(UNIFORM[:12], ess=4.0).verdict.reason


def test_a_blamed_model_gets_one_piece_of_advice_and_no_promise():
    reason = made_up(SKEWED, count=64, ess=40.0).verdict.reason
    assert "Raise" not in reason and "would not help" not in reason and "rare event" in reason


def test_a_thin_cloud_is_held_against_a_filter_for_as_long_as_it_is_remembered():
    imbalance = np.tile(changed(1e-4, 3, 0.6)[:, None], 2)  # the third cloud descends from about two particles
    slow, quick = (made_up(SKEWED, ess=ess, imbalance=imbalance, diversity=1000.0) for ess in (1020.0, 700.0))
    assert slow.verdict.label == "too few particles" and "the means may be off" in slow.verdict.reason
    assert quick.verdict.label == "the model does not fit"


def test_a_far_observation_counts_only_once_every_coordinate_could_have_been_seen():
    def far_at(row):
        records = {"variance": np.ones((STEPS, 13)), "imbalance": np.full((STEPS, 2), 1e-4)}
        return made_up(changed(UNIFORM, row, 1e-9), count=16384, ess=1e4, diversity=1e4, **records).verdict.label

    assert far_at(5) != "the model does not fit" and far_at(20) == "the model does not fit"


def test_only_a_coordinate_that_never_recovers_may_be_a_constant():
    assert "make it a parameter" in made_up(diversity=changed(700.0, slice(99, None), 5)).verdict.reason
    assert "make it a parameter" not in made_up(diversity=changed(700.0, slice(99, 130), 5)).verdict.reason


@pytest.mark.parametrize("pit", [SKEWED, changed(UNIFORM, slice(50, None, 100), 1e-9)], ids=["skewed", "far"])
def test_a_biased_filter_neither_blames_the_model_nor_vouches_for_its_error(pit):
    assert made_up(pit, count=16384).verdict.label == "the model does not fit"
    faulty, passed = made_up(pit, count=16384, biased=True).verdict, made_up(biased=True).verdict
    assert faulty.label == "too little data to say" and "approximation" in faulty.reason
    assert passed.label == "calibrated" and "looks small" not in passed.reason and "bias" in passed.reason
