"""Filters other than the bootstrap filter, each a subclass of ``jaxpf.Filter``. ``combine`` joins them."""

from jaxpf.filters.auxiliary import Auxiliary
from jaxpf.filters.combining import combine
from jaxpf.filters.guided import Guided
from jaxpf.filters.laplace import Laplace, LaplaceLookahead
from jaxpf.filters.quasi import Quasi
from jaxpf.filters.rao_blackwell import RaoBlackwell
from jaxpf.filters.schemes import Multinomial, Residual, Stratified
from jaxpf.filters.start_from import StartFrom

__all__ = [
    "Auxiliary",
    "Guided",
    "Laplace",
    "LaplaceLookahead",
    "Multinomial",
    "Quasi",
    "RaoBlackwell",
    "Residual",
    "StartFrom",
    "Stratified",
    "combine",
]
