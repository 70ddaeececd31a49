"""The rule, the closed forms and the guards of the command. ``--scale tiny`` exercises the experiments."""

import itertools

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.paper import results, verdicts
from benchmarks.paper.__main__ import main
from benchmarks.paper.experiments import distance, p_values
from benchmarks.paper.lab import Lab, estimate
from benchmarks.paper.scales import SCALES


@pytest.mark.parametrize(
    ("ours", "error", "verdict"),
    [
        ([1.05, 2.1, 4.2], 0.001, "agrees"),
        ([1.5, 2.5, 4.5], 0.2, "agrees"),
        ([1.5, 2.5, 4.5], 0.1, "same trend"),
        ([1.0, 4.0, 2.0], 0.1, "differs"),
    ],
)
def test_tables(ours, error, verdict):
    assert verdicts.judge(((value, error), paper) for value, paper in zip(ours, [1, 2, 4], strict=True)) == verdict


@pytest.mark.parametrize(
    ("ours", "verdict"), [([1, 2, 1.9], "same trend"), ([1, 3, 2], "differs"), ([1, 1.1, 1.2], "differs")]
)
def test_curves(ours, verdict):
    assert verdicts.judge_curve([(value, 0.1) for value in ours], rises=True) == verdict


def test_thinning_is_hypergeometric():
    ranks = p_values.thin(np.random.default_rng(0), np.full(100_000, 8, np.int8), 20, 5)
    expected = stats.hypergeom.pmf(range(6), 20, 8, 5) * len(ranks)
    assert stats.chisquare(np.bincount(ranks), expected).pvalue > 0.001


def test_exact_mean_p_value_matches_enumeration():
    counts = [np.bincount(ranks, minlength=3) for ranks in itertools.product(range(3), repeat=6)]
    assert p_values.exact_mean_p_value(2, 6) == pytest.approx(stats.chisquare(counts, axis=1).pvalue.mean())


def test_exact_distance_matches_quadrature():
    ranks = np.arange(8)
    area, _ = integrate.quad(lambda b: stats.binom.pmf(ranks, 7, b) @ abs(ranks / 7 - b), 0, 1, points=ranks / 7)
    assert distance.exact_distance(7) == pytest.approx(area)


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_one_bad_run_is_refused_and_the_earlier_file_stays(tmp_path, bad):
    lab, path = Lab("distance", SCALES["tiny"], tmp_path), tmp_path / "distance.json"
    results.save(path, lab, {"mse": estimate([1, 3])})
    with pytest.raises(ValueError, match="NaN or infinity"):
        results.save(path, lab, {"mse": estimate([1, 3, bad])})
    assert results.load(path)["values"] == {"mse": [2, 1]}


def test_a_short_scale_is_not_published(capsys):
    with pytest.raises(SystemExit):
        main(["--publish"])
    assert "--scale capped" in capsys.readouterr().err
