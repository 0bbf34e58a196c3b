"""The fit that the correction starts from."""

from collections.abc import Callable
from typing import Any, NamedTuple

from skreplica._arrays import Array
from skreplica.families._base import Family, Terms


class ExactFit(NamedTuple):
    """The exact optimum of a penalised loss on a standardised design."""

    family: Family
    y: Any
    class_weights: Array  #: What multiplies each row's loss, beside its count.
    coef: Array
    eta: Array
    nuisance: Array
    terms: Terms
    df: float
    is_sparse: bool
    #: Given columns of the design, returns R with R'R the inverse of their unpenalised Hessian.
    information_root: Callable[[Array], Array]
    #: Given any matrix, returns the unpenalised Hessian of its columns at some predictor.
    information_at: Callable[[Array, Array], Array]
    #: Returns each row's own leave-one-out predictor, without the nuisance parameters.
    held_out: Callable[[], Array]
