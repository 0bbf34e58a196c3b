"""What a fitted wrapper keeps privately: plain arrays and numbers.

Those of a wide fit can reveal the training rows; docs/inputs.md says when.

Pickles outlive releases. Add a key only with a new `FORMAT` and a migration in `__setstate__`.
"""

from typing import Any, TypedDict

import numpy as np
from scipy import sparse

from skreplica._arrays import Array, mean_eigenvalue
from skreplica._matrix import dense, restored
from skreplica._memory import require_memory
from skreplica.correction._correct import Result
from skreplica.correction._order_parameters import OrderParameters
from skreplica.correction._sample import Sample
from skreplica.correction._sandwich import effective_total
from skreplica.correction._uncertainty import Uncertainty
from skreplica.correction.priors._base import Posterior
from skreplica.inference._design import describe, design_sums, outcome_values
from skreplica.inference._finding import Finding
from skreplica.inputs._dummies import Dummies

FORMAT = 3
_GAUSSIAN = "one normal law for all effects"


class State(TypedDict):
    """The private part of a fit."""

    format: int
    correction: str  #: The parameter's value at the time of `fit`.
    n: float
    centre: Array
    scale: Array
    columns: Array  #: The user's columns that are in the fit.
    aliases: tuple[Array, Array, Array]  #: As in `Columns`, as is the next.
    dependents: tuple[Array, Array, Array]
    dummies: Dummies | None  #: None before format 3.
    independent: Array  #: Those that have a debiased coefficient.
    #: The principal axes of the standardised columns, and their squared lengths. For sparse
    #: data it is the columns themselves, as `stored` leaves them.
    factor: Any
    spectrum: Array
    means: Array  #: Of the standardised columns; 0 unless there is no intercept.
    shrinkage: float
    covariance: Array | None  #: In the user's units, if the user chose it.
    uncertainty: Uncertainty
    #: Coefficients and a noise root that replace those in `uncertainty` for testing a group.
    #: Only formats 1 and 2 have them.
    group_test: tuple[Array, Array] | None
    #: For each of the user's columns, the factor by which its test statistic falls short of Wald's.
    caution: Array
    interval_caution: Array  #: The same for its interval. Before format 3, intervals were Wald's.
    overfitting: float  #: As in `Analysis`; 0 for least squares, and before format 3.
    residual_df: float  #: For Student's t, or infinite where the normal law applies.
    column_df: Array  #: The same for each of the user's columns, as the sandwich needs it.
    factor_df: Array  #: The same for a test of the column's whole factor.
    units: float  #: The effective number of units under the sandwich; 0 before format 3.
    weight_type: str
    is_robust: bool
    design: list[str]  #: In words.
    design_sums: dict[str, Array]
    prior: str  #: The parameter's value at the time of `fit`.
    prior_words: str
    posterior: Posterior | None  #: If a learnt prior predicts.
    mse_levels: Array  #: The levels of the MSE-optimal predictor.
    contrasts: Array | None  #: With several classes, takes the predictors to those of the classes.
    error_sd: float  #: Predictions are averaged over an error of this size in the predictor.
    new_leverage: float  #: The leverage that a typical new row has in the MSE-optimal ridge.
    population: dict[str, Any]  #: The family and true nuisance parameters, as `solve` takes them.
    #: The typical ridge penalty on a standardised column, over n; None for L1.
    penalty: float | None
    column_notes: dict[int, str]
    fit_notes: list[str]
    fingerprint: Array


def collect(
    result: Result, kind: str, prior: str, covariance: Any, findings: list[Finding]
) -> State:
    """Keep what later calls need of a result; `kind` names the correction that predicts."""
    analysis, route = result.analysis, result.route
    columns, design, problem = analysis.columns, analysis.columns.design, analysis.fit.problem
    column_notes: dict[int, str] = {}
    for finding in findings:
        for column in [] if finding.columns is None else finding.columns.tolist():
            column_notes[column] = "; ".join(filter(None, [column_notes.get(column), finding.note]))
    caution = np.ones(len(columns.scale))
    caution[columns.in_fit] = np.sqrt(np.minimum(analysis.local.over_wald, 1))
    column_df, factor_df = both = np.full((2, len(columns.scale)), route.residual_df, float)
    if route.column_df is not None:
        both[:, columns.tested] = np.clip(route.column_df, 1, max(route.residual_df, 1))
    if not isinstance(covariance, np.ndarray):
        covariance = result.covariance
        if covariance is not None:
            covariance = _widen(covariance, columns.in_fit, columns.aliases, columns.scale)
    penalty = np.median(problem.l2 if design.p else 0) / design.n * problem.family.theory_unit
    return State(
        format=FORMAT,
        correction=kind,
        n=design.n,
        centre=columns.centre,
        scale=columns.scale,
        columns=columns.in_fit,
        aliases=columns.aliases,
        dependents=columns.dependents,
        dummies=columns.dummies,
        independent=columns.tested,
        factor=design.stored_axes,
        spectrum=design.spectrum,
        means=design.means,
        shrinkage=design.shrinkage(),
        covariance=covariance,
        uncertainty=result.uncertainty,
        group_test=None,
        caution=caution,
        interval_caution=caution,
        overfitting=0.0 if problem.family.is_least_squares else analysis.overfitting,
        residual_df=float(np.median(column_df[columns.tested]) if design.p else route.residual_df),
        column_df=column_df,
        factor_df=factor_df,
        units=effective_total(analysis.working.sample.study, analysis.fit),
        weight_type=design.study.weight_type,
        is_robust=design.study.is_robust,
        design=describe(analysis.working.sample.study),
        design_sums=design_sums(analysis.working.sample),
        prior=prior,
        prior_words=describe_prior(result)["description"],
        posterior=result.shrunk.posterior if kind == "mse" else None,
        mse_levels=problem.family.levels(result.predictors["mse"].nuisance),
        contrasts=problem.family.contrasts if problem.family.shape else None,
        error_sd=result.predictors[kind].error_sd,
        new_leverage=analysis.effects.new_leverage,
        population=problem.family.as_population(
            problem.y, design.study.population, analysis.truth.nuisance, analysis.signal.noise
        ),
        penalty=None if analysis.fit.is_sparse else float(penalty),
        column_notes=column_notes,
        fit_notes=[finding.note for finding in findings if finding.columns is None],
        fingerprint=fingerprint(analysis.working.sample),
    )


