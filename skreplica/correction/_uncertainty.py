"""The covariance of the debiased coefficients, in a form that never needs p x p for wide data.

It has two parts. The first is noise, ``R'R`` for a root R. The second is the error of the
inflation, which scales all coefficients at once and so matters for the strong ones only.
"""

from typing import Any, TypedDict

import numpy as np
from scipy import sparse

from skreplica._arrays import Array, blocks
from skreplica._matrix import Matrix, restored


class Uncertainty(TypedDict):
    """Plain arrays for standardised, independent columns. Fitted estimators store this."""

    coef: Array
    #: The root is ``gain * rows[skip:] @ mixing'``, and `weights` is empty if there is no mixing.
    rows: Any  #: As `stored` leaves a matrix.
    skip: int
    #: With several predictors, `gain` is a matrix that mixes them, and `rows` may have one matrix
    #: for each. `anchors` then holds the levels' own columns of those matrices.
    gain: Any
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
    """Return a row for each contrast of the columns; their products are covariances.

    With several predictors there is such a matrix for each.
    """
    rows, skip, gain = restored(uncertainty["rows"]), uncertainty["skip"], uncertainty["gain"]
    rows = rows[skip:] if skip else rows
    if uncertainty["weights"].size:
        mixing = mixing_matrix(uncertainty["neighbours"], uncertainty["weights"], rows.shape[-1])
        contrasts = contrasts @ mixing

    def product(rows: Matrix) -> Array:
        if isinstance(contrasts, np.ndarray):
            return (rows @ contrasts.T.astype(getattr(rows, "dtype", float))).T.astype(float)
        used = np.unique(contrasts.indices)
        return contrasts[:, used] @ rows[:, used].T

    if len(rows.shape) == 3:
        return np.tensordot(gain, [product(each) for each in rows], 1)
    if np.ndim(gain):  # All predictors share the rows, with noise that is otherwise independent.
        roots = np.einsum("ab,mr->ambr", gain, product(rows))
        return roots.reshape(len(gain), contrasts.shape[0], -1)
    return gain * product(rows)


def column_roots(uncertainty: Uncertainty, columns: Array) -> Array:
    """Return `noise_root` for single columns."""
    layout = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    shape = len(columns), uncertainty["coef"].shape[-1]
    return noise_root(uncertainty, sparse.csr_array(layout, shape))


def level_roots(uncertainty: Uncertainty) -> Array:
    """Return the part of each level's error that moves with the coefficients, as `noise_root`."""
    anchors = uncertainty["anchors"]
    if uncertainty["coef"].ndim == 1:
        return -noise_root(uncertainty, anchors)
    return uncertainty["gain"] @ anchors if anchors.size else np.zeros((len(anchors), 1))


def unidentified(uncertainty: Uncertainty) -> Array:
    """Return the columns of wide data that a few others reproduce exactly."""
    return np.flatnonzero(~uncertainty["weights"].any(axis=1))


def scale_widening(uncertainty: Uncertainty, z_squared: Array) -> Array:
    """Return the factor by which the inflation's error raises a variance, given the noise's z^2.

    That error is in proportion to the true value. Only the part of the estimate that stands
    clear of the noise counts as true, so that tests of a zero effect keep their level.
    """
    return 1 + uncertainty["scale_variance"] * np.maximum(z_squared - 4, 0)


def with_scale(uncertainty: Uncertainty, noise: Array, estimate: Array) -> Array:
    """Return the standard error of an `estimate` that is linear in the coefficients."""
    z_squared = np.divide(estimate**2, noise, out=np.zeros_like(noise), where=noise > 0)
    return np.sqrt(noise * scale_widening(uncertainty, z_squared))


def standard_errors(uncertainty: Uncertainty, mixing: Array | None = None) -> Array:
    """Return the standard error of each coefficient, or of this `mixing` of several predictors'."""
    coef = uncertainty["coef"] if mixing is None else mixing @ uncertainty["coef"]
    columns, noise = np.arange(coef.shape[-1]), np.zeros(coef.shape)
    for part in blocks(len(columns), root_width(uncertainty), at_least=32):
        roots = column_roots(uncertainty, columns[part])
        roots = roots if mixing is None else np.tensordot(mixing, roots, 1)
        noise[..., part] = np.einsum("...r,...r->...", roots, roots)
    return with_scale(uncertainty, noise, coef)


def root_width(uncertainty: Uncertainty) -> int:
    """Return how many numbers `noise_root` has for one contrast."""
    shape, count = restored(uncertainty["rows"]).shape, np.size(uncertainty["gain"])
    return int(np.prod(shape[:-1])) * (1 if len(shape) == 3 else count)


def predictor_errors(uncertainty: Uncertainty, X: Array) -> tuple[Array, Array]:
    """Return the predictor of standardised rows and its standard error, a column for each level.

    With no intercept-like parameter there is one column, for ``X @ coef`` alone.
    """
    eta, root = (X @ uncertainty["coef"])[:, None], noise_root(uncertainty, X)
    if not len(uncertainty["levels"]):
        return eta, with_scale(uncertainty, (root**2).sum(axis=1, keepdims=True), eta)
    noise = np.transpose([((root + level) ** 2).sum(axis=1) for level in level_roots(uncertainty)])
    noise += (uncertainty["level_root"] ** 2).sum(axis=1)
    return eta + uncertainty["levels"], with_scale(uncertainty, noise, eta)
