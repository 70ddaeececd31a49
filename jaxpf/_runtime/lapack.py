"""Keep programs that factorise many matrices at once from waiting on each other for ever.

On a CPU, jaxlib shares a batch of matrices out to XLA's pool of threads, and waits for them on a thread of that same
pool. With such a program on every core, no thread is left to do the work. So at most half the cores run them at once.
"""

import math
import threading

from jax.extend import core

from jaxpf import machine

_FACTORISATIONS = frozenset(
    {"cholesky", "lu", "qr", "geqrf", "geqp3", "householder_product", "ormqr", "triangular_solve", "tridiagonal_solve"}
    | {"eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"}
)
_LEAST_SHARED = 200_000  # floating-point operations. jaxlib does a smaller batch on the calling thread
_MOST_PER_CUBE = 30  # operations for an n by n matrix, over n³: more than a singular value decomposition takes

TURNS = threading.Semaphore(max(machine.cores() // 2, 1))
"""What such a program holds while it runs."""


def shares_out_matrices(jaxpr: core.Jaxpr) -> bool:
    """Whether any factorisation in it has a batch that may be large enough for that."""
    for equation in jaxpr.eqns:
        if equation.primitive.name in _FACTORISATIONS:
            shapes = [variable.aval.shape for variable in equation.invars]  # type: ignore[attr-defined]
            batch, size = math.prod(shapes[0][:-2]), max(length for shape in shapes for length in shape[-2:])
            if batch > 1 and batch * _MOST_PER_CUBE * size**3 >= _LEAST_SHARED:
                return True
    return any(map(shares_out_matrices, core.subjaxprs(jaxpr)))
