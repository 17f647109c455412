"""The reader that fits, inference and backtests share, with no model to run."""

import datetime
import os
import random
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from scipy import integrate

from epigen import DataError, EpigenError
from epigen.dsl.ir.model import Clock
from epigen.dsl.tables import Axis, ReadOptions, read_series
from epigen.inference.observations.dataset import SeriesRequest
from epigen.inference.observations.options import DataOptions
from epigen.inference.observations.reading import read_data
from epigen.inference.observations.survey import survey
from epigen.report.summary.data import data_summary

CLOCK = Clock(0, 365, origin=datetime.date(2021, 1, 2))
AGE = Axis("age", ("0-19", "20+"))
ROUNDS = int(os.environ.get("EPIGEN_FUZZ_ROUNDS", 150))


@pytest.fixture
def read(tmp_path):
    def read(texts, *wanted, until=np.inf, **options):
        paths = []
        for number, text in enumerate([texts] if isinstance(texts, str) else texts):
            paths.append(tmp_path / f"{number}.csv")
            paths[-1].write_text(text, encoding="utf-8")
        return read_data(paths, wanted, CLOCK, DataOptions(**options), until)

    return read


def listed(dataset):
    return {
        s.label: list(zip(s.start.tolist(), s.end.tolist(), s.values.tolist(), strict=True))
        for s in dataset.series
    }


def test_series_may_come_in_several_files_or_in_one_long_table(read):
    wanted = SeriesRequest("ill", "ill"), SeriesRequest("dead", "dead", "count")
    expected = {"ill": [(1, 1, 5), (2, 2, 6)], "dead": [(0, 7, 1), (7, 14, 2), (14, 21, 3), (21, 28, 4)]}
    files = ["t,ill\n1,5\n2,6", "t,dead\n21,3\n28,4", "time,dead\n7,1\n14,2"]
    long = "series,time,value\nill,1,5\nill,2,6\ndead,7,1\ndead,14,2\ndead,21,3\ndead,28,4"
    assert listed(read(files, *wanted)) == listed(read(long, *wanted)) == expected
    with pytest.raises(DataError, match=r"2.csv, row 2: dead at .* is already in .*1.csv, row 2"):
        read([files[0], files[1], files[1]], *wanted)
    with pytest.raises(DataError, match="no column 'died', and no such series; did you mean 'dead'"):
        read(long, SeriesRequest("died", "died"))


def test_strata_and_other_columns_come_from_the_same_row(read):
    text = 'day,age,n,tested\n1,"[20,Inf)",<5,40\n1,00-19,1,10\n2,00-19,2,\n1,Total,9,50'
    young, old = read(text, SeriesRequest("y", "n", axes=(AGE,), extra=("tested",), counts=True)).series
    assert (young.label, young.values.tolist(), young.extra["tested"].tolist()) == ("y[0-19]", [1], [10])
    assert (old.position, old.low, old.high, old.place(0)[-5:]) == (1, [0], [4], "row 2")


def test_a_line_list_has_zeros_and_puts_each_age_in_its_group(read):
    text = "onset,age\n2021-01-03,4\n2021-01-05,19\n2021-01-05,20\n2021-01-05,7\n,30"
    dataset = read(text, SeriesRequest("y", "count()", "count", (AGE,)))
    assert [series.values.tolist() for series in dataset.series] == [[1, 0, 2], [0, 0, 1]]
    assert "row 6: 1 of the 5 cases have no time" in dataset.findings[0].message


@pytest.mark.parametrize("form", ["csv", "frame"])
def test_a_long_line_list_is_counted_as_pandas_counts_it(tmp_path, form):
    rng = np.random.default_rng(0)
    days = (np.datetime64("2021-01-03") + rng.integers(0, 60, 50_000)).astype(str)
    frame = pd.DataFrame(
        {"id": range(len(days)), "date": days, "town": rng.choice(["Ilhéus", "a, b"], len(days))}
    )
    frame["age"] = rng.integers(0, 60, len(days))
    frame.loc[40_000, ["date", "town"]] = "", "Ilhéus"
    frame.to_csv(tmp_path / "cases.csv", index=False)
    data = frame if form == "frame" else tmp_path / "cases.csv"
    dataset = read_data(
        data, [SeriesRequest("y", "count()", "count", (AGE,))], CLOCK, DataOptions({"town": "Ilhéus"})
    )
    expected = frame.query("town == 'Ilhéus' and age >= 20 and date != ''").groupby("date").size()
    assert dataset.series[1].values.tolist() == expected.tolist()
    assert f"row {40_001 + (form == 'csv')}: 1 of" in dataset.findings[0].message


