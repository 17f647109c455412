"""The third axis of the conformance test: for each method of `Model`, an independent statement of the truth.

A check takes a subject and an estimate. Where it can, it compares two views of the one model.
"""

import json
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import sympy
from c_host import CHost, assert_same_series
from conformance.constructs import GAMMA, PEOPLE
from conformance.subjects import ESTIMATES, HELD, TRUTH
from pytest import approx
from scipy.special import logsumexp

import epigen

NO_ESTIMATE = ["none"]
FITS_AND_POSTERIORS = ESTIMATES[2:]
SAME_RUN = {"rel": 2e-4, "abs": 1e-4}
LONG_DAYS = 1400
# Runs must differ in something, also where the estimate leaves nothing to draw.
DRAWS = {"seed": 1, "vary": {"seeds": "uniform(15, 25)"}}


@dataclass
class Check:
    run: object
    method: str
    estimates: list
    # A costly check meets each construct with one kind of estimate, and each kind with the plain model.
    costly: bool


CHECKS = {}


def checks(method, estimates=ESTIMATES, costly=False):
    def register(function):
        CHECKS[function.__name__.replace("_", "-")] = Check(function, method, estimates, costly)
        return function

    return register


def certain(subject, results, name="ill"):
    """A series, with time as its last axis, up to the first step of any walk."""
    return results[name][..., results.time <= subject.construct.certain_until]


def halved(point):
    return point | {"beta": point["beta"] / 2}


def assert_follows_its_draws(subject, estimate, runs, factor=1):
    """Each run is the single run at that run's own params, with `beta` multiplied by the factor."""
    for at, series in enumerate(certain(subject, runs)):
        own = estimate.point | {
            name: runs.params[name][at] for name in ("beta", "seeds") if name in runs.params
        }
        single = subject.model.simulate(runs.time, own | {"beta": factor * own["beta"]})
        assert series == approx(certain(subject, single), **SAME_RUN)
    if estimate.is_posterior:
        betas = runs.params["beta"]
        assert np.isin(betas, estimate.params["beta"]).all() and np.ptp(betas) > 0


def nothing_is_left_to_vary():
    """The model's one unknown is `beta`, and every estimate gives it."""
    return pytest.raises(epigen.EpigenError, match=r"~|distribution|to estimate")


@checks("simulate")
def simulate(subject, estimate):
    model = subject.model
    for scenario, point in ((None, estimate.point), ("half", halved(estimate.point))):
        if scenario and estimate.kind == "dict":
            point = estimate.point  # a value that is set wins over the scenario
        run = model.simulate(params=estimate.params, scenario=scenario)
        other = model.simulate(params=point, method="native")
        assert certain(subject, run) == approx(certain(subject, other), **SAME_RUN)
        observed = "cases[old]" if "old" in subject.construct.future else "cases"
        if not subject.construct.column:
            assert certain(subject, run, observed) == approx(certain(subject, other, observed), **SAME_RUN)
        assert run["people"] == approx(PEOPLE, rel=1e-6)
        assert (np.diff(run[subject.construct.counted], axis=0) > -1e-6).all()


@checks("simulate")
def rt(subject, estimate):
    run = subject.model.simulate(params=estimate.params, rt=True)
    if subject.construct.simple_rt:
        assert run["Rt"] == approx(run["spread"], rel=1e-3)
    plain = subject.model.simulate(params=estimate.point)
    assert certain(subject, run) == approx(certain(subject, plain), **SAME_RUN)


@checks("ensemble")
def ensemble(subject, estimate):
    runs = subject.model.ensemble(params=estimate.params, n=4, **DRAWS)
    assert_follows_its_draws(subject, estimate, runs)
    assert runs["people"] == approx(np.full_like(runs["people"], PEOPLE), rel=1e-6)


@checks("ensemble")
def stochastic_ensemble(subject, estimate):
    options = {"params": estimate.params, "n": 200} | DRAWS
    runs = subject.model.ensemble(stochastic=True, **options)
    smooth = subject.model.ensemble(**options)
    assert np.abs(runs["people"] - PEOPLE).max() <= 1  # an equilibrium start is rounded
    assert (runs["I"] == runs["I"].round()).all()
    counted = subject.construct.counted
    assert runs[counted][:, -1].mean() == approx(smooth[counted][:, -1].mean(), rel=0.1)


