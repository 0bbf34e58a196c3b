"""Measure the signs that a result deserves doubt, and put them into words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica._inputs._features import listing
from skreplica._inputs._weights import are_whole
from skreplica.correction._signal import centre
from skreplica.correction._uncertainty import standard_errors
from skreplica.estimators._analysis import Analysis
from skreplica.exceptions import CollinearityWarning, OutsideTheoryWarning, SeparationWarning
from skreplica.models._polish import Trouble

#: Below this p / n the correction is too small for its assumptions to matter.
SLIGHT_RATIO = 0.02


class Finding(NamedTuple):
    """A note for `summary()` and, unless `message` is empty, a warning."""

    note: str
    message: str = ""
    category: type[Warning] = OutsideTheoryWarning
    columns: Array | None = None  #: The columns that it concerns; None for the whole fit.


def unidentified_columns(analysis: Analysis) -> Array:
    """Return the columns of wide data that a few others reproduce exactly."""
    precision = analysis.correction.precision
    if precision is None:
        return np.zeros(0, np.intp)
    return analysis.independent[~precision.weights.any(axis=1)]


def examine(
    analysis: Analysis, names: Array, correction: str, is_default: bool
) -> Iterator[Finding]:
    """Yield the findings that apply to every family."""
    yield from _columns(analysis, names, quiet=analysis.is_penalised and correction == "mse")
    yield from _no_optimum(analysis, names, is_default)
    yield from _few_rows(analysis)
    yield from _weights(analysis)
    signal, is_tall = analysis.correction.signal, analysis.correction.least_squares is not None
    if is_tall and signal.noise <= 1e-20 * (
        signal.signal + analysis.correction.fit.nuisance[0] ** 2
    ):
        yield Finding("the outcome is fitted exactly: no noise to test against")
    if analysis.correction.independent.p >= SLIGHT_RATIO * analysis.correction.design.n:
        yield from _duplicates(analysis)
        yield from _signal(analysis)
        yield from _wide(analysis)


def examine_frozen(analysis: Analysis, raw_coef: Array) -> Iterator[Finding]:
    """Yield a finding if a frozen base's coefficients do not belong to these data."""
    own = analysis.polished.own
    if own is None or len(analysis.columns) < len(analysis.varying):
        return
    problem, best = own.problem, own.optimum.point
    with np.errstate(all="ignore"):
        frozen = problem.at((raw_coef * analysis.scale)[analysis.columns], best.nuisance)
    cavity = analysis.correction.cavity
    # Coefficients from other rows lose about df * F / g here; a loose tolerance far less.
    limit = 0.1 * analysis.correction.fit.df * cavity.score_energy / cavity.stiffness
    if not frozen.objective - best.objective <= limit + 1e-9 * abs(best.objective):
        yield Finding(
            "raw_coef is not the optimum for these data",
            "The frozen estimator is far from its optimum on these data: it was fitted on "
            "other rows, or stopped early. The corrected values come from these data alone.",
        )


def _columns(analysis: Analysis, names: Array, quiet: bool) -> Iterator[Finding]:
    if len(analysis.varying) < len(names):
        yield Finding("constant", columns=np.setdiff1d(np.arange(len(names)), analysis.varying))
    if len(analysis.independent) < len(analysis.varying):
        columns = np.setdiff1d(analysis.varying, analysis.independent)
        message = (
            f"Column {listing(names[columns])} is a linear combination of earlier columns. It is "
            "the reference: its debiased coefficient is 0, with no standard error. Drop it to "
            "silence this."
        )
        yield Finding(
            "collinear with earlier columns", "" if quiet else message, CollinearityWarning, columns
        )
    if len(columns := unidentified_columns(analysis)):
        message = (
            f"Column {listing(names[columns])} is a linear combination of a few other columns, so "
            "its effect cannot be told from theirs and has no standard error. Drop one of each set."
        )
        yield Finding(
            "collinear with other columns", "" if quiet else message, CollinearityWarning, columns
        )


def _no_optimum(analysis: Analysis, names: Array, is_default: bool) -> Iterator[Finding]:
    remedy = (
        "The correction starts from a penalised refit instead. A penalty on standardised columns "
        "avoids this."
    )
    design, trouble = analysis.correction.design, analysis.polished.trouble
    if trouble in (Trouble.TOO_WIDE, Trouble.CROWDED):
        cause = "p >= n" if trouble is Trouble.TOO_WIDE else "separation by many columns"
        message = (
            f"With p = {design.p} columns, n = {design.n:g} rows ({cause}) and little or no "
            f"penalty, the base has no usable optimum, so raw_coef_ means little. {remedy}"
        )
        # The corrected values are sound, so only someone who chose that base needs telling.
        note = f"{cause} with no penalty: raw_coef has no optimum"
        yield Finding(note, "" if is_default else message, SeparationWarning)
    elif trouble is Trouble.ILL_CONDITIONED:
        message = f"The columns are so nearly collinear that the optimum cannot be found. {remedy}"
        yield Finding(
            "nearly collinear: corrected from a penalised refit", message, CollinearityWarning
        )
    note = "separation: size not determined by the data"
    if len(columns := analysis.columns[analysis.polished.separated]):
        message = (
            f"Column {listing(names[columns])} separates the outcome, or nearly, so the base has "
            f"no usable optimum and the size of that effect is not determined. {remedy}"
        )
        yield Finding(note, message, SeparationWarning, columns)
    held = analysis.columns[analysis.correction.local.is_separated]
    yield Finding(note, columns=np.setdiff1d(held, columns))


