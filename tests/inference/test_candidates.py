"""One budget of particles for several models."""

import jax
import numpy as np
import pytest
from scipy import special

import jaxpf
from jaxpf import models
from tests.filtering.methods import LINEAR, YS
from tests.support import assert_unbiased, kalman, key, keys


@pytest.mark.slow
def test_candidate_models_share_a_budget_by_their_evidence():
    candidates, prior = (
        {"right": LINEAR, "wide": models.linear_gaussian(observation_covariance=2.5)},
        {"right": 1, "wide": 3},
    )
    exact = np.array([kalman(YS)[2], kalman(YS, r=2.5)[2]])
    found = jax.vmap(lambda key: jaxpf.compare_models(key, candidates, YS, 512, prior=prior))(keys(200))
    right, wide = found.results.values()
    assert (right.num_particles + wide.num_particles == 512).all() and (right.num_particles[:, 0] == 25 + 115).all()
    np.testing.assert_allclose(wide.num_particles[:, 1:], 25 + 462 * found.probability["wide"][:, :-1], atol=1.1)
    assert_unbiased(right.log_likelihood, exact[0])
    assert_unbiased(wide.log_likelihood, exact[1])
    odds = right.log_likelihood - wide.log_likelihood - np.log(3)
    np.testing.assert_allclose(found.probability["right"][:, -1], special.expit(odds), atol=1e-4)
    with pytest.raises(ValueError, match="a probability for each model"):
        jaxpf.compare_models(key(0), candidates, YS, 512, prior={"right": 1})


@pytest.mark.slow
def test_a_candidate_can_come_back():
    candidates = {name: models.linear_gaussian(0.0, 0.1, 1.0, r) for name, r in (("calm", 0.1), ("wild", 9.0))}
    ys = np.random.default_rng(0).normal(size=90) * np.repeat([0.4, 3, 0.4], 30)
    calm = jaxpf.compare_models(key(0), candidates, ys, 512, switch=0.02).probability["calm"]
    assert np.median(calm[10:30]) > 0.9 and np.median(calm[40:60]) < 0.1 and np.median(calm[70:]) > 0.9


@pytest.mark.slow
def test_names_need_no_order(tmp_path):
    names, candidates = [1, ("a", 2)], [LINEAR, models.linear_gaussian(observation_covariance=2.5)]
    found = jaxpf.compare_models(key(0), dict(zip(names, candidates, strict=True)), YS, 4096)
    plain = jaxpf.compare_models(key(0), dict(zip("ab", candidates, strict=True)), YS, 4096)
    jaxpf.save_result(tmp_path / "found.nc", found)
    for each in (found, jax.tree.map(np.asarray, found), jaxpf.load_result(tmp_path / "found.nc")):
        assert list(each.probability) == names and "('a', 2)" in repr(each) and len(each.to_pandas()) == len(YS)
        np.testing.assert_array_equal(each.probability["a", 2], plain.probability["b"])
