"""Distributions for a model's three functions.

Anything with ``sample(key)`` is a distribution, NumPyro's and Distrax's included. An observation's also needs
``log_prob(value)``, and ``cdf(value)`` for the statistic B. The ones here draw the noise of all particles at once,
which is several times faster. Array arguments mean independent coordinates.
"""

from jaxpf.distributions.composite import Dirac, Joint, Transformed
from jaxpf.distributions.continuous import MultivariateNormal, Normal, StudentT, Uniform
from jaxpf.distributions.discrete import Binomial, Categorical, Poisson
from jaxpf.distributions.simulators import EulerMaruyama, Simulator

__all__ = [
    "Binomial",
    "Categorical",
    "Dirac",
    "EulerMaruyama",
    "Joint",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "Simulator",
    "StudentT",
    "Transformed",
    "Uniform",
]