@checks("compare")
def compare(subject, estimate):
    if estimate.is_filtered:
        # These runs go on from the filtered states, and the scenario acts from then on.
        both = subject.model.compare(params=estimate.params, n=100, seed=1)
        assert np.mean(both.averted("total", "half")) > 0
        return
    both = subject.model.compare(params=estimate.params, n=4, **DRAWS)
    assert_follows_its_draws(subject, estimate, both.ensemble())
    assert_follows_its_draws(subject, estimate, both.ensemble("half"), 1 if estimate.kind == "dict" else 0.5)
    if estimate.is_fit:
        assert np.ptp(both.params["beta"]) > 0


def growth_of_a_trace(subject, beta):
    """The factor by which a trace of infection grows over 28 weeks, once the start is forgotten."""
    times = np.array([0, 196, 392]) * subject.construct.day
    ill = subject.model.simulate(times, {"beta": beta, "seeds": 1e-9})["ill"]
    return ill[2] / ill[1]


@checks("r0")
def r0(subject, estimate):
    construct = subject.construct
    beta = estimate.point["beta"]
    value = subject.model.r0(estimate.params).value
    if construct.susceptible:
        assert value == approx(construct.susceptible * beta / GAMMA, rel=1e-3)
    if construct.lasting:
        assert (
            growth_of_a_trace(subject, 0.95 * beta / value)
            < 1
            < growth_of_a_trace(subject, 1.05 * beta / value)
        )


@checks("equilibria")
def equilibria(subject, estimate):
    construct = subject.construct
    states = subject.model.equilibria(estimate.params)
    long = subject.model.simulate([0, LONG_DAYS * construct.day], estimate.point)
    ends = [np.sum(state.state["I"]) == approx(long["ill"][-1], rel=1e-3) for state in states]
    if construct.settles and any(ends):
        assert states[ends.index(True)].stable is not False
    else:
        notes = " ".join(note for state in states for note in state.notes)
        assert construct.named and re.search(construct.named, notes, re.IGNORECASE)


@checks("bifurcation", costly=True)
def bifurcation(subject, estimate):
    diagram = subject.model.bifurcation("gamma", 0.1, 1.2, estimate.params)
    crossings = [point.value for point in diagram.points if point.kind == "transcritical"]
    if "gamma" in subject.construct.parts.get("recovery", "gamma"):
        beta = estimate.point["beta"] * subject.construct.contact_at_last
        assert max(crossings) == approx(subject.construct.susceptible * beta, rel=1e-3)
    else:
        assert crossings == []


@checks("sensitivity", costly=True)
def sensitivity(subject, estimate):
    if estimate.params is not None:
        with nothing_is_left_to_vary():
            subject.model.sensitivity("R0", n=16, seed=1, params=estimate.params)
    table = subject.model.sensitivity("R0", n=32, seed=1)
    assert table.loc["beta", "total"] == approx(1, abs=0.2)


@checks("identifiability", NO_ESTIMATE, costly=True)
def identifiability(subject, _):
    # The start is known, and beta alone sets how fast the cases come.
    result = subject.model.identifiability()
    assert (result.identifiable, result.to_fix) == (["beta"], 0)


def _counts_people(compartment):
    """Return False for the one compartment of the constructs that is continuous, and so is not conserved."""
    return str(compartment) != "mood"


@checks("equations", NO_ESTIMATE)
def equations(subject, _):
    rates = subject.model.equations(unrolled=True)
    assert sympy.simplify(sum(rate for name, rate in rates.items() if _counts_people(name))) == 0


@checks("jacobian", NO_ESTIMATE)
def jacobian(subject, _):
    matrix = subject.model.jacobian()
    people = [int(_counts_people(name)) for name in subject.model.equations(unrolled=True)]
    assert matrix.shape[0] == matrix.shape[1] >= len(people)
    assert not matrix.is_zero_matrix
    if matrix.shape[0] == len(people):
        assert sympy.simplify(sympy.Matrix([people]) * matrix).is_zero_matrix


@checks("log_likelihood")
def log_likelihood(subject, estimate):
    found = subject.model.log_likelihood(subject.data, subject.match, params=estimate.params)
    run = subject.model.simulate(subject.edges, estimate.params)
    assert found == approx(subject.log_likelihoods(run, estimate.point["rho"]).sum(), abs=0.02)


@checks("log_density", ["none"], costly=True)
def log_density(subject, _):
    """The density is the likelihood and the prior, and its gradient is its slope."""
    density = subject.model.log_density(subject.data, subject.match, params=HELD)
    points = density.start + np.outer([-0.02, 0, 0.02], np.eye(len(density.names))[0])
    values, gradients = density(points)
    assert gradients[1, 0] == approx((values[2] - values[0]) / 0.04, rel=0.02, abs=0.05)
    betas = density.params(points)["beta"]
    stretch = np.diff(density.params(points[:, None] + [[-1e-4], [1e-4]])["beta"])[:, 0]
    rest = values - subject.sweep("beta", betas, HELD) - np.log(stretch)
    assert np.ptp(rest) < 0.01


