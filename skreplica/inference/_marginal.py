"""Average effects on the scale of the outcome, with errors by the delta method.

The debiased predictor is the true one plus noise, and averaging a curved function over that noise
would flatten it. So it is first drawn towards its mean, until its spread is the true one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from skreplica._arrays import Array, blocks
from skreplica._matrix import dense
from skreplica.correction._uncertainty import (
    level_roots,
    noise_root,
    root_width,
    with_scale,
)
from skreplica.inference._state import State

#: Takes predictors (n_predictors, n_rows) and the levels to means (n_outcomes, n_rows).
Response = Callable[[Array, Array], Array]
_STEP = 1e-3  # For differences on the scale of the link.


class Averager:
    """The rows to average over, with the debiased predictor's noise on them."""

    def __init__(
        self,
        state: State,
        X: Any,
        share: Array,
        offset: Array,
        response: Response,
        signal_variance: float,
    ) -> None:
        self.state, self.X, self.share, self.offset, self.response = (
            state,
            X,
            share,
            offset,
            response,
        )
        uncertainty, tested = state["uncertainty"], state["independent"]
        self.coef = np.zeros((len(np.atleast_2d(uncertainty["coef"])), X.shape[1]))
        self.coef[:, tested] = uncertainty["coef"] / state["scale"][tested]
        self.eta = (X @ self.coef.T - self.coef @ state["centre"]).T
        self.mean_row = share @ X
        # On wide data the noise swamps the signal, whose size must then come from the fit.
        self.signal = signal_variance if uncertainty["weights"].size else None
        self.noise = 0.0
        for part in blocks(
            X.shape[0] * (self.signal is None), root_width(uncertainty) + X.shape[1]
        ):
            rows = (dense(X[part]) - self.mean_row)[:, tested] / state["scale"][tested]
            self.noise += np.sum(share[part] @ noise_root(uncertainty, rows) ** 2)

    def _pull_back(self, values: Array) -> Array:
        """Turn gradients in the rows' predictors into gradients in the coefficients."""
        sums = values.reshape(-1, values.shape[-1]) @ self.X
        return (
            sums.reshape(*values.shape[:-1], -1)
            - values.sum(axis=-1, keepdims=True) * self.state["centre"]
        )

    def effect(self, column: int) -> tuple[Array, Array]:
        """Return the column's effect on each outcome, and the standard errors."""
        state, share, own = self.state, self.share, self.coef[:, column]
        x, levels = dense(self.X[:, [column]]).ravel(), state["uncertainty"]["levels"]
        is_dummy = bool(np.isin(x, [0, 1]).all())
        step = _STEP / max(np.abs(own).max(), 1 / state["scale"][column])
        high, low, width = (1 - x, -x, 1.0) if is_dummy else (0 * x + step, 0 * x - step, 2 * step)

        # The column's own part of the predictor stays as it is.
        x = x - self.mean_row[column]
        rest = self.eta - np.outer(own, x)
        rest -= (rest @ share)[:, None]
        variance = max(np.sum(rest**2 @ share), 1e-300)
        true = (
            variance - self.noise
            if self.signal is None
            else self.signal * len(own) - own @ own * (x**2 @ share)
        )
        kept = np.sqrt(np.clip(true / variance, 1e-4, 1))
        eta = self.eta - (1 - kept) * rest + self.offset

        def by_row(move: Array, own_move: Array, level_move: Array | float = 0.0) -> Array:
            ends = (eta + move[:, None] + np.outer(own + own_move, end) for end in (high, low))
            return (
                np.subtract(*(self.response(end, levels + level_move) for end in ends))
                / width
                * share
            )

        def slopes(change: Callable[[Array], Array], size: int, step: float) -> Array:
            return np.stack([change(unit) - change(-unit) for unit in step * np.eye(size)], 1) / (
                2 * step
            )

        none, size = np.zeros(len(own)), _STEP / np.abs([high, low]).max()
        effect, rows = (
            by_row(none, none).sum(axis=1),
            slopes(lambda unit: by_row(unit, none), len(own), _STEP),
        )
        moved = kept * rows + (1 - kept) * rows.sum(axis=2, keepdims=True) * share
        # The share that is kept moves with the predictor's variance.
        growth = (1 - kept**2) / kept if self.signal is None else -kept
        moved += (
            (growth * (kept > 0.01) * np.sum(rows * rest, axis=(1, 2)) / variance)[:, None, None]
            * rest
            * share
        )
        gradient = self._pull_back(moved)
        gradient[..., column] += (rows - moved) @ x + slopes(
            lambda unit: by_row(none, unit).sum(axis=1), len(own), size
        )
        by_level = np.zeros((len(effect), 0))
        if len(levels):
            by_level = slopes(lambda unit: by_row(none, none, unit).sum(axis=1), len(levels), _STEP)
        return effect, self._errors(gradient, by_level)

    def _errors(self, gradient: Array, by_level: Array) -> Array:
        uncertainty, tested = self.state["uncertainty"], self.state["independent"]
        weights = gradient[..., tested] / self.state["scale"][tested]
        root = noise_root(uncertainty, weights.reshape(-1, len(tested)))
        root = np.einsum("aoar->or", root.reshape(weights.shape[1], *weights.shape[:2], -1))
        if by_level.size:
            root = np.c_[
                root + by_level @ level_roots(uncertainty), by_level @ uncertainty["level_root"]
            ]
        return with_scale(
            uncertainty, (root**2).sum(axis=1), np.sum(gradient * self.coef, axis=(1, 2))
        )
