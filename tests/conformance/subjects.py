"""The second axis of the conformance test: a construct's model and data, and each kind of estimate of it."""

import functools
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from conformance.constructs import CONSTRUCTS
from scipy import stats

import epigen

# Every estimate is made with `rho` held away from its default, which it must remember.
HELD = {"rho": 0.6}
TRUTH = {"beta": 0.55} | HELD
SAMPLE = 100  # the size of each multinomial sample


class Subject:
    """A construct's model, with data that follow its run at `TRUTH`."""

    def __init__(self, name):
        self.construct = construct = CONSTRUCTS[name]
        self.model = epigen.parse(construct.text)
        self.rows = construct.rows
        self.edges = np.unique([row[1:] for row in self.rows]) * construct.day
        self.end = self.edges[-1]
        self.counts = np.round(self.means(self.model.simulate(self.edges, TRUTH), HELD["rho"]))
        if construct.typed:
            young = np.round(SAMPLE * self.young_shares(self.model.simulate(self.edges, TRUTH)))
            self.typed = np.append(young, SAMPLE - young)
        self.data = self.table()
        self.match = construct.match

    def means(self, results, rho, rows=None):
        """The mean of each row's count, along the last axis, from the running total in these results."""
        construct = self.construct
        means = []
        for stratum, start, end in rows or self.rows:
            total = results[f"{construct.counted}[{stratum}]" if stratum else construct.counted]
            if stratum is None and "age" in construct.text.split():
                total = total.sum(axis=-1)
            first, last = (np.abs(results.time - day * construct.day).argmin() for day in (start, end))
            means.append((construct.column or 1) * rho * (total[..., last] - total[..., first]) + 0.1)
        return np.stack(means, axis=-1)

    def young_shares(self, results):
        """The share of the young in each multinomial sample, along the last axis."""
        at = [np.abs(results.time - end).argmin() for end in self.edges[1:]]
        weights = results["I"][..., at, :] + [10, 20]
        return weights[..., 0] / weights.sum(axis=-1)

    def table(self):
        construct = self.construct
        strata, _, ends = zip(*self.rows, strict=True)
        columns = {"time": np.array(ends) * construct.day}
        if construct.origin:
            columns = {"date": pd.Timestamp(construct.origin) + pd.to_timedelta(ends, "D")}
        if any(strata):
            columns["age"] = strata
        if construct.match and not construct.split:
            return pd.DataFrame({"time": [0, *ends], "so_far": np.cumsum([0, *self.counts])})
        limit = construct.detected
        columns["cases"] = [f"<{limit}" if count < limit else int(count) for count in self.counts]
        if construct.typed:
            columns["typed"] = self.typed
        if construct.column:
            columns["share"] = construct.column
        table = pd.DataFrame(columns)
        if construct.split:
            half = table["cases"] // 2
            return pd.concat(
                [table.assign(cases=half), table.assign(cases=table["cases"] - half)], ignore_index=True
            )
        if construct.revised:
            wrong = table[:1].assign(cases=999, version=0)
            return pd.concat([wrong, table.assign(version=range(1, len(table) + 1))], ignore_index=True)
        return table

    def log_likelihoods(self, results, rho):
        """SciPy's log likelihood of each row, along the last axis."""
        means = self.means(results, rho)
        limit = self.construct.detected
        censored = stats.poisson.logcdf(max(limit - 1, 0), means)
        logs = np.where(self.counts < limit, censored, stats.poisson.logpmf(self.counts, means))
        if self.construct.typed:
            young = np.split(self.typed, 2)[0]
            logs[..., : len(young)] += stats.binom.logpmf(young, SAMPLE, self.young_shares(results))
        return logs

    def sweep(self, name, values, held):
        """SciPy's log likelihood of the data at each of these values of one param."""
        others = {key: value for key, value in held.items() if key != name}
        runs = self.model.ensemble({name: values}, self.edges, others)
        return self.log_likelihoods(runs, held["rho"]).sum(axis=-1)

    def fit(self, **options):
        return self.model.fit(self.data, self.match, seed=1, params=HELD, **options)

    def infer(self, **options):
        return self.model.infer(self.data, self.match, seed=1, params=HELD, draws=400, **options)

    def fit_by_loss(self):
        run = self.model.simulate(self.edges, TRUTH)
        data = pd.DataFrame({"time": self.edges, "ill": run["ill"].round()})
        return self.model.fit(data, {"ill": "ill"}, ["beta"], seed=1, params=HELD, loss="poisson")


@dataclass
class Estimate:
    kind: str
    # What a method is given as `params`, and the plain numbers that must have the same effect.
    params: object
    point: dict

    @property
    def is_posterior(self):
        return isinstance(self.params, epigen.Posterior)

    @property
    def is_fit(self):
        return isinstance(self.params, epigen.Fit)

    @property
    def is_filtered(self):
        return "particle-posterior" in self.kind


MAKERS = {
    "loss-fit": lambda subject: subject.fit_by_loss(),
    "observe-fit": lambda subject: subject.fit(),
    "particle-fit": lambda subject: subject.fit(stochastic=True, starts=1, particles=128),
    "posterior": lambda subject: subject.infer(),
    "laplace-posterior": lambda subject: subject.infer(method="laplace"),
    "particle-posterior": lambda subject: subject.infer(stochastic=True),
}
ESTIMATES = ["none", "dict", *MAKERS, *(f"saved-{kind}" for kind in MAKERS)]


@functools.cache
def subject_of(name):
    return Subject(name)


def saved_and_loaded(estimate):
    is_fit = isinstance(estimate, epigen.Fit)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.json" if is_fit else "posterior.nc")
        estimate.save(path)
        return epigen.load_fit(path) if is_fit else epigen.load_posterior(path)


@functools.cache
def _made(name, kind):
    """The estimate, or the error that refused it, so that neither is worked out twice."""
    try:
        if kind.startswith("saved-"):
            return saved_and_loaded(estimate_of(name, kind.removeprefix("saved-")).params)
        return MAKERS[kind](subject_of(name))
    except epigen.EpigenError as error:
        return error


def estimate_of(name, kind):
    if kind == "none":
        return Estimate(kind, None, {"beta": 0.5, "rho": 0.5})
    if kind == "dict":
        return Estimate(kind, dict(TRUTH), TRUTH)
    made = _made(name, kind)
    if isinstance(made, epigen.EpigenError):
        raise made
    beta = made.params["beta"] if isinstance(made, epigen.Fit) else np.median(made["beta"])
    return Estimate(kind, made, {"beta": float(beta)} | HELD)
