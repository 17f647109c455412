from types import SimpleNamespace

import numpy as np
import pytest

from . import ita, unstratified
from .support import FOLDER, assert_agrees, grid, integrate, load

pytestmark = pytest.mark.usefixtures("uncompiled")

PEOPLE, LAT, LON = grid(FOLDER / "common/map/regions.csv")[:, 2:].T


def kernel():
    """f[i, j]: the share of those leaving j that go to i (equation 37)."""
    lat, lon = np.radians(LAT), np.radians(LON)
    points = 6371 * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    f = 1 / (1 + (np.linalg.norm(points[:, None] - points, axis=-1) / 100) ** 2)
    np.fill_diagonal(f, 0)
    return f / f.sum(axis=0)


@pytest.mark.parametrize("kind", ["sir", "seir"])
def test_a_run_follows_the_printed_equations(kind):
    f = kernel()

    def rates(t, since, **state):
        """Equations 23-25 or 38-41: the local model, plus the flows of 35 and 36."""
        local = getattr(unstratified, kind)(SimpleNamespace(**unstratified.VALUES[kind], **state))
        return {name: local[name] + f @ (5e-4 * X) - 5e-4 * X for name, X in state.items()}

    seed = 200 * (PEOPLE.max() == PEOPLE)
    start = dict.fromkeys(ita.COMPARTMENTS[kind], 0 * PEOPLE) | {"S": PEOPLE - seed, "I": seed}
    assert_agrees(load(f"{kind}_spatial").simulate(), integrate(rates, start, 365), PEOPLE.sum())


@pytest.mark.parametrize("kind", ["sir", "seir"])
def test_travel_conserves_people(kind):
    run = load(f"{kind}_spatial").simulate(params={"Lambda": 0, "mu_eq": 0, "xi": 0.01})
    everyone = run["C"] + sum(run[name] for name in ita.COMPARTMENTS[kind])
    np.testing.assert_allclose(everyone.sum(axis=1), PEOPLE.sum(), rtol=1e-10)


def test_travel_between_like_regions_leaves_r0_as_it_is():
    assert load("seir_spatial").r0().value == pytest.approx(load("seir").r0().value)
