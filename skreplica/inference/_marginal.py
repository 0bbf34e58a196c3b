"""Average effects on the scale of the outcome, with errors by the delta method.

The debiased predictor is the true one plus noise, and averaging a curved function over that noise
would flatten it. So each row is first drawn towards the mean, as far as its own noise asks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skreplica._arrays import Array, blocks
from skreplica._matrix import Matrix, dense, less
from skreplica.correction._uncertainty import level_roots, noise_root, root_width, with_scale
from skreplica.families._multinomial import Multinomial
from skreplica.inference._state import State, standardised
from skreplica.inference._tables import coefficients, has_error, limits
from skreplica.inputs._dummies import Dummies, find_dummies
from skreplica.inputs._rows import check_offset, check_weights

#: Takes predictors (n_predictors, n_rows) and the levels to means (n_outcomes, n_rows).
Response = Callable[[Array, Array], Array]
_STEP = 1e-3  # For differences on the scale of the link.
_LEAST_TRUE = 1e-4  # The share of the variance that is taken for true even if noise explains all.


class Rows(NamedTuple):
    """The rows to average over."""

    X: Any  #: As the user gave them.
    standardised: Matrix  #: The columns that have a debiased coefficient.
    share: Array  #: The weights, which add up to 1.
    offset: Array
    #: For an offset that was estimated, takes an effect's gradient in it to the gradient in the
    #: predictors that the offset offsets as it follows them, and to the variance that it adds.
    offset_error: Callable[[Array], tuple[Array, float]] | None = None


def new_rows(state: State, X: Any, weights: Any, offset: Any, exposure: Any) -> Rows:
    """Return validated features as `Rows`."""
    tested, contrasts, n_rows = state["independent"], state["contrasts"], X.shape[0]
    if sparse.issparse(X):
        centre, scale = state["centre"][tested], state["scale"][tested]
        values = sparse.csc_array(X[:, tested].multiply(1 / scale))
        matrix = less(values, np.ones((n_rows, 1)), (centre / scale)[None])
    else:
        matrix = standardised(state, X, tested)
    weights = check_weights(weights, n_rows)
    total: Any = check_offset(n_rows, offset, exposure, is_table=contrasts is not None)
    if contrasts is not None and offset is not None:
        total = Multinomial(len(contrasts)).with_offset(total).offset
    return Rows(X, matrix, weights / weights.sum(), total)


def average_effects(
    state: State,
    rows: Rows,
    dummies: Dummies,
    positions: Array,
    response: Response | None,
    signal_sd: float,
) -> Array:
    """Return the effects and their errors, each of shape (n_outcomes, n_positions).

    A `response` of None is the identity.
    """
    is_known = has_error(state)[positions]
    if response is None:
        widths = np.nan_to_num(dummies["high"] - dummies["low"], nan=1.0)
        found = (np.array(coefficients(state)[:2]) * widths)[:, None, positions]
        return np.where(is_known, found, np.nan)
    averager = _Averager(state, rows, response, signal_sd)
    n_outcomes = len(response(averager.eta[:, :1], averager.levels))
    found = np.full((2, n_outcomes, len(positions)), np.nan)
    for index in np.flatnonzero(is_known):
        found[..., index] = averager.effect(positions[index], dummies)
    return found


def table(
    effect: Array, errors: Array, confidence_level: float, df: Array, index: pd.Index
) -> pd.DataFrame:
    """Return the table of `average_effects`."""
    lower, upper = np.moveaxis(limits(effect, errors, confidence_level, df), -1, 0)
    columns = {"effect": effect, "se": errors, "ci_lower": lower, "ci_upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


def dummies_of(state: State, X: Any) -> Dummies:
    """Return the training data's dummies. For an earlier format, X and their moments must tell."""
    if state["dummies"] is not None:
        return state["dummies"]
    found, mean, variance = (
        find_dummies(X, np.ones(X.shape[0])),
        state["centre"].copy(),
        state["scale"] ** 2,
    )
    mean[state["columns"]] += state["scale"][state["columns"]] * state["means"]

    def fits_moments(low: Any, high: Any) -> Array:
        return np.isclose(variance, (high - mean) * (mean - low), rtol=1e-9, atol=0)

    is_binary = fits_moments(0, 1) | ((found["low"] == 0) & (found["high"] == 1))
    is_other = fits_moments(found["low"], found["high"])
    low, high = np.where(
        is_binary, [[0], [1]], np.where(is_other, [found["low"], found["high"]], np.nan)
    )
    return Dummies(low=low, high=high, factor=np.where(np.isnan(low), -1, found["factor"]))


def _derivatives(change: Callable[[Array], Array], size: int, step: float) -> Array:
    """Differentiate in each of `size` arguments at 0, along a new second axis."""
    differences = [change(unit) - change(-unit) for unit in step * np.eye(size)]
    return np.stack(differences, axis=1) / (2 * step)


