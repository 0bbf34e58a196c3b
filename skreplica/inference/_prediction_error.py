"""The error of the MSE-optimal predictor at new rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skreplica._arrays import Array, blocks
from skreplica.correction.priors._base import Posterior, ordinary_ratio
from skreplica.inference._state import State, standardised


def _parts(state: State, X: Any) -> Iterator[Array]:
    for part in blocks(X.shape[0], X.shape[1], 32):
        yield standardised(state, X[part], state["columns"])


def posterior_variances(state: State, posterior: Posterior, X: Any, centre: Any) -> Array:
    """Return the variance of each row's learnt predictor, measured from that of `centre`."""
    root, parts = posterior["root"], (rows - centre for rows in _parts(state, X))
    return np.concatenate(
        [np.sum((rows * root if root.ndim == 1 else rows @ root.T) ** 2, 1) for rows in parts]
    )


def row_error_sd(state: State, ridge: float, X: Any) -> Array:
    """Return the error that each row's prediction is averaged over.

    Rows that a normal design could have produced share one value, so that their probabilities
    rank as their scores do. A row far outside the training data gets its own larger error:
    on heavy-tailed columns, the shared one would give it a confident and often wrong answer.
    """
    spectrum, factor, shared = state["spectrum"], state["factor"], state["error_sd"]
    if shared and (posterior := state["posterior"]):
        ratio = posterior_variances(state, posterior, X, posterior["centre"]) / posterior["typical"]
        return shared * np.sqrt(1 + np.maximum(ratio - posterior["ordinary"], 0))
    if shared == 0 or not np.isfinite(ridge) or isinstance(factor, dict):
        return np.full(X.shape[0], shared)
    kept, leverages = spectrum / (spectrum + ridge), []
    for rows in _parts(state, X):
        squares = (rows.astype(factor.dtype) @ factor.T) ** 2 / spectrum
        outside = np.maximum((rows**2).sum(axis=1) - squares.sum(axis=1), 0)
        outside *= len(state["columns"]) > len(spectrum)
        leverages.append(squares @ (1 / (spectrum + ridge)) + outside / ridge)
    ratio = np.concatenate(leverages) / state["new_leverage"]
    ordinary = ordinary_ratio(kept.sum() ** 2 / (kept @ kept))
    return shared * np.sqrt(1 + np.maximum(ratio - ordinary, 0))


def learnt_predictors(
    state: State, posterior: Posterior, X: Any, coef: Array
) -> tuple[Array, Array]:
    """Return the learnt predictor and its posterior standard deviation, a column for each level."""
    eta = (X @ coef.T - coef @ state["centre"]).reshape(X.shape[0], -1)
    levels = state["mse_levels"]
    noise = posterior_variances(state, posterior, X, posterior["centre"] if len(levels) else 0.0)
    noise = noise[:, None] + posterior["scale_variance"] * eta**2
    if not len(levels):
        return eta, np.sqrt(noise)
    # The best known level has the posterior's error, and the others follow the classical ones.
    variances = (state["uncertainty"]["level_root"] ** 2).sum(axis=1)
    noise = noise + posterior["level_variance"] * variances / max(variances.min(), 1e-300)
    return eta + levels, np.sqrt(noise)
