"""Intervals from noisy values of profiles that are known exactly."""

import numpy as np
import pytest
from scipy import optimize

from jaxpf.fitting.mcap import adjusted_interval

PROFILES = {  # each is 0 at its top; then the top, and the range
    "variance": (lambda v: -5 * (np.log(v) + 1 / v - 1), 1.0, (0, np.inf)),
    "heavy tails": (lambda v: -5 * np.log(1 + (v - 1) ** 2), 1.0, (-np.inf, np.inf)),
    "probability": (lambda v: 27 * np.log(v / 0.9) + 3 * np.log((1 - v) / 0.1), 0.9, (0, 1)),
}


@pytest.mark.parametrize("name", PROFILES)
def test_a_skewed_profile_gives_its_interval_or_asks_for_more_values(name):
    profile, top, bounds = PROFILES[name]
    generator, answered = np.random.default_rng(0), []
    for count in np.tile([5, 8, 12, 40], 5):  # over the widest spans, even 20 values leave a gap of half an interval
        limits = np.clip(bounds, -99, 99) + [1e-9, -1e-9]
        falls = generator.uniform(2.5, 8, 2)
        span = [
            optimize.brentq(lambda v, fall: profile(v) + fall, limit, top, fall)
            for limit, fall in zip(limits, falls, strict=True)
        ]
        values, errors = np.linspace(*span, count), np.full(count, 0.1)
        found = adjusted_interval(values, generator.normal(profile(values), errors), errors, 0.95, bounds)
        answered.append(not found["sparse"])
        assert found["cutoff"] >= 1.92
        if answered[-1]:  # the fall is the cutoff, within 4 errors of the difference between two heights
            np.testing.assert_allclose(-profile(np.array(found["interval"])), found["cutoff"], atol=4 * 0.1 * 2**0.5)
    assert np.mean(answered[3::4]) > 0.5 and not all(answered[::4])