class _Averager:
    """The debiased predictor of the rows, and its noise there."""

    def __init__(self, state: State, rows: Rows, response: Response, signal_sd: float) -> None:
        self.state, self.rows, self.response = state, rows, response
        self.uncertainty = uncertainty = state["uncertainty"]
        self.coef, self.levels = np.atleast_2d(uncertainty["coef"]), uncertainty["levels"]
        Z, share = rows.standardised, rows.share
        self.eta, self.mean_row = (Z @ self.coef.T).T, share @ Z
        # On wide data the noise swamps the signal, whose size must then come from the fit.
        self.is_wide, self.noise = bool(uncertainty["weights"].size), np.zeros(len(Z))
        # With several classes, signal_sd is that of the difference of two.
        self.signal = signal_sd**2 * (1 if state["contrasts"] is None else len(self.coef) / 2)
        if not self.is_wide:
            for part in blocks(len(Z), root_width(uncertainty) + Z.shape[1]):
                root = noise_root(uncertainty, Z[part] - self.mean_row)
                self.noise[part] = (root**2).sum(axis=-1).reshape(len(self.coef), -1).sum(axis=0)

    def effect(self, position: int, dummies: Dummies) -> tuple[Array, Array]:
        """Return a column's effect on each outcome, and the standard errors."""
        Z, share = self.rows.standardised, self.rows.share
        columns, moves, width = self._moves(position, dummies)
        own, z = self.coef[:, columns], Z[:, columns] - self.mean_row[columns]

        # The part of the predictor that is changed stays as it is, and the rest is drawn in.
        rest = self.eta - own @ z.T
        rest -= (rest @ share)[:, None]
        variance = max(np.sum(rest**2 @ share), 1e-300)
        kept, growth = self._kept(variance, np.sum((own @ z.T) ** 2 @ share))
        eta = self.eta - (1 - kept) * rest + self.rows.offset

        def by_row(shift: Any = 0.0, level: Any = 0.0) -> Array:
            """Return each row's part of the effect in each arm, with the parameters moved."""
            middle, levels = eta + np.reshape(shift, (-1, 1)), self.levels + level
            high, low = (self.response(middle + own @ move.T, levels) for move in moves)
            return np.stack([high, -low], axis=-1) / width * share[:, None]

        effect, by_arm = by_row().sum(axis=(1, 2)), _derivatives(by_row, len(own), _STEP)
        by_eta, by_own = by_arm.sum(axis=3), np.einsum("oaix,xic->oac", by_arm, moves)
        added = 0.0
        if self.rows.offset_error is not None:
            followed, added = self.rows.offset_error(by_eta.ravel())
            by_eta = by_eta - followed
        by_level = np.zeros((len(effect), 0))
        if len(self.levels):
            by_level = _derivatives(lambda level: by_row(level=level), len(self.levels), _STEP)
            by_level = by_level.sum(axis=(2, 3))

        # Back through the drawing in, whose share moves with the predictor's variance too.
        by_variance = np.sum(growth * by_eta * rest, axis=(1, 2), keepdims=True)
        by_mean = np.sum((1 - kept) * by_eta, axis=2, keepdims=True)
        by_rest = kept * by_eta + (by_mean + by_variance * rest) * share
        gradient = (by_rest.reshape(-1, len(Z)) @ Z).reshape(len(effect), *self.coef.shape)
        gradient[..., columns] += (by_eta - by_rest) @ z + by_own
        return effect, self._errors(gradient, by_level, added)

    def _kept(self, variance: float, own_variance: float) -> tuple[Array, Array]:
        """Return the share of each row's predictor that stays, and its slope in half the variance.

        The predictor has this `variance` without the column in question, which has `own_variance`.
        """
        least = _LEAST_TRUE * variance
        if self.is_wide:
            true = np.clip(self.signal - own_variance, least, variance)
            kept = np.sqrt(true / variance)
            return kept, -kept / variance * (true > least)
        true = np.maximum(variance - self.noise @ self.rows.share, least)
        kept = np.sqrt(true / (true + self.noise))
        return kept, kept * (1 - kept**2) / true * (true > least)

    def _moves(self, position: int, dummies: Dummies) -> tuple[Array, Array, float]:
        """Return the columns to change, their two standardised changes, and the effect's divisor.

        A dummy's two arms put every row at its level, and at the reference level of its factor.
        """
        tested, scale, factor = self.state["independent"], self.state["scale"], dummies["factor"]
        if np.isnan(dummies["low"][position]):
            columns = np.searchsorted(tested, [position])
            step = _STEP / max(np.abs(self.coef[:, columns]).max(), 1)
            moves = np.multiply.outer([step, -step], np.ones((len(self.rows.share), 1)))
            return columns, moves, 2 * step * scale[position]
        columns = np.flatnonzero(factor[tested] == factor[position])
        levels = tested[columns]
        low, x = dummies["low"][levels], dense(self.rows.X[:, levels])
        high = np.where(levels == position, dummies["high"][position], low)
        return columns, np.array([high - x, low - x]) / scale[levels], 1.0

    def _errors(self, gradient: Array, by_level: Array, added: float) -> Array:
        """Return standard errors for a gradient of shape (n_outcomes, n_predictors, n_columns)."""
        uncertainty, (n_outcomes, k, p) = self.uncertainty, gradient.shape
        roots = noise_root(uncertainty, gradient.reshape(-1, p)).reshape(k, n_outcomes, k, -1)
        root = np.einsum("aoar->or", roots)
        if by_level.size:
            shared, own = by_level @ level_roots(uncertainty), by_level @ uncertainty["level_root"]
            root = np.c_[root + shared, own]
        noise = (root**2).sum(axis=1) + added
        return with_scale(uncertainty, noise, np.sum(gradient * self.coef, axis=(1, 2)))
