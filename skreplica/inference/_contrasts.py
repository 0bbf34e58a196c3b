"""The covariance of the debiased coefficients, and linear combinations of them."""

import numpy as np
import pandas as pd

from skreplica._arrays import Array
from skreplica._memory import require_memory
from skreplica.correction._uncertainty import column_roots, root_width, scale_widening
from skreplica.inference._state import State
from skreplica.inference._tables import debiased, has_error, intervals, notes_on


def _roots(state: State, positions: Array) -> tuple[Array, Array]:
    """Return these columns' coefficients, and a root of their covariance.

    Several classes follow one another. The root's last column is the inflation's error.
    """
    uncertainty, C = state["uncertainty"], state["contrasts"]
    coef = debiased(state)[..., positions]
    n_floats = 3.0 * coef.size * (root_width(uncertainty) + coef.size)
    require_memory(n_floats, "This covariance", "Name fewer columns.")
    is_tested = np.isin(positions, state["independent"])
    found = column_roots(uncertainty, np.searchsorted(state["independent"], positions[is_tested]))
    root = np.zeros((*coef.shape, found.shape[-1]))
    root[..., is_tested, :] = found if C is None else np.tensordot(C, found, 1)
    root, coef = (root / state["scale"][positions, None]).reshape(coef.size, -1), coef.ravel()
    noise = np.einsum("ij,ij->i", root, root)
    excess = noise * (scale_widening(uncertainty, coef**2 / np.maximum(noise, 1e-300)) - 1)
    return coef, np.c_[root, np.sign(coef) * np.sqrt(excess)]


def covariance(state: State, positions: Array, index: pd.Index) -> pd.DataFrame:
    """Return the covariance of the coefficients of these columns."""
    root = _roots(state, positions)[1]
    is_known = np.resize(has_error(state)[positions], len(root))
    return pd.DataFrame(np.where(np.outer(is_known, is_known), root @ root.T, np.nan), index, index)


def contrast(
    state: State, matrix: Array, index: pd.Index, raw: Array, level: float, ratio: str | None
) -> pd.DataFrame:
    """Return the table of the combinations in `matrix`, whose columns run class by class."""
    by_class = matrix.reshape(len(matrix), -1, len(state["scale"]))
    positions = np.flatnonzero(by_class.any(axis=(0, 1)))
    by_class = by_class[..., positions]
    weights, is_used = by_class.reshape(len(matrix), -1), np.abs(by_class).sum(axis=1) > 0
    coef, root = _roots(state, positions)
    estimate, errors = weights @ coef, np.linalg.norm(weights @ root, axis=1)
    # A reference level counts as 0. A column that others reproduce has no value at all.
    is_known = has_error(state)[positions]
    is_lost = ~is_known & np.isin(positions, state["independent"])
    errors[(is_used @ is_lost) | ~(is_used @ is_known)] = np.nan
    df = np.where(is_used, state["column_df"][positions], np.inf).min(axis=1)
    caution = np.where(is_used.sum(axis=1) == 1, is_used @ state["caution"][positions], 1)
    table = intervals(estimate, errors, caution, df, level, ratio)
    notes = [notes_on(state, positions[used]) for used in is_used]
    return pd.DataFrame({"raw_coef": matrix @ raw.ravel(), **table, "note": notes}, index)
