"""Solve the replica-symmetric equations for one working fit."""

from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._cavity import Cavity, find_cavity
from skreplica.correction._columns import Columns
from skreplica.correction._concentration import LocalCurvature, local_curvature
from skreplica.correction._inflation import Truth, find_truth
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
    signal: Signal
    #: With no intercept, the coefficients of independent columns that make one anyway.
    constant: Array | None
    truth: Truth
    signal_sd: float  #: The standard deviation of the true predictor.

    @property
    def fit(self) -> Fit:
        return self.working.fit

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

    effects = fit_random_effects(design, response - runaway)
    if independent.is_tall:
        least_squares = independent.least_squares(response)
        fitted, excess = (
            independent.X @ least_squares,
            study.mean(runaway * (2 * response - runaway)),
        )
        variances = least_squares_variances(independent, response, fitted)
    else:
        least_squares, fitted, excess = None, design.X @ effects.coef, 0.0
        variances = wide_variances(effects, cavity, study.counts, fit.is_sparse)
    signal = measure_overlap(cavity, study.counts, *variances)

    constant = None if design.centred else independent.constant_coefficients()
    family = fit.problem.family.with_intercept(design.centred or constant is not None)
    truth = find_truth(
        family, fit, cavity, signal, 0 if family.fit_intercept else study.mean(fitted)
    )
    signal_sd = float(np.sqrt(max(signal.signal - excess, 0)) / truth.inflation)
    return Analysis(
        working, cavity, local, response, effects, least_squares, signal, constant, truth, signal_sd
    )
