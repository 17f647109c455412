"""The ITA report's tables and stratified equations, typed from the report with its misprints corrected.

The state is (region, age), or (age,) for one region. `onsets` counts new cases, which the report does not.
"""

import numpy as np

from .support import daily, radius

PROFILE = np.array(
    [6.96, 6.92, 6.99, 7.46, 8.13, 8.02, 8.13, 8.04, 7.37, 6.45, 5.96, 5.32, 4.43, 3.47, 2.55, 1.71, 2.1]
)
T_C = np.repeat([0.0026, 0.0148, 0.060, 0.146, 0.295, 1.25, 3.99, 8.61, 13.4], 2)[:17] / 100
PHI = np.repeat([0.01, 0.03, 1.04, 3.43, 4.25, 8.16, 11.8, 16.6, 18.4], 2)[:17] / 100
MORTALITY = np.array(
    [0.53, 0.24, 0.29, 1.0, 1.4, 1.5, 1.7, 2.1, 2.8, 4.0, 5.9, 8.4, 12.1, 18.0, 27.8, 42.9, 51.0]
)
LAMBDA, ALPHA, A_RATE, GAMMA, GAMMA_HR = 3.9e-5, 0.25, daily(6.4), daily(7), daily(8)

COMPARTMENTS = {
    "sir": ["S", "I", "R"],
    "seir": ["S", "E", "I", "R"],
    "seair": ["S", "E", "A", "I", "R"],
    "seahir_q": ["S", "E", "A", "I", "Q_A", "Q_I", "H", "R"],
}


def merged(values):
    """Seventeen age groups as sixteen, to the four digits that the bundled table keeps."""
    return np.append(values[:15], float(f"{np.average(values[15:], weights=PROFILE[15:]):.4g}"))


def scenario_contacts(home, work, school, other):
    """Equations 75 and 77-83, by the name of the scenario."""
    k = np.arange(1, len(home) + 1)
    A, B = np.diag(np.where(k <= 4, 1.5, 1.1)), np.diag(np.where(k <= 4, 0.5, 1.0))
    I = np.diag(np.where(k < 12, 1, 0.25))
    return {
        "no_intervention": home + work + school + other,
        "schools_closed": home + work + other,
        "distancing": A @ home + work + B @ other,
        "work_distancing": A @ home + 0.5 * work + B @ other,
        "shielded": home + I @ work @ I + I @ school @ I + I @ other @ I,
        "distancing_shielded": A @ home + I @ work @ I + B @ I @ other @ I,
        "work_distancing_shielded": A @ home + 0.5 * I @ work @ I + B @ I @ other @ I,
        "lockdown": A @ home + 0.2 * I @ work @ I + 0.3 * B @ I @ other @ I,
    }