@checks("filter")
def particle_filter(subject, estimate):
    """The filter's first terms are the mean likelihood of many free runs."""
    run = subject.model.filter(subject.data, subject.match, params=estimate.params, particles=4000, seed=1)
    free = subject.model.ensemble(times=subject.edges, params=estimate.point, n=4000, seed=2, stochastic=True)
    until = run.time[min(2, len(run.time) - 1)]
    early = [end * subject.construct.day <= until + 1e-9 for _, _, end in subject.rows]
    terms = subject.log_likelihoods(free, estimate.point["rho"])[:, early].sum(axis=1)
    assert run["log_likelihood"][:3].sum() == approx(logsumexp(terms) - np.log(len(terms)), abs=0.2)


@checks("fit", costly=True)
def fit(subject, estimate):
    """The estimate is where SciPy's likelihood is highest, and its error is from the curvature there."""
    name = "beta" if estimate.params is None else "rho"
    held = HELD if estimate.params is None else estimate.point
    params = {key: value for key, value in held.items() if key != name}
    if estimate.kind in FITS_AND_POSTERIORS:
        params = estimate.params
    fitted = subject.model.fit(subject.data, subject.match, [name], seed=1, params=params)
    if subject.construct.certain_until < subject.end:
        assert fitted.params[name] == approx(TRUTH[name], rel=0.25)
        return
    found = fitted.estimates[name]
    values = found.value + found.error * np.array([-0.5, 0, 0.5])
    if name == "beta":
        low, top, high = subject.sweep(name, values, held)
    else:
        run = subject.model.simulate(subject.edges, held)
        low, top, high = (subject.log_likelihoods(run, rho).sum() for rho in values)
    assert top >= max(low, high)
    assert 2 * top - low - high == approx(0.25, rel=0.35)


@checks("infer", ["none", "posterior"], costly=True)
def infer(subject, estimate):
    """The posterior is SciPy's likelihood on a grid, as the prior is flat."""
    if estimate.params is not None:
        # It leaves nothing else to estimate, so it is only where the search starts.
        draws = subject.model.infer(subject.data, subject.match, params=estimate.params, seed=1, draws=400)[
            "beta"
        ]
    else:
        draws = subject.infer()["beta"]
    grid = np.linspace(0.25, 0.9, 131)
    if subject.construct.certain_until < subject.end:
        assert draws.mean() == approx(TRUTH["beta"], abs=2 * draws.std())
        return
    log_weights = subject.sweep("beta", grid, HELD)
    weights = np.exp(log_weights - logsumexp(log_weights))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert (draws.mean(), draws.std()) == approx((mean, sd), abs=0.2 * sd)


@checks("forecast", FITS_AND_POSTERIORS)
def forecast(subject, estimate):
    construct = subject.construct
    ahead = subject.model.forecast(estimate.params, 8, seed=1)
    if estimate.is_fit:
        run = subject.model.simulate(ahead.time, estimate.params)
        assert ahead["ill"][ahead.cases.index("middle")] == approx(
            run["ill"], rel=0.05 if construct.certain_until < subject.end else 1e-3
        )
        return
    assert np.abs(ahead["people"] - PEOPLE).max() <= 1
    days = subject.end / construct.day
    times = np.union1d(subject.end, ahead.time)
    runs = subject.model.ensemble(times=times, params=estimate.params, seed=1)
    if not estimate.is_filtered and construct.certain_until > subject.end:
        assert ahead["ill"] == approx(runs["ill"][:, 1:], **SAME_RUN)
    for stratum, span in construct.future.items():
        counts = ahead[f"cases[{stratum}]" if stratum else "cases"]
        known = ~np.isnan(counts).all(axis=0)
        if construct.column:
            assert not known.any()  # the column has no future values
            continue
        ends = days + np.arange(span, 8.5, span)
        assert ahead.time[known] / construct.day == approx(ends)
        means = subject.means(runs, HELD["rho"], [(stratum, end - span, end) for end in ends])
        assert counts[:, known].mean(axis=0) == approx(
            means.mean(axis=0), rel=0.25 if estimate.is_filtered else 0.1
        )


