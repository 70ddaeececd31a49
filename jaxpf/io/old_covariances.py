"""Read the marginalised filters that version 0.4 saved, whose particles carried plain covariances."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np

from jaxpf import contexts
from jaxpf._kernels.spread import Spread, triangular

# A cloud's own covariance, not one that is a key of the state. A small one has an array for each entry.
_COVARIANCE = re.compile(r"(array .*?\.particles)\.(?:state(?:\..*)?|(covariance)(\.\d+)?)")


def _factors(covariances: np.ndarray) -> np.ndarray:
    """The ``factors`` of a ``Belief``, for covariances along the last two axes."""

    def factored(covariance: jax.Array) -> jax.Array:
        mix, variances = triangular(Spread(jnp.eye(len(covariance)), covariance), diagonal=True).spread
        return jnp.triu(mix.T, 1) + jnp.diag(variances)

    with contexts.tracing(), contexts.marks_allowed():
        return np.asarray(jnp.vectorize(factored, signature="(n,n)->(n,n)")(covariances), covariances.dtype)


def _from_whole(covariance: np.ndarray) -> dict[str, np.ndarray]:
    """For an array with axes (..., row, column, particle)."""
    factors = np.moveaxis(_factors(np.moveaxis(covariance, -1, 0)), 0, -1)
    return {"factors": factors, "remainder": np.zeros_like(factors[..., :1, :])}


def _from_entries(entries: list[np.ndarray]) -> dict[str, np.ndarray]:
    """For the entries on and above the diagonal."""
    size = math.isqrt(2 * len(entries))
    rows, columns = np.triu_indices(size)
    whole = np.zeros((*entries[0].shape, size, size), entries[0].dtype)
    whole[..., rows, columns] = whole[..., columns, rows] = np.stack(entries, -1)
    factors = np.moveaxis(_factors(whole)[..., rows, columns], -1, 0)
    found = {f"factors.{place}": entry for place, entry in enumerate(factors)}
    return found | {f"remainder.{place}": np.zeros_like(entries[0]) for place in range(size)}


def with_factored_covariances(
    description: dict[str, str], arrays: list[np.ndarray]
) -> tuple[dict[str, str], list[np.ndarray]]:
    """A saved filter's description and arrays, with each plain covariance replaced by today's leaves.

    Args:
        description: The header's settings, and an entry "array <name>" for each array.
        arrays: In the order of those entries.
    """
    if "option marginalise" not in description:
        return description, arrays
    stored = dict(zip((name for name in description if name.startswith("array ")), arrays, strict=True))
    texts: dict[str, str] = {}
    found: dict[str, np.ndarray] = {}
    for name, text in description.items():
        match = _COVARIANCE.fullmatch(name)
        if match is None or not match[2]:
            texts[name] = text
            found |= {name: stored[name]} if name in stored else {}
        elif match[3] in (None, ".0"):
            entries = [array for other, array in stored.items() if other.startswith(f"{match[1]}.covariance.")]
            for leaf, array in (_from_entries(entries) if entries else _from_whole(stored[name])).items():
                texts[f"{match[1]}.{leaf}"], found[f"{match[1]}.{leaf}"] = f"{array.dtype}{list(array.shape)}", array
    return texts, list(found.values())
