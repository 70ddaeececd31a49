"""The check for owners of an accelerator passes a right filter, and fails a wrong or a noisy one."""

import numpy as np
import pytest

import jaxpf
from benchmarks import device


class Overconfident(jaxpf.Filter):
    """Gives each step a likelihood that is 1% too high."""

    def weigh(self, now, cloud):
        weighed = super().weigh(now, cloud)
        return weighed.replace(log_weights=weighed.log_weights + 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("filter", "passed"), [(jaxpf.Filter(), True), (Overconfident(), False)])
def test_a_method_is_held_to_the_kalman_filter(filter, passed):
    assert [check.passed for check in device.check_method("method", filter=filter)] == [passed, passed]


@pytest.mark.parametrize("estimates", [[0.0, 2.0], [1.0, np.nan]], ids=["noisy", "NaN"])
def test_estimates_that_show_nothing_fail(estimates):
    assert "FAILED" in str(device.Check("useless", np.array(estimates), 1.0))
