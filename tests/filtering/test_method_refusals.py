"""A model that a method cannot serve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpf
from jaxpf import distributions as dist
from jaxpf import models
from tests.filtering.methods import ALL, LAPLACE, LINEAR, QUASI, SIMULATED, SWITCHING, counted, scalar
from tests.support import key


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SIMULATED, LAPLACE, "needs a Gaussian transition"),
        (scalar(lambda p, x, step: dist.StudentT(3.0, x)), LAPLACE, "needs a Gaussian transition"),
        (models.stochastic_growth(), {"lookahead": "laplace"}, "linear in that noise"),
        (SWITCHING, {"lookahead": "laplace"}, "all Gaussian"),
        (LINEAR, {"proposal": "optimal"}, '"laplace" or None'),
        (SIMULATED, QUASI, "come from a key"),
        (scalar(lambda p, x, step: dist.EulerMaruyama(x, jnp.sin, substeps=3)), QUASI, "from a loop"),
        (models.linear_gaussian(0.9, 1.0, np.ones((1, 20)), 1.0), QUASI, "this one has 20"),
        (LINEAR, QUASI | {"resampling": "multinomial", "error_bars": True}, "no error bars"),
        (models.stochastic_growth(), ALL, "transition is not linear"),
        (scalar(lambda p, x, step: dist.Normal(x + (x > 0), 1.0)), ALL, "transition is not linear"),
        (models.stochastic_volatility(), ALL, "spread depends on it"),
        (LINEAR.replace(observation=counted), ALL, "observation is no dist.Normal"),
        (SWITCHING, ALL, "holds integers"),
        (SWITCHING, {"marginalise": "slope"}, "'slope', which is no array.*'level', 'regime'"),
        (
            jaxpf.Model(
                lambda p: (dist.Normal(), dist.Normal()),
                lambda p, x, step: (dist.Normal(x[0] + x[1], 1.0), dist.Normal(x[1], 1.0)),
                lambda p, x, step: dist.Normal(x[0], 1.0),
            ),
            {"marginalise": 1},
            "the rest depends on it",
        ),
        (LINEAR, ALL | LAPLACE, "takes no proposal"),
        (LINEAR, ALL | {"history": True}, "draws of the whole state"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_model_that_cannot_be_served_is_told_why(model, options, message):
    with pytest.raises(ValueError, match=message):
        jax.eval_shape(lambda: jaxpf.run(key(0), model, np.ones(3), 16, **options))