def test_a_count_that_is_merged_over_a_week_s_rows_counts_once(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["day", "n"])
    for day in range(1, 22):
        book.active.append([day, 70 if day % 7 == 1 else None])
    for row in (2, 9, 16):
        book.active.merge_cells(f"B{row}:B{row + 6}")
    book.save(tmp_path / "t.xlsx")
    dataset = read_data(tmp_path / "t.xlsx", [SeriesRequest("y", "n", "count")], CLOCK, DataOptions())
    assert listed(dataset) == {"y": [(0, 7, 70), (7, 14, 70), (14, 21, 70)]}


def test_nothing_after_the_end_changes_what_is_fitted(read):
    early = "day,n\n7,50\n14,400\n21,60\n"
    wanted = SeriesRequest("y", "n", "count", counts=True)
    revised = read(early + "28,-300\n29,1\n30,1\n31,1\n32,1", wanted, until=21)
    assert listed(revised) == listed(read(early, wanted))
    assert revised.findings == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"span": "fortnight"}, "span is a number above 0 or one of"),
        ({"span": {"m": 7}}, "names 'm', which is not matched"),
        ({"skip": "March"}, "skip cannot take 'March'"),
        ({"dated": "middle"}, "dated is"),
        ({"latest": "issued"}, "no column 'issued'"),
        ({"per": "month"}, "fill no whole period"),
    ],
)
def test_a_wrong_option_is_refused(read, options, message):
    with pytest.raises(DataError, match=message):
        read("day,n\n1,5\n2,6", SeriesRequest("y", "n", "count"), **options)


@pytest.mark.parametrize(("step", "column"), [(1, "n"), (1, "diff(sum)"), (30, "n")])
def test_rows_of_another_length_than_a_stated_window_are_named(step, column):
    counts = np.random.default_rng(0).poisson(300, 60)
    frame = pd.DataFrame({"day": step * np.arange(1, 61), "n": counts, "sum": counts.cumsum()})
    wanted = [SeriesRequest("y", column, "window", window=7.0)]
    (finding,) = read_data(frame, wanted, CLOCK, DataOptions()).findings
    assert f"seem to cover {step} day" in finding.message
    assert step > 7 or read_data(frame, wanted, CLOCK, DataOptions(per=7)).findings == []


def test_a_count_must_be_whole(read):
    with pytest.raises(DataError, match=r"row 3: n is 6.5, but a count is a whole number"):
        read("day,n\n1,5\n2,6.5", SeriesRequest("y", "n", counts=True))


def clean_counts(rng):
    """An epidemic of any size and speed, cut off anywhere, by day or by week, with any usual noise."""
    gamma = rng.uniform(0.1, 0.4)
    beta = gamma * rng.uniform(1.2, 3)
    states = integrate.odeint(
        lambda y, _: [-beta * y[0] * y[1], (beta * y[0] - gamma) * y[1]],
        [1, 1e-4],
        np.arange(300.0),
        atol=1e-13,
    )
    step = rng.choice([1, 1, 7])
    means = -np.diff(states[::step, 0])[: rng.integers(8, 200) if step == 1 else rng.integers(6, 40)]
    means = means.clip(1e-9) * 10 ** rng.uniform(2.5, 7)
    k = rng.choice([3, 10, 100])
    noises = [means, means.round(), rng.poisson(means), rng.negative_binomial(k, k / (k + means))]
    return step * np.arange(1, len(means) + 1), noises[rng.integers(4)]


def test_clean_epidemics_seldom_raise_a_finding():
    rng = np.random.default_rng(0)
    alarms = []
    for _ in range(ROUNDS):
        days, counts = clean_counts(rng)
        frame = pd.DataFrame({"day": days, "n": counts, "sum": np.cumsum(counts)})
        wanted = [SeriesRequest("new", "n", "count"), SeriesRequest("all", "sum", "total")]
        alarms += read_data(frame, wanted, CLOCK, DataOptions()).findings[:1]
    assert len(alarms) <= 0.015 * ROUNDS, [alarm.message for alarm in alarms]


