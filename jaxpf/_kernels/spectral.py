"""Functions of a symmetric matrix, through its eigenvalues."""

from typing import Any

import jax
import jax.numpy as jnp


def _eigenpairs(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvalues of (I + gram)^(1/2), and the eigenvectors."""
    values, vectors = jnp.linalg.eigh(gram)
    return jnp.sqrt(1 + jnp.maximum(values, 0)), vectors


@jax.custom_jvp
def shrinkage(gram: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(I + G)⁻¹, and (I - (I + G)^(-1/2)) G⁻¹, for a positive semi-definite G. Both exist if G is singular too."""
    roots, vectors = _eigenpairs(gram)
    return (vectors / roots**2) @ vectors.T, (vectors / (roots * (1 + roots))) @ vectors.T


@shrinkage.defjvp
def _daleckii_krein(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> Any:
    """By divided differences, which stay finite where eigenvalues coincide and the eigenvectors have no derivative."""
    roots, vectors = _eigenpairs(jax.lax.stop_gradient(primals[0]))
    a, b, change = roots[:, None], roots[None, :], vectors.T @ tangents[0] @ vectors
    slopes = -1 / (a * b) ** 2, -(1 + a + b) / ((a + b) * a * (1 + a) * b * (1 + b))
    return shrinkage(primals[0]), tuple(vectors @ (slope * change) @ vectors.T for slope in slopes)
