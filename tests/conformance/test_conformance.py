"""Crosses each construct with each kind of estimate and each method of `Model`.

A cell either agrees with an independent statement of the truth, or is refused by name. `make test` runs a
seeded sample of the cells, and `make conformance` the whole grid. The variable EPIGEN_TEST_GRID chooses
cells by patterns of construct/estimate/check, as in "pulses/*/r0 plain/posterior/*".
"""

import fnmatch
import inspect
import os
import random
import re

import pytest
from conformance import optimizing  # noqa: F401
from conformance.constructs import CONSTRUCTS
from conformance.methods import CHECKS
from conformance.subjects import estimate_of, subject_of

import epigen

pytestmark = pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")

# Patterns of construct/estimate/check, for the cells that are known to fail.
FAILING = []

SAMPLE_SEED = 1
SAMPLED_CONSTRUCTS = 2
SAMPLED_CELLS = 12


def whole_grid():
    for turn, construct in enumerate(CONSTRUCTS):
        for name, check in CHECKS.items():
            kinds = check.estimates
            if check.costly and construct != "plain":
                kinds = dict.fromkeys([kinds[0], kinds[turn % len(kinds)]])
            yield from ((construct, kind, name) for kind in kinds)


def sample(cells):
    """Most cells of the plain model, and some of a few other constructs, each of which must compile."""
    choose = random.Random(SAMPLE_SEED).sample
    chosen = {cell for cell in cells if cell[0] == "plain" and not CHECKS[cell[2]].costly}
    for construct in ["plain", *choose(sorted(CONSTRUCTS), SAMPLED_CONSTRUCTS)]:
        chosen |= set(choose([cell for cell in cells if cell[0] == construct], SAMPLED_CELLS))
    return [cell for cell in cells if cell in chosen]


def matches(cell, patterns):
    return any(fnmatch.fnmatch("/".join(cell), pattern) for pattern in patterns)


def case_of(cell):
    marks = [pytest.mark.xfail(reason="listed as failing")] * matches(cell, FAILING)
    return pytest.param(*cell, id="/".join(cell), marks=marks)


CELLS = list(whole_grid())
PATTERNS = os.environ.get("EPIGEN_TEST_GRID", "").split()
CHOSEN = [cell for cell in CELLS if matches(cell, PATTERNS)] if PATTERNS else sample(CELLS)


@pytest.mark.parametrize(("construct", "kind", "check"), [case_of(cell) for cell in CHOSEN])
def test_cell(construct, kind, check, record_property):
    try:
        CHECKS[check].run(subject_of(construct), estimate_of(construct, kind))
    except epigen.EpigenError as error:
        named = CONSTRUCTS[construct].named
        if not (named and re.search(named, error.diagnostics[0].message, re.IGNORECASE)):
            raise
        record_property("refused", error.diagnostics[0].message)


def test_every_public_method_has_a_check():
    members = inspect.getmembers(epigen.Model, inspect.isfunction)
    methods = {name for name, _ in members if not name.startswith("_")}
    assert methods - {check.method for check in CHECKS.values()} == set()
