"""CasADi with IPOPT, by multiple shooting: the usual way to solve a problem of optimal control."""

import casadi
import numpy as np

from .. import inputs
from ..solver import Solver

_WEEKS = 26
_STEPS = 7  # of the classical Runge-Kutta method in each week, which is within 1e-5 of the exact deaths


def doses() -> Solver:
    """The states are shares of each age group, which suits IPOPT's tolerances. Building is not timed."""
    people, contacts = inputs.doses()
    ages = len(people)
    fatal = 1e-5 * np.exp(0.55 * np.arange(1, ages + 1))
    transmission = 1.4 / 5 / np.abs(np.linalg.eigvals(contacts)).max() * contacts
    state = casadi.SX.sym("state", 3 * ages)
    share = casadi.SX.sym("share", ages)

    def rates(y: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
        s, e, i = casadi.vertsplit(y, ages)
        infection = s * (transmission @ i)
        vaccination = s * share * (0.9 * 0.002 * people.sum() / people)
        deaths = casadi.dot(casadi.DM(fatal * people), i) / 5
        return casadi.vertcat(-infection - vaccination, infection - e / 3, e / 3 - i / 5), deaths

    y, deaths, h = state, 0, 7 / _STEPS
    for _ in range(_STEPS):
        k1, d1 = rates(y)
        k2, d2 = rates(y + h / 2 * k1)
        k3, d3 = rates(y + h / 2 * k2)
        k4, d4 = rates(y + h * k3)
        y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        deaths = deaths + h / 6 * (d1 + 2 * d2 + 2 * d3 + d4)
    week = casadi.Function("week", [state, share], [y, deaths])

    start = np.repeat([0.999, 0, 0.001], ages)
    problem = casadi.Opti()
    states = problem.variable(3 * ages, _WEEKS)
    shares = problem.variable(ages, _WEEKS)
    ends, weekly = week.map(_WEEKS)(casadi.horzcat(start, states[:, :-1]), shares)
    problem.minimize(casadi.sum2(weekly))
    problem.subject_to([states == ends, problem.bounded(0, casadi.vec(shares), 1), casadi.sum1(shares) <= 1])
    problem.set_initial(states, week.mapaccum(_WEEKS)(start, np.zeros((ages, _WEEKS)))[0])
    problem.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-4})
    solve = problem.to_function("solve", [], [problem.f])
    return Solver(lambda _: float(solve.call([])[0]), tunable=False)
