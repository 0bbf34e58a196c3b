"""Estimates with their intervals, and the table of coefficients."""

from typing import Any

import numpy as np
import pandas as pd

from skreplica._arrays import Array, blocks
from skreplica.correction._uncertainty import (
    level_roots,
    noise_root,
    predictor_errors,
    root_width,
    standard_errors,
    unidentified,
    with_scale,
)
from skreplica.inference._printing import Summary
from skreplica.inference._pvalues import adjusted, critical_value, two_sided
from skreplica.inference._state import State, standardised


def has_error(state: State) -> Array:
    """Return a mask of the user's columns that have a standard error."""
    mask = np.zeros(len(state["scale"]), bool)
    mask[np.delete(state["independent"], unidentified(state["uncertainty"]))] = True
    return mask


def debiased(state: State, mixing: Array | None = None) -> Array:
    """Return the debiased coefficients of the user's columns.

    With several classes they have a line for each, or for each line of `mixing`.
    """
    values, mixing = state["uncertainty"]["coef"], state["contrasts"] if mixing is None else mixing
    return _in_user_units(state, values if mixing is None else mixing @ values)


def coefficients(state: State, mixing: Array | None = None) -> tuple[Array, Array, Array]:
    """Return the `debiased` coefficients, their standard errors and their p-values."""
    coef, mixing = debiased(state, mixing), state["contrasts"] if mixing is None else mixing
    errors = _in_user_units(state, standard_errors(state["uncertainty"], mixing))
    errors[..., ~has_error(state)] = np.nan
    return coef, errors, two_sided(coef * state["caution"], errors, state["column_df"])[1]


def _in_user_units(state: State, values: Array) -> Array:
    full = np.zeros((*values.shape[:-1], len(state["scale"])))
    full[..., state["independent"]] = values
    return full / state["scale"]


def mixed_predictors(state: State, X: Any, mixing: Array) -> tuple[Array, Array]:
    """Return each row's own `mixing` of several debiased predictors, and its standard errors."""
    uncertainty, found = state["uncertainty"], []
    levels, own = uncertainty["levels"], uncertainty["level_root"]
    has_levels, shared = len(levels), level_roots(uncertainty)
    for part in blocks(X.shape[0], root_width(uncertainty) + X.shape[1], at_least=16):
        rows, mix = standardised(state, X[part], state["independent"]), mixing[part]
        roots = noise_root(uncertainty, rows).swapaxes(0, 1) + (shared if has_levels else 0)
        covariance = roots @ roots.swapaxes(1, 2) + (own @ own.T if has_levels else 0)
        eta = np.einsum("mca,ma->mc", mix, rows @ uncertainty["coef"].T)
        errors = with_scale(uncertainty, np.einsum("mca,mca->mc", mix @ covariance, mix), eta)
        found.append([eta + (mix @ levels if has_levels else 0), errors])
    eta, errors = np.concatenate(found, axis=1)
    return eta, errors


def limits(
    estimate: Array, errors: Array, confidence_level: float, df: Any, caution: Any = 1.0
) -> Array:
    """Return lower and upper limits, along a new last axis.

    They are where the test statistic reaches its critical value. At a distance d from the estimate
    towards 0 it is ``d / (error sqrt(1 + k d / |estimate|))``: Wald's near the estimate, and with
    ``k = 1 / caution^2 - 1`` that times `caution` at 0.
    """
    margin = critical_value(confidence_level, df) * errors
    extra = margin * (1 / np.maximum(caution, 1e-50) ** 2 - 1) / (2 * abs(estimate) + 1e-300)
    towards_zero = margin * (extra + np.hypot(extra, 1))
    below, above = np.where(estimate > 0, [towards_zero, margin], [margin, towards_zero])
    return np.stack([estimate - below, estimate + above], axis=-1)


