"""What a fitted wrapper keeps privately: plain arrays and numbers, and no training rows.

Pickles outlive releases. Add a key only with a new `FORMAT` and a migration in `__setstate__`.
"""

from typing import Any, TypedDict

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from skreplica._arrays import Array, blocks
from skreplica._memory import require_memory
from skreplica.correction._uncertainty import Uncertainty
from skreplica.estimators._analysis import Analysis, Sample
from skreplica.estimators._symptoms import Finding

FORMAT = 2


class State(TypedDict):
    """The private part of a fit."""

    format: int
    correction: str  #: The parameter's value at the time of `fit`.
    n: float
    centre: Array
    scale: Array
    columns: Array  #: The user's columns that are in the fit.
    aliases: tuple[Array, Array, Array]  #: As in `Analysis`.
    independent: Array  #: Those that have a debiased coefficient.
    #: The principal axes of the standardised columns, and their squared lengths.
    factor: Array
    spectrum: Array
    means: Array  #: Of the standardised columns; 0 unless there is no intercept.
    shrinkage: float
    covariance: Array | None  #: In the user's units, if the user chose it.
    uncertainty: Uncertainty
    #: Coefficients and a noise root that replace those in `uncertainty` for testing a group.
    group_test: tuple[Array, Array] | None
    #: For each of the user's columns, the factor by which its test statistic falls short of Wald's.
    caution: Array
    residual_df: float  #: For Student's t, or infinite where the normal law applies.
    error_sd: float  #: Predictions are averaged over an error of this size in the predictor.
    reach: float  #: The leverage that a typical new row has in the MSE-optimal ridge.
    population: dict[str, Any]  #: The family and true nuisance parameters, as `solve` takes them.
    penalty: (
        float | None
    )  #: The typical ridge penalty on a standardised column, over n; None for L1.
    column_notes: dict[int, str]
    fit_notes: list[str]
    fingerprint: Array


def collect(
    analysis: Analysis,
    kind: str,
    covariance: Array | None,
    population: dict[str, Any],
    findings: list[Finding],
) -> State:
    """Keep what later calls need of an analysis; `kind` names the correction that predicts."""
    correction, design = analysis.correction, analysis.correction.design
    column_notes: dict[int, str] = {}
    for finding in findings:
        for column in [] if finding.columns is None else finding.columns.tolist():
            column_notes[column] = "; ".join(filter(None, [column_notes.get(column), finding.note]))
    l2 = analysis.polished.used.problem.l2
    caution = np.ones(len(analysis.scale))
    caution[analysis.columns] = np.sqrt(np.minimum(correction.local.over_wald, 1))
    is_student = correction.fit.family.is_least_squares and correction.is_exact
    return State(
        format=FORMAT,
        correction=kind,
        n=design.n,
        centre=analysis.centre,
        scale=analysis.scale,
        columns=analysis.columns,
        aliases=analysis.aliases,
        independent=analysis.independent,
        factor=design.factor,
        spectrum=design.spectrum,
        means=np.zeros(design.p) if design.centred else design.counts @ design.X / design.n,
        shrinkage=design.shrinkage(),
        covariance=covariance,
        uncertainty=correction.uncertainty,
        group_test=analysis.for_group_tests(),
        caution=caution,
        residual_df=design.dimension - correction.independent.p if is_student else np.inf,
        error_sd=correction.optimal.error_sd if kind == "mse" else 0.0,
        reach=correction.effects.reach,
        population=population,
        penalty=None
        if correction.fit.is_sparse
        else float(np.median(l2 if len(l2) else 0) / design.n * correction.fit.family.theory_unit),
        column_notes=column_notes,
        fit_notes=[finding.note for finding in findings if finding.columns is None],
        fingerprint=fingerprint(analysis.sample),
    )


def migrated(state: Any) -> State:
    """Bring a stored state up to the current format."""
    if state["format"] > FORMAT:
        raise ValueError("This estimator was saved by a newer skreplica. Upgrade to load it.")
    if state["format"] == 1:
        state = {**state, "format": 2, "caution": np.ones(len(state["scale"]))}
    return state


