"""Run the steps of the correction in order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skreplica._arrays import Array
from skreplica.correction import _debias, _shrink
from skreplica.correction._cavity import Cavity, find_cavity
from skreplica.correction._concentration import LocalCurvature, Shapes, local_curvature
from skreplica.correction._debias import Estimate
from skreplica.correction._dependence import Dependence
from skreplica.correction._design import Design
from skreplica.correction._fit import ExactFit
from skreplica.correction._inflation import Truth, closed_form_truth, find_truth
from skreplica.correction._order_parameters import OrderParameters
from skreplica.correction._precision import Precision, estimate_precision
from skreplica.correction._scale_error import with_scale_error
from skreplica.correction._shrink import Predictor
from skreplica.correction._signal import (
    RandomEffects,
    Signal,
    centre,
    fit_random_effects,
    least_signal,
    least_squares_variances,
    measure_overlap,
    wide_variances,
)
from skreplica.correction._uncertainty import Uncertainty
from skreplica.families._quadrature import marginal_terms


@dataclass
class Correction:
    """The correction of one exact fit. Each step is computed once, when it is first needed.

    The fit and the MSE-optimal coefficients use all columns of `design`. The debiased ones use
    the independent columns only, and so does `covariance`, which is None for "auto".
    """

    design: Design
    dependence: Dependence
    shapes: Shapes
    fit: ExactFit
    #: Returns the base's own fit, or the working one if the base has no optimum.
    base: Callable[[], ExactFit]
    is_sparse: bool
    covariance: Array | None
    #: What class weights add to the intercept. Users who set them want it in their predictions.
    class_shift: float

    @cached_property
    def independent(self) -> Design:
        return self.design.select(self.dependence.kept)

    @cached_property
    def cavity(self) -> Cavity:
        return find_cavity(self.fit, self.design.counts)

    @cached_property
    def local(self) -> LocalCurvature:
        columns = np.flatnonzero(self.shapes.concentrated)
        return local_curvature(self.design, self.fit, self.cavity.tau, columns)

    @cached_property
    def response(self) -> Array:
        response = self.cavity.pseudo_response
        return centre(response, self.design.counts) if self.design.centred else response

    @cached_property
    def effects(self) -> RandomEffects:
        return fit_random_effects(self.design, self.response - self.runaway)

    @cached_property
    def runaway(self) -> Array:
        """The part of the response by which separated columns overstate their evidence."""
        kept = np.sqrt(np.minimum(self.local.over_mean, 1))
        return self.design.own_parts((1 - kept) * self.local.is_separated * self.fit.coef)

    @cached_property
    def least_squares(self) -> Array | None:
        design = self.independent
        return design.ridge(design.components(self.response), 0.0) if design.is_tall else None

    @cached_property
    def signal(self) -> Signal:
        if self.least_squares is None:
            variances = wide_variances(
                self.effects, self.cavity, self.design.counts, self.fit.is_sparse
            )
        else:
            variances = least_squares_variances(self.independent, self.response, self.least_squares)
        return measure_overlap(self.cavity, self.design.counts, *variances)

    @cached_property
    def constant(self) -> Array | None:
        """With no intercept, the coefficients of independent columns that make one anyway."""
        return None if self.design.centred else self.independent.constant_coefficients()

    @cached_property
    def truth(self) -> Truth:
        design, fit, level = self.design, self.fit, 0.0
        family = fit.family.with_intercept(design.centred or self.constant is not None)
        if not family.fit_intercept:
            fitted = design.X @ self.effects.coef
            if self.least_squares is not None:
                fitted = self.independent.X @ self.least_squares
            level = design.counts @ fitted / design.n
        if family.is_least_squares:
            # The response is the outcome itself, so its mean is the intercept.
            nuisance = family.start(fit.y, design.counts)
            return Truth(1.0, nuisance, np.zeros(1), np.inf, fit.eta, fit.terms)
        if family.has_dispersion:
            return closed_form_truth(family, fit, design.counts, self.cavity, self.signal, level)
        start = family.start(fit.y, design.counts)
        return find_truth(family, fit.y, design.counts, self.cavity, self.signal, start, level)

    @property
    def signal_sd(self) -> float:
        """The standard deviation of the true predictor."""
        excess = self.design.counts @ (self.runaway * (2 * self.response - self.runaway))
        signal = self.signal.signal - self.independent.is_tall * excess / self.design.n
        return float(np.sqrt(max(signal, 0)) / self.truth.inflation)

    @cached_property
    def precision(self) -> Precision | None:
        needed = self.covariance is None and self.least_squares is None and self.design.p > 0
        return estimate_precision(self.independent) if needed else None

    @cached_property
    def _covariance_root(self) -> Array:
        return (
            np.zeros((0, 0))
            if self.covariance is None
            else _debias.covariance_root(self.covariance)
        )

    @property
    def is_exact(self) -> bool:
        """Whether least squares on the pseudo-response stands in for an estimate of A^-1."""
        return self.covariance is None and self.least_squares is not None

    @cached_property
    def inflated(self) -> Estimate:
        """The debiased coefficients of the independent columns, times the inflation."""
        design, fold, root = self.independent, self.dependence.fold, self._covariance_root
        if self.covariance is None and self.least_squares is not None:
            return _debias.by_ridge(design, self.response, self.least_squares, 0.0)
        coef = self.fit.coef if fold is None else fold @ self.fit.coef
        if self.precision is None:
            return _debias.by_formula(design, self.cavity, coef, lambda rows: rows @ root.T @ root)
        precision = _debias.structured_precision(design, self.precision)
        return _debias.by_formula(design, self.cavity, coef, precision)

    def _widen(self, coef: Array) -> Array:
        wide = np.zeros(self.design.p)
        wide[self.dependence.kept] = coef
        return wide

    def _finish(self, predictor: Predictor) -> Predictor:
        """Add the class shift, and give the level to the columns if there is no intercept."""
        if self.design.centred:
            return predictor._replace(nuisance=predictor.nuisance + self.class_shift)
        if self.constant is None:
            return predictor
        (coef, held_out), design = predictor.estimate, self.design
        shift = (
            predictor.nuisance[0] + self.class_shift - design.counts @ (design.X @ coef) / design.n
        )
        estimate = Estimate(coef + shift * self._widen(self.constant), lambda: held_out() + shift)
        return Predictor(estimate, np.zeros(1), predictor.error_sd)

    @cached_property
    def debiased(self) -> Predictor:
        estimate = self.inflated._replace(coef=self._widen(self.inflated.coef))
        return self._finish(
            Predictor.deflated(estimate, self.truth.nuisance, 0, self.truth.inflation)
        )

    @cached_property
    def _optimal(self) -> tuple[Predictor, float]:
        design, fit, effects, truth = self.design, self.fit, self.effects, self.truth
        signal = max(self.signal.signal, least_signal(design) * self.signal.noise)
        if self.is_sparse:
            base = self.base()
            cavity = find_cavity(base, design.counts)
            estimate, error = _shrink.by_rescaling(
                design, base, cavity, self.response, signal, self.local.over_mean
            )
        elif self.covariance is not None:
            estimate, error = _shrink.by_filter(
                self.independent, self.cavity, self.inflated.coef, self.covariance, signal
            )
            estimate = estimate._replace(coef=self._widen(estimate.coef))
        else:
            # The data set no limit on a separated effect, so it gets a prior sd of at most 2.5.
            least = self.local.is_separated * self.shapes.kurtosis * effects.noise / 2.5**2
            estimate, rough = _shrink.by_local_ridge(
                design, self.response, effects, fit.coef, self.local.over_mean, least
            )
            error = min(effects.noise * effects.reach, self.signal.signal)
        ours = Predictor.deflated(estimate, truth.nuisance, error, truth.inflation)
        if not design.centred:
            return self._finish(ours), 0.0
        if self.shapes.concentrated.any() and not fit.family.is_least_squares:
            # Shrinking a skewed predictor moves its mean outcome, which a normal one's keeps.
            ours = ours._replace(nuisance=self._recentred(ours))
        # The other families' leave-one-out steps are too rough to judge a fit that interpolates.
        can_judge = fit.family.flattens or fit.family.is_least_squares
        if self.is_sparse or self.covariance is not None or not can_judge:
            return self._finish(ours), 0.0
        base = self.base()
        base_nuisance, cavity = base.nuisance - self.class_shift, find_cavity(base, design.counts)
        share = _shrink.base_share(
            design, base, cavity, base_nuisance, ours, rough / truth.inflation
        )
        return self._finish(
            _shrink.blend(ours, base, base_nuisance, share) if share else ours
        ), share

    def _recentred(self, predictor: Predictor) -> Array:
        family, y, counts = self.fit.family, self.fit.y, self.design.counts
        eta, sd = self.design.X @ predictor.estimate.coef, predictor.error_sd
        if family.has_dispersion:
            return family.true_nuisance(y, counts, eta, sd)
        return family.fit_nuisance(
            lambda rows: marginal_terms(family, rows, eta, sd),
            y,
            counts,
            predictor.nuisance,
            tol=1e-6,
        )[0]

    @property
    def optimal(self) -> Predictor:
        """The MSE-optimal predictor."""
        return self._optimal[0]

    @property
    def base_share(self) -> float:
        """How far that predictor fell back on the base."""
        return self._optimal[1]

    def plausible_truth(self) -> tuple[Array, Array]:
        """Return coefficients of the estimated true size, and the predictor to draw outcomes from.

        They point the way of the MSE-optimal ones. The predictor goes with `truth.nuisance`.
        """
        design, fold, coef = self.design, self.dependence.fold, self.optimal.estimate.coef
        eta = centre(design.X @ coef, design.counts)
        size = np.sqrt(design.counts @ eta**2 / design.n)
        factor = self.signal_sd / size if size > 0 else 0.0
        coef = factor * (coef if fold is None else self._widen(fold @ coef))
        if not design.centred and self.constant is None:
            return coef, design.X @ coef
        predictor = Predictor(Estimate(coef, self.fit.held_out), self.truth.nuisance, 0.0)
        return self._finish(predictor).estimate.coef, factor * eta

    def least_squares_noise(self) -> tuple[Array, float]:
        """Return R and a variance such that `least_squares` has covariance ``variance * R'R``."""
        design, fit = self.independent, self.fit
        curvature = fit.class_weights * fit.terms.curvature
        variance = _debias.least_squares_dispersion(design, curvature, self.signal.noise)
        if not fit.family.is_least_squares:
            # Least squares uses Student's t for the error of the estimated noise. The others
            # keep the normal law, and widen by about what t loses to the p columns.
            variance *= (1 + 2.5 / (design.dimension - design.p)) / (1 + 2.5 / design.dimension)
        return fit.information_root(self.dependence.kept), variance

    @cached_property
    def uncertainty(self) -> Uncertainty:
        design, fit, cavity, truth = self.independent, self.fit, self.cavity, self.truth
        weights, precision = design.counts * fit.class_weights, self.precision
        anchors, level_variances = fit.family.anchors(
            fit.y, weights, fit.terms, fit.nuisance, design.X
        )
        if self.is_exact:
            rows, variance = self.least_squares_noise()
            gain = variance
        else:
            variance = cavity.score_energy / cavity.stiffness**2
            rows, gain = self._covariance_root, variance
            if precision is not None:
                rows, gain = design.factor, variance / design.n
            anchors = np.zeros_like(anchors)
            level_variances = level_variances * (weights @ fit.terms.curvature)
        result = Uncertainty(
            coef=self.debiased.estimate.coef[self.dependence.kept],
            rows=rows,
            skip=precision.n_factors if precision else 0,
            gain=float(np.sqrt(gain) / truth.inflation),
            neighbours=precision.neighbours if precision else np.zeros((0, 0), np.int32),
            weights=precision.weights if precision else np.zeros((0, 0)),
            scale_variance=0.0,
            levels=fit.family.levels(self.debiased.nuisance),
            anchors=anchors,
            level_variances=level_variances * variance / truth.inflation**2,
        )
        dispersion = cavity.score_energy / cavity.stiffness
        return with_scale_error(result, design, fit, self.signal, truth, dispersion)

    def order_parameters(self) -> OrderParameters:
        """Collect the solution."""
        n, cavity, signal, inflation = self.design.n, self.cavity, self.signal, self.truth.inflation
        w = signal.overlap / np.sqrt(signal.signal) if signal.overlap > 0 else 0.0
        unit = self.fit.family.theory_unit
        values = {
            "zeta": self.independent.p / n,
            "tau": cavity.tau / unit,
            "w": w,
            "v": np.sqrt(max(signal.cavity_variance - w**2, 0)),
            "inflation": inflation,
            "curvature": cavity.stiffness * unit / n,
            "score_variance": cavity.score_energy * unit**2 / n,
            "score_overlap": inflation * cavity.stiffness * unit / n,
            "df": self.fit.df,
            "signal_variance": signal.signal,
            "noise_variance": signal.noise,
            "cavity_variance": signal.cavity_variance,
            "cavity_overlap": signal.overlap,
            "ridge": self.effects.ridge,
            "prediction_sd": self.optimal.error_sd,
        }
        return OrderParameters(**{name: float(value) for name, value in values.items()})
