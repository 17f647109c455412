"""What a row means to a likelihood: its columns, its censored cells, its replicates and its time."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigen
from epigen.inference.observations.matching import wanted_observations
from epigen.inference.observations.options import DataOptions
from epigen.inference.observations.reading import read_data

pytestmark = pytest.mark.usefixtures("uncompiled")

DAYS = np.arange(1, 15)


def arrivals(density, time="0 to 80 days"):
    """100 arrive in each unit of time, and the share P is 1 - exp(-t / 50)."""
    flows = "compartments A, S, P\n-> A : 100 as arrival\nS -> P @ 0.02\ninit S = 1"
    return epigen.parse(f"time {time}\n{flows}\nobserve y ~ {density}")


def read(model, data, match=None, **options):
    checked = model._plans.model
    return read_data(
        pd.DataFrame(data), wanted_observations(checked, match), checked.clock, DataOptions(**options)
    )


@pytest.mark.parametrize(
    ("density", "each", "weekly", "summed"),
    [
        ('poisson(column("c") * incidence(arrival))', 0.5, 0.5, 0.5),
        ('binomial(incidence(arrival), column("c"))', 0.5, 0.5, 0.5),
        ('lognormal(log(column("c") * incidence(arrival) + 1e-6), 1)', 0.5, 0.5, 0.5),
        ('poisson(incidence(arrival) / column("c"))', 2, 2, 2),
        ('poisson(column("c") * incidence(arrival) / 1000)', 500, 500, 1000),
        ('poisson(column("c") + incidence(arrival))', 3, 21, 6),
        ('binomial(column("c"), incidence(P * arrival) / incidence(arrival))', 80, 560, 160),
        ('normal(incidence(arrival), column("c"))', 3, 3 * 7**0.5, 3 * 2**0.5),
        ('negbin(incidence(arrival), column("c"))', 10, 10, 10),
    ],
)
def test_a_column_is_combined_as_its_role_requires(density, each, weekly, summed):
    model = arrivals(density)
    data = pd.DataFrame({"t": DAYS, "y": 50, "c": each})
    np.testing.assert_allclose(read(model, data, per=7).series[0].extra["c"], [weekly] * 2)
    both = pd.concat([data.assign(lab="a"), data.assign(lab="b")], ignore_index=True)
    np.testing.assert_allclose(read(model, both, {"y": "sum(y)"}).series[0].extra["c"], [summed] * 14)


def test_a_share_that_changes_within_a_week_counts_by_each_days_incidence():
    model = arrivals('poisson(column("c") * incidence(arrival))')
    incidence, share = 100 * 2.0 ** DAYS[:7], np.linspace(1, 0.4, 7)
    weekly = read(model, {"t": DAYS[:7], "y": (share * incidence).round(), "c": share}, per=7).series[0]
    assert weekly.extra["c"] * incidence.sum() == pytest.approx(share @ incidence)


@pytest.mark.parametrize("cumulative", [True, False])
def test_the_tests_behind_a_running_total_of_positives_are_differenced_if_they_are_a_total(cumulative):
    tested, positive = np.array([90, 200, 150, 300, 310]), np.array([2, 8, 9, 22, 30])
    data = pd.DataFrame(
        {"t": DAYS[:5], "y": positive.cumsum(), "n": tested.cumsum() if cumulative else tested}
    )
    expected = stats.binom.logpmf(positive, tested, 1 - np.exp(-DAYS[:5] / 50))[1:].sum()
    model = arrivals('binomial(column("n"), P)')
    assert model.log_likelihood(data, {"y": "diff(y)"}) == pytest.approx(expected, abs=1e-4)


def test_the_trials_of_a_row_without_a_value_are_not_added_and_a_row_without_trials_is_named():
    data = {"t": [1, 1, 2, 2], "y": [1, None, 2, 3], "n": [10, 20, None, 30]}
    dataset = read(arrivals('binomial(column("n"), P)'), data, {"y": "sum(y)"})
    assert dataset.series[0].extra["n"].tolist() == [10]
    assert "`sum(y)` in the DataFrame, row 3 is left out, as it has no `n`." in dataset.notes


@pytest.mark.parametrize(
    ("density", "cell", "expected"),
    [
        ("lognormal(log(2), 0.5)", "<2", np.log(0.5)),
        ("lognormal(log(2), 0.5)", ">4", stats.lognorm(0.5, scale=2).logsf(4)),
        ("normal(-1, 1)", "<0", stats.norm.logcdf(1)),
        ("normal(-1, 1)", "<-1", np.log(0.5)),
        ("normal(-1, 1)", ">-2", stats.norm.logcdf(1)),
        ("normal(-1, 1)", "0-1.5", np.log(stats.norm.cdf(2.5) - stats.norm.cdf(1))),
        ("poisson(3)", "<2", stats.poisson.logcdf(1, 3)),
        ("poisson(3)", ">2.5", stats.poisson.logsf(2, 3)),
    ],
)
def test_the_density_decides_what_a_censored_cell_means(density, cell, expected):
    model = arrivals(density)
    with_cell, without = (pd.DataFrame({"t": [1, 2], "y": ["3", last]}) for last in (cell, ""))
    assert model.log_likelihood(with_cell) - model.log_likelihood(without) == pytest.approx(expected)


def test_each_sample_of_one_time_adds_its_own_term():
    data = pd.DataFrame(
        {"t": [9, 5, 5, 9, 9], "y": [3, 1, 4, 9, 2], "n": [20, 10, 30, 50, 20], "lab": list("aabbc")}
    )
    expected = stats.binom.logpmf(data.y, data.n, 1 - np.exp(-data.t / 50)).sum()
    assert arrivals('binomial(column("n"), P)').log_likelihood(data) == pytest.approx(expected, abs=1e-4)
    data = pd.DataFrame({"t": [2, 2, 4, 4], "y": [180.5, 210.1, 190.7, 230.2]})
    expected = stats.lognorm(0.2, scale=200).logpdf(data.y).sum()
    assert arrivals("lognormal(log(incidence(arrival)), 0.2)").log_likelihood(data) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("density", "columns", "hint"),
    [
        ("normal(P, 1)", {"town": list("abab")}, "--where 'town=a'"),
        ("normal(P, 1)", {"fips": [6, 36, 6, 36]}, "--where 'fips=6'"),
        ("normal(P, 1)", {"y": [1, 1, 2, 2]}, "already in row"),
        ("poisson(incidence(arrival))", {}, r"sum\(y\)"),
    ],
)
def test_places_copies_and_counts_are_not_taken_for_samples(density, columns, hint):
    with pytest.raises(epigen.DataError, match=hint):
        read(arrivals(density), {"t": [1, 1, 2, 2], "y": [1, 2, 3, 4]} | columns)


@pytest.mark.parametrize("time", ["from_age,to_age", "age"])
def test_a_survey_in_bands_of_age_stands_at_their_middles(time):
    bands = {"from_age": [40, 1, 20], "to_age": [59, 19, 39], "age": ["40-59", "[1,20)", "20 to 39"]}
    data = pd.DataFrame(bands | {"y": [63, 17, 55], "n": [144, 45, 109]})
    expected = stats.binom.logpmf(data.y, data.n, 1 - np.exp(-np.array([49.5, 10, 29.5]) / 50)).sum()
    model = arrivals('binomial(column("n"), P)')
    assert model.log_likelihood(data, time=time) == pytest.approx(expected, abs=1e-3)


def test_ranges_of_whole_days_include_both_ends():
    data = {"first": [1, 8, 15], "last": [7, 14, 21], "y": 700}
    (series,) = read(arrivals("poisson(incidence(arrival))"), data, time="first,last").series
    assert (series.start.tolist(), series.end.tolist()) == ([0, 7, 14], [7, 14, 21])


@pytest.mark.parametrize("density", ['binomial(column("n"), P)', "binomial(40, P)"])
def test_a_serosurvey_is_no_running_total(density):
    ages = np.arange(1, 61)
    data = {"t": ages, "y": np.random.default_rng(0).binomial(40, 1 - np.exp(-ages / 50)), "n": 40}
    assert read(arrivals(density), data).findings == []


@pytest.mark.parametrize(("gain", "kind"), [("5 - p * X", "level"), ("(1 - p) * 5", "total")])
def test_a_compartment_with_a_net_gain_is_a_level(gain, kind):
    model = epigen.parse(f"compartments X\nparam p = 0.2\n-> X : {gain}\nobserve y ~ poisson(X)")
    assert read(model, {"t": [1, 2], "y": [3, 4]}).series[0].kind == kind


@pytest.mark.parametrize("decimals", [4, 6, 15])
@pytest.mark.parametrize("steps", ["", "every 1 week", "every 1 week discrete"])
def test_weekly_rows_in_years_are_all_used(steps, decimals):
    week = 7 / 365.25
    data = pd.DataFrame({"t": (2020 + week * DAYS).round(decimals), "y": 2})
    model = arrivals("poisson(incidence(arrival))", f"2020 to 2021 years {steps}")
    assert model.log_likelihood(data) == pytest.approx(14 * stats.poisson.logpmf(2, 100 * week))
    (series,) = read(model, data).series
    assert len(series.future(model._plans.model.clock, series.end[-1] + 28 / 365.25)) == 4


def test_a_window_that_reaches_into_the_warm_up_is_named_and_left_out():
    model = arrivals("poisson(incidence(arrival, 14))", "0 to 28 warmup 20")
    with pytest.warns(epigen.EpigenWarning) as caught:
        got = model.log_likelihood(pd.DataFrame({"t": [7, 14, 21], "y": 1400}), span=7)
    assert "row 1: the window of 14 units of time reaches back into the warm-up" in str(caught[0].message)
    assert got == pytest.approx(2 * stats.poisson.logpmf(1400, 1400))


@pytest.mark.parametrize("title", ["7T_Hospitalisierung_Faelle", "cases_last7days", "faelle_7_tage", "sum7"])
def test_a_smooth_weekly_sum_on_every_day_is_told_by_its_title(title):
    (finding,) = read(arrivals("poisson(incidence(arrival))"), {"t": DAYS, title: 700}, {"y": title}).findings
    assert "rolling sum over 7 days" in finding.message


@pytest.mark.parametrize(
    ("labels", "text", "expected"),
    [
        ('["a", "b", "c"]', "0,10\n1,20\n2,30", [10, 20, 30]),
        ('["0", "1", "2+"]', "0,10\n1,20\n2,30", [10, 20, 30]),
        ('["1", "2", "3"]', "0,10\n1,20\n2,30", [10, 20, 30]),
        ('["0-4", "5-9", "10+"]', "0,10\n5,20\n10,30", [10, 20, 30]),
        ('["[0,5)", "5+"]', '"","[0,5)","5+"\n"1",2,6\n"2",1,9\n', [8, 10]),
        ('["a", "b"]', ",a,b\n0,2,6\n1,1,9\n", [8, 10]),
    ],
)
def test_a_first_column_that_only_counts_the_rows_of_a_matrix_is_passed_over(
    tmp_path, labels, text, expected
):
    (tmp_path / "m.csv").write_text(text)
    dims, start = ("g", "p[k]") if len(expected) == 3 else ("g, g", "sum(j, p[k, j])")
    lines = f'dim g = {labels}\ncompartments A over g\nparam p[{dims}] = matrix("m.csv")\nA -> @ 1'
    (tmp_path / "m.epi").write_text(f"{lines}\ninit A[k] = {start}")
    assert epigen.load(tmp_path / "m.epi").simulate(until=1)["A"][0].tolist() == expected
