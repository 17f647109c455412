import pytest

from . import ita
from .support import SETTINGS, assert_agrees, copy_specs, load

pytestmark = pytest.mark.usefixtures("uncompiled")

MORTALITY = 1.6e-5 * 365 * 1000
ONE_STRATUM = {
    "ages_16.csv": f"age,from_age,population,T_C,phi,deaths_per_1000\nall,20,210e6,0.037,0.15,{MORTALITY}\n",
    "ages_17.csv": f"age,from_age,contact_group,T_C,phi,deaths_per_1000\nall,20,1,0.037,0.15,{MORTALITY}\n",
    "map/regions.csv": "code,population,lat,lon\nBR,210e6,-15,-50\n",
    "map/people.csv": "code,all\nBR,210e6\n",
    "map/borders.csv": "a,b\n",
    "map/flights.csv": "origin,destination,passengers_2019\n",
} | {f"contacts/{setting}.csv": "age,all\nall,0.25\n" for setting in SETTINGS}

# The unstratified SEAHIR-Q has no births or other deaths, and takes its own death rate in hospital.
LIKE_SEAHIR_Q = {"Lambda": 0, "mortality": 0, "T_LC": 0.08, "x_I": 0.2, "x_A": 0.05, "testing_start": 0}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return copy_specs(tmp_path_factory.mktemp("one"), ONE_STRATUM)


@pytest.mark.parametrize(
    "name",
    [
        *(f"{kind}_age" for kind in ita.COMPARTMENTS),
        *(f"{kind}_spatial" for kind in ["sir", "seir"]),
        *(f"{kind}_national" for kind in ["seir", "seair", "seahir_q"]),
    ],
)
def test_with_one_stratum_a_model_is_its_unstratified_parent(folder, name):
    kind = name.rpartition("_")[0]
    params = {"beta": 0.45} | (LIKE_SEAHIR_Q if kind == "seahir_q" else {})
    run = load(folder / f"{name}.epi").simulate(params=params)
    parent = load(kind).simulate(params={"beta": 0.45})
    series = [*ita.COMPARTMENTS[kind], "C", "new_cases"]
    assert_agrees({x: run[x].ravel() for x in series}, {x: parent[x] for x in series}, 210e6)