def _few_rows(analysis: Analysis) -> Iterator[Finding]:
    correction = analysis.correction
    shapes, local = correction.shapes, correction.local
    is_few = shapes.concentrated & (correction.design.n / shapes.kurtosis < 5)
    yield Finding("rests on too few rows: interval unreliable", columns=analysis.columns[is_few])
    # Undoing the ridge at the mean curvature misses by about this much.
    errors = np.full(correction.design.p, np.inf)
    errors[correction.dependence.kept] = standard_errors(correction.uncertainty)
    step = correction.debiased.estimate.coef - correction.fit.coef / correction.truth.inflation
    miss = np.abs(step * (1 - 1 / np.maximum(local.over_mean, 1)))
    yield Finding(
        "strong effect on few events: size may be overstated",
        columns=analysis.columns[(miss > errors / 2) & ~is_few],
    )


def _weights(analysis: Analysis) -> Iterator[Finding]:
    correction = analysis.correction
    if not are_whole(analysis.sample.counts):
        yield Finding(
            "fractional weights treated as counts",
            "sample_weight has fractional values. The standard errors treat weights as counts of "
            f"rows (n = {correction.design.n:g}), which is wrong for survey or propensity weights.",
        )
    if correction.class_shift and not correction.design.centred and correction.constant is None:
        yield Finding(
            "class weights without an intercept",
            "class_weight shifts the intercept, and with fit_intercept=False that shift biases the "
            "coefficients of columns that are not centred. Fit an intercept.",
        )


def _duplicates(analysis: Analysis) -> Iterator[Finding]:
    labels, y = analysis.row_labels, analysis.sample.y
    if labels.max() + 1 > 0.9 * len(labels):
        return
    order = np.argsort(labels, kind="stable")
    repeat = labels[order][1:] == labels[order][:-1]
    differs = repeat & (y[order][1:] != y[order][:-1])
    # Discrete columns repeat by chance too, but then the outcome often differs within a group.
    n_mixed = len(np.unique(labels[order][1:][differs]))
    n_groups = len(np.unique(labels[order][1:][repeat]))
    if n_groups >= 5 and n_mixed <= 0.05 * n_groups:
        yield Finding(
            "duplicated rows: intervals too narrow",
            f"{repeat.sum() / len(labels):.0%} of the rows are duplicates, as after oversampling. "
            "The correction takes rows to be independent, so it is too small and its intervals are "
            "too narrow. Fit the original rows, with class_weight if need be.",
        )


def _signal(analysis: Analysis) -> Iterator[Finding]:
    correction = analysis.correction
    if correction.fit.family.is_least_squares:
        return
    counts, n = correction.design.counts, correction.design.n
    predictor = centre(correction.design.X @ correction.optimal.estimate.coef, counts)
    kurtosis = n * (counts @ predictor**4) / max((counts @ predictor**2) ** 2, 1e-300)
    # Weaker or more normal predictors keep their slope within 5%; docs/limits.md has the rates.
    if correction.signal_sd > 2.5 and kurtosis > 3 + max(3, 6 * np.sqrt(24 / n)):
        yield Finding(
            "heavy-tailed predictor: effects may be understated",
            f"The linear predictor is strong and heavy-tailed (kurtosis {kurtosis:.0f}; the theory "
            "assumes 3), so the debiased coefficients may be too small. Transform skewed columns, "
            "for example with log1p, or see skreplica.diagnostics.simulation_check.",
        )
    elif correction.signal_sd**2 * min(correction.design.p / n, 0.2) > 7 or (
        correction.base_share == 1 and not correction.fit.family.has_dispersion
    ):
        yield Finding(
            "nearly separable outcome: the size of effects is uncertain",
            "The outcome is almost perfectly predictable, so the data say little about the overall "
            "size of the coefficients. Their signs and ratios are more reliable.",
        )


def _wide(analysis: Analysis) -> Iterator[Finding]:
    correction = analysis.correction
    if correction.least_squares is None and correction.effects.is_vague:
        yield Finding("signal strength poorly determined")
    if correction.precision is not None and correction.precision.is_cut_short:
        yield Finding(
            "too many columns to model their correlations: effects may leak",
            "p is above 0.8 n, and there are too many columns to search for each one's correlated "
            "neighbours. Debiased effects may leak into them. Use fewer columns.",
        )
