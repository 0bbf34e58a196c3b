"""Centre and scale the columns, so that no later step depends on their units."""

from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array, blocks


class Standardised(NamedTuple):
    """The varying columns of X as ``(X[:, columns] - centre[columns]) / scale[columns]``."""

    matrix: Array
    columns: Array
    centre: Array
    scale: Array


def standardise(X: Array, weights: Array, *, centred: bool = True) -> Standardised:
    """Standardise a copy of X, leaving out the columns that carry no information.

    Without centring there is no intercept, so a constant column other than 0 is kept.
    """
    share = weights / weights.sum()
    mean = share @ X
    matrix = np.subtract(X, mean, order="C")
    # The second pass removes the rounding error of the first, which matters for a constant.
    drift = share @ matrix
    matrix -= drift
    mean += drift
    variance = np.zeros(X.shape[1])
    for part in blocks(*X.shape):
        variance += np.einsum("i,ij,ij->j", share[part], matrix[part], matrix[part])
    scale = np.sqrt(variance)
    constant = scale <= 1e-14 * np.abs(mean)
    if not centred:
        matrix[:] = X
        scale[constant] = np.abs(mean[constant])
        constant, mean = scale == 0, np.zeros_like(mean)
    scale[constant] = 1.0
    matrix /= scale
    columns = np.flatnonzero(~constant)
    return Standardised(
        matrix.take(columns, axis=1) if constant.any() else matrix, columns, mean, scale
    )
