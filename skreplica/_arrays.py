"""Array types, blocks that keep large fits small, and arithmetic for any number of predictors.

A family has K linear predictors: one, or one less than its classes. Values for rows or columns run
along the last axis, with a line for each predictor; a single predictor has no such first axis.
Each row's curvature is a K x K matrix on the first two axes, or again a number. The functions here
take either form, so the code that uses them is the same for every K.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: From this side on, square matrices are most of a fit's time and memory. Those that a ridge keeps
#: well conditioned are then held in single precision, which moves results in the sixth digit.
LARGE = 1000
TINY = 1e-300  #: Added to a divisor, it turns 0 / 0 into 0 and changes nothing else.
ROUNDING = 1e-9  #: A relative difference this small is taken for a rounding error.
NO_COLUMNS = np.zeros(0, np.intp)
_BLOCK_ENTRIES = 2**18
_MIN_BLOCK = 256


def blocks(length: int, width: int, at_least: int = _MIN_BLOCK) -> Iterator[slice]:
    """Cut ``range(length)`` into slices that hold about 2 MB at `width` floats an item."""
    size = max(_BLOCK_ENTRIES // max(width, 1), at_least)
    return (slice(start, start + size) for start in range(0, length, size))


def largest_size(values: Array) -> float:
    """Return ``abs(values).max()``, faster if they are few. Of none, it is 0."""
    sizes = abs(values)
    return sizes.item(sizes.argmax()) if sizes.size else 0.0


def median(values: Array) -> float:
    """Do as `numpy.median`, faster if the values are few. Of none, it is 0."""
    if not len(values):
        return 0.0
    ordered = np.sort(values)  # NaN comes last.
    middle = (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2
    return float(np.nan if np.isnan(ordered[-1]) else middle)


def clamp(value: float, low: float, high: float) -> float:
    """Do as `numpy.clip` for one number, faster."""
    return float(min(max(value, low), high))


def mask_of(positions: Array, length: int) -> Array:
    """Return a mask of this length that is true at `positions`."""
    mask = np.zeros(length, bool)
    mask[positions] = True
    return mask


def centre(values: Array, counts: Array) -> Array:
    """Subtract the mean over observations."""
    return values - (values @ counts / counts.sum())[..., None]


def as_matrices(curvature: Array) -> Array:
    """Return the rows' curvatures in the shape (K, K, n_rows)."""
    return curvature if curvature.ndim == 3 else curvature[None, None]


def times(curvature: Array, values: Array) -> Array:
    """Multiply each row's values by its own curvature."""
    return curvature * values if curvature.ndim == 1 else np.einsum("abn,bn->an", curvature, values)


def mix(matrix: Array, values: Array) -> Array:
    """Multiply the predictors' values by one K x K matrix."""
    return np.dot(matrix, values.reshape(len(matrix), -1)).reshape(values.shape)


def along(left: Array, right: Array) -> Array:
    """Return each row's product, summed over the predictors."""
    return left * right if left.ndim == 1 else np.einsum("an,an->n", left, right)


def products(left: Array, right: Array, weights: Array) -> Array:
    """Return the K x K matrix of the weighted sums of products over rows."""
    return (weights * left).reshape(-1, len(weights)) @ right.reshape(-1, len(weights)).T


def mean_eigenvalue(matrices: Array) -> Any:
    """Return one number for a K x K matrix, or for each row's curvature."""
    if matrices.ndim < 2:
        return matrices
    return matrices[0, 0] if len(matrices) == 1 else matrices.trace() / len(matrices)


def row_inverses(matrices: Array) -> Array:
    """Invert matrices of shape (K, K, n_rows)."""
    return np.linalg.inv(matrices.T).T if len(matrices) > 1 else 1 / matrices


def row_roots(curvature: Array) -> Array:
    """Return, with the shape (K, K, n_rows), an R for each row such that R'R is its curvature."""
    if curvature.ndim == 1:
        return np.sqrt(curvature)[None, None]
    spectrum, axes = np.linalg.eigh(curvature.T)
    return (axes * np.sqrt(np.maximum(spectrum, 0))[:, None]).T
