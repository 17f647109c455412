"""How the functions of the language are written, and what each gives."""

from __future__ import annotations

from ..dsl.ir.distributions import DENSITIES, DISTRIBUTIONS

FUNCTIONS = {
    "exp": "exp(x): e to the power x",
    "log": "log(x): the natural logarithm",
    "log10": "log10(x): the logarithm to base 10",
    "sqrt": "sqrt(x): the square root",
    "abs": "abs(x): x without its sign",
    "sin": "sin(x): the sine of an angle in radians",
    "cos": "cos(x): the cosine of an angle in radians",
    "tan": "tan(x): the tangent of an angle in radians",
    "tanh": "tanh(x): the hyperbolic tangent",
    "floor": "floor(x): x rounded down",
    "ceil": "ceil(x): x rounded up",
    "mod": "mod(a, b): the remainder, with the sign of b",
    "min": "min(a, b, ...): the least, stratum by stratum",
    "max": "max(a, b, ...): the greatest, stratum by stratum",
    "sum": "sum(j, e): the sum over an index, or with none over all the dimensions of e",
    "prod": "prod(j, e): the product over an index",
    "radius": "radius(K): the spectral radius of a square matrix of params",
    "steps": "steps(times, values, period=): the value of the last time reached",
    "linear": "linear(times, values, period=): straight lines between the times",
    "walk": "walk(step, sd, momentum, decay=): a random walk from 0, whose steps are estimated or drawn",
    "noise": "noise(sd): gamma white noise with mean 1, as a factor on a rate in a stochastic run",
    "weekday": "weekday(t): 1 for Monday to 7 for Sunday",
    "cumulative": "cumulative(e): the integral of e since the start",
    "incidence": "incidence(e, window): the integral of e over the window, or since the last output or row",
    "delay": "delay(e, lag, before): e as it was a lag ago, which may be a distribution",
    "final": "final(e): the value of e at the end of the run, in an objective or a requirement",
    "peak": "peak(e): the largest value of e over the run, in an objective or a requirement",
    "column": 'column("name"): that column in the observation\'s own row',
    "labels": 'labels("file.csv", "column"): the labels of a dimension',
    "table": 'table("file.csv", "column"): a value for each stratum, from a long table',
    "matrix": 'matrix("file.csv"): a grid of values',
    "series": 'series("file.csv", "column"): values over time, joined by straight lines',
    "population": 'population("Kenya"): a country\'s people by age',
    "contacts": 'contacts("Kenya", "school", reciprocal=1): a country\'s contacts a day, by age',
    "erlang": "erlang(stages, mean): a stay of several exponential stages",
}
PRIORS = {name: f"{name}({known.usage}): a distribution" for name, known in DISTRIBUTIONS.items()}
OBSERVED = {
    name: f"{name}({', '.join(names)}): the density of an observation" for name, names in DENSITIES.items()
}
