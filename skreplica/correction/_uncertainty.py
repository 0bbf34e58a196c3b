"""The covariance of the debiased coefficients, in a form that never needs p x p for wide data.

It has two parts. The first is noise, ``R'R`` for a root R. The second is the error of the
inflation, which scales all coefficients at once and so matters for the strong ones only.
"""

from typing import Any, TypedDict

import numpy as np
from scipy import sparse

from skreplica._arrays import Array, blocks
from skreplica._matrix import restored


class Uncertainty(TypedDict):
    """Plain arrays for standardised, independent columns. Fitted estimators store this."""

    coef: Array
    #: The root is ``gain * rows[skip:] @ mixing'``, and `weights` is empty if there is no mixing.
    rows: Any  #: As `stored` leaves a matrix.
    skip: int
    gain: float
    neighbours: Array
    weights: Array
    scale_variance: float  #: The variance of log inflation that the noise does not include.
    #: For each intercept-like parameter: its value, and the row where it is independent of the
    #: coefficients. The products of the rows of `level_root` are their covariances there.
    levels: Array
    anchors: Array
    level_root: Array


def mixing_matrix(neighbours: Array, weights: Array, p: int) -> sparse.csr_array:
    """Return the sparse matrix whose row j holds column j's weights."""
    starts = np.arange(0, neighbours.size + 1, neighbours.shape[1])
    return sparse.csr_array((weights.ravel(), neighbours.ravel(), starts), (len(neighbours), p))


def noise_root(uncertainty: Uncertainty, contrasts: Array | sparse.csr_array) -> Array:
    """Return a row for each contrast of the coefficients; their products are covariances."""
    rows, skip = restored(uncertainty["rows"]), uncertainty["skip"]
    rows = rows[skip:] if skip else rows
    if uncertainty["weights"].size:
        mixing = mixing_matrix(uncertainty["neighbours"], uncertainty["weights"], rows.shape[1])
        contrasts = contrasts @ mixing
    if isinstance(contrasts, np.ndarray):
        return uncertainty["gain"] * (rows @ contrasts.T).T
    used = np.unique(contrasts.indices)
    return uncertainty["gain"] * (contrasts[:, used] @ rows[:, used].T)


def column_roots(uncertainty: Uncertainty, columns: Array) -> Array:
    """Return `noise_root` for single coefficients."""
    if not uncertainty["weights"].size:
        return uncertainty["gain"] * uncertainty["rows"].T[columns]
    layout = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    return noise_root(
        uncertainty, sparse.csr_array(layout, (len(columns), len(uncertainty["coef"])))
    )


def unidentified(uncertainty: Uncertainty) -> Array:
    """Return the columns of wide data that a few others reproduce exactly."""
    return np.flatnonzero(~uncertainty["weights"].any(axis=1))


def scale_widening(uncertainty: Uncertainty, z_squared: Array) -> Array:
    """Return the factor by which the inflation's error raises a variance, given the noise's z^2.

    That error is in proportion to the true value. Only the part of the estimate that stands
    clear of the noise counts as true, so that tests of a zero effect keep their level.
    """
    return 1 + uncertainty["scale_variance"] * np.maximum(z_squared - 4, 0)


def standard_errors(uncertainty: Uncertainty) -> Array:
    """Return the standard error of each coefficient."""
    coef = uncertainty["coef"]
    columns, noise = np.arange(len(coef)), np.zeros(len(coef))
    for part in blocks(len(coef), len(restored(uncertainty["rows"]))):
        noise[part] = (column_roots(uncertainty, columns[part]) ** 2).sum(axis=1)
    return _with_scale(uncertainty, noise, coef)


def predictor_errors(uncertainty: Uncertainty, X: Array) -> tuple[Array, Array]:
    """Return the predictor of standardised rows and its standard error, a column for each level.

    With no intercept-like parameter there is one column, for ``X @ coef`` alone.
    """
    eta, root = (X @ uncertainty["coef"])[:, None], noise_root(uncertainty, X)
    if not len(uncertainty["levels"]):
        return eta, _with_scale(uncertainty, (root**2).sum(axis=1, keepdims=True), eta)
    anchors = noise_root(uncertainty, uncertainty["anchors"])
    noise = np.column_stack([((root - anchor) ** 2).sum(axis=1) for anchor in anchors])
    noise += (uncertainty["level_root"] ** 2).sum(axis=1)
    return eta + uncertainty["levels"], _with_scale(uncertainty, noise, eta)


def _with_scale(uncertainty: Uncertainty, noise: Array, estimate: Array) -> Array:
    z_squared = np.divide(estimate**2, noise, out=np.zeros_like(noise), where=noise > 0)
    return np.sqrt(noise * scale_widening(uncertainty, z_squared))
