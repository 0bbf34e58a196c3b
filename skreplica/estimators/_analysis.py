"""From validated data and a fitted base to the correction, and back to the user's units."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator

from skreplica._arrays import Array
from skreplica._inputs._weights import repeated_rows
from skreplica._memory import require_memory
from skreplica.correction._concentration import measure_shapes
from skreplica.correction._correct import Correction
from skreplica.correction._dependence import Dependence, find_dependence, label_rows
from skreplica.correction._design import Design
from skreplica.correction._standardise import standardise
from skreplica.estimators._objective import Objective
from skreplica.families._base import Family
from skreplica.models._exact import InterceptPenalty, Solver
from skreplica.models._newton import Problem
from skreplica.models._polish import Polished, polish, working_ridge


class Sample(NamedTuple):
    """The rows that count, with the outcome coded for `family`."""

    X: Array
    y: Array
    counts: Array
    family: Family
    class_weights: Array | None = None  #: For classes 0 and 1.


class Analysis(NamedTuple):
    """Everything computed for one data set. It holds the data, so estimators do not keep it."""

    sample: Sample
    centre: Array
    scale: Array
    varying: Array  #: The user's columns that are not constant.
    columns: Array  #: The user's columns that are in the fit.
    #: The varying columns that are not, as (column, source column, standardised weight) arrays.
    aliases: tuple[Array, Array, Array]
    row_labels: Array  #: Equal for rows with equal covariates.
    is_penalised: bool
    polished: Polished
    correction: Correction

    @property
    def independent(self) -> Array:
        """The user's columns that have a debiased coefficient."""
        return self.columns[self.correction.dependence.kept]

    def in_user_units(self, coef: Array) -> Array:
        """Convert standardised coefficients of `columns`."""
        full = np.zeros(len(self.scale))
        full[self.columns] = coef
        return full / self.scale

    def for_group_tests(self) -> tuple[Array, Array] | None:
        """Return other debiased coefficients and their noise root, if group tests need them.

        In a lightly penalised fit near separation, a group's chance effects flatten the loss
        and so inflate their own variance. The Wald test of six columns at n = 300, p = 90 then
        rejects 0.4% of the time at the 5% level. From the working ridge it holds its level.
        """
        correction, solver, design = (
            self.correction,
            self.polished.used,
            self.correction.independent,
        )
        needed = solver.problem.family.flattens and design.is_tall and design.p**2 > 2 * design.n
        ridge = working_ridge(correction.shapes)
        if not needed or np.median(solver.problem.l2 / ridge) >= 0.5:
            return None
        fit = solver.roughly_with_ridge(ridge).fit
        other = replace(correction, fit=fit, covariance=None)
        root, variance = other.least_squares_noise()
        return other.inflated.coef, root * np.sqrt(variance)


def check_covariance(covariance: Any, p: int) -> Any:
    """Return None for "auto", a validated matrix, or the covariance estimator."""
    if isinstance(covariance, FrozenEstimator) and hasattr(covariance, "covariance_"):
        covariance = covariance.covariance_
    if isinstance(covariance, str) and covariance == "auto":
        return None
    if hasattr(covariance, "fit") and not isinstance(covariance, type):
        require_memory(
            6.0 * p**2, f"A covariance estimator for {p:,} columns", "Use covariance='auto'."
        )
        return covariance
    try:
        matrix = np.array(covariance, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(())
    if matrix.shape != (p, p):
        got = f"shape {matrix.shape}" if matrix.ndim else repr(covariance)
        raise ValueError(
            "covariance must be 'auto', a scikit-learn covariance estimator or a matrix of shape "
            f"({p}, {p}); got {got}."
        )
    sd = np.sqrt(np.abs(matrix.diagonal()))
    if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > 1e-6 * np.outer(sd, sd)).any():
        raise ValueError("The covariance matrix must be finite and symmetric.")
    return matrix