class Stratified:
    """One of the four models on the given people, with a scenario and testing from day 30."""

    def __init__(self, kind, people, contacts, scenario="no_intervention", x_I=0.0, x_A=0.0):
        self.kind, self.people, self.x_I, self.x_A = kind, people, x_I, x_A
        ages = people.shape[-1]
        self.T_C, self.phi, mortality = (x if ages == 17 else merged(x) for x in (T_C, PHI, MORTALITY))
        self.mu = mortality / 1000 / 365
        self.rho = np.where(np.arange(ages) < 4, 0.4, 0.8) if "a" in kind else np.ones(ages)
        matrices = scenario_contacts(*contacts)
        self.before, self.after = matrices["no_intervention"], matrices[scenario]
        self.share = people / people.sum(axis=-1, keepdims=True)
        self.beta = 2.3 / radius(self.share[..., None] * self.before * self.days_transmitting())[..., None]

    def days_transmitting(self):
        survives = 1 if self.kind == "sir" else A_RATE / (A_RATE + self.mu)
        leaves = GAMMA / (1 - (self.phi if self.kind == "seahir_q" else self.T_C)) + self.mu
        return survives * (self.rho / leaves + ALPHA * (1 - self.rho) / (GAMMA + self.mu))

    def start(self, seed):
        empty = dict.fromkeys([*COMPARTMENTS[self.kind], "C", "onsets"], 0 * self.people)
        return empty | {"S": self.people - seed, "I": seed}

    def infections(self, since, state):
        """The terms of equation 50 in I and in A, and N."""
        N = sum(state[name] for name in COMPARTMENTS[self.kind]).sum(axis=-1, keepdims=True)
        C = self.after if since >= 30 else self.before
        exposure = self.beta * state["S"] / N
        return exposure * (state["I"] @ C.T), exposure * (ALPHA * state.get("A", 0 * state["I"]) @ C.T), N

    def rates(self, t, since, **state):
        by_I, by_A, N = self.infections(since, state)
        change = getattr(self, self.kind)(by_I + by_A, since >= 30, **state)
        change["S"] = LAMBDA * N * (np.arange(len(self.mu)) == 0) - self.mu * state["S"] - by_I - by_A
        return change

    def sir(self, new, _testing, I, R, **_):
        """Equations 63-65 and 88."""
        mu, mu_cov = self.mu, GAMMA * self.T_C / (1 - self.T_C)
        return {
            "I": new - mu * I - mu_cov * I - GAMMA * I,
            "R": GAMMA * I - mu * R,
            "C": mu_cov * I,
            "onsets": new,
        }

    def seir(self, new, _testing, E, I, R, **_):
        """Equations 44-47, 57-60 and 88."""
        mu, mu_cov = self.mu, GAMMA * self.T_C / (1 - self.T_C)
        return {
            "E": new - mu * E - A_RATE * E,
            "I": A_RATE * E - mu * I - mu_cov * I - GAMMA * I,
            "R": GAMMA * I - mu * R,
            "C": mu_cov * I,
            "onsets": A_RATE * E,
        }

    def seair(self, new, _testing, E, A, I, R, **_):
        """Equations 50-54, 68-72 and 88."""
        mu, rho, mu_cov = self.mu, self.rho, GAMMA * self.T_C / (1 - self.T_C)
        return {
            "E": new - mu * E - A_RATE * E,
            "A": (1 - rho) * A_RATE * E - mu * A - GAMMA * A,
            "I": rho * A_RATE * E - mu * I - mu_cov * I - GAMMA * I,
            "R": GAMMA * I + GAMMA * A - mu * R,
            "C": mu_cov * I,
            "onsets": rho * A_RATE * E,
        }

    def seahir_q(self, new, testing, E, A, I, Q_A, Q_I, H, R, **_):
        """Equations 100-103 and 107-113."""
        mu, rho, T_LC = self.mu, self.rho, self.T_C / self.phi
        gamma_H = GAMMA * self.phi / (1 - self.phi)
        gamma_QI = testing * (gamma_H + GAMMA) * self.x_I / (1 - self.x_I)
        gamma_QA = testing * GAMMA * self.x_A / (1 - self.x_A)
        mu_cov = GAMMA_HR * T_LC / (1 - T_LC)
        return {
            "E": new - mu * E - A_RATE * E,
            "A": (1 - rho) * A_RATE * E - mu * A - (GAMMA + gamma_QA) * A,
            "I": rho * A_RATE * E - mu * I - (gamma_H + GAMMA + gamma_QI) * I,
            "Q_I": gamma_QI * I - gamma_H * Q_I - mu * Q_I - GAMMA * Q_I,
            "Q_A": gamma_QA * A - GAMMA * Q_A - mu * Q_A,
            "H": gamma_H * I + gamma_H * Q_I - GAMMA_HR * H - (mu + mu_cov) * H,
            "R": GAMMA * (I + A + Q_A + Q_I) + GAMMA_HR * H - mu * R,
            "C": mu_cov * H,
            "onsets": rho * A_RATE * E,
        }
