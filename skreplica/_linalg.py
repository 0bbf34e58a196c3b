"""Cholesky factors, with the heavy work in numpy's BLAS.

numpy and scipy each ship a BLAS with its own threads. Alternating between them leaves one pool
spinning against the other, which made fits five times slower on two cores.
"""

from collections.abc import Callable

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


def cholesky(matrix: Array, ridge: Array | float = 0.0) -> Array:
    """Return a lower factor of ``matrix + diag(ridge)``, damping directions with no curvature."""
    original = matrix.diagonal().copy()
    diagonal = original + ridge
    floor = np.maximum(abs(diagonal), 1e-3 * abs(diagonal).min() + 1e-100)
    try:
        for damping in (0.0, *10.0 ** np.arange(-13, 100, 3)):
            # Borrowing the diagonal spares a copy, which for square X is as large as X.
            np.fill_diagonal(matrix, diagonal + damping * floor)
            if (factor := strict_cholesky(matrix, 0.0 if damping else 1e-13)) is not None:
                return factor
    finally:
        np.fill_diagonal(matrix, original)
    raise np.linalg.LinAlgError("The Hessian of the loss is not finite.")


def cholesky_solve(factor: Array, vector: Array) -> Array:
    """Solve ``factor @ factor.T @ x = vector``."""
    half = lapack.dtrtrs(factor.T, vector, trans=1)[0]
    return lapack.dtrtrs(factor.T, half)[0]


def invert_triangle(factor: Array) -> Array:
    """Invert a lower triangular matrix in place, by halves, and return it."""
    if len(factor) <= _SINGLE_THREADED:
        factor[:] = lapack.dtrtri(factor, lower=True)[0]
        return factor
    half = len(factor) // 2
    top, bottom = invert_triangle(factor[:half, :half]), invert_triangle(factor[half:, half:])
    factor[half:, :half] = -(bottom @ factor[half:, :half]) @ top
    return factor


def apply_to_grams(f: Callable[[Array], Array], A: Array, vectors: Array) -> tuple[Array, Array]:
    """Return ``f(A A') v`` for stacks of A and v, and the smaller Gram matrix's spectrum."""
    is_small = A.shape[1] <= A.shape[2]
    spectrum, axes = np.linalg.eigh(A @ A.swapaxes(1, 2) if is_small else A.swapaxes(1, 2) @ A)
    if is_small:
        along = f(spectrum) * (vectors[:, None] @ axes)[:, 0]
        return (axes @ along[..., None])[..., 0], spectrum
    positive, at_zero = np.maximum(spectrum, 1e-7), f(np.zeros(1))
    along = (f(positive) - at_zero) / positive * (vectors[:, None] @ A @ axes)[:, 0]
    return at_zero * vectors + (A @ (axes @ along[..., None]))[..., 0], spectrum


def gram_root(gram: Array) -> Array:
    """Return R with ``R'R = gram``, which may be singular, with no more rows than its rank."""
    scale = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    spectrum, axes = np.linalg.eigh(gram / np.outer(scale, scale))
    kept = spectrum > 1e-15 * len(gram)
    return (axes[:, kept] * np.sqrt(spectrum[kept])).T * scale


def inverse_root(matrix: Array, ridge: Array | float = 0.0) -> Array:
    """Return R with ``R'R`` the inverse of ``matrix + diag(ridge)``."""
    return invert_triangle(cholesky(matrix, ridge)) if len(matrix) else matrix
