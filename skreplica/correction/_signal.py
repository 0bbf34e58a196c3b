"""How much of the pseudo-response is signal, and how much of that the fit has found."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from skreplica._arrays import Array, along, centre
from skreplica._linalg import symmetric_power
from skreplica.correction._cavity import Cavity
from skreplica.correction._design import TALL_RATIO, Design
from skreplica.correction._overfitting import limited, prior_sd
from skreplica.inputs._study import Study

_LOG_SIGNAL_TO_NOISE = np.linspace(-16, 28, 45)
_EVEN_ROWS = 0.15  # Squared lengths that vary by less than this bias the effects by under 4%.


class RandomEffects(NamedTuple):
    """The REML fit of ``z ~ Normal(0, noise (I + X X' / ridge))``."""

    coef: Array
    ridge: float
    noise: float
    signal: float
    residual_share: float | Array  #: One minus the leverage: the mean, or one for each row if wide.
    new_leverage: float  #: The error variance of ``x.coef`` for a typical new row, over `noise`.
    is_vague: bool  #: Whether the data fit almost no signal and almost no noise alike.


class Signal(NamedTuple):
    """Variances on the scale of the fit, which is `inflation` times that of the truth."""

    signal: float  #: q, the variance of the true predictor.
    noise: float  #: s2, the variance of the pseudo-response about it.
    cavity_variance: float  #: V
    overlap: float  #: m, the covariance of the cavity with the true predictor.
    cluster_gain: float = 1.0  #: The inflation, over that of a fit that saw one row at a time.

    @property
    def slope(self) -> float:
        """The regression of the true predictor on the cavity."""
        return self.overlap / self.cavity_variance if self.overlap > 0 else 0.0

    @property
    def unexplained(self) -> float:
        """The variance of the true predictor given the cavity."""
        return max(self.signal - self.slope * self.overlap, 0.0)


def least_signal(design: Design) -> float:
    """Return a tenth of the signal-to-noise ratio that the data can tell from 0.

    Predictions assume at least this much, so that they always rank the rows. It costs next to
    nothing if there is no signal.
    """
    return 0.1 * np.sqrt(2 * len(design.spectrum)) / design.n


def fit_random_effects(design: Design, response: Array, design_effect: float = 1) -> RandomEffects:
    """Choose a ridge penalty for `response` by restricted maximum likelihood.

    The noise along the columns is `design_effect` times that in the residuals.
    """
    components, spectrum, size = design.components(response), design.spectrum, design.dimension
    # Several predictors share one ridge, and count alike whatever their noise.
    scatter = np.atleast_2d((design.counts * response) @ response.T)
    count, weights = len(scatter), symmetric_power(scatter, -1)
    weights /= np.trace(weights) or 1

    def pooled(values: Array) -> Array:
        return along(np.atleast_2d(values), weights @ np.atleast_2d(values))

    total, squares = design.counts @ pooled(response), pooled(components)
    if total == 0 or not len(spectrum):
        coef = np.zeros((*response.shape[:-1], design.p))
        return RandomEffects(coef, np.inf, total / size, 0.0, 1.0, 0.0, False)
    if design.is_dual:
        residual = (total - squares.sum()) * (len(spectrum) < size)
    else:
        residual = design.counts @ pooled(response - design.predict(design.ridge(components, 0.0)))
    residual = max(residual, 1e-24 * total) * design_effect
    unit = spectrum.sum() / design.n
    relative = spectrum / unit

    def slope(log_ratio: float) -> float:
        kept = 1 / (1 + np.exp(log_ratio) * relative)
        return (1 - kept) @ (1 - size * squares * kept / (squares @ kept + residual))

    growth = 1 + np.exp(_LOG_SIGNAL_TO_NOISE)[:, None] * relative
    deviance = size * np.log((1 / growth) @ squares + residual) + np.log(growth).sum(axis=1)
    best = int(np.argmax(deviance <= deviance.min() + 1e-7))
    log_ratio = _LOG_SIGNAL_TO_NOISE[best]
    if slope(log_ratio - 1) < 0 < slope(log_ratio + 1):
        log_ratio = brentq(slope, log_ratio - 1, log_ratio + 1, xtol=1e-9)
    # Vague means that a 95% likelihood interval holds both 5% and 95% of signal.
    plausible = _LOG_SIGNAL_TO_NOISE[deviance < deviance.min() + 3.84 / count]
    is_vague = bool(plausible[0] <= -3 and plausible[-1] >= 3)
    if is_vague:  # A flat likelihood peaks at an end, and "no noise" is the harmful one.
        log_ratio = min(log_ratio, 0.0)
    ridge = unit / max(np.exp(log_ratio), least_signal(design))
    if design.study.clusters is not None and design.p > TALL_RATIO * design.n:
        # With no residuals to tell them apart, REML takes the clusters' noise for signal.
        ridges = ridge * 3.0 ** np.arange(6)
        held = [design.held_out(response, design.ridge(components, k), k) for k in ridges]
        ridge = ridges[np.argmin([design.counts @ pooled(response - each) for each in held])]
    kept = ridge / (spectrum + ridge)
    noise = (squares @ kept + residual) / size
    coef = design.ridge(components, ridge)
    # The posterior mean of the signal in this sample. The prior's, noise * unit / ridge, is far
    # off when a few factors carry most of the variance of X.
    fitted = centre(design.predict(coef), design.counts)
    signal = (design.counts @ pooled(fitted) + noise * (1 - kept).sum()) / design.n
    shares = typical = (size - len(kept) + kept.sum()) / design.n
    if design.p > TALL_RATIO * design.n:
        # Here one pair of near-duplicate rows would dominate the mean, so take the median.
        own = design.residual_shares(ridge)
        order = np.argsort(own)
        typical = own[order[np.searchsorted(np.cumsum(design.counts[order]), design.n / 2)]]
        shares = np.maximum(own, typical)
    return RandomEffects(coef, ridge, noise, signal, shares, max(1 / typical - 1, 1e-300), is_vague)


def with_rows_of_one_size(design: Design, response: Array, effects: RandomEffects) -> RandomEffects:
    """Return `effects` with the signal that REML finds once all rows are scaled alike, if more.

    On wide data REML leans on whether larger rows have larger responses. A score that is bounded
    gives them none, so REML would see little signal however much there is.
    """
    if not design.p or design.unevenness < _EVEN_ROWS:
        return effects
    sizes = design.row_squares / design.study.mean(design.row_squares)
    rows = np.zeros((len(sizes), min(design.p, len(sizes))))  # With the products that X's have.
    np.multiply(
        design.scores(slice(None)), design.spectrum**0.5, out=rows[:, : len(design.spectrum)]
    )
    rows /= np.sqrt(np.maximum(sizes, 1e-12))[:, None]
    if design.centred:
        rows -= (design.study.stratum_means(design.counts) @ rows)[design.study.stratum_codes]
    signal = fit_random_effects(Design.of(rows, design.study, design.centred), response).signal
    gain = np.clip(signal - effects.signal, 0, effects.noise)
    return effects._replace(signal=effects.signal + gain, noise=effects.noise - gain)


def least_squares_variances(design: Design, response: Array, fitted: Array) -> tuple[float, float]:
    """Return unbiased signal and noise variances from the least squares fit."""
    noise = design.counts @ (response - fitted) ** 2 / (design.dimension - design.p)
    explained = design.counts @ design.study.centre(fitted) ** 2
    return max((explained - design.p * noise) / design.n, 0.0), noise


def clustered_signal(design: Design, response: Array) -> Array:
    """Return the signal's covariance matrix, however the noise is correlated within clusters.

    A cluster's response times its residual from the fit without it has the noise's covariance
    (Kline, Saggio and Solvsten, 2020). The sandwich's residuals would understate it.
    """
    study = design.study
    response = np.atleast_2d(study.centre(response) if design.centred else response)
    fitted = design.predict(design.least_squares(response))
    own = design.own_pulls(response - fitted, 0.0, has_levels=False)
    return symmetric_power((study.counts * study.centre(fitted - own)) @ response.T / study.n, 1)


def _cavity_moments(cavity: Cavity, study: Study) -> tuple[float, float]:
    predictor = study.centre(cavity.predictor)
    variance = study.mean(predictor**2)
    # By Stein's lemma the pseudo-response has the true predictor's covariance with the cavity.
    # The score carries the weights, so what it adds is that of the weighted population.
    weighted = study.population @ centre(predictor, study.population) ** 2 / study.n
    excess = study.mean(predictor * (cavity.pseudo_response - cavity.predictor))
    return float(variance), float(max(variance + excess * variance / (weighted or 1), 0.0))


def wide_variances(
    effects: RandomEffects, cavity: Cavity, study: Study, is_sparse: bool
) -> tuple[float, float]:
    """Return REML's signal and noise, with at least the signal that the cavity predicts.

    When p is many times n, REML cannot see a few strong effects that an L1 fit finds easily.
    """
    variance, overlap = _cavity_moments(cavity, study)
    total = effects.signal + effects.noise
    proven = min(overlap**2 / variance, total) if overlap > 0 else 0.0
    if proven > effects.signal or (is_sparse and effects.is_vague):
        return proven, total - proven
    return effects.signal, effects.noise


def cluster_gain(together: float, alone: float, chance: float, overfitting: float) -> float:
    """Return the ratio of two overlaps, whose error has the variance `chance`.

    Rows put back alone show the same true overlap, times their own inflation. A weak signal
    leaves the ratio to chance, so it is drawn towards 1 by a prior as wide as the overfitting.
    """
    weight = chance / min(prior_sd(overfitting), 1) ** 2
    gain = (together * alone + weight) / (alone**2 + weight) if chance else 1.0
    return float(np.exp(limited(np.log(max(gain, 0.1)), overfitting)))


def measure_overlap(
    cavity: Cavity, alone: Cavity, study: Study, signal: float, noise: float, overfitting: float
) -> Signal:
    """Add the cavity's variance and its overlap with the truth to the two variances."""
    variance, overlap = _cavity_moments(cavity, study)
    gain = 1.0
    if alone is not cavity:
        chance = variance * cavity.F / cavity.g**2
        gain = cluster_gain(overlap, _cavity_moments(alone, study)[1], chance, overfitting)
    overlap = min(overlap, (signal * variance) ** 0.5)
    return Signal(float(signal), float(noise), variance, overlap, gain)
