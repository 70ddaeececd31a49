import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import control, models
from jaxpf import distributions as dist
from tests.support import key

LINEAR = models.linear_gaussian()


class JointOnly:
    def __init__(self, x):
        self.law = dist.Normal(jnp.stack([x, x]), 1.0)
        self.sample = self.law.sample

    def log_prob(self, value):
        return self.law.log_prob(value).sum()


NO_CDF = LINEAR.replace(observation=lambda p, x, step: JointOnly(x))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observations": []}, "observations is empty"),
        ({"observations": 1.0}, "no time axis"),
        ({"observations": ["a", "b"]}, "observations must be an array of numbers"),
        ({"observations": [0, np.inf]}, "infinite .* row 1 .* NaN"),
        ({"observations": [1e60]}, "infinite in float32"),
        ({"observations": np.zeros((3, 2))}, r"observations has rows of shape \(2,\)"),
        ({"times": [1, 2]}, "times has shape"),
        ({"times": [1, 3, 2]}, "row 2 .* Sort"),
        ({"times": [1, np.nan, 2]}, "times must be finite"),
        ({"times": np.arange(3).astype("datetime64[D]")}, "times holds dates"),
        ({"inputs": {"u": np.zeros(4)}}, "inputs .* each of the 3 steps"),
        ({"particles": 0}, "particles must be at least 1"),
        ({"particles": 1.5}, "particles must be a whole number"),
        ({"particles": "many"}, "particles must be a count or a controller"),
        ({"particles": control.Auto}, "particles must be a count or a controller"),
        ({"particles": 10**11}, "GiB of memory.* Lower particles"),
        ({"particles": control.Uniformity(maximum=2**40)}, "GiB of memory"),
        ({"particles": 10**7, "history": True, "observations": np.zeros(10**5)}, "turn history off"),
        ({"resampling": "best"}, "resampling must be one of"),
        ({"ess_threshold": 50}, "ess_threshold .* between 0 and 1"),
        ({"keep": ["median"]}, "keep has"),
        ({"error_bars": True}, 'resampling="multinomial"'),
        ({"capacities": [16]}, "capacities must include"),
        ({"key": 0}, "key must be a JAX random key"),
        ({"key": jax.random.split(key(0))}, "key must be one key"),
        ({"model": models.local_level}, "Call it first"),
        ({"model": LINEAR.replace(params={"name": "x"})}, "params must hold numbers"),
        ({"model": LINEAR.replace(transition=lambda p, x, step: x)}, "must return distributions"),
        ({"model": LINEAR.replace(transition=lambda p, x, step: dist.Normal(jnp.ones(2)))}, "initial gives states"),
        (
            {"model": LINEAR.replace(observation=lambda p, x, step: dist.Simulator(lambda key: x))},
            "sample and log_prob",
        ),
        ({"model": NO_CDF, "particles": control.PitMoments()}, "no cdf.* use control.Uniformity"),
        ({"model": NO_CDF, "observations": [[0, 0], [0, np.nan]]}, "Row 1 .* partly missing"),
    ],
)
def test_run_names_the_argument_and_the_remedy(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxpf.run(**{"key": key(0), "model": LINEAR, "observations": np.zeros(3), "particles": 100} | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: control.Uniformity(minimum=100, maximum=10), r"minimum \(100\) is above maximum \(10\)"),
        (lambda: control.Uniformity(initial=5, minimum=10), "minimum .* is above initial"),
        (lambda: control.Uniformity(low=0.7), r"low \(0.7\) is above high"),
        (lambda: control.Uniformity(draws=0), "draws must be at least 1"),
        (lambda: control.Uniformity(grow=0.5), "grow must be at least 1"),
        (lambda: control.Correlation(window=2), "window must be at least 3"),
        (lambda: control.Fixed(-1), "count must be at least 1"),
        (lambda: control.Schedule([]), "at least one count"),
        (lambda: control.Schedule({5: 100}), "Add a count for step 1"),
        (lambda: control.Auto(accuracy=0), "accuracy must be"),
        (lambda: jaxpf.Model(dist.Normal(), None, None), "initial must be a function"),
        (lambda: jaxpf.simulate(key(0), LINEAR, 0), "steps must be at least 1"),
        (lambda: models.linear_gaussian(np.eye(2), np.eye(3)), "disagree on the state's dimension"),
    ],
)
def test_settings_are_checked_when_they_are_made(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
