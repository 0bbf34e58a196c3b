"""Fit a clone of the base as the user would have, without touching the user's objects."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import LinAlgWarning
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import check_is_fitted

from skreplica._arrays import Array
from skreplica.bases._cox import CoxPH
from skreplica.bases._objective import kind_of, log_odds_factor, unfreeze
from skreplica.exceptions import SeparationWarning
from skreplica.inputs._doubts import warn
from skreplica.inputs._study import repeated_rows


def fit_base(
    base: Any, X: Array, y: Any, params: dict[str, Any], routed: Any, names: Array | None
) -> Any:
    """Fit `base` in place, with `params` or what was `routed`. A frozen base is only checked."""
    options = params if routed is None else routed
    if isinstance(base, FrozenEstimator):
        _check_frozen(unfreeze(base), X, names)
        return base
    weights = options.get("sample_weight")
    if kind_of(base) in ("CoxPHSurvivalAnalysis", "CoxnetSurvivalAnalysis") and weights is not None:
        rows = repeated_rows(weights, type(base).__name__, "Or use skreplica.CoxPH as the base.")
        X, y = X[rows], y[rows]
        options = {name: value for name, value in options.items() if name != "sample_weight"}
    if not getattr(base, "copy_X", True):
        X = X.copy()
    table = X if names is None else pd.DataFrame(X, columns=names, copy=False)
    # Overflow and ill-conditioning in the base do not reach the correction, which solves the
    # problem again and reports their causes itself.
    with (
        np.errstate(all="ignore"),
        warnings.catch_warnings(),
        config_context(enable_metadata_routing=routed is not None, assume_finite=True),
    ):
        warnings.simplefilter("ignore", LinAlgWarning)
        warnings.simplefilter("ignore", SeparationWarning)
        try:
            return base.fit(table, y, **options)
        except ValueError as error:  # LinAlgError is one.
            is_numerical = isinstance(error, np.linalg.LinAlgError) or "NaN" in str(error)
            if kind_of(base) != "CoxPHSurvivalAnalysis" or not is_numerical:
                raise
            warn(
                f"CoxPHSurvivalAnalysis failed on these data ({error}), so estimator_ is a "
                "skreplica.CoxPH with the same objective.",
                ConvergenceWarning,
            )
            return CoxPH(base.alpha, base.ties).fit(table, y)


def _check_frozen(base: Any, X: Array, names: Array | None) -> None:
    check_is_fitted(base)
    if base.n_features_in_ != X.shape[1]:
        raise ValueError(
            f"The frozen estimator was fitted on {base.n_features_in_} columns, "
            f"but X has {X.shape[1]}."
        )
    seen = getattr(base, "feature_names_in_", None)
    if seen is not None and names is not None and not np.array_equal(seen, names):
        raise ValueError("The frozen estimator was fitted on other columns, or in another order.")
    if np.prod(base.coef_.shape) != X.shape[1]:
        raise ValueError(
            "The frozen estimator was fitted on several targets or more than two classes."
        )


def raw_coefficients(base: Any) -> Array:
    """Return a dense copy of a fitted base's coefficients, in its own shape."""
    coef = unfreeze(base).coef_
    return np.array(coef.toarray() if hasattr(coef, "toarray") else coef) * log_odds_factor(
        unfreeze(base)
    )
