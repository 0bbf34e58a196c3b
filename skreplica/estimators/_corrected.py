"""The base class of the public wrappers."""

from skreplica.estimators._held_out import HeldOut
from skreplica.estimators._hypotheses import Hypotheses
from skreplica.estimators._tables import Tables


class ReplicaCorrected(Tables, Hypotheses, HeldOut):
    """What every wrapper has. Use the wrapper for your family, not this class.

    Parameters
    ----------
    estimator : estimator, default=None
        The base, whose penalty the fit uses. It may be inside a `FrozenEstimator`.
    correction : {"mse", "debias"}, default="mse"
        Which coefficients predict: those with the least expected error, or the unbiased ones.
        Tests and intervals use the unbiased ones either way.
    covariance : "auto", covariance estimator or array-like of shape (p, p), default="auto"
        The covariance A of the columns. An estimator is fitted to the standardised columns; a
        matrix is in the units of X. With either, the results are the paper's two formulas.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone of the base.
    raw_coef_, raw_intercept_ : ndarray or float
        Its own values, untouched.
    coef_, intercept_ : ndarray or float
        The corrected values that `correction` picks, in the base's shapes. The Cox and ordinal
        models have no intercept of their own, and report 0.
    debiased_coef_, mse_coef_ : ndarray
        Both corrections, shaped as `coef_`.
    std_errors_, pvalues_ : ndarray of shape (n_features,)
        Of the debiased coefficients; NaN for constant and collinear columns.
    covariance_ : ndarray of shape (n_features, n_features)
        A in the units of X. For "auto" it is Ledoit and Wolf's estimate.
    signal_sd_ : float
        The standard deviation of the true linear predictor, gamma.
    signal_strength_ : float
        S, which is `signal_sd_` over the root mean variance of the columns. It is the length of
        the true coefficient vector if that has no special direction.
    inflation_ : float
        The factor by which overfitting scales the coefficients, the penalty's shrinkage aside.
    order_parameters_ : OrderParameters
        The solution of the replica-symmetric equations.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Defined only if X has string column names.
    """
