"""The papers' unstratified equations, as printed or corrected. They take numbers and symbols alike."""

from types import SimpleNamespace

from .support import daily


def sir(x):
    """ITA 1-5."""
    N = x.S + x.I + x.R
    return {
        "S": x.Lambda * N - x.mu_eq * x.S - x.beta * x.S / N * x.I,
        "I": x.beta * x.S / N * x.I - x.mu_cov * x.I - x.mu_eq * x.I - x.gamma * x.I,
        "R": x.gamma * x.I - x.mu_eq * x.R,
    }


def seir(x):
    """ITA 6-11."""
    N = x.S + x.E + x.I + x.R
    return {
        "S": x.Lambda * N - x.mu_eq * x.S - x.beta * x.S / N * x.I,
        "E": x.beta * x.S / N * x.I - x.mu_eq * x.E - x.a * x.E,
        "I": x.a * x.E - x.mu_cov * x.I - x.mu_eq * x.I - x.gamma * x.I,
        "R": x.gamma * x.I - x.mu_eq * x.R,
    }


def seair(x):
    """ITA 12-18."""
    N = x.S + x.E + x.A + x.I + x.R
    return {
        "S": x.Lambda * N - x.mu_eq * x.S - x.beta * x.S / N * x.I - x.alpha * x.beta * x.S / N * x.A,
        "E": x.beta * x.S / N * x.I + x.alpha * x.beta * x.S / N * x.A - x.mu_eq * x.E - x.a * x.E,
        "I": x.a * x.rho * x.E - x.mu_eq * x.I - x.mu_cov * x.I - x.gamma * x.I,
        "A": x.a * (1 - x.rho) * x.E - x.mu_eq * x.A - x.gamma_A * x.A,
        "R": x.gamma * x.I + x.gamma_A * x.A - x.mu_eq * x.R,
    }


def seahir_q(x):
    """ITA 93-99, with R from 113."""
    N = x.S + x.E + x.A + x.I + x.Q_A + x.Q_I + x.H + x.R
    unisolated = x.gamma_RI * x.I + x.gamma_RA * x.A
    return {
        "S": -x.beta * x.I * x.S / N - x.alpha * x.beta * x.A * x.S / N,
        "E": x.beta * x.I * x.S / N + x.alpha * x.beta * x.A * x.S / N - x.a * x.E,
        "I": x.rho * x.a * x.E - (x.gamma_H + x.gamma_RI + x.gamma_QI) * x.I,
        "A": (1 - x.rho) * x.a * x.E - (x.gamma_RA + x.gamma_QA) * x.A,
        "Q_I": x.gamma_QI * x.I - x.gamma_HQI * x.Q_I - x.gamma_RQI * x.Q_I,
        "Q_A": x.gamma_QA * x.A - x.gamma_RQA * x.Q_A,
        "H": x.gamma_H * x.I + x.gamma_HQI * x.Q_I - x.gamma_HR * x.H - x.mu_cov * x.H,
        "R": unisolated + x.gamma_RQA * x.Q_A + x.gamma_RQI * x.Q_I + x.gamma_HR * x.H,
    }


def seahir(x):
    """The same, with no quarantine."""
    absent = ["Q_A", "Q_I", "gamma_QI", "gamma_QA", "gamma_HQI", "gamma_RQI", "gamma_RQA"]
    change = seahir_q(SimpleNamespace(**vars(x) | dict.fromkeys(absent, 0)))
    return {name: rate for name, rate in change.items() if name not in absent}


def sirs(x):
    """Passarella 1-3."""
    return {
        "S": -x.beta * x.I * x.S + x.gamma * x.R,
        "I": x.beta * x.I * x.S - x.nu * x.I,
        "R": x.nu * x.I - x.gamma * x.R,
    }


def seir_vital(x):
    """Passarella 4-7."""
    return {
        "S": (x.N - x.S) * x.mu - x.beta * x.I * x.S / x.N,
        "E": x.beta * x.I * x.S / x.N - (x.sigma + x.mu) * x.E,
        "I": x.sigma * x.E - (x.gamma + x.mu) * x.I,
        "R": x.gamma * x.I - x.mu * x.R,
    }


def seird(x):
    """Passarella 10-14."""
    lambda_ = getattr(x, "lambda")
    return {
        "S": -x.beta * x.I * x.S / x.N,
        "E": x.beta * x.I * x.S / x.N - x.sigma * x.E,
        "I": x.sigma * x.E - (1 - x.alpha) * x.gamma * x.I - x.alpha * lambda_ * x.I,
        "R": (1 - x.alpha) * x.gamma * x.I + x.alpha * (1 - x.xi) * lambda_ * x.I,
        "D": x.alpha * x.xi * lambda_ * x.I,
    }


def siri(x):
    """Madureira's last model."""
    I = x.I_a + x.I_s
    return {
        "S": -(x.alpha + x.beta) * I * x.S / x.N,
        "I_a": x.alpha * I * x.S / x.N - x.gamma * x.I_a + x.mu * I * x.R / x.N,
        "I_s": x.beta * I * x.S / x.N - x.gamma * x.I_s,
        "R": x.gamma * I - x.mu * I * x.R / x.N,
    }


def sir_discrete(x):
    """Madureira's "SIR básico": the change in one day."""
    return {
        "S": -x.beta / x.N * x.I * x.S,
        "I": x.beta / x.N * x.I * x.S - x.gamma * x.I,
        "R": x.gamma * x.I,
    }


_g, _g_H = daily(7), daily(7) * 0.15 / 0.85
_ITA = {"Lambda": 3.9e-5, "mu_eq": 1.6e-5, "a": daily(6.4), "alpha": 0.25, "rho": 0.8}
_ITA |= {"gamma": _g, "gamma_A": _g, "mu_cov": _g * 3.7 / 96.3}
_HOSPITAL = _ITA | dict.fromkeys(["gamma_RI", "gamma_RA", "gamma_RQI", "gamma_RQA"], _g)
_HOSPITAL |= {"gamma_H": _g_H, "gamma_HQI": _g_H, "gamma_HR": daily(8), "mu_cov": daily(8) * 8 / 92}
_PASSARELLA = {"sigma": 0.192, "alpha": 0.2, "xi": 0.3, "lambda": 0.143, "gamma": 0.313, "N": 12e6}

VALUES = {
    "sir": _ITA | {"beta": 0.32},
    "seir": _ITA | {"beta": 0.32},
    "seair": _ITA | {"beta": 0.37},
    "seahir": _HOSPITAL | {"beta": 0.42},
    "seahir_q": _HOSPITAL | {"beta": 0.42, "gamma_QI": (_g + _g_H) / 4, "gamma_QA": _g / 19},
    "sirs": {"beta": 8e-7, "nu": 0.313, "gamma": 1 / 180, "N": 1e6},
    "seir_vital": _PASSARELLA | {"beta": 0.8, "mu": 1 / (75 * 365)},
    "seird": _PASSARELLA,
    "siri": {"alpha": 0.1, "beta": 0.2, "mu": 0.16, "gamma": 1 / 7, "N": 6.3e6},
    "sir_discrete": {"beta": 0.3, "gamma": 1 / 7, "N": 6.3e6},
}