def _standardised_covariance(
    covariance: Any, design: Design, columns: Array, scale: Array
) -> Array:
    """Return the centred covariance of the design's columns, which are the user's `columns`."""
    if isinstance(covariance, np.ndarray):
        return covariance[np.ix_(columns, columns)] / np.outer(scale[columns], scale[columns])
    rows = repeated_rows(design.counts, type(covariance).__name__, "Or use covariance='auto'.")
    fitted = clone(covariance).fit(design.X[rows])
    if not hasattr(fitted, "covariance_"):
        raise ValueError(f"covariance={type(covariance).__name__}() is not a covariance estimator.")
    return np.asarray(fitted.covariance_, dtype=float)


def analyse(
    sample: Sample, objective: Objective, start: Array, covariance: Any
) -> tuple[Analysis, Array | None]:
    """Correct the fit that minimises `objective`, searching from the coefficients `start`.

    Also returns the standardised covariance of the fit's columns, unless it is "auto".
    """
    X, y, counts, family, by_class = sample
    matrix, varying, centre, scale = standardise(X, counts, centred=family.fit_intercept)
    l2, l1 = objective.l2 / scale**2 / family.loss_unit, objective.l1 / scale / family.loss_unit
    design, row_labels = Design.of(matrix, counts, family.fit_intercept), label_rows(matrix)
    if len(design.spectrum) > design.dimension + 1e-9:
        raise ValueError(
            f"sample_weight counts rows, and adds up to {design.n:g}: too few for {design.p} "
            "columns. Rescale the weights so that their mean is 1."
        )
    kept, fold = find_dependence(design, row_labels.max() + 1)
    # A penalty shares an effect among dependent columns. With none, the later ones must go.
    # They also go from a very wide ridge fit, where they matter little and would double memory.
    in_fit = (l2 + l1 if design.p < 5 * design.n else l1)[varying] > 0
    in_fit[kept] = True
    columns = varying[in_fit]
    if not in_fit.all():
        del design
        matrix = matrix.compress(in_fit, axis=1)
        design = Design.of(matrix, counts, family.fit_intercept)
    aliases = np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0)
    if fold is not None:
        terms = fold[:, np.flatnonzero(~in_fit)].tocoo()
        aliases = varying[~in_fit][terms.col], varying[kept][terms.row], terms.data
    dependence = Dependence(np.searchsorted(columns, varying[kept]), None)
    if fold is not None and len(kept) < len(columns):
        dependence = dependence._replace(fold=fold[:, np.flatnonzero(in_fit)])

    class_weights = np.ones(len(y)) if by_class is None else by_class[y.astype(np.intp)]
    outcome = family.prepare(y, counts)
    problem = Problem(family, design.X, outcome, counts * class_weights, l2[columns], l1[columns])
    intercept = None
    if (size := objective.intercept_column) is not None:
        origin = -(centre / scale)[columns]
        intercept = InterceptPenalty(
            float(objective.l2) / size**2, float(objective.l1) / size, origin
        )
    shapes = measure_shapes(design)
    base = Solver(problem, design, class_weights, (start * scale)[columns], intercept)
    polished = polish(base, shapes, keep_base=covariance is not None)

    given = moments = None
    if covariance is not None and design.p:
        given = _standardised_covariance(covariance, design, columns, scale)
        # With no intercept nothing is centred, and the second moments take A's place.
        means = counts @ design.X / design.n * (not design.centred)
        moments = (given + np.outer(means, means))[np.ix_(dependence.kept, dependence.kept)]
    shift = 0.0 if by_class is None else float(np.log(by_class[1] / by_class[0]))
    own = polished.steady
    correction = Correction(
        design,
        dependence,
        shapes,
        polished.used.fit,
        lambda: own.fit,
        bool(own.problem.l1.any()),
        moments,
        shift,
    )
    is_penalised = bool((l2 + l1)[varying].any())
    analysis = Analysis(
        sample,
        centre,
        scale,
        varying,
        columns,
        aliases,
        row_labels,
        is_penalised,
        polished,
        correction,
    )
    return analysis, given
