"""Where a density can jump: at the edges of its support, and wherever its arguments do.

A library's ``log_prob`` cannot be searched for jumps as a user's is: it compares values merely to check them, and
often does not compare them with its edges at all. So its support is read off the law, and one that cannot be read is
taken to move with everything.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxpf._tracing.jumps import continuous
from jaxpf.distributions import Dirac, Joint, Rounded, laws
from jaxpf.distributions.rounded import support_edges

_LIBRARIES = ("jaxpf", "numpyro", "distrax", "tensorflow_probability")
_WRAPPERS = {"Independent", "Sample", "BatchBroadcast", "MixtureSameFamily", "MixtureOfTwo", "Mixture"}
_AFFINE = {
    *("AffineTransform", "LowerCholeskyAffine", "ScalarAffine", "Shift", "Scale"),
    *("DiagLinear", "TriangularLinear", "LowerUpperTriangularAffine", "UnconstrainedAffine"),
}
# Distrax and TensorFlow Probability do not state their supports.
_FIXED_EDGES: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(("Normal", "LogStddevNormal", "Laplace", "Logistic", "Gumbel", "StudentT", "Cauchy"), ()),
    **dict.fromkeys(("VonMises", "Bernoulli", "Categorical", "Softmax", "OneHotCategorical", "Multinomial"), ()),
    **dict.fromkeys(("Poisson", "Binomial", "NegativeBinomial", "BetaBinomial", "Geometric", "Skellam"), ()),
    **dict.fromkeys(("Gamma", "Exponential", "LogNormal", "InverseGamma", "Chi2", "HalfNormal", "Weibull"), (0.0,)),
    **dict.fromkeys(("Beta", "Dirichlet", "LogitNormal", "Kumaraswamy"), (0.0, 1.0)),
}
_BETWEEN_LOW_AND_HIGH = {"Uniform", "TruncatedNormal", "TruncatedCauchy"}


def jumps_with_density(law: Any, value: Any) -> list[Any]:
    """Values that have a jump or a kink wherever the density of ``value`` under ``law`` has."""
    law = laws.as_law(law)
    if isinstance(law, Joint):
        parts, structure = law._flatten()
        return _arrays(list(map(jumps_with_density, parts, structure.flatten_up_to(value))))
    if isinstance(law, Rounded):
        return _of_rounded(law, value)
    if getattr(law, "continuous", False) is True:
        return _arrays(continuous(lambda: law.log_prob(value)))
    if _library(law) not in _LIBRARIES:
        return _arrays(law.log_prob(value))
    found = _arrays(vars(law)) + _edge_crossings(law, value)
    return [*found, jnp.abs(law.log_prob(value))] if _has_kink(law) else found


def _of_rounded(rounded: Rounded, value: Any) -> list[Any]:
    """A probability is a difference of the cdf, which has only a kink where an edge of the support moves."""
    law, at = laws.by_coordinate(rounded.law), jnp.floor(jnp.asarray(value, float))
    if getattr(law, "continuous", False) is True:
        found = _arrays(continuous(lambda: law.cdf(at)))
    elif _library(law) in _LIBRARIES:
        found = _arrays(vars(law)) + [jnp.abs(edge) for edge in _arrays(support_edges(law))]
    else:
        found = _arrays(law.cdf(at))
    return found + _steps(rounded.minimum)


def _library(law: Any) -> str:
    return type(law).__module__.partition(".")[0]


def _arrays(tree: Any) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _parts(law: Any) -> list[Any]:
    """The laws that this one is made of. A mixture's choice of component has no say in its support."""
    found = [value for name, value in vars(law).items() if "mix" not in name and name != "_cat"]
    found = [part for entry in found for part in (entry if isinstance(entry, list | tuple) else [entry])]
    return [part for part in found if hasattr(part, "log_prob")]


def _has_kink(law: Any) -> bool:
    name = type(law).__name__
    return "Laplace" in name or name == "Triangular" or any(map(_has_kink, _parts(law)))


def _steps(*values: Any) -> list[jax.Array]:
    """Values that jump as any of these changes."""
    return [jnp.floor(leaf) for leaf in _arrays(values)]


def _edge_crossings(law: Any, value: Any) -> list[jax.Array]:
    """Values that jump if ``value`` can cross an edge of the law's support."""
    name, library = type(law).__name__, _library(law)
    if library not in _LIBRARIES:
        return _steps(law.log_prob(value))
    if isinstance(law, Dirac):
        return _steps(value, law.value)
    if library == "jaxpf":
        edges = [getattr(law, edge) for edge in ("low", "high") if hasattr(law, edge)]
        return (_steps(value, edges) if edges else []) + _steps(getattr(law, "trials", None))
    if name in ("Transformed", "TransformedDistribution"):
        return _of_transformed(law, value)
    if library == "numpyro":
        return _of_numpyro(law, value)
    if name in _WRAPPERS and _parts(law):
        return _of_parts(law, value)
    if name in _FIXED_EDGES or name.startswith("MultivariateNormal"):
        return _steps(value) if _FIXED_EDGES.get(name) else []
    return _steps(value, law.low, law.high) if name in _BETWEEN_LOW_AND_HIGH else _steps(law.log_prob(value))


def _of_parts(law: Any, value: Any) -> list[jax.Array]:
    """A part is asked about a value of its own shape, which depends on whatever ``value`` does."""
    found = []
    for part in _parts(law):
        like = laws.draw_shape(part)
        found += _edge_crossings(part, jnp.broadcast_to(jnp.sum(value), like.shape).astype(like.dtype))
    return found


def _of_numpyro(law: Any, value: Any) -> list[jax.Array]:
    name, support = type(law).__name__, law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if name == "Delta":
        return _steps(value, law.v)
    if support is None or "Dependent" in type(support).__name__:
        return _steps(law.log_prob(value))
    found = [] if type(support).__name__ == "_Real" else _steps(value, vars(support))
    return found if hasattr(law, "transforms") else found + _of_parts(law, value)


def _of_transformed(law: Any, value: Any) -> list[jax.Array]:
    """The support is fixed if the base's is everything and the map is affine. Otherwise it moves with the map."""
    (base,) = _parts(law)
    maps = law.transforms if hasattr(law, "transforms") else [law.bijector]
    for each in reversed(maps):
        value = each.inv(value) if hasattr(each, "inv") else each.inverse(value)
    return _edge_crossings(base, value) + ([] if all(map(_is_affine, maps)) else _steps(value))


def _is_affine(each: Any) -> bool:
    name = type(each).__name__
    if name in ("Block", "Chain"):
        return all(map(_is_affine, each.bijectors if name == "Chain" else [each.bijector]))
    return name in _AFFINE and _library(each) in _LIBRARIES
