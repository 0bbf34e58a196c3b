"""The imputation model of one variable: a Bayesian ridge regression, and matching on its fit."""

import numpy as np
from scipy.spatial import KDTree

from skreplica._arrays import TINY, Array
from skreplica._linalg import inverse_root
from skreplica._small_matrices import symmetric_power

_UNSHRUNK = 100.0  # A prior variance, in units of the noise's, that leaves a coefficient free.
_TAILS = 2  # The degrees of freedom of the other coefficients' prior, which is Student's.
_ROUNDS = 15


def learn_prior(X: Array, target: Array, n_free: int) -> Array:
    """Return each coefficient's prior variance over the noise's. The first `n_free` are not shrunk.

    These are MacKay's updates, of a common scale and of each column's own factor on it. So a few
    close neighbours keep their weight among many unrelated columns.
    """
    X, target = X - X.mean(axis=0), target - target.mean(axis=0)
    gram, products, (n, p) = X.T @ X, X.T @ target, X.shape
    scale, own = 1 / max(p - n_free, 1), np.ones(p - n_free)
    for _ in range(_ROUNDS):
        variances = np.append(np.full(n_free, _UNSHRUNK), scale * own)
        root = inverse_root(gram, 1 / variances)
        coef = root.T @ (root @ products)
        determined = 1 - np.sum(root**2, axis=0) / variances
        residual = max(np.sum((target - X @ coef) ** 2), 1e-8 * np.sum(target**2)) + TINY
        noise = residual / max(n - 1 - determined.sum(), 1)
        squares, determined = np.sum(coef[n_free:] ** 2, axis=1) / noise, determined[n_free:]
        scale = np.clip(np.sum(squares / own) / (determined.sum() + 1e-12), 1e-3 / n, _UNSHRUNK)
        own = np.minimum((_TAILS + squares / scale) / (_TAILS + determined), 1e8)
    return variances


def draw_predictions(
    X: Array, target: Array, is_seen: Array, variances: Array, rng: np.random.Generator
) -> Array:
    """Return every row's prediction from one draw of the coefficients' posterior."""
    X, target = X - X[is_seen].mean(axis=0), target - target.mean(axis=0)
    seen = X[is_seen]
    root = inverse_root(seen.T @ seen, 1 / variances)
    whitened = root @ (seen.T @ target)
    noise = (target.T @ target - whitened.T @ whitened) / rng.chisquare(max(len(seen) - 2, 1))
    errors = rng.standard_normal(whitened.shape) @ symmetric_power(noise, 0.5)
    return X @ (root.T @ (whitened + errors))


def find_donors(likeness: Array, is_seen: Array, count: int, rng: np.random.Generator) -> Array:
    """Return, for each row that is not seen, one of the `count` seen rows nearest in `likeness`.

    They come from a bootstrap sample, which adds the error of the regression's level and slope.
    """
    pool = rng.choice(np.flatnonzero(is_seen), is_seen.sum())
    # Without a little noise, all rows with one prediction would get the same few donors.
    seen, wanted = (
        each + 1e-6 * rng.standard_normal(each.shape)
        for each in (likeness[pool], likeness[~is_seen])
    )
    count = min(count, len(pool))
    nearest = KDTree(seen).query(wanted, range(1, count + 1))[1]
    return pool[nearest[np.arange(len(wanted)), rng.integers(count, size=len(wanted))]]