@checks("backtest", NO_ESTIMATE, costly=True)
def backtest(subject, _):
    """Each row after the origin is scored, by a forecast near the truth."""
    construct = subject.construct
    origin = subject.rows[-1][1]
    days = subject.end / construct.day - origin
    tested = subject.model.backtest(
        subject.data,
        subject.match,
        origins=[origin * construct.day],
        days=days,
        params=HELD,
        draws=400,
        seed=1,
    )
    later = [count for (_, _, end), count in zip(subject.rows, subject.counts, strict=True) if end > origin]
    if construct.typed:
        later += [count for row, count in zip(subject.rows, subject.typed, strict=True) if row[2] > origin]
    assert sorted(tested.scores["observed"]) == sorted(later)
    assert tested.scores["covered_90"].all()


@checks("report", costly=True)
def report(subject, estimate):
    """No part of the page is at fault, and it has the R0 that `r0` gives."""
    estimated = estimate.kind in FITS_AND_POSTERIORS
    given = {"fit": estimate.params} if estimated else {"params": estimate.params}
    page = subject.model.report(n=8, keep=["ill"], days=7, **given)
    assert "fault of its own" not in page
    for reason in re.findall(r"could not be worked out: ([^<]*)", page):
        assert subject.construct.named and re.search(subject.construct.named, reason, re.IGNORECASE), reason
    if subject.construct.susceptible and "could not be worked out" not in page:
        shown = [float(number) for number in re.findall(r"\b\d\.\d+\b", page)]
        assert approx(subject.construct.susceptible * estimate.point["beta"] / GAMMA, rel=1e-3) in shown


@checks("report", costly=True)
def paper(subject, estimate):
    """A paper has an equation for each compartment, and the R0 of the closed form."""
    with tempfile.TemporaryDirectory() as folder:
        document = subject.model.report(f"{folder}/paper.tex", estimate.params)
    assert "#" not in document.replace(r"\#", "")
    assert len(re.findall(r"\\frac\{d|\(t \+ ", document)) == len(subject.model.compartments)
    for reason in re.findall(r"^% .* is left out: (.*)", document, re.MULTILINE):
        if estimate.kind == "dict" and "left to estimate" in reason:
            continue  # the dict sets the one unknown, so nothing is left to identify
        assert subject.construct.named and re.search(subject.construct.named, reason, re.IGNORECASE), reason
    if subject.construct.susceptible and "is left out" not in document:
        shown = [float(number) for number in re.findall(r"= (\d[\d.]*)", document)]
        assert approx(subject.construct.susceptible * estimate.point["beta"] / GAMMA, rel=1e-3) in shown


@checks("diagram", NO_ESTIMATE, costly=True)
def diagram(subject, _):
    """The diagram has the arrows of infection, recovery and waning."""
    with tempfile.TemporaryDirectory() as folder:
        subject.model.diagram(path := Path(folder) / "flows.svg")
        titles = re.findall(r"<title>(\w*) → (\w*):", path.read_text(encoding="utf-8"))
    assert {"S", "I", "R"} <= {source for source, _ in titles} & {target for _, target in titles}


@checks("compile", costly=True)
def compiled_module(subject, estimate):
    assert subject.model.compile(params=estimate.params).is_file()


@checks("compile", costly=True)
def c_target(subject, estimate):
    """The estimate gives the C's defaults, and a param that is passed wins over it."""
    with tempfile.TemporaryDirectory() as folder:
        host = CHost(subject.model, folder, params=estimate.params)
    run = subject.model.simulate(params=estimate.params)
    assert_same_series(host.simulate(run.time), run)
    changes = {"beta": 0.7, "gamma": 0.25, "seeds": 12}
    times = run.time[run.time <= subject.construct.certain_until]
    assert_same_series(host.simulate(times, changes), subject.model.simulate(times, estimate.point | changes))


@checks("explore", costly=True)
def explore(subject, estimate):
    """The page's own solver, run in Node.js, gives the engine's run under the scenario."""
    if not shutil.which("node"):
        pytest.skip("needs Node.js")
    page = subject.model.explore(None, estimate.params, keep=["ill"], until=subject.end, n=4)
    contents, solver = re.findall(r'id="(?:contents|solver)">(.*?)</script>', page, re.DOTALL)
    script = f"""{solver.removesuffix("serve();")}
        const contents = {contents};
        const {{ indices, rows }} = contents.scenarios[1].point;
        const params = new Float64Array(contents.paramCount).fill(NaN);
        indices.forEach((index, at) => (params[index] = rows[0][at]));
        console.log(JSON.stringify([...new CompiledModel(contents).run(params).curves[0]]));"""
    curve = json.loads(subprocess.check_output(["node", "-"], input=script, text=True))
    run = subject.model.simulate(params=estimate.params, scenario="half", until=subject.end)
    assert curve[-1] == approx(run["ill"][-1], **SAME_RUN)
