"""Intervals, and the table of coefficients."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from skreplica._arrays import Array, blocks
from skreplica._inputs._features import check_new_features
from skreplica.correction._uncertainty import predictor_errors
from skreplica.estimators._pvalues import adjusted, critical_value, two_sided
from skreplica.estimators._state import standardised
from skreplica.estimators._wrapper import Wrapper


class Tables(Wrapper):
    """Adds the methods that report debiased values with their uncertainty."""

    #: Whether the one intercept-like parameter is an intercept.
    _has_intercept_row: ClassVar[bool] = True

    def _ratio_name(self) -> str | None:
        """Name ``exp(coef)``, if it has a meaning."""
        return None

    def _from_predictor(self, limits: Array) -> Array:
        """Map limits of shape (n_samples, n_levels, 2) to the scale of the outcome."""
        return limits[:, 0]

    def conf_int(self, confidence_level: float = 0.95) -> Array:
        """Return confidence intervals for the true coefficients, around the debiased ones.

        Parameters
        ----------
        confidence_level : float, default=0.95

        Returns
        -------
        ndarray of shape (n_features, 2)
            Lower and upper limits; NaN for constant and collinear columns.
        """
        check_is_fitted(self)
        return self._limits(self.debiased_coef_.ravel(), self.std_errors_, confidence_level)

    def predict_interval(self, X: ArrayLike, confidence_level: float = 0.95) -> Array:
        """Return confidence limits for each row's true probability, mean or relative hazard.

        They come from the debiased coefficients, whichever `correction` predicts. They are
        limits for the expected value, not for a new outcome.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        confidence_level : float, default=0.95

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Logistic: for the probability of ``classes_[1]``. Linear and Poisson: for the mean.
            Cox: for the hazard relative to the mean training row. Ordinal: the shape is
            (n_samples, n_classes - 1, 2), for the probability of a class above each threshold.
        """
        features = check_new_features(self, X)
        parts = [self._predictor(features[part]) for part in blocks(*features.shape)]
        eta, errors = (np.concatenate(values) for values in zip(*parts, strict=True))
        with np.errstate(over="ignore"):
            return self._from_predictor(self._limits(eta, errors, confidence_level))

    def summary(
        self,
        confidence_level: float = 0.95,
        *,
        adjust: str | None = None,
        feature_names: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Return the debiased coefficients, with their tests and intervals, as a table.

        Parameters
        ----------
        confidence_level : float, default=0.95
        adjust : {"holm", "bh"}, default=None
            Add a column `p_adjusted`, by Holm's or Benjamini and Hochberg's method.
        feature_names : sequence of str, default=None
            Names for the rows, such as ``pipeline[:-1].get_feature_names_out()``.

        Returns
        -------
        pandas.DataFrame
            A row "intercept" if the model has one, then a row for each feature. The columns are
            `raw_coef`, `coef`, `se`, `z`, `p_value`, `ci_lower`, `ci_upper`; then `odds_ratio`,
            `hazard_ratio` or `rate_ratio`, with ``_lower`` and ``_upper``; and `note`.
        """
        check_is_fitted(self)
        names = list(self._names() if feature_names is None else feature_names)
        if len(names) != self.n_features_in_:
            raise ValueError(
                f"feature_names has {len(names)} names for {self.n_features_in_} features."
            )
        state = self._state
        raw, coef, errors = self.raw_coef_.ravel(), self.debiased_coef_.ravel(), self.std_errors_
        notes = [state["column_notes"].get(index) for index in range(len(names))]
        extra = int(self._has_intercept_row and len(state["uncertainty"]["levels"]) > 0)
        if extra:
            value, error = self._predictor(np.zeros((1, len(names))))
            raw, coef, errors = (
                np.append(self.raw_intercept_, raw),
                np.append(value, coef),
                np.append(error, errors),
            )
            names, notes = (
                ["(intercept)" if "intercept" in names else "intercept", *names],
                [None, *notes],
            )
        z, pvalues = two_sided(
            coef * np.append([1] * extra, state["caution"]), errors, state["residual_df"]
        )
        table = {"raw_coef": raw, "coef": coef, "se": errors, "z": z, "p_value": pvalues}
        if adjust is not None:
            table["p_adjusted"] = np.append([np.nan] * extra, adjusted(pvalues[extra:], adjust))
        lower, upper = self._limits(coef, errors, confidence_level).T
        table |= {"ci_lower": lower, "ci_upper": upper}
        if ratio := self._ratio_name():
            with np.errstate(over="ignore"):
                table |= {
                    ratio: np.exp(coef),
                    f"{ratio}_lower": np.exp(lower),
                    f"{ratio}_upper": np.exp(upper),
                }
        frame = pd.DataFrame(table, index=pd.Index(names, name="feature"))
        frame["note"] = ["; ".join(filter(None, [note, *state["fit_notes"]])) for note in notes]
        return frame

    def _predictor(self, X: Array) -> tuple[Array, Array]:
        state = self._state
        return predictor_errors(state["uncertainty"], standardised(state, X, state["independent"]))

    def _limits(self, estimate: Array, errors: Array, confidence_level: float) -> Array:
        margin = critical_value(confidence_level, self._state["residual_df"]) * errors
        return np.stack([estimate - margin, estimate + margin], axis=-1)
