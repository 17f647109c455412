"""Fits of simulated data. Each model and set of free params is compiled once, so there are few."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import epigen
from epigen import DataError, EpigenWarning, ModelError, RunError

SIR = """
time 2020-03-01 to 2020-04-30
compartments S, I, R
param beta = 0.3 ~ uniform(0.1, 2)
param gamma = 0.1 ~ uniform(0.02, 1)
param odd = 0
S -> I @ (beta + odd * sqrt(0.8 - beta * (odd != 0))) * I / 1e4 as infection
I -> R @ gamma
init S = 9990
init I = 10
output new = incidence(infection)
"""
DAYS = np.arange(61.0)
TRUE = {"beta": 0.5, "gamma": 0.2}


def solved(beta, gamma):
    """S, I and R, by scipy alone."""

    def rates(y, _):
        return -beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - gamma * y[1], gamma * y[1]

    return integrate.odeint(rates, [9990, 10, 0], DAYS, rtol=1e-11, atol=1e-9).T


S, I, R = solved(**TRUE)
NEW = -np.diff(S, prepend=S[0])


@pytest.fixture(scope="module")
def sir():
    return epigen.parse(SIR)


def frame(**columns):
    return pd.DataFrame({"date": pd.date_range("2020-03-01", periods=len(DAYS)), **columns})


def noisy(seed=0):
    return I + np.random.default_rng(seed).normal(0, 50, len(DAYS))


@pytest.mark.parametrize("loss", ["squares", "relative", "log", "poisson", "negbin"])
def test_every_loss_recovers_the_true_params_from_several_series_with_gaps(sir, loss):
    data = frame(ill=I, new=NEW).drop(index=[20, 21, 22, 40]).sample(frac=1, random_state=0)
    data.loc[[5, 30], "new"] = np.nan
    fit = sir.fit(data, {"I": "ill", "new": "new"}, seed=1, loss=loss)
    assert fit.params == pytest.approx(TRUE, rel=1e-5)


def test_weekly_rows_are_matched_to_weekly_incidence(sir):
    fit = sir.fit(frame(cases=S[0] - S)[::7], {"new": "diff(cases)"}, seed=1)
    assert fit.params == pytest.approx(TRUE, rel=1e-5)
    assert "over 7 days" in fit.notes[0]


def test_numbered_weeks_are_not_taken_for_a_calendar_s_days(sir):
    with pytest.raises(DataError, match="column 'epi_week', but a model in calendar time counts days"):
        sir.fit(pd.DataFrame({"epi_week": range(9), "ill": I[::7]}), {"I": "ill"}, time="epi_week")


def test_a_scenario_acts_on_a_fit_s_params(sir):
    fit = sir.fit(frame(cases=S[0] - S)[::7], {"new": "diff(cases)"}, seed=1)
    model = epigen.parse(SIR + "scenario halved { beta = beta / 2 }")
    assert model.r0(fit.params, "halved").value == pytest.approx(0.25 / 0.2, rel=1e-4)


def test_daily_rows_that_turn_weekly_warn_of_how_they_are_counted(sir):
    with pytest.warns(EpigenWarning, match="further apart than the usual 1"):
        fit = sir.fit(frame(cases=NEW)[(DAYS < 30) | (DAYS % 7 == 0)], {"new": "cases"}, seed=1)
    assert fit.params == pytest.approx(TRUE, rel=1e-5)


def test_least_squares_and_its_errors_are_those_of_curve_fit(sir):
    fit = sir.fit(frame(ill=noisy()), {"I": "ill"}, seed=1)
    best, covariance = optimize.curve_fit(
        lambda _, *x: solved(*x)[1], DAYS, noisy(), [0.5, 0.2], epsfcn=1e-10
    )
    assert list(fit.params.values()) == pytest.approx(best, rel=1e-5)
    assert fit.loss == pytest.approx(np.sum((solved(*best)[1] - noisy()) ** 2), rel=1e-6)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=2e-3)
    assert fit.estimates["beta"].high == pytest.approx(
        best[0] + stats.t.ppf(0.975, 59) * covariance[0, 0] ** 0.5, 1e-5
    )


COUNTS = np.random.default_rng(3).negative_binomial(5, 5 / (5 + I))
LOSSES = {
    "relative": lambda mean, _: np.linalg.norm(mean - COUNTS) / np.linalg.norm(COUNTS),
    "log": lambda mean, _: np.sum(np.log(mean / COUNTS) ** 2),
    "poisson": lambda mean, _: -stats.poisson.logpmf(COUNTS, mean).sum(),
    "negbin": lambda mean, k: -stats.nbinom.logpmf(COUNTS, k, k / (k + mean)).sum(),
}


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_reaches_the_minimum_of_its_definition(sir, loss):
    fit = sir.fit(frame(ill=COUNTS), {"I": "ill"}, seed=1, loss=loss)
    best = optimize.minimize(
        lambda x: LOSSES[loss](solved(*x[:2])[1], x[2]), [0.5, 0.2, 5], method="Nelder-Mead", tol=1e-7
    )
    assert fit.loss == pytest.approx(best.fun, rel=1e-6)
    assert list(fit.params.values()) == pytest.approx(best.x[:2], rel=1e-3)
    assert loss != "negbin" or fit.dispersion.value == pytest.approx(best.x[2], rel=1e-2)


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
@pytest.mark.parametrize(
    ("series", "loss", "draw"),
    [
        ("I", "squares", lambda rng: I + rng.normal(0, 50, len(I))),
        ("new", "poisson", lambda rng: rng.poisson(NEW)),
        ("R", "squares", lambda rng: rng.poisson(np.diff(R, prepend=0)).cumsum()),
    ],
    ids=["normal", "counts", "cumulative counts"],
)
def test_intervals_cover_the_truth_about_95_times_in_100(sir, series, loss, draw):
    rng = np.random.default_rng(1)
    fits = [sir.fit(frame(y=draw(rng)), {series: "y"}, seed=1, loss=loss, starts=2) for _ in range(100)]
    covered = [one.low <= TRUE[one.name] <= one.high for fit in fits for one in fit.estimates.values()]
    assert 0.89 <= np.mean(covered) <= 0.99


def test_a_profile_interval_ends_where_the_f_test_says(sir):
    fit = sir.fit(frame(ill=noisy()), {"I": "ill"}, seed=1, profile=True)
    for beta in fit.estimates["beta"].low, fit.estimates["beta"].high:
        least = optimize.minimize_scalar(
            lambda x, b=beta: np.sum((solved(b, x)[1] - noisy()) ** 2), (0.19, 0.2)
        )
        assert (least.fun / fit.loss - 1) * 59 == pytest.approx(stats.f.ppf(0.95, 1, 59), rel=0.01)


def test_a_param_on_its_bound_gives_a_warning(sir):
    with pytest.warns(EpigenWarning, match="beta sits on its upper bound"):
        fit = sir.fit(frame(ill=noisy()), {"I": "ill"}, ["beta=uniform(0.1, 0.49)", "gamma"], seed=1)
    assert fit.params["beta"] == pytest.approx(0.49)


def test_early_growth_cannot_tell_infection_from_recovery(sir):
    with pytest.warns(EpigenWarning) as caught:
        sir.fit(frame(ill=I), {"I": "ill"}, seed=1, until="2020-03-04")
    assert any("tell beta, gamma apart" in str(warning.message) for warning in caught)


def test_trials_that_fail_to_integrate_are_only_bad_trials(sir):
    fit = sir.fit(frame(ill=I), {"I": "ill"}, seed=1, params={"odd": 1e-12}, starts=4)
    assert fit.params == pytest.approx({**TRUE, "odd": 1e-12}, rel=1e-5)
    with pytest.raises(RunError, match=r"could not be run from any start.*not a number"):
        sir.fit(frame(ill=I), {"I": "ill"}, ["beta=uniform(1, 2)", "gamma"], params={"odd": 1}, starts=1)


def test_a_seed_repeats_a_fit_and_a_fit_can_be_pickled(sir):
    first, second = (sir.fit(frame(ill=noisy()), {"I": "ill"}, seed=7, threads=n) for n in (1, 2))
    assert pickle.loads(pickle.dumps(first)).params == second.params


def test_a_cluster_finds_the_same_fit(sir):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        fit = sir.fit(frame(ill=I), {"I": "ill"}, seed=1, cluster=cluster)
    assert fit.params == pytest.approx(TRUE, rel=1e-5)


def test_the_time_of_a_change_and_a_starting_size_are_found_among_many_valleys():
    model = epigen.parse("""
        time 0 to 60
        compartments X
        param period = 20 ~ uniform(5, 40)
        param stop = 10 ~ uniform(0, 60)
        -> X : if t < stop then cos(2 * pi * t / period) else 0
        init X = 50
    """)
    data = pd.DataFrame(
        {"t": DAYS, "x": 20 + 11 / (2 * np.pi) * np.sin(2 * np.pi * np.minimum(DAYS, 43.4) / 11)}
    )
    fit = model.fit(data, {"X": "x"}, ["period", "stop", "X"], seed=1)
    assert fit.params == pytest.approx({"period": 11, "stop": 43.4, "X": 20}, rel=1e-4)


def test_a_cumulative_series_that_falls_gives_one_warning_and_still_fits(sir):
    reported = R.copy()
    reported[[50, 55]] -= 200
    with pytest.warns(EpigenWarning, match=r"row 51: the cumulative column 'r' falls.*1 more time") as caught:
        fit = sir.fit(frame(r=reported), {"R": "r"}, seed=1)
    assert len(caught) == 1
    assert fit.params == pytest.approx(TRUE, rel=0.02)


def test_a_count_where_the_model_must_be_0_is_left_out(sir):
    with pytest.warns(EpigenWarning, match="R is 0 at .*2020-03-01"):
        fit = sir.fit(frame(r=np.maximum(R, 1)), {"R": "r"}, seed=1, loss="log")
    assert fit.params == pytest.approx(TRUE, rel=1e-4)


def test_a_rate_far_below_its_range_is_found_by_the_search_over_magnitudes(sir):
    fit = sir.fit(frame(ill=I), {"I": "ill"}, ["beta=uniform(0, 1e9)", "gamma"], seed=1)
    assert fit.params == pytest.approx(TRUE, rel=1e-5)


@pytest.mark.parametrize("loss", ["poisson", "negbin", "squares"])
def test_a_censored_count_adds_the_chance_of_its_range_or_the_distance_to_it(sir, loss):
    small, large = COUNTS < 100, COUNTS >= 2000
    cells = np.where(small, "<100", np.where(large, "2000+", COUNTS.astype(str)))

    def misfit(x):
        mean = solved(*x[:2])[1]
        if loss == "squares":
            nearest = np.where(small, np.minimum(mean, 99), np.where(large, np.maximum(mean, 2000), COUNTS))
            return np.sum((mean - nearest) ** 2)
        counts = stats.poisson(mean) if loss == "poisson" else stats.nbinom(x[2], x[2] / (x[2] + mean))
        return -np.where(
            small, counts.logcdf(99), np.where(large, counts.logsf(1999), counts.logpmf(COUNTS))
        ).sum()

    fit = sir.fit(frame(ill=cells), {"I": "ill"}, seed=1, loss=loss, starts=4)
    best = optimize.minimize(misfit, [0.5, 0.2, 5], method="Nelder-Mead", tol=1e-6)
    assert fit.loss == pytest.approx(best.fun, rel=1e-6)
    assert list(fit.params.values()) == pytest.approx(best.x[:2], rel=1e-3)


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
def test_draws_from_a_curved_valley_are_as_likely_as_the_errors_say(sir):
    """The excess of a draw's sum of squares, in units of the noise, is chi-squared with 2 degrees."""
    early = frame(ill=noisy())[:16]
    fit = sir.fit(early, {"I": "ill"}, seed=1)
    drawn = sir.ensemble(params=fit, n=128, seed=1)["I"][:, :16]
    excess = (np.sum((drawn - early.ill.to_numpy()) ** 2, axis=1) / fit.loss - 1) * 14
    straight = np.random.default_rng(0).multivariate_normal(list(fit.params.values()), fit.covariance, 40)
    uncorrected = [np.sum((solved(*draw)[1][:16] - early.ill) ** 2) / fit.loss * 14 - 14 for draw in straight]
    assert np.quantile(excess, 0.95) < 1.5 * stats.chi2.ppf(0.95, 2) < np.quantile(uncorrected, 0.95)


