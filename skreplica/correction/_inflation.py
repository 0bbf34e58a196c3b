"""The inflation of the fit, and the true nuisance parameters.

For a trial inflation, the true predictor given the cavity is normal with a known mean and
variance. Integrating the likelihood over it gives a marginal loss, the true nuisance
parameters, and the last RS equation, ``inflation = d / g``. The estimate minimises

    marginal loss + (log(d / g) - log inflation)^2 / (2 equation_sd^2)
                  + (log inflation)^2 / (2 prior_sd^2) + signal_sd^2 / (2 * 10^2)

The equation decides for weak signals, where the likelihood is flat. The likelihood decides for
nearly separable data, where the equation is. The third term leaves an inflation of 1 where there is
nothing to correct, and the last keeps the signal finite.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from skreplica._arrays import Array, centre
from skreplica.correction._cavity import Cavity
from skreplica.correction._overfitting import least_log_inflation, limited, prior_sd
from skreplica.correction._signal import Signal
from skreplica.families._base import Family, Terms
from skreplica.families._quadrature import marginal_terms
from skreplica.solver._fit import Fit

_EQUATION_SD = 0.1
SIGNAL_PRIOR_VARIANCE = 10.0**2
_MAX_STEP = 0.6
_TOLERANCE = 4e-3


class Truth(NamedTuple):
    """What the cavity says of the model that made the data."""

    inflation: float
    nuisance: Array
    drift: Array  #: The derivative of `nuisance` in log inflation.
    sharpness: float  #: The objective's second derivative in log inflation.
    posterior_mean: Array  #: Of each row's true predictor, given its outcome too.
    marginal: Terms
    cavity_mean: Array  #: Of each row's true predictor, given its cavity alone and less the level.
    #: With several predictors, the matrix that undoes the inflation.
    deflation: Array | None = None

    def deflate(self, values: Array) -> Array:
        """Take coefficients or predictors from the scale of the fit to that of the truth."""
        return values / self.inflation if self.deflation is None else np.dot(self.deflation, values)


class Trial(NamedTuple):
    at: float  #: Log inflation.
    mismatch: float  #: ``log(d / g) - at``
    loss_slope: float
    nuisance: Array
    terms: Terms


def find_truth(
    family: Family,
    fit: Fit,
    cavity: Cavity,
    signal: Signal,
    trust: float,
    level: float,
    overfitting: float,
) -> Truth:
    """Estimate the inflation; `level` is the known mean of the inflated true predictor."""
    y, counts = fit.problem.y, fit.study.population
    mean = signal.slope * centre(cavity.predictor, counts) + level
    if family.is_least_squares:  # The response is the outcome itself, so its mean is the intercept.
        nuisance, point = family.start(y, counts), fit.point
        return Truth(1.0, nuisance, np.zeros(1), np.inf, point.eta, point.terms, mean)
    if family.has_dispersion:
        return _closed_form(family, fit, cavity, signal, mean, overfitting)
    return _integrated(family, fit, cavity, signal, trust, mean, overfitting)


def likelihood_trust(fit: Fit, design_effect: float) -> float:
    """Unequal weights and clusters make the likelihood worth this share of what it claims."""
    return 1 / (max(design_effect, 1) * float(fit.study.population_mean(fit.study.sampling)))


def equation_sd(overfitting: float, df: float) -> float:
    """Return the equation's error, which vanishes with the overfitting, and averages over `df`.

    The likelihood's does not if a rare column carries the signal: it would move the odds ratio of
    a 2 x 2 table from 19 to 21.5.
    """
    return min(_EQUATION_SD, overfitting / np.clip(np.sqrt(df), 1, 5))


def _integrated(
    family: Family,
    fit: Fit,
    cavity: Cavity,
    signal: Signal,
    trust: float,
    mean: Array,
    overfitting: float,
) -> Truth:
    """Minimise the objective above."""
    y, study, counts, sd = fit.problem.y, fit.study, fit.study.population, signal.unexplained**0.5
    start = family.start(y, counts)

    def evaluate(at: float, guess: Array) -> Trial:
        here, spread = mean * np.exp(-at), sd * np.exp(-at)
        guess = guess if np.isfinite(family.nuisance_loss(guess)) else start
        nuisance, terms = family.fit_nuisance(
            lambda rows: marginal_terms(family, rows, here, spread), y, counts, guess, tol=5e-4
        )
        weighted = counts * terms.score
        energy = weighted @ terms.score
        information = (study.free_counts * study.sampling) @ family.net_curvature(y, terms)
        # information / energy is 1 in theory. It makes the inflation exactly 1 as p / n goes
        # to 0, even when the model is wrong.
        overlap = max((study.counts * terms.score) @ cavity.score, 1e-6 * energy)
        d = signal.cluster_gain * overlap * information / max(energy, 1e-200)
        slope = trust * (weighted @ here + spread**2 * (energy - information))
        mismatch = np.log(max(d, 1e-200) / cavity.g) - at
        return Trial(at, mismatch, slope, nuisance, terms)

    if cavity.F <= 1e-18 * cavity.g:  # The outcome is fitted exactly.
        nuisance, terms = family.profile(y, counts, mean, start)
        return Truth(1.0, nuisance, np.zeros_like(nuisance), np.inf, mean, terms, mean)

    first = first_trial(sd, overfitting)
    guess = family.profile(y, counts, mean * np.exp(-first), start)[0]
    trial = evaluate(first, guess)
    widths = equation_sd(overfitting, fit.df), prior_sd(overfitting)
    last, sharpness, drift, _ = search(
        evaluate, trial, signal.signal, least_log_inflation(fit), *widths
    )
    inflation = float(np.exp(last.at))
    mean, sd = mean / inflation, sd / inflation
    posterior_mean = mean + sd**2 * last.terms.score
    return Truth(inflation, last.nuisance, drift, sharpness, posterior_mean, last.terms, mean)


def first_trial(unexplained_sd: float, overfitting: float) -> float:
    """Start with a modest spread, which keeps the search from the equation's spurious root."""
    return float(limited(np.log(max(unexplained_sd / 1.5, 1.0)), overfitting))