def fingerprint(sample: Sample) -> Array:
    """Return sums that tell a data set from others, whatever the order of its rows."""
    y = sample.y
    values = np.log1p(y["time"]) + y["event"] if y.dtype.names else y
    weights = np.stack([sample.counts, sample.counts * values])
    return np.column_stack([weights.sum(axis=1), weights @ sample.X])


def is_same_data(state: State, sample: Sample) -> bool:
    """Whether `sample` is the data that the state was fitted on."""
    before = state["fingerprint"]
    size = np.append(1, np.abs(state["centre"]) + state["scale"])
    y = sample.y
    typical = 1 + np.log1p(y["time"].max()) if y.dtype.names else np.abs(y).max()
    tolerance = 1e-9 * state["n"] * np.outer([1, typical], size)
    return bool((np.abs(fingerprint(sample) - before) <= tolerance).all())


def user_covariance(analysis: Analysis, standardised: Array | None) -> Array | None:
    """Convert a covariance of the fit's columns to one of all columns in the user's units."""
    if standardised is None:
        return None
    return _widen(standardised, analysis.columns, analysis.aliases, analysis.scale)


def _widen(matrix: Array, columns: Array, aliases: tuple[Array, ...], scale: Array) -> Array:
    """Write each of the user's columns in terms of the fit's, and transform `matrix` to match."""
    target, source = np.append(columns, aliases[0]), np.append(columns, aliases[1])
    weights = np.append(np.ones(len(columns)), aliases[2]) * scale[target]
    where = target, np.searchsorted(columns, source)
    expansion = sparse.csr_array((weights, where), shape=(len(scale), len(columns)))
    return expansion @ (expansion @ matrix).T


def covariance_matrix(state: State) -> Array:
    """Return the user's choice of A, or else build the Ledoit-Wolf estimate."""
    if state["covariance"] is not None:
        return state["covariance"]
    p = len(state["scale"])
    require_memory(3.0 * p**2, f"covariance_ for {p:,} columns", "Nothing else requires it.")
    matrix = state["factor"].T @ state["factor"] / state["n"] - np.outer(
        state["means"], state["means"]
    )
    variances = matrix.diagonal().copy()
    matrix *= 1 - state["shrinkage"]
    np.fill_diagonal(matrix, variances)
    return _widen(matrix, state["columns"], state["aliases"], state["scale"])


def standardised(state: State, X: Array, columns: Array) -> Array:
    """Return these columns of new rows in the training data's standard units."""
    return (X[:, columns] - state["centre"][columns]) / state["scale"][columns]


def row_error_sd(state: State, ridge: float, X: Array) -> Array:
    """Return the error of each row's MSE-optimal predictor.

    Rows that a normal design could have produced share one value, so that their probabilities
    rank as their scores do. A row far outside the training data gets its own larger error:
    on heavy-tailed columns, the shared one would give it a confident and often wrong answer.
    """
    spectrum, factor, shared = state["spectrum"], state["factor"], state["error_sd"]
    if shared == 0 or not np.isfinite(ridge):
        return np.full(len(X), shared)
    leverage = spectrum / (spectrum + ridge)
    n_null = len(state["columns"]) - len(spectrum)
    shape = leverage.sum() ** 2 / (leverage @ leverage)
    ordinary = chdtri(shape, 1e-4) / shape
    ratio = np.empty(len(X))
    for part in blocks(*X.shape):
        rows = standardised(state, X[part], state["columns"])
        squares = (rows @ factor.T) ** 2 / spectrum
        outside = np.maximum((rows**2).sum(axis=1) - squares.sum(axis=1), 0) * (n_null > 0)
        ratio[part] = (squares @ (1 / (spectrum + ridge)) + outside / ridge) / state["reach"]
    return shared * np.sqrt(1 + np.maximum(ratio - ordinary, 0))