def predictors(state: State, X: Array) -> tuple[Array, Array]:
    """Return the debiased predictor of new rows and its standard error, a column for each level."""
    rows = (standardised(state, X[part], state["independent"]) for part in blocks(*X.shape))
    eta, errors = zip(*(predictor_errors(state["uncertainty"], part) for part in rows), strict=True)
    return np.concatenate(eta), np.concatenate(errors)


def notes_on(state: State, positions: Any) -> str:
    """Return the notes of these columns, then those of the whole fit, then its design."""
    own = dict.fromkeys(state["column_notes"].get(position) for position in positions)
    design = "design: " + ", ".join(state["design"]) if state["design"] else None
    return "; ".join(filter(None, [*own, *state["fit_notes"], design]))


def intervals(
    coef: Array, errors: Array, cautions: Array, df: Array, level: float, ratio: str | None
) -> dict[str, Array]:
    """Return the columns that every table of estimates has; `ratio` names ``exp(coef)``.

    `cautions` has a line for the tests and one for the intervals.
    """
    z, pvalues = two_sided(coef * cautions[0], errors, df)
    lower, upper = np.moveaxis(limits(coef, errors, level, df, cautions[1]), -1, 0)
    table = {"coef": coef, "se": errors, "z": z, "p_value": pvalues}
    table |= {"ci_lower": lower, "ci_upper": upper}
    if ratio:
        with np.errstate(over="ignore"):
            ratios = np.exp([coef, lower, upper])
        table |= dict(zip([ratio, f"{ratio}_lower", f"{ratio}_upper"], ratios, strict=True))
    return table


def summary(
    state: State,
    names: list[Any],
    raw: Array,
    confidence_level: float,
    adjust: str | None,
    ratio: str | None,
    classes: dict[Any, Array] | None = None,
) -> pd.DataFrame:
    """Return the table; `raw` starts with the intercept if that gets a row.

    `classes` has, for each block of the table, its label and its mix of the predictors.
    """
    mixing = None if classes is None else np.array(list(classes.values()))
    coef, errors, _ = coefficients(state, mixing)
    notes = [notes_on(state, [index]) for index in range(len(names))]
    df, caution = state["column_df"], np.array([state["caution"], state["interval_caution"]])
    if has_intercept := raw.shape[-1] > len(names):
        value, error = _intercepts(state, mixing)
        coef, errors = np.insert(coef, 0, value, axis=-1), np.insert(errors, 0, error, axis=-1)
        df, caution = np.append(state["residual_df"], df), np.insert(caution, 0, 1, axis=1)
        names = ["(intercept)" if "intercept" in names else "intercept", *names]
        notes = [notes_on(state, []), *notes]
    table = {"raw_coef": raw, **intervals(coef, errors, caution, df, confidence_level, ratio)}
    index = pd.Index(names, name="feature")
    if classes is not None:
        index = pd.MultiIndex.from_product([pd.Index(list(classes), name="class"), index])
    frame = Summary({name: values.ravel() for name, values in table.items()}, index=index)
    if adjust is not None:
        tested = np.where(np.arange(len(names)) < has_intercept, np.nan, table["p_value"])
        frame.insert(5, "p_adjusted", adjusted(tested.ravel(), adjust))
    frame["note"] = notes * len(classes or [0])
    frame.attrs["design"] = ", ".join(state["design"]) or "independent rows, weights as counts"
    frame.attrs["prior"] = state["prior_words"]
    return frame


def _intercepts(state: State, mixing: Array | None) -> tuple[Array, Array]:
    """Return the predictor of a row of zeros, or each `mixing` of several, with its error."""
    origin = np.zeros((1, len(state["scale"])))
    if mixing is None:
        value, error = predictors(state, origin)
    else:
        value, error = mixed_predictors(state, origin, mixing[None])
    return value[0], error[0]


def turned_round(state: State) -> State:
    """Return the state of a fit to two classes, had the other one been the reference."""
    noise = state["uncertainty"]
    return state | {"uncertainty": noise | {"coef": -noise["coef"], "levels": -noise["levels"]}}
