"""The covariance of the debiased coefficients, and linear combinations of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skreplica._arrays import Array
from skreplica._memory import require_memory
from skreplica.correction._uncertainty import column_roots, root_width, scale_widening
from skreplica.inference._pvalues import two_sided
from skreplica.inference._state import State
from skreplica.inference._tables import coefficients, intervals, limits, notes_on


def _roots(state: State, positions: Array) -> tuple[Array, Array, Array]:
    """Return these columns' coefficients, a root of their covariance, and which have an error.

    Several classes follow one another. The root's last column is the inflation's error.
    """
    uncertainty, C = state["uncertainty"], state["contrasts"]
    coef, errors, _ = (values[..., positions] for values in coefficients(state))
    require_memory(
        3.0 * coef.size * (root_width(uncertainty) + coef.size),
        "This covariance",
        "Name fewer columns.",
    )
    is_tested = np.isin(positions, state["independent"])
    found = column_roots(uncertainty, np.searchsorted(state["independent"], positions[is_tested]))
    root = np.zeros((*coef.shape, found.shape[-1]))
    root[..., is_tested, :] = found if C is None else np.tensordot(C, found, 1)
    root, coef = (root / state["scale"][positions, None]).reshape(coef.size, -1), coef.ravel()
    noise = np.einsum("ij,ij->i", root, root)
    excess = noise * (scale_widening(uncertainty, coef**2 / np.maximum(noise, 1e-300)) - 1)
    return coef, np.c_[root, np.sign(coef) * np.sqrt(excess)], np.isfinite(errors).ravel()


def covariance(state: State, positions: Array, index: pd.Index) -> pd.DataFrame:
    """Return the covariance of the coefficients of these columns."""
    _, root, is_known = _roots(state, positions)
    return pd.DataFrame(np.where(np.outer(is_known, is_known), root @ root.T, np.nan), index, index)


def read_contrasts(
    weights: Any, position: Callable[[Any], int], p: int, classes: list[Any] | None
) -> tuple[Array, pd.Index]:
    """Return a matrix of weights on the coefficients, class by class, and a label for each line."""
    labels, size = None, p * len(classes or [0])
    if isinstance(weights, Mapping | pd.Series):
        terms = dict(weights.items())
        name = " ".join(
            f"{'-' if value < 0 else '+'} {f'{abs(value):g} ' * (abs(value) != 1)}{key}"
            for key, value in terms.items()
        )
        weights = pd.DataFrame(
            [list(terms.values())],
            [name.removeprefix("+ ")],
            pd.Index(list(terms), tupleize_cols=False),
        )
    if isinstance(weights, pd.DataFrame):
        has_class = [
            bool(classes) and isinstance(key, tuple) and key[0] in (classes or [])
            for key in weights.columns
        ]
        if any(has_class) != all(has_class):
            raise ValueError(
                "Name at least one coefficient: all by column, or all by (class, column)."
            )
        matrix, labels = np.zeros((len(weights), size if any(has_class) else p)), weights.index
        for key, values in weights.items():
            where = (
                (classes or []).index(key[0]) * p + position(key[1])
                if any(has_class)
                else position(key)
            )
            matrix[:, where] += values.to_numpy(float)
    else:
        matrix = np.atleast_2d(np.asarray(weights, float))
    if matrix.ndim != 2 or matrix.shape[1] not in (p, size):
        raise ValueError(
            f"weights has shape {matrix.shape}, but needs a weight for each of {p} columns."
        )
    if not (np.isfinite(matrix).all() and matrix.any(axis=1).all()):
        raise ValueError("Each contrast needs finite weights, of which at least one is not 0.")
    index = pd.Index(range(len(matrix)) if labels is None else labels, name="contrast")
    if matrix.shape[1] == size:
        return matrix, index
    return np.kron(np.eye(size // p), matrix), pd.MultiIndex.from_product(
        [pd.Index(classes, name="class"), index]
    )


def contrast(
    state: State,
    matrix: Array,
    index: pd.Index,
    raw: Array,
    confidence_level: float,
    ratio: str | None,
) -> pd.DataFrame:
    """Return the table of these combinations."""
    by_class = matrix.reshape(len(matrix), -1, len(state["scale"]))
    positions = np.flatnonzero(by_class.any(axis=(0, 1)))
    weights, is_used = (
        by_class[..., positions].reshape(len(matrix), -1),
        np.abs(by_class[..., positions]).sum(axis=1) > 0,
    )
    coef, root, is_known = _roots(state, positions)
    estimate, errors = weights @ coef, np.linalg.norm(weights @ root, axis=1)
    # A reference level counts as 0. A column that others reproduce has no value at all.
    is_lost = ~is_known[: len(positions)] & np.isin(positions, state["independent"])
    errors[(is_used @ is_lost) | ~(is_used @ is_known[: len(positions)])] = np.nan
    df = np.where(is_used, state["column_df"][positions], np.inf).min(axis=1)
    caution = np.where(is_used.sum(axis=1) == 1, is_used @ state["caution"][positions], 1)
    z, pvalues = two_sided(estimate * caution, errors, df)
    table = intervals(
        estimate, errors, z, pvalues, limits(estimate, errors, confidence_level, df), ratio
    )
    notes = [notes_on(state, positions[used]) for used in is_used]
    return pd.DataFrame({"raw_coef": matrix @ raw.ravel(), **table, "note": notes}, index)