TITLES = [
    "date",
    "week_start",
    "end",
    "YEAR",
    "WEEK",
    "month",
    "SE",
    "t",
    "n",
    "age",
    "series",
    "value",
    "as_of",
]
TIMES = [
    lambda n: str(datetime.date(2021, 1, 3) + datetime.timedelta(n)),
    lambda n: f"2021-W{n % 55:02}",
    lambda n: f"{2021 + n // 12}-{n % 12 + 1:02}-01",
    lambda n: f"Semana {n}",
    lambda n: f"{202101 + n}",
    lambda n: f"{2019 + n}",
    str,
]
CELLS = [
    *"0127-X*²٣",
    "",
    "NA",
    "<5",
    ">9",
    "1-4",
    "-999",
    "-3",
    "1,234",
    "1e308",
    "1e-320",
    "0.5",
    "Total",
    "0-19",
    "20+",
    "n",
]
CELLS += ["9999-12-31", "0001-01-01", "2999-W53", "1000", "99999", "<1.2.3", "0000"]
OPTIONS = {
    "span": ["previous", "month", "year", 7, 0.5],
    "dated": ["start", "end"],
    "per": ["week", "month", 7],
    "time": ["YEAR,WEEK", "date", "week_start,end", "n"],
    "skip": ["repeats", "3..", "2021-01-05"],
    "baseline": [5],
    "zero": ["-"],
    "missing": ["0"],
    "thousands": [","],
    "latest": ["age"],
}


def random_table(draw):
    step, count = draw.choice([0, 1, 1, 7]), draw.choice([1, 2, 5, 30, 60])
    titles = [draw.choice(TITLES[:8]), "n", *draw.sample(TITLES, draw.randint(0, 2))]
    fillers = [draw.choice(TIMES), lambda _: str(draw.choice([0, 5, draw.randrange(900)]))]
    fillers += [draw.choice([*TIMES, lambda _: draw.choice(CELLS), lambda _: "2021"]) for _ in titles[2:]]
    rows = [titles, *([fill(n * step) for fill in fillers] for n in range(1, count + 1))]
    for _ in range(draw.randint(0, 3)):
        draw.choice(rows[1:])[draw.choice([0, 1, 1, -1])] = draw.choice(CELLS)
    rows = list(zip(*rows, strict=True)) if draw.random() < 0.15 else rows
    return "\n".join(",".join(row) for row in rows)


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
def test_any_table_is_read_or_gets_an_epigen_error(tmp_path):
    draw, path, taken = random.Random(int(os.environ.get("EPIGEN_FUZZ_SEED", 1))), tmp_path / "t.csv", 0
    for _ in range(ROUNDS):
        path.write_text(random_table(draw), encoding="utf-8")
        names = draw.sample(list(OPTIONS), draw.choice([0, 0, 1, 2]))
        options = DataOptions(**{name: draw.choice(OPTIONS[name]) for name in names})
        column = draw.choice(["n", "n", "diff(n)", "sum(n)", "count()", "7*n", "n[0-19]"])
        kind = draw.choice(["count", "count", "window", "total", "level"])
        wanted = SeriesRequest("y", column, kind, (AGE,) * (draw.random() < 0.1), counts=draw.random() < 0.3)
        clock = draw.choice([CLOCK, CLOCK, Clock(0, 3000)])
        with suppress(EpigenError):
            for series in read_data(path, [wanted], clock, options, draw.choice([np.inf, 20])).series:
                assert np.isfinite([series.start, series.end, series.values]).all(), path.read_text()
                assert (series.start[1:] >= series.end[:-1]).all() and (series.start <= series.end).all()
                assert (np.diff(series.end) > 0).all() and (series.low <= series.high).all()
            taken += 1
        with suppress(EpigenError):
            assert data_summary(*survey([path], None, options, None)[:2])
        with suppress(EpigenError):
            assert np.isfinite(read_series(path, "n", ReadOptions(), calendar=True, axes=[AGE]).times).all()
    assert taken > ROUNDS / 10


@pytest.mark.parametrize("kind", ["count", "window"])
def test_rows_that_name_one_month_count_once(tmp_path, kind):
    path = tmp_path / "t.csv"
    path.write_text("date,n\n2021-02-07,5\n2021-02-21,9\n2021-03-07,2\n2021-03-21,7\n")
    (series,) = read_data(
        path, [SeriesRequest("y", "n", kind)], CLOCK, DataOptions(span="month"), np.inf
    ).series
    assert series.values.tolist() == [9, 7]
