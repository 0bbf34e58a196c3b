"""Solve the replica-symmetric equations for one working fit."""

from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica._matrix import column_squares, mixed_rows
from skreplica.correction._cavity import Cavity, find_cavity, without_mates
from skreplica.correction._columns import Columns
from skreplica.correction._concentration import LocalCurvature, local_curvature
from skreplica.correction._inflation import Truth, find_truth
from skreplica.correction._sandwich import Sandwich, design_effect, sandwich
from skreplica.correction._signal import (
    RandomEffects,
    Signal,
    fit_random_effects,
    least_squares_variances,
    measure_overlap,
    wide_variances,
)
from skreplica.correction._working_fit import WorkingFit
from skreplica.solver._fit import Fit


class Analysis(NamedTuple):
    """What the routes to the debiased values and the priors build on."""

    working: WorkingFit
    cavity: Cavity
    local: LocalCurvature
    response: Array  #: The pseudo-response, centred if there is an intercept.
    effects: RandomEffects
    least_squares: Array | None  #: Of the response on the independent columns, if they are tall.
    sandwich: Sandwich | None  #: Its robust covariance, if that is wanted.
    design_effect: float  #: The factor by which clusters raise the coefficients' variance.
    signal: Signal
    #: With no intercept, the coefficients of independent columns that make one anyway.
    constant: Array | None
    truth: Truth
    signal_sd: float  #: The standard deviation of the true predictor.

    @property
    def fit(self) -> Fit:
        return self.working.fit

    @property
    def has_level(self) -> bool:
        """Whether the true model has an intercept, of its own or from the columns."""
        return self.columns.design.centred or self.constant is not None

    @property
    def true_cavity(self) -> Array:
        """The mean of each row's true predictor given its cavity, less the level."""
        predictor, study = self.cavity.predictor, self.fit.study
        predictor = study.centre(predictor) if self.has_level else predictor
        return self.truth.deflate(np.dot(self.signal.slope, predictor))

    @property
    def columns(self) -> Columns:
        return self.working.columns


def analyse(working: WorkingFit) -> Analysis:
    """Find the cavity, then the signal, then the inflation."""
    fit, columns, study = working.fit, working.columns, working.fit.study
    design, independent = columns.design, columns.independent
    cavity = find_cavity(fit)
    response = study.centre(cavity.pseudo_response) if design.centred else cavity.pseudo_response
    local = local_curvature(design, fit, cavity.tau, np.flatnonzero(columns.shapes.concentrated))
    # By this part of the response, separated columns overstate their evidence.
    overstated = (1 - np.sqrt(np.minimum(local.over_mean, 1))) * local.is_separated
    runaway = design.own_parts(overstated * fit.point.coef)

    least_squares, robust, effect, excess = None, None, 1.0, 0.0
    if independent.is_tall:
        least_squares = independent.least_squares(response)
        fitted, excess = (
            independent.X @ least_squares,
            study.mean(runaway * (2 * response - runaway)),
        )
        if study.is_robust:
            robust = sandwich(columns, fit, cavity, response - fitted)
            noise = least_squares_variances(independent, response, fitted)[1]
            effect = design_effect(columns, fit, robust, noise)
    effects = fit_random_effects(design, response - runaway, effect)
    together, alone = without_mates(fit, cavity)
    if study.clusters is not None and not independent.is_tall:
        sums = column_squares(mixed_rows(study.unit_sums(alone.score), design.X)).sum()
        effect = max(sums / (study.counts * alone.score**2 @ design.row_squares + 1e-300), 1)
    if independent.is_tall:
        variances = least_squares_variances(independent, response, fitted, effect)
    else:
        fitted, variances = (
            design.X @ effects.coef,
            wide_variances(effects, together, study, fit.is_sparse),
        )
    signal = measure_overlap(together, alone, study, *variances)

    constant = None if design.centred else independent.constant_coefficients()
    family = fit.problem.family.with_intercept(design.centred or constant is not None)
    truth = find_truth(
        family,
        fit,
        alone,
        signal,
        effect,
        0 if family.fit_intercept else study.population_mean(fitted),
    )
    signal_sd = float(np.sqrt(max(signal.signal - excess, 0)) / truth.inflation)
    return Analysis(
        working,
        cavity,
        local,
        response,
        effects,
        least_squares,
        robust,
        effect,
        signal,
        constant,
        truth,
        signal_sd,
    )
