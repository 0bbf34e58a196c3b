"""The columns as the correction sees them, and the way back to the user's."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from skreplica._arrays import NO_COLUMNS, ROUNDING, Array
from skreplica._matrix import dense, is_sparse
from skreplica._progress import report
from skreplica.correction._absorbed import uninformed_columns, with_absorbed_clusters_split
from skreplica.correction._concentration import CONCENTRATED, measure_kurtosis
from skreplica.correction._dependence import Dependence, find_dependence, label_rows
from skreplica.correction._design import Design
from skreplica.correction._sample import Objective, Sample
from skreplica.correction._sparse_design import design_of
from skreplica.correction._standardise import standardise
from skreplica.inputs._dummies import Dummies, find_dummies

# A penalty shares an effect among dependent columns, so they stay in the fit. From this p / n on
# they leave a dense ridge fit all the same: they matter little, and would double the memory.
_VERY_WIDE = 5


@dataclass(frozen=True)
class Layout:
    """The way between the user's X and the design. Positions are those in the user's X."""

    centre: Array
    scale: Array
    in_fit: Array  #: The columns that the design holds.
    tested: Array  #: The independent ones among them, which have a debiased coefficient.
    #: The varying columns that depend on others, as (position, source, standardised weight) arrays.
    dependents: tuple[Array, Array, Array]
    dummies: Dummies | None  #: Pickles before format 3 do not know them.

    def standardised(self, X: Any, columns: Array) -> Array:
        """Return these columns of new rows in the training data's standard units."""
        return (dense(X)[:, columns] - self.centre[columns]) / self.scale[columns]

    def in_user_units(self, coef: Array, columns: Array) -> Array:
        """Turn coefficients of these standardised columns into those of the user's X."""
        full = np.zeros((*coef.shape[:-1], len(self.scale)))
        full[..., columns] = coef
        return full / self.scale


@dataclass(frozen=True)
class Columns(Layout):
    """The standardised columns of a sample."""

    dummies: Dummies
    varying: Array  #: The positions of the columns that are neither constant nor `uninformed`.
    uninformed: Array  #: Those that vary only between rows that the loss never compares.
    design: Design
    dependence: Dependence  #: Among the columns of `design`.
    kurtosis: Array  #: With `own_variance`, as `measure_kurtosis` gives them.
    own_variance: Array
    row_labels: Array  #: Equal for rows with equal covariates.
    is_penalised: bool
    #: Work that depends on X alone, which several targets share.
    memo: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def independent(self) -> Design:
        """The design of the columns that have a debiased coefficient."""
        return self.design.select(self.dependence.kept)

    @cached_property
    def concentrated(self) -> Array:
        """A mask of the columns of `design` that rest on few rows."""
        return self.kurtosis > CONCENTRATED

    @cached_property
    def is_tall(self) -> bool:
        """Whether least squares debiases. If not, the data are *wide* and need an estimate of A."""
        return self.independent.has_room and len(self.independent.spectrum) == self.independent.p

    def widen(self, coef: Array) -> Array:
        """Turn coefficients of `independent` into those of `design`."""
        wide = np.zeros((*coef.shape[:-1], self.design.p))
        wide[..., self.dependence.kept] = coef
        return wide

    def merged(self, coef: Array) -> Array:
        """Turn coefficients of `design` into those of `independent` that predict alike."""
        return coef if self.dependence.merge is None else (self.dependence.merge @ coef.T).T


def prepare_columns(
    sample: Sample, objective: Objective, keeps_dependents: bool = False
) -> Columns:
    """Standardise the columns, and find those that depend on others or rest on few rows."""
    report("decomposing the columns")
    study, centred = sample.study, sample.family.fit_intercept
    matrix, varying, centre, scale = standardise(sample.X, study, centred=centred)
    compared = sample.family.compared_rows(sample.outcome)
    design = design_of(matrix, study, centred, bool(np.any(objective.l1)))
    row_labels = label_rows(matrix)
    if len(design.spectrum) > design.dimension + ROUNDING:
        raise ValueError(
            f"sample_weight counts rows, and adds up to {design.n:g}: too few for {design.p} "
            "columns. Rescale the weights, or use weight_type='sampling'."
        )
    kept, merge = find_dependence(design, row_labels.max() + 1)
    uninformed = NO_COLUMNS
    while len(lost := uninformed_columns(design, kept, compared)):
        uninformed = np.append(uninformed, varying[lost])
        rest = np.delete(np.arange(design.p), lost)
        design, varying = design.select(rest), varying[rest]
        matrix, (kept, merge) = design.X, find_dependence(design, row_labels.max() + 1)
    has_l2, has_l1 = (np.full(len(scale), size)[varying] > 0 for size in objective[:2])
    stays = has_l1 | (
        has_l2 & (keeps_dependents or design.p < _VERY_WIDE * design.n or is_sparse(matrix))
    )
    stays[kept] = True
    if not stays.all():
        build = design.of
        del design
        matrix = matrix.take(np.flatnonzero(stays), axis=1)
        design = build(matrix, study, centred)
    dependents = NO_COLUMNS, NO_COLUMNS, np.zeros(0)
    if merge is not None:
        others = np.delete(np.arange(len(varying)), kept)
        terms = merge[:, others].tocoo()
        dependents = varying[others][terms.col], varying[kept][terms.row], terms.data
        merge = merge[:, np.flatnonzero(stays)] if len(kept) < design.p else None
    dependence = Dependence(np.searchsorted(varying[stays], varying[kept]), merge)
    if (split := with_absorbed_clusters_split(design)) is not study:
        design = replace(design, study=split)
    return Columns(
        centre, scale, varying[stays], varying[kept], dependents,
        find_dummies(sample.X, study.counts), varying, uninformed, design, dependence,
        *measure_kurtosis(design), row_labels, bool((has_l2 | has_l1).any()),
    )  # fmt: skip
