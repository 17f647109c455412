import numpy as np
import pytest
import sympy

from .support import assert_agrees, load

BETA, ALPHA, RHO, PHI, T_C = 0.39, 0.25, 0.8, 0.15, 0.037
D_L, D_I, D_H, D_A = 6.4, 7, 6, 8
POP, I0 = 210e6, 200


def printed(t, infected_by):
    """ITA 119-125, each integrated once: every term is the count of infections up to some time ago."""

    def onsets(lag):
        return RHO * infected_by(t - D_L - lag) + I0 * (t >= lag)

    y = {"S": POP - I0 - infected_by(t), "E": infected_by(t) - infected_by(t - D_L)}
    y["I"] = onsets(0) - (1 - PHI) * onsets(D_I) - PHI * onsets(D_H)
    y["R_A"] = (1 - RHO) * infected_by(t - D_L - D_I)
    y["A"] = (1 - RHO) * infected_by(t - D_L) - y["R_A"]
    y["admissions"] = PHI * onsets(D_H)
    y["H"] = y["admissions"] - PHI * onsets(D_H + D_A)
    y["R"] = y["R_A"] + (1 - PHI) * onsets(D_I) + (PHI - T_C) * onsets(D_H + D_A)
    y["C"] = T_C * onsets(D_H + D_A)
    return y


def test_a_run_follows_the_printed_delay_equations():
    # Equation 118 makes log S the integral of what is known d_L ahead, so the midpoint rule solves it.
    step, block = 0.002, 3000
    t = np.arange(61 * block + 1) * step
    infected = np.zeros_like(t)

    def infected_by(when):
        return np.interp(when, t, infected)

    for first in range(0, len(t) - 1, block):
        y = printed(t[first : first + block] + step / 2, infected_by)
        hazard = step * np.cumsum(BETA * (y["I"] + ALPHA * y["A"]) / (POP - y["C"]))
        susceptible = POP - I0 - infected[first]
        infected[first + 1 : first + block + 1] = infected[first] - susceptible * np.expm1(-hazard)

    assert_agrees(load("seair_delayed").simulate(), printed(np.arange(366.0), infected_by), POP)


def test_r0_is_beta_times_the_days_spent_transmitting():
    def formula(beta, alpha, rho, phi, d_I, d_H):
        return beta * (rho * ((1 - phi) * d_I + phi * d_H) + alpha * (1 - rho) * d_I)

    r0 = load("seair_delayed").r0()
    assert sympy.simplify(r0.expression - formula(*sympy.symbols("beta alpha rho phi d_I d_H"))) == 0
    assert r0.value == pytest.approx(formula(BETA, ALPHA, RHO, PHI, D_I, D_H))
