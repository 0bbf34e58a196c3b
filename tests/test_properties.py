"""Properties of every fit, over random combinations of family, design, columns and shape."""

import inspect

import pytest

import skreplica
from tests.properties import CHECKS, SLOW
from tests.random_studies import VARIANTS, WRAPPER_OF, draw_case

pytestmark = pytest.mark.filterwarnings("ignore::skreplica.ReplicaWarning")
COUNTS = {"few": 54, "many": 20, "wide": 10}
#: These once found a fault, in a corner that the first seeds do not reach.
EXTRA = [("wide", 43), ("wide", 82)]
CASES = [(shape, seed, None) for shape, count in COUNTS.items() for seed in range(count)]
CASES += [(shape, seed, None) for shape, seed in EXTRA]
CASES += [
    (shape, seed, variant)
    for variant, (families, _) in VARIANTS.items()
    for shape, count in {"few": max(len(families), 4), "many": 2, "wide": 1}.items()
    for seed in range(count)
]


@pytest.mark.parametrize(("shape", "seed", "variant"), CASES)
def test_properties(shape, seed, variant):
    """A warning excuses nothing here. The slowest checks take turns on a third of the studies."""
    case = draw_case(seed, shape, variant)
    model = case.fit()[0]
    slow = SLOW if (shape, seed) in EXTRA else SLOW[seed % 9 : seed % 9 + 1]
    checks = [each for each in CHECKS[shape] if each in slow or each not in SLOW]
    assert [fault for check in checks for fault in check(case, model)] == [], case.label


def test_every_family_and_design_takes_part():
    wrappers = {getattr(skreplica, name) for name in skreplica.__all__ if "Corrected" in name}
    assert set(WRAPPER_OF.values()) == wrappers
    cases = [draw_case(seed, shape, variant) for shape, seed, variant in CASES]
    tried = {(WRAPPER_OF[case.family], name) for case in cases for name in case.rows}
    for wrapper in wrappers:
        taken = inspect.signature(wrapper.fit).parameters.keys() - {"self", "X", "y", "params"}
        assert [name for name in taken if (wrapper, name) not in tried] == [], wrapper
