"""Array types, and the block arithmetic that keeps large fits small."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: From this side on, square matrices are most of a fit's time and memory. Those that a ridge keeps
#: well conditioned are then held in single precision, which moves results in the sixth digit.
LARGE = 1000
_BLOCK_ENTRIES = 2**18
_MIN_BLOCK = 256


def blocks(length: int, width: int, at_least: int = _MIN_BLOCK) -> Iterator[slice]:
    """Cut ``range(length)`` into slices that hold about 2 MB at `width` floats an item."""
    size = max(_BLOCK_ENTRIES // max(width, 1), at_least)
    return (slice(start, start + size) for start in range(0, length, size))


def centre(values: Array, counts: Array) -> Array:
    """Subtract the mean over observations."""
    return values - (values @ counts / counts.sum())[..., None]


def times(curvature: Array, values: Array) -> Array:
    """Multiply row by row. With several predictors, a row's curvature is a matrix."""
    return curvature * values if curvature.ndim == 1 else np.einsum("abn,bn->an", curvature, values)


def mean_eigenvalue(matrices: Any) -> Any:
    """Return that of matrices along the first two axes; numbers stay as they are."""
    return np.trace(matrices) / len(matrices) if np.ndim(matrices) > 1 else matrices


def inverse(value: Any) -> Any:
    """Return the inverse of a number or of a small matrix."""
    return np.linalg.inv(value) if np.ndim(value) else 1 / value


def along(left: Array, right: Array) -> Array:
    """Return each row's product, summed over the predictors if there are several."""
    return left * right if left.ndim == 1 else np.einsum("an,an->n", left, right)
