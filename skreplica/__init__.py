"""Regression that stays honest when the covariates are many, by replica theory."""

from skreplica import diagnostics, plot, theory
from skreplica.correction._order_parameters import OrderParameters
from skreplica.estimators._cox import ReplicaCorrectedCoxPH
from skreplica.estimators._linear import ReplicaCorrectedLinearRegression
from skreplica.estimators._logistic import ReplicaCorrectedLogisticRegression
from skreplica.estimators._ordinal import ReplicaCorrectedOrdinalRegression
from skreplica.estimators._poisson import ReplicaCorrectedPoissonRegressor
from skreplica.estimators._pvalues import HypothesisTest
from skreplica.exceptions import (
    CollinearityWarning,
    NoSolutionError,
    OutsideTheoryWarning,
    ReplicaWarning,
    SeparationWarning,
)
from skreplica.models._cox import CoxPH
from skreplica.models._ordinal import OrdinalRegression

__version__ = "0.1.0"

__all__ = [
    "CollinearityWarning",
    "CoxPH",
    "HypothesisTest",
    "NoSolutionError",
    "OrderParameters",
    "OrdinalRegression",
    "OutsideTheoryWarning",
    "ReplicaCorrectedCoxPH",
    "ReplicaCorrectedLinearRegression",
    "ReplicaCorrectedLogisticRegression",
    "ReplicaCorrectedOrdinalRegression",
    "ReplicaCorrectedPoissonRegressor",
    "ReplicaWarning",
    "SeparationWarning",
    "diagnostics",
    "plot",
    "theory",
]