def test_a_fit_begun_on_another_date_runs_from_that_date(sir, tmp_path):
    later = frame(ill=I).assign(date=pd.date_range("2021-01-10", periods=len(DAYS)))
    sir.fit(later, {"I": "ill"}, seed=1, start="2021-01-10", until="2021-02-09").save(tmp_path / "fit.json")
    fit = epigen.load_fit(tmp_path / "fit.json")
    assert fit.params == pytest.approx(TRUE, rel=1e-5)
    assert sir.simulate(params=fit)["I"] == pytest.approx(I, rel=1e-4)
    assert sir.forecast(fit, 10)["I"][1, -1] == pytest.approx(I[40], rel=1e-4)


GOOD = "date,ill\n2020-03-02,12\n2020-03-03,17\n2020-03-04,25\n"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (GOOD.replace("ill", "ills"), {}, "has no column 'ill'; did you mean 'ills'"),
        (GOOD + "2020-03-03,1", {}, "row 5: the date 2020-03-03 is already in row 3"),
        ("date,town,ill\n2020-03-02,Ipiaú,1\n2020-03-02,Jequié,2", {}, "--where 'town=Ipiaú'"),
        (GOOD, {"where": {"ill": "99"}}, "no row with '99'"),
        (GOOD.replace("2020", "2021"), {}, "no value of 'ill' in the span .* 2020-03-01 to 2020-04-30"),
        (GOOD, {"until": "2020-03-02"}, "fewer observations to fit \\(1\\) than there are free"),
        (GOOD.replace("17", "-17"), {"loss": "poisson"}, "row 3: ill is -17, but the poisson loss"),
        (GOOD.replace("17", "many"), {}, "row 3: 'many'"),
        ("date,ill\n2020-03-02,NA\n", {}, "no numbers in column 'ill'"),
    ],
)
def test_bad_data_names_the_file_the_row_and_the_cause(sir, tmp_path, text, options, message):
    (path := tmp_path / "cases.csv").write_text(text, encoding="utf-8")
    with pytest.raises(DataError, match=f"cases.csv.*{message}"):
        sir.fit(path, {"I": "ill"}, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"match": {"neww": "ill"}}, "did you mean 'new'"),
        ({"match": {}}, "must name a column"),
        ({"free": ["betta"]}, "did you mean 'beta'"),
        ({"free": ["beta", "beta"]}, "named twice"),
        ({"free": []}, "from 1 to the limit"),
        ({"params": TRUE}, "no param is free"),
        ({"loss": "poison"}, "did you mean 'poisson'"),
        ({"starts": 0}, "starts must be"),
    ],
)
def test_a_wrong_request_is_refused(sir, options, message):
    with pytest.raises(ModelError, match=message):
        sir.fit(frame(ill=I), **{"match": {"I": "ill"}, **options})
