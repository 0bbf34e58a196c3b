"""Cholesky factors, with the heavy work in numpy's BLAS.

numpy and scipy each ship a BLAS with its own threads. Alternating between them leaves one pool
spinning against the other, which made fits five times slower on two cores.
"""

import numpy as np
from scipy.linalg import lapack

from skreplica._arrays import Array

_SINGLE_THREADED = 48


def strict_cholesky(matrix: Array, tolerance: float = 0.0) -> Array | None:
    """Return a lower factor, or None if a column keeps at most `tolerance` of its variance."""
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    return factor if (factor.diagonal() ** 2 > tolerance * matrix.diagonal()).all() else None


def cholesky(matrix: Array) -> Array:
    """Return a lower factor, damping the directions that have no curvature."""
    diagonal, damped = np.abs(matrix.diagonal()), matrix.copy()
    floor = np.maximum(diagonal, 1e-3 * diagonal.min() + 1e-100)
    for exponent in range(-13, 100, 3):
        np.fill_diagonal(damped, matrix.diagonal() + 10.0**exponent * floor)
        if (factor := strict_cholesky(damped)) is not None:
            return factor
    raise np.linalg.LinAlgError("The Hessian of the loss is not finite.")


def cholesky_solve(factor: Array, vector: Array) -> Array:
    """Solve ``factor @ factor.T @ x = vector``."""
    half = lapack.dtrtrs(factor.T, vector, trans=1)[0]
    return lapack.dtrtrs(factor.T, half)[0]


def triangular_inverse(factor: Array) -> Array:
    """Invert a lower triangular matrix, by halves."""
    if len(factor) <= _SINGLE_THREADED:
        return lapack.dtrtri(factor, lower=True)[0]
    half, inverse = len(factor) // 2, np.zeros_like(factor)
    top = inverse[:half, :half] = triangular_inverse(factor[:half, :half])
    bottom = inverse[half:, half:] = triangular_inverse(factor[half:, half:])
    inverse[half:, :half] = -bottom @ factor[half:, :half] @ top
    return inverse


def inverse_root(matrix: Array) -> Array:
    """Return R with ``R'R`` the inverse of a positive definite matrix."""
    return triangular_inverse(cholesky(matrix)) if len(matrix) else matrix
