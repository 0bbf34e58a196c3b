"""What every prior returns, and the fallback on the base, which they share."""

from typing import NamedTuple

import numpy as np

from skreplica._arrays import Array
from skreplica.correction._analysis import Analysis
from skreplica.correction._cavity import find_cavity
from skreplica.correction._design import TALL_RATIO
from skreplica.correction._predictor import Predictor

# The base's share grows from 0 to 1 as its leave-one-out deviance falls between these ratios.
# On data that suit the theory, chance seldom takes the ratio below the first.
_BASE_STARTS, _BASE_TAKES_OVER = 0.95, 0.8


class Shrunk(NamedTuple):
    """The coefficients with the least expected error, on the scale of the truth."""

    predictor: Predictor
    base_share: float = 0.0  #: How far they fell back on the base.


def with_fallback(analysis: Analysis, ours: Predictor, held_out: Array) -> Shrunk:
    """Move towards the base as far as its leave-one-out deviance is better than ours.

    The theory takes the true predictor to be normal. Where the classes are distant clusters
    instead, it is too timid, and the base predicts better.
    """
    base, design = analysis.working.steady, analysis.columns.design
    family, y, counts = base.problem.family, base.problem.y, base.study.population
    # The other families' leave-one-out steps are too rough to judge a fit that interpolates.
    if not design.centred or not (family.flattens or family.is_least_squares):
        return Shrunk(ours)
    nuisance = base.point.nuisance - analysis.working.sample.class_shift
    # Each row's own leverage costs n^3, and matters only when the rows are few.
    is_few = design.n < min(500, design.p / TALL_RATIO)
    rival = (
        base.held_out()
        if is_few or base.study.clusters is not None
        else find_cavity(base).predictor
    )
    theirs = counts @ family.deviance(y, counts, rival, nuisance, 0.0)
    own = counts @ family.deviance(y, counts, held_out, ours.nuisance, ours.error_sd)
    if not 0 <= theirs < _BASE_STARTS * own:
        return Shrunk(ours)
    share = float(np.interp(theirs / own, [_BASE_TAKES_OVER, _BASE_STARTS], [1, 0]))
    blend = Predictor(
        (1 - share) * ours.coef + share * base.point.coef,
        lambda: (1 - share) * ours.held_out() + share * base.held_out(),
        (1 - share) * ours.nuisance + share * nuisance,
        (1 - share) * ours.error_sd,
    )
    return Shrunk(blend, share)
