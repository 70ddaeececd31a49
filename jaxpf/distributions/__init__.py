"""Distributions for a model's three functions.

Anything with ``sample(key)`` is a distribution, NumPyro's and Distrax's included. An observation's also needs
``log_prob(value)``, and ``cdf(value)`` for PITs. The ones here draw the noise of all particles at once, which is
several times faster.

Array arguments broadcast against each other, and mean independent coordinates. A draw has their shape, and ``log_prob``
and ``cdf`` give a value for each coordinate. Arguments may be traced, so an invalid one, such as a negative rate,
raises nothing: it gives an invalid draw, which the filter reports.
"""

from jaxpf.distributions.base import Joint
from jaxpf.distributions.categorical import Categorical
from jaxpf.distributions.circular import VonMises
from jaxpf.distributions.composite import Compound, Dirac, Transformed
from jaxpf.distributions.continuous import Normal, StudentT, Uniform
from jaxpf.distributions.counts import Binomial, EulerMultinomial, NegativeBinomial, Poisson
from jaxpf.distributions.laws import log_prob, sample
from jaxpf.distributions.multivariate import MultivariateNormal
from jaxpf.distributions.positive import Gamma, LogNormal
from jaxpf.distributions.rounded import Rounded
from jaxpf.distributions.simulators import EulerMaruyama, Simulator
from jaxpf.distributions.substeps import Substeps

__all__ = [
    "Binomial",
    "Categorical",
    "Compound",
    "Dirac",
    "EulerMaruyama",
    "EulerMultinomial",
    "Gamma",
    "Joint",
    "LogNormal",
    "MultivariateNormal",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Rounded",
    "Simulator",
    "StudentT",
    "Substeps",
    "Transformed",
    "Uniform",
    "VonMises",
    "log_prob",
    "sample",
]