def describe_prior(result: Result) -> dict[str, Any]:
    """Return the attribute `prior_`."""
    learnt, reason = result.shrunk.learnt, result.shrunk.reason
    if learnt is None:
        return {"kind": "gaussian", "description": _GAUSSIAN + f", as {reason}" * bool(reason)}
    share = learnt["concentration"]
    # Under one normal law, 12% of the effects hold half of the signal.
    shapes = "a few large effects", "uneven effects", "many small effects"
    shape = shapes[np.digitize(share, [0.03, 0.08])]
    words = f"learnt; {shape}: half of the signal is in {share:.1%} of the columns"
    words += "; effects follow the columns' units" * (learnt["unit_power"] > 0.75)
    return {"kind": "learnt", "description": words, **learnt}


def order_parameters(result: Result) -> OrderParameters:
    """Collect the solution of the equations, in the units of `skreplica.theory`."""
    analysis, signal = result.analysis, result.analysis.signal
    (tau, g, F), inflation = map(mean_eigenvalue, analysis.cavity[:3]), analysis.truth.inflation
    n, unit = analysis.fit.study.n, analysis.fit.problem.family.theory_unit
    w = signal.overlap / np.sqrt(signal.signal) if signal.overlap > 0 else 0.0
    values = {
        "zeta": analysis.columns.independent.p / n,
        "tau": tau / unit,
        "w": w,
        "v": np.sqrt(max(signal.cavity_variance - w**2, 0)),
        "inflation": inflation,
        "curvature": g * unit / n,
        "score_variance": F * unit**2 / n,
        "score_overlap": inflation * g * unit / n,
        "df": analysis.fit.df,
        "signal_variance": signal.signal,
        "noise_variance": signal.noise,
        "cavity_variance": signal.cavity_variance,
        "cavity_overlap": signal.overlap,
        "ridge": analysis.effects.ridge,
        "prediction_sd": result.predictors["mse"].error_sd,
    }
    return OrderParameters(**{name: float(value) for name, value in values.items()})


def migrated(state: Any) -> State:
    """Bring a stored state up to the current format."""
    if state["format"] > FORMAT:
        raise ValueError("This estimator was saved by a newer skreplica. Upgrade to load it.")
    if state["format"] == 1:
        state, p = dict(state), len(state["scale"])
        noise = dict(state["uncertainty"])
        noise["level_root"] = np.diag(np.sqrt(noise.pop("level_variances")))
        state.update(format=2, uncertainty=noise, new_leverage=state.pop("reach"), contrasts=None)
        state.update(caution=np.ones(p), column_df=np.full(p, state["residual_df"]))
        state.update(weight_type="counts", is_robust=False, design=[], design_sums={})
        state.update(prior="gaussian", prior_words=_GAUSSIAN)
        state.update(posterior=None, mse_levels=np.zeros(0))
    if state["format"] == 2:
        state = state | {"format": 3, "interval_caution": np.ones(len(state["scale"]))}
        state.update(dependents=state["aliases"], dummies=None, overfitting=0.0)
        state.update(factor_df=state["column_df"], units=0.0)
    return state


def fingerprint(sample: Sample) -> Array:
    """Return sums that tell a data set from others, whatever the order of its rows."""
    weights = sample.study.counts * [np.ones(len(sample.y)), outcome_values(sample.y)]
    return np.column_stack([weights.sum(axis=1), weights @ sample.X])


def check_same_data(state: State, sample: Sample) -> None:
    """Raise unless `sample` is the data that the state was fitted on."""
    stored, given = state["design_sums"], design_sums(sample)
    for name in sorted(stored.keys() | given.keys()):
        old, new = stored.get(name), given.get(name)
        if old is None or new is None or not np.allclose(old, new, 1e-9, 1e-9 * old.max()):
            raise ValueError(
                f"Pass the {name} that this estimator was fitted on, if any, and no other."
            )
    before = state["fingerprint"]
    size = np.append(1, np.abs(state["centre"]) + state["scale"])
    y = sample.y
    typical = 1 + np.log1p(y["time"].max()) if y.dtype.names else np.abs(y).max()
    tolerance = 1e-9 * state["n"] * np.outer([1, typical], size)
    if not (np.abs(fingerprint(sample) - before) <= tolerance).all():
        raise ValueError(
            "X, y and sample_weight must be the data that this estimator was fitted on. In a "
            "pipeline, pass pipeline[:-1].transform(X)."
        )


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
    factor = np.asarray(dense(restored(state["factor"])), float)
    matrix = factor.T @ factor / state["n"] - np.outer(state["means"], state["means"])
    variances = matrix.diagonal().copy()
    matrix *= 1 - state["shrinkage"]
    np.fill_diagonal(matrix, variances)
    return _widen(matrix, state["columns"], state["aliases"], state["scale"])


def standardised(state: State, X: Array, columns: Array) -> Array:
    """Return these columns of new rows in the training data's standard units."""
    return (dense(X)[:, columns] - state["centre"][columns]) / state["scale"][columns]
