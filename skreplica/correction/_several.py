"""The signal and the inflation with several predictors, where both are matrices.

The inflation mixes the predictors and is not symmetric. Its size is searched for as that of one
predictor is; a few Newton steps on the same objective then find its shape.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import expm

from skreplica._arrays import Array, centre, mean_eigenvalue
from skreplica._linalg import symmetric_power
from skreplica.correction._cavity import Cavity
from skreplica.correction._design import Design
from skreplica.correction._inflation import (
    SIGNAL_PRIOR_VARIANCE,
    Trial,
    Truth,
    equation_sd,
    first_trial,
    search,
)
from skreplica.correction._overfitting import least_log_inflation, prior_sd, reach
from skreplica.correction._signal import RandomEffects, Signal, cluster_gain, clustered_signal
from skreplica.families._base import Family
from skreplica.inputs._study import Study
from skreplica.solver._fit import Fit

_SHAPE_SD = 0.3  # A weak prior, which matters for classes that are rare or stand apart.


class Moments(NamedTuple):
    """`Signal`, in matrices."""

    signal: Array
    slope: Array  #: Takes the cavity to the true predictor's mean.
    unexplained: Array
    summary: Signal  #: Their mean eigenvalues.


def _scatter(study: Study, left: Array, right: Array) -> Array:
    return (study.counts * left) @ right.T / study.n


def _cavity_moments(cavity: Cavity, study: Study) -> tuple[Array, Array]:
    """Return the cavity's covariance, and by Stein's lemma that of the true predictor with it."""
    predictor, weighted = study.centre(cavity.predictor), centre(cavity.predictor, study.population)
    variance = _scatter(study, predictor, predictor)
    population = symmetric_power(_scatter(study, study.sampling * weighted, weighted), -1)
    excess = _scatter(study, cavity.pseudo_response - cavity.predictor, predictor)
    return variance, variance + excess @ population @ variance


def measure(
    design: Design,
    response: Array,
    fitted: Array,
    effects: RandomEffects,
    together: Cavity,
    alone: Cavity,
    overfitting: float,
) -> Moments:
    """Split the response's covariance into signal and noise, and find the cavity's share."""
    study = design.study
    variance, overlap = _cavity_moments(together, study)
    whitener, total = symmetric_power(variance, -0.5), _scatter(study, response, response)
    if design.is_tall:
        residual, fitted = response - fitted, study.centre(fitted)
        noise = _scatter(study, residual, residual) * design.n / (design.dimension - design.p)
        if study.clusters is None:
            by_chance = design.p / design.n * noise
            signal = symmetric_power(_scatter(study, fitted, fitted) - by_chance, 1)
        else:
            signal = clustered_signal(design, together.pseudo_response)
    else:  # REML's, but in each direction at least what the cavity predicts, and less than all.
        proven = overlap @ whitener @ whitener @ overlap.T
        even = effects.signal * np.eye(len(total))
        signal = even + symmetric_power(proven - even, 1)
        noise = symmetric_power(total - signal, 1)
        signal = symmetric_power(total - noise, 1)
    gain = 1.0
    if alone is not together:
        chance = np.vdot(variance, (study.counts * together.pull) @ together.pull.T)
        overlaps = np.trace(overlap), np.trace(_cavity_moments(alone, study)[1])
        gain = cluster_gain(*overlaps, chance, overfitting)
    # No canonical correlation can exceed 1.
    left, correlations, right = np.linalg.svd(symmetric_power(signal, -0.5) @ overlap @ whitener)
    shared = symmetric_power(signal, 0.5) @ (left * np.minimum(correlations, 1)) @ right
    sizes = signal, noise, variance, shared @ symmetric_power(variance, 0.5)
    q, s2, V, m = (max(float(mean_eigenvalue(size)), 0) for size in sizes)
    unexplained = symmetric_power(signal - shared @ shared.T, 1)
    return Moments(signal, shared @ whitener, unexplained, Signal(q, s2, V, m, gain))


def _deviations(mean: Array, covariance: Array, counts: Array) -> Array:
    """Return quasi-random draws with this covariance, whatever the order of rows and classes."""
    uniform = stats.qmc.Sobol(len(mean), seed=0).random_base2(max(5, len(mean).bit_length() + 1))
    nodes = stats.norm.ppf(uniform).T
    nodes = np.hstack([nodes, -nodes])
    nodes = symmetric_power(nodes @ nodes.T / nodes.shape[1], -0.5) @ nodes
    spectrum, axes = np.linalg.eigh(covariance)
    signs = np.where(centre(axes.T @ mean, counts) ** 3 @ counts < 0, -1, 1)
    return (axes * signs * np.sqrt(np.maximum(spectrum, 0))) @ nodes


def _marginal(
    C: Array, y: Array, weights: Array, mean: Array, deviations: Array
) -> tuple[float, Array, Array, Array]:
    """Return the loss, the rows' scores, their information, and the scores' total at each node.

    A row's exponentials and a node's multiply, so no array has classes, rows and nodes at once.
    """
    own, drawn = (
        np.exp(np.maximum(logs - logs.max(axis=0), -150)) for logs in (C @ mean, C @ deviations)
    )
    totals = own.T @ drawn
    mass = drawn[y] / totals
    loss = -weights @ np.log(own[y, np.arange(len(y))] * mass.mean(axis=1))
    mass /= mass.sum(axis=1, keepdims=True)
    shares = own * (drawn @ (mass / totals).T)
    second, by_pair = np.empty((len(C), len(C))), mass / totals**2
    for index, (line, node) in enumerate(zip(own, drawn, strict=True)):
        second[index] = ((weights * line * own) @ by_pair * drawn) @ node
    information = np.diag(shares @ weights) - 2 * second + (weights * shares) @ shares.T
    by_node = (weights * C.T[:, y]) @ mass - C.T @ ((weights * own) @ (mass / totals) * drawn)
    return loss, C.T[:, y] - C.T @ shares, C.T @ information @ C, by_node


def find_truth(
    family: Family,
    fit: Fit,
    cavity: Cavity,
    moments: Moments,
    trust: float,
    level: Array,
    overfitting: Array,
) -> Truth:
    """Estimate the inflation; `level` is the known mean of the inflated true predictor."""
    y, study, weights, (k,) = fit.problem.y, fit.study, fit.study.population, family.shape
    mean = moments.slope @ centre(cavity.predictor, weights) + level[..., None]
    deviations = _deviations(mean, moments.unexplained, weights)
    identity, pull = np.eye(k), cavity.pull
    # The size moves every predictor, so the one that is overfitted least sets its limit.
    widths, axes = np.linalg.eigh(overfitting)
    sd, prior = equation_sd(widths.mean(), fit.df), axes / prior_sd(widths) ** 2 @ axes.T

    def evaluate(deflation: Array, nuisance: Array) -> tuple[Array, float, Array, Array, Array]:
        """Return the equation's mismatch; the loss, its gradient and information; the nuisance."""
        here, spread = deflation @ mean, deflation @ deviations
        for _ in range(50):
            full = here + family.rows(y, nuisance)[1]
            found = _marginal(family.contrasts, y, weights, full, spread)
            loss, score, information, by_node = found
            step = family.fit_intercept * symmetric_power(information, -1) @ (score @ weights)
            nuisance = nuisance + step / max(np.abs(step).max(), 1)
            if np.abs(step).max() < 5e-4:
                break
        energy = (weights * score) @ score.T
        inflation = (study.counts * pull) @ score.T @ symmetric_power(energy, -1) @ information
        ratio = moments.summary.cluster_gain * deflation @ inflation
        # The logarithm of that ratio: exact for its size, and to second order for its shape.
        size = np.exp(np.linalg.slogdet(ratio + 1e-100 * identity)[1] / k)
        shape = np.clip(ratio / size - identity * np.trace(ratio / size) / k, -1, 1)
        # Stein's form of the second term would let a wide spread outrun its nodes, and run away.
        gradient = (weights * score) @ here.T + by_node @ spread.T
        mismatch = np.log(size) * identity + shape
        return mismatch, trust * loss, -trust * gradient, trust * information, nuisance

    def scaled(at: float, guess: Array) -> Trial:
        mismatch, _, gradient, _, nuisance = evaluate(np.exp(-at) * identity, guess)
        return Trial(at, np.trace(mismatch) / k, -np.trace(gradient), nuisance, fit.point.terms)

    first = first_trial(np.sqrt(mean_eigenvalue(moments.unexplained)), widths[0])
    guess = family.profile(y, weights, np.exp(-first) * mean, family.start(y, weights))[0]
    trial = scaled(first, guess)
    limits = least_log_inflation(fit), sd / np.sqrt(k), np.trace(prior) ** -0.5
    last, sharpness, drift, rate = search(scaled, trial, np.trace(moments.signal), *limits)

    def at_shape(shape: Array, guess: Array) -> tuple[float, Array, Array]:
        """Return the objective, a rough Newton step and the nuisance parameters."""
        deflation, change = np.exp(-last.at) * expm(shape), shape - last.at * identity
        mismatch, loss, gradient, information, nuisance = evaluate(deflation, guess)
        signal = deflation @ moments.signal @ deflation.T / SIGNAL_PRIOR_VARIANCE
        traceless = shape - identity * np.trace(shape) / k
        squares = np.sum(mismatch**2) / sd**2 + np.sum(traceless**2) / _SHAPE_SD**2
        objective = loss + (squares + np.trace(signal) + np.vdot(change, prior @ change)) / 2
        # Every entry of the mismatch is taken to change at the rate that its size does.
        size_mismatch = identity * np.trace(mismatch) / k
        gradient += (abs(rate) * (mismatch - size_mismatch) - rate * size_mismatch) / sd**2
        gradient += signal + traceless / _SHAPE_SD**2 + prior @ change
        # The loss's Hessian is about the information times the mean's covariance, both matrices.
        spreads, columns = np.linalg.eigh(_scatter(study, deflation @ mean, deflation @ mean))
        hessians = np.multiply.outer(spreads, symmetric_power(information, 1)) + prior
        hessians += ((rate / sd) ** 2 + _SHAPE_SD**-2) * identity
        step = -np.linalg.solve(hessians, (gradient @ columns).T[..., None])[..., 0].T @ columns.T
        excess = np.linalg.norm(axes.T @ (change + step) / reach(widths)[:, None], 2)
        return objective, (change + step) / max(excess, 1) - change, nuisance

    # The steps are rough, so each must prove itself on the objective.
    shape, longest = np.zeros((k, k)), 0.3
    objective, step, nuisance = at_shape(shape, last.nuisance)
    for _ in range(20):
        if (length := min(size := float(np.linalg.norm(step, 2)), longest)) < 5e-3:
            break
        moved = shape + step * length / size
        if (found := at_shape(moved, nuisance))[0] < objective:
            shape, (objective, step, nuisance) = moved, found
        else:
            longest = length / 3
    deflation = np.exp(-last.at) * expm(shape)
    inflation, mean = float(np.exp(last.at - np.trace(shape) / k)), deflation @ mean
    return Truth(inflation, nuisance, drift, sharpness / k, mean, fit.point.terms, mean, deflation)
