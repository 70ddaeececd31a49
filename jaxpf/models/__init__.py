"""Built-in models. Each is a function whose arguments become the model's ``params``, with ``constraints`` for fits."""

from jaxpf.models.bearings import bearings_only
from jaxpf.models.flu import flu
from jaxpf.models.growth import stochastic_growth
from jaxpf.models.level import local_level
from jaxpf.models.linear import linear_gaussian
from jaxpf.models.lorenz import lorenz63
from jaxpf.models.lorenz96 import lorenz96
from jaxpf.models.seir import seir
from jaxpf.models.sir import sir
from jaxpf.models.volatility import stochastic_volatility

__all__ = [
    "bearings_only",
    "flu",
    "linear_gaussian",
    "local_level",
    "lorenz63",
    "lorenz96",
    "seir",
    "sir",
    "stochastic_growth",
    "stochastic_volatility",
]
