"""Programs that factorise batches of matrices do not take every core, where they would wait on each other for ever."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpf._runtime import lapack
from jaxpf._runtime.batches import Batched

MATRICES = np.tile(np.diag(np.arange(1.0, 13.0, dtype=np.float32)), (40, 1, 1))


@pytest.mark.parametrize("function", [jnp.linalg.eigh, jnp.linalg.cholesky, jnp.linalg.inv, jnp.linalg.qr])
def test_a_large_batch_is_found_within_a_loop_and_one_matrix_or_small_ones_are_not(function):
    def is_found(matrices):
        looped = jax.make_jaxpr(lambda rows: jax.lax.map(function, rows))(matrices[None])
        return lapack.shares_out_matrices(looped.jaxpr)

    assert is_found(MATRICES) and not is_found(MATRICES[0]) and not is_found(MATRICES[:, :2, :2])


def largest_eigenvalues(matrices, scale):
    return jax.lax.map(lambda scale: jnp.linalg.eigvalsh(scale * matrices).max(), scale * jnp.ones(20)).mean()


def test_such_programs_finish_on_all_cores():
    scales = np.arange(1, 41, dtype=np.float32)
    found = Batched(largest_eigenvalues, MATRICES, scales[0], 0, 1, None)(scales)
    np.testing.assert_allclose(found, 12 * scales, 1e-5)
