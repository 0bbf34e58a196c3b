"""Algebra of small matrices, for which numpy's checks take far longer than the work.

Most have a line for each predictor, and so are 1 x 1 for all but several classes.
"""

import numpy as np
from scipy.linalg import lapack

from skreplica._arrays import Array


def inverse(matrix: Array) -> Array:
    """Do as `numpy.linalg.inv`."""
    return 1 / matrix if len(matrix) == 1 and matrix.item() else np.linalg.inv(matrix)


def solve(matrix: Array, vector: Array) -> Array:
    """Do as `numpy.linalg.solve`, for one matrix of a few lines."""
    *_, solution, failed = lapack.dgesv(matrix, vector)
    if failed:
        raise np.linalg.LinAlgError("Singular matrix")
    return solution


def typical_factor(matrix: Array) -> float:
    """Return the geometric mean of the eigenvalues, or 0 if their product is negative."""
    product = matrix.item() if len(matrix) == 1 else np.linalg.det(matrix)
    return float(max(product, 0) ** (1 / len(matrix)))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Do as `numpy.linalg.eigh`."""
    return (matrix[0].copy(), np.ones((1, 1))) if len(matrix) == 1 else np.linalg.eigh(matrix)


def symmetric_power(matrix: Array, power: float) -> Array:
    """Return a power of a symmetric matrix, taking what is not positive in it for 0."""
    if len(matrix) == 1:
        return matrix**power if matrix.item() > 0 else np.zeros((1, 1))
    spectrum, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    kept = spectrum > 1e-12 * max(spectrum[-1], 0)
    return axes[:, kept] * spectrum[kept] ** power @ axes[:, kept].T


def with_singular_values_up_to_one(matrix: Array) -> Array:
    """Return the nearest matrix that lengthens no vector."""
    if len(matrix) == 1:
        return matrix / max(abs(matrix.item()), 1)
    left, values, right = np.linalg.svd(matrix)
    return (left * np.minimum(values, 1)) @ right