def search(
    evaluate: Callable[[float, Array], Trial],
    first: Trial,
    signal: float,
    least: float,
    equation_sd: float,
    prior_sd: float,
) -> tuple[Trial, float, Array, float]:
    """Return the best trial, with the derivatives there: sharpness, drift and the mismatch's.

    Each trial integrates over every row, so the search interpolates the smooth parts of the
    objective instead of treating it as a black box. It takes three or four trials.
    """
    at = first.at + np.copysign(np.clip(1.5 * abs(first.mismatch), 0.02, _MAX_STEP), first.mismatch)
    trials, guess, longest, step = [first], first.nuisance, _MAX_STEP, 0.0
    for _ in range(60):
        trials = [evaluate(at, guess), *trials[:2]]
        slope, sharpness, drift, rate = _derivatives(trials, signal, equation_sd)
        slope, sharpness = slope + at / prior_sd**2, sharpness + prior_sd**-2
        wanted = np.clip(at - slope / sharpness, max(least, -2 * prior_sd), 2 * prior_sd) - at
        if wanted * step < 0:  # It overshot, so the minimum is bracketed.
            longest = min(longest, 0.7 * abs(step))
        step = float(np.clip(wanted, -longest, longest))
        at, guess = at + step, trials[0].nuisance + step * drift
        if abs(step) < _TOLERANCE:
            break
    return trials[0]._replace(at=at, nuisance=guess), sharpness, drift, rate


def _closed_form(
    family: Family, fit: Fit, cavity: Cavity, signal: Signal, mean: Array, overfitting: float
) -> Truth:
    """Take the inflation from ``d / g`` alone, for a family that has d in closed form."""
    counts, weights, y, point = fit.study.counts, fit.study.weights, fit.problem.y, fit.point
    rows = family.rows(y, point.nuisance)
    d = (counts * weights) @ family.score_overlap(rows, cavity.predictor, cavity.tau * weights)
    inflation = float(d / cavity.g) if cavity.F > 1e-18 * d else 1.0
    inflation = max(inflation, np.exp(least_log_inflation(fit)))
    if fit.study.weight_type == "sampling":
        inflation *= _calibration(family, fit, cavity, signal.slope / inflation, overfitting)
    # d and g differ by about the sum of the scores, whose noise one large cluster can make large.
    noise = fit.study.variance_of_sum(cavity.score) / cavity.g**2
    prior = prior_sd(overfitting) ** 2
    change = np.log(max(inflation, 1e-300)) * prior / (prior + noise)
    inflation = float(np.exp(limited(change, overfitting)))
    sd = signal.unexplained**0.5
    nuisance, nearby = (
        family.true_nuisance(y, fit.study.population, mean / alpha, sd / alpha)
        for alpha in (inflation, inflation * np.exp(1e-3))
    )
    drift = (nearby - nuisance) / 1e-3
    sharpness = _EQUATION_SD**-2 + 1 / prior
    return Truth(inflation, nuisance, drift, sharpness, point.eta, point.terms, mean / inflation)


def _calibration(
    family: Family, fit: Fit, cavity: Cavity, slope: float, overfitting: float
) -> float:
    """Return the factor by which the outcome's regression on the cavity corrects the inflation.

    The closed form changes an outcome but not its weight, so it errs if weights follow outcomes.
    """
    study, y = fit.study, fit.problem.y
    eta = slope * centre(cavity.predictor, study.population)
    terms = family.profile(y, study.population, eta, fit.point.nuisance)[1]
    eta = centre(eta, study.population * terms.curvature)
    information = study.population @ (terms.curvature * eta**2)
    pull = study.sampling * terms.score * eta
    noise = study.variance_of_sum(pull) / equation_sd(overfitting, fit.df) ** 2
    return float(np.exp(-information * (study.counts @ pull) / (information**2 + noise + 1e-300)))


def _derivatives(
    trials: list[Trial], signal: float, sd: float
) -> tuple[float, float, Array, float]:
    """Return the objective's slope and curvature, and the nuisance's and mismatch's rates."""
    now, *others = trials
    gaps = [other.at - now.at for other in others]
    # The weights of the derivative of the polynomial through the trials.
    weights = [1 / gaps[0]]
    if len(gaps) == 2 and min(abs(gaps[1]), abs(gaps[1] - gaps[0])) > _TOLERANCE / 2:
        weights = [far / (near * (far - near)) for near, far in (gaps, gaps[::-1])]

    def derivative(name: str) -> Any:
        changes = (getattr(other, name) - getattr(now, name) for other in others)
        return sum(weight * change for weight, change in zip(weights, changes, strict=False))

    rate, prior = derivative("mismatch"), signal * np.exp(-2 * now.at) / SIGNAL_PRIOR_VARIANCE
    slope = now.loss_slope + now.mismatch * rate / sd**2 - prior
    sharpness = max(derivative("loss_slope"), 0) + (rate / sd) ** 2 + 2 * prior
    return slope, max(sharpness, 1e-6), derivative("nuisance"), rate
