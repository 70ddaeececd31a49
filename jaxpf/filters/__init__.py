"""Filters other than the bootstrap filter, each a subclass of ``jaxpf.Filter``. ``combine`` joins them."""

from jaxpf.filters.auxiliary import Auxiliary
from jaxpf.filters.block_particle import BlockParticle
from jaxpf.filters.combining import combine
from jaxpf.filters.ensemble_kalman import EnsembleKalman
from jaxpf.filters.guided import Guided
from jaxpf.filters.laplace import Laplace, LaplaceLookahead
from jaxpf.filters.localisation import Localisation
from jaxpf.filters.optimal_transport import OptimalTransport
from jaxpf.filters.quasi import Quasi
from jaxpf.filters.rao_blackwell import RaoBlackwell
from jaxpf.filters.schemes import Multinomial, Residual, Stratified
from jaxpf.filters.soft import Soft
from jaxpf.filters.start_from import StartFrom
from jaxpf.filters.twisted import Twisted

__all__ = [
    "Auxiliary",
    "BlockParticle",
    "EnsembleKalman",
    "Guided",
    "Laplace",
    "LaplaceLookahead",
    "Localisation",
    "Multinomial",
    "OptimalTransport",
    "Quasi",
    "RaoBlackwell",
    "Residual",
    "Soft",
    "StartFrom",
    "Stratified",
    "Twisted",
    "combine",
]
