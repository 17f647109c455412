"""R-hat and effective sizes, against ArviZ's."""

import numpy as np
import pytest

from epigen.inference.sampling import convergence, diagnostics


def autoregressive(correlation, chains, draws):
    noise = np.random.default_rng(chains).standard_normal((chains, draws, 3))
    for draw in range(1, draws):
        noise[:, draw] += correlation * noise[:, draw - 1]
    noise[..., 1] = noise[..., 1].round()  # ties, as a rejected proposal leaves
    noise[0, :, 2] *= 3
    return noise


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_they_are_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    for correlation, chains, length in [(0, 4, 500), (0.9, 4, 301), (-0.6, 16, 50), (0.999, 2, 40)]:
        draws = autoregressive(correlation, chains, length)
        each = draws.transpose(2, 0, 1)
        r_hat, ess_bulk = diagnostics.bulk_diagnostics(draws)
        assert r_hat == pytest.approx([float(arviz.rhat(one)) for one in each])
        assert ess_bulk == pytest.approx([float(arviz.ess(one, method="bulk")) for one in each])
        tails = [float(arviz.ess(one, method="tail", prob=(0.05, 0.95))) for one in each]
        assert diagnostics.ess_tail(draws) == pytest.approx(tails)


def test_a_shortfall_and_a_divergence_name_their_param():
    draws = autoregressive(0, 4, 500)
    assert not convergence.shortfalls(["a", "b"], draws[..., :2])
    (problem,) = convergence.shortfalls(["a", "b", "c"], draws)
    assert "has not converged: c has R-hat" in problem.message
    (problem,) = convergence.divergences(["a", "b", "c"], draws, draws[..., 0] < -2)
    assert "most where a is low" in problem.message
