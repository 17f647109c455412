import csv

import numpy as np
import pytest

from epigen import specs

from . import ita
from .support import FOLDER, grid, load

NAMES = """multigenerational regional_centre seahir seahir_q seahir_q_age seahir_q_national seair seair_age
seair_delayed seair_national seir seir_age seir_national seir_spatial seir_vital seird seird_policies sir
sir_age sir_discrete sir_spatial siri sirs"""
GALLERY = "dengue hospital influenza measles pooled_tracker rollout rt_tracker tracker tuberculosis"


def test_every_model_of_the_papers_is_bundled():
    assert specs.names() == sorted([*NAMES.split(), *GALLERY.split()])


@pytest.mark.parametrize("name", ["sir.epi", "common/beds", "../specs/sir", "SIR", ""])
def test_only_a_bundled_name_has_a_path(name):
    assert specs.path(name) is None


@pytest.mark.parametrize("name", specs.names())
def test_a_spec_cites_its_paper_and_loads_without_a_warning(name):
    text = specs.path(name).read_text(encoding="utf-8")
    papers = ("# ITA task force, ", "# F. Passarella, ", "# Madureira, ", "# Silva, ")
    assert text.startswith(("# Gallery: ", "# One column of counts") if name in GALLERY.split() else papers)
    assert f'\nmodel {name} "' in text
    load(name)


def test_the_age_tables_are_those_of_the_ita_report():
    printed = [ita.T_C, ita.PHI, ita.MORTALITY]
    np.testing.assert_allclose(grid(FOLDER / "common/ages_17.csv")[:, 2:].T, printed)
    _, people, *rates = grid(FOLDER / "common/ages_16.csv").T
    np.testing.assert_allclose(rates, [ita.merged(values) for values in printed])
    np.testing.assert_allclose(people, 2.1e6 * np.append(ita.PROFILE[:15], ita.PROFILE[15:].sum()))


def test_the_two_population_tables_of_the_invented_map_agree():
    with (FOLDER / "common/map/regions.csv").open(encoding="utf-8") as file:
        totals = [int(row["population"]) for row in csv.DictReader(file)]
    assert grid(FOLDER / "common/map/people.csv").sum(axis=1).tolist() == totals
