"""Cox regression: ``loss = Lambda(t) exp(eta) - event (eta + log hazard(t))``.

Minimising over a hazard with one jump for each event leaves the partial likelihood, so the
baseline hazard is an ordinary nuisance parameter. Under Efron's rule the d events that share a
time get d jumps, and each of those rows is exposed to a falling share of them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from skreplica._arrays import Array, blocks
from skreplica.families._base import Family, Rows, Spread, Terms
from skreplica.families._log_linear import LogLinear, capped_exp
from skreplica.inputs._targets import SURVIVAL_DTYPE

TIES = ("breslow", "efron")
# With weights in the thousands, Efron's sum over tied events gives way to its midpoint rule.
_MAX_JUMPS = 1000


@dataclass(frozen=True)
class RiskSets:
    """Survival outcomes, indexed so that every sum over risk sets takes linear time."""

    event: Array
    time: Array
    weights: Array
    event_times: Array  #: The distinct times at which an event happened.
    n_seen: Array  #: For each row, how many event times it lived to see.
    jump_time: Array  #: For each jump of the hazard, its index in `event_times`.
    jump_events: Array  #: The weight of the events that each jump accounts for.
    jump_gone: Array  #: The share of the tied events that have left before each jump.

    def by_time(self, jump_values: Array) -> Array:
        """Sum a value over the jumps of each event time."""
        return np.bincount(self.jump_time, jump_values)

    def log_cumulative_hazard(self, nuisance: Array, times: Array) -> Array:
        """Return the log cumulative hazard of a row with ``eta = 0`` at `times`."""
        total = np.concatenate([[-np.inf], np.logaddexp.accumulate(nuisance)])
        return total[np.searchsorted(self.event_times[self.jump_time], times, side="right")]

    def leaving(self, values: Array, X: Array, times: slice = slice(None)) -> Array:
        """Sum ``values * X`` over the rows that leave at each time, or before the next."""
        start, stop, _ = times.indices(len(self.event_times))
        rows = (start < self.n_seen) & (self.n_seen <= stop)
        layout = values[rows], self.n_seen[rows] - 1 - start, np.append(0, np.cumsum(rows))
        return sparse.csc_array(layout, shape=(stop - start, len(rows))) @ X

    def at_risk(self, risk: Array) -> Array:
        """Return the total of `risk` that is exposed to each jump."""
        leaving = np.bincount(self.n_seen, risk)[1:]
        total = np.cumsum(leaving[::-1])[::-1]
        if len(self.jump_time) == len(total):
            return total
        failing = np.bincount(self.n_seen, risk * self.event)[1:]
        return total[self.jump_time] - self.jump_gone * failing[self.jump_time]


class Cox(LogLinear, Family):
    """Right-censored times; the nuisance parameters are the logs of the hazard's jumps."""

    def __init__(self, ties: str = "breslow") -> None:
        self.ties = ties

    def prepare(self, y: Array, weights: Array) -> RiskSets:
        event, time = np.ascontiguousarray(y["event"]), np.ascontiguousarray(y["time"])
        event_times, index, tied = np.unique(time[event], return_inverse=True, return_counts=True)
        events = np.bincount(index, weights[event])
        jumps = np.ones(len(events), np.intp)
        if self.ties == "efron":
            jumps = np.clip(np.ceil(events - 1e-9), 1, np.maximum(tied, _MAX_JUMPS)).astype(np.intp)
        jump_time = np.repeat(np.arange(len(events)), jumps)
        share = (events / jumps)[jump_time]
        rank = np.arange(len(jump_time)) - (np.cumsum(jumps) - jumps)[jump_time]
        gone = np.maximum((rank + 0.5) * share - 0.5, 0) / events[jump_time]
        gone[jumps[jump_time] == 1] = 0
        n_seen = np.searchsorted(event_times, time, side="right")
        return RiskSets(event, time, weights, event_times, n_seen, jump_time, share, gone)

    def start(self, y: RiskSets, weights: Array) -> Array:
        return np.log(y.jump_events / y.at_risk(weights))

    def rows(self, y: RiskSets, nuisance: Array) -> Rows:
        top = nuisance.max()
        jumps = np.exp(np.maximum(nuisance - top, -700))
        exposure = np.concatenate([[1e-320], np.cumsum(y.by_time(jumps))])[y.n_seen]
        own = y.n_seen - 1
        if len(jumps) > len(y.event_times):
            exposure -= y.event * y.by_time(jumps * y.jump_gone)[own]
            nuisance = y.by_time(nuisance * y.jump_events) / y.by_time(y.jump_events)
        return y.event.astype(float), np.log(exposure) + top, nuisance[own]

    def terms(self, rows: Rows, eta: Array) -> Terms:
        event, log_exposure, log_hazard = rows
        expected = capped_exp(eta + log_exposure)
        loss = expected - event * (eta + log_hazard)
        return Terms(loss, event - expected, expected, (capped_exp(eta),))

    def nuisance_step(
        self, y: RiskSets, weights: Array, terms: Terms, nuisance: Array, tau: float = 0.0
    ) -> Array:
        # Breslow's estimator; with posterior means of the risks it is an EM step.
        at_risk = np.maximum(y.at_risk(weights * terms.extra[0]), 1e-300)
        return np.log(y.jump_events / at_risk) - nuisance

    def profile(self, y: RiskSets, weights: Array, eta: Array, start: Array) -> tuple[Array, Terms]:
        top = eta.max()
        risk = np.exp(np.maximum(eta - top, -650))
        nuisance = np.log(y.jump_events / y.at_risk(weights * risk)) - top
        return nuisance, self.terms(self.rows(y, nuisance), eta)._replace(extra=(risk,))

    def coupling(
        self, y: RiskSets, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> Iterator[Array]:
        """Each jump contributes the outer product of its risk set's mean row."""
        risk, n_times = weights * terms.extra[0], len(y.event_times)
        at_risk = y.at_risk(risk)
        first = at_risk[np.searchsorted(y.jump_time, np.arange(n_times))]
        mass = y.jump_events * (first[y.jump_time] / at_risk) ** 2
        total = y.by_time(mass)
        gone = y.by_time(mass * y.jump_gone) / total
        spread = y.by_time(mass * (y.jump_gone - gone[y.jump_time]) ** 2)
        later = np.zeros(X.shape[1])
        for part in reversed(list(blocks(n_times, X.shape[1], max(n_times // 4, 4 * X.shape[1])))):
            means = y.leaving(risk, X, part)
            means[-1] += later
            later = np.cumsum(means[::-1], axis=0, out=means[::-1])[-1].copy()
            means /= first[part, None]
            if spread[part].any():  # The jumps of one time span two directions.
                failing = y.leaving(risk * y.event, X, part) / first[part, None]
                means -= gone[part, None] * failing
                yield (failing * np.sqrt(spread[part, None]))[spread[part] > 0]
            means *= np.sqrt(total[part, None])
            yield means

    def row_influence(
        self, y: RiskSets, weights: Array, terms: Terms, nuisance: Array, X: Array
    ) -> tuple[Array, Array]:
        """Measure each row against the mean rows of the risk sets that it is exposed to."""
        risk, Z = terms.extra[0], np.column_stack([np.ones(len(X)), X])
        sums = np.cumsum(y.leaving(weights * risk, Z)[::-1], axis=0)[::-1][y.jump_time]
        sums -= y.jump_gone[:, None] * y.leaving(weights * risk * y.event, Z)[y.jump_time]
        means, hazard = sums / sums[:, :1], y.jump_events / sums[:, 0]
        starts, event = (
            np.searchsorted(y.jump_time, np.arange(len(y.event_times))),
            y.event[:, None],
        )

        def by_time(values: Array) -> Array:
            return np.pad(np.add.reduceat(values[:, None] * means, starts), [(1, 0), (0, 0)])

        exposure = (
            np.cumsum(by_time(hazard), axis=0)[y.n_seen]
            - event * by_time(hazard * y.jump_gone)[y.n_seen]
        )
        direction = risk[:, None] * (exposure[:, :1] * X - exposure[:, 1:])
        own = by_time(y.jump_events / y.by_time(y.jump_events)[y.jump_time])[y.n_seen, 1:]
        return event * (X - own) - direction, direction

    def sample(self, y: RiskSets, eta: Array, nuisance: Array, rng: np.random.Generator) -> Array:
        """Draw event times from the model, and censoring times from their Kaplan-Meier curve."""
        from sksurv.nonparametric import kaplan_meier_estimator

        # Each jump is spread over the gap before it, or the draws would be full of ties.
        knots = np.concatenate([[0], y.event_times])
        hazard = np.concatenate([[0], np.cumsum(y.by_time(np.exp(nuisance)))])
        needed = rng.exponential(size=len(eta)) * capped_exp(-eta)
        failure = np.interp(needed, hazard, knots, right=np.inf)
        rows = np.repeat(np.arange(len(y.time)), np.round(y.weights).astype(np.intp))
        times, followed = kaplan_meier_estimator(y.event[rows], y.time[rows], reverse=True)
        index = np.searchsorted(-followed, -rng.random(len(eta)))
        censoring = times[np.minimum(index, len(times) - 1)]
        drawn = np.empty(len(eta), SURVIVAL_DTYPE)
        drawn["event"], drawn["time"] = failure <= censoring, np.minimum(failure, censoring)
        return drawn

    def as_population(self, y: Any, counts: Array, nuisance: Array, noise: float) -> dict[str, Any]:
        return {"family": "cox", "censoring": float(np.average(~y.event, weights=counts))}

    def deviance(
        self, y: RiskSets, weights: Array, eta: Array, nuisance: Array, sd: Spread
    ) -> Array:
        """Return terms that add up to -2 times the log partial likelihood."""
        log_counts = y.jump_events @ np.log(y.jump_events) / y.jump_events.sum()
        loss = self.profile(y, weights, eta, nuisance)[1].loss
        return 2 * (loss + y.event * (log_counts - 1))
