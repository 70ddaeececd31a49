"""What differs between releases of JAX costs no result, and as little speed as may be."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import special

from jaxpf import distributions as dist
from jaxpf._kernels.cpu import whole
from jaxpf._kernels.masses import stirling_error
from tests.support import kalman, linear_data


@pytest.mark.parametrize("law", [dist.StudentT, dist.Gamma, lambda size: dist.NegativeBinomial(3.0, size)])
def test_densities_with_a_gamma_function_fit_in_one_kernel(law):
    density = jax.jit(jax.value_and_grad(lambda size: law(size).log_prob(np.arange(1.0, 5)).sum()))
    assert whole.can_hold(density.trace(2.5).lower(lowering_platforms=("cpu",)))


@pytest.mark.parametrize(("double", "tolerance"), [(False, 2e-6), (True, 1e-13)])
def test_stirlings_error_and_its_slope(double, tolerance):
    x = np.append(np.geomspace(1e-30, 1, 31), np.linspace(1, 20, 77)).astype(np.float32).astype(float)
    with jax.enable_x64(double):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(stirling_error)))(x)
    exact = special.gammaln(x + 1) - (x + 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    np.testing.assert_allclose(value, exact, tolerance, tolerance)
    np.testing.assert_allclose(slope, special.digamma(x + 1) - np.log(x) - 0.5 / x, tolerance, tolerance)


WITHOUT_MARKS = """
import sys
import jax
sys.modules["jax.experimental.xla_metadata"] = None  # which makes its import fail
import jaxpf
print(jaxpf.run(jax.random.key(0), jaxpf.models.linear_gaussian(), {ys}, 4096).log_likelihood)
"""


@pytest.mark.slow
def test_a_filter_runs_without_the_experimental_marks():
    ys = linear_data(5)
    script = WITHOUT_MARKS.format(ys=ys.tolist())
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(kalman(ys)[2], abs=0.15)  # 4 deviations, at most sqrt(steps / count)
