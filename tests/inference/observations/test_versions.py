"""Files of versions: reading one as it stood, and completing its recent counts."""

import datetime

import numpy as np
import pandas as pd
import pytest

from epigen import DataError
from epigen.dsl.ir.model import Clock
from epigen.dsl.tables import Axis
from epigen.inference.observations.dataset import SeriesRequest
from epigen.inference.observations.options import DataOptions
from epigen.inference.observations.reading import read_data

CLOCK = Clock(0, 365, origin=datetime.date(2024, 1, 6))
WEEKS = pd.date_range("2024-01-13", periods=20, freq="7D")
SHARES = [0.5, 0.8, 1.0]  # of the final count, in the versions that follow a week's end by 4, 11 and 18 days


def versions(finals, place="a", shares=SHARES):
    """A row stands only where it is new or changed."""
    rows = [
        (week + pd.Timedelta(days=4 + 7 * age), week, place, round(share * final))
        for week, final in zip(WEEKS, finals, strict=True)
        for age, share in enumerate(shares)
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "place", "n"])


def read(data, column="n", axes=(), clock=CLOCK, **options):
    return read_data(
        data, [SeriesRequest("y", column, "count", axes, counts=True)], clock, DataOptions(**options)
    )


@pytest.mark.parametrize("as_of", ["2024-01-31", datetime.date(2024, 2, 6), pd.Timestamp("2024-02-01 12:00")])
def test_a_file_is_read_as_it_stood(as_of):
    assert read(versions([1000] * 20), as_of=as_of).series[0].values.tolist() == [1000, 800, 500]


def test_a_sum_takes_the_last_version_of_each_part():
    data = pd.concat([versions([1000] * 20), versions([10] * 20, "b", [1])], ignore_index=True)
    assert read(data, "sum(n)", as_of="2024-01-31").series[0].values.tolist() == [1010, 810, 510]


def test_versions_may_be_numbered():
    data = versions([1000] * 20)
    data = data.assign(issue=data.pop("as_of").rank(method="dense"))
    assert read(data, as_of=3).series[0].values.tolist() == [1000, 800, 500]
    assert read(data, as_of=12, nowcast=True).series[0].values[-1] == pytest.approx(1000, abs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"as_of": "2024-01-01"}, "no version as early as 2024-01-01; its first is 2024-01-17"),
        ({"as_of": "soon"}, "as_of must be like the cells of 'as_of'"),
        ({"nowcast": "yes"}, "True or False"),
        ({"reported": "when"}, "no column 'when'"),
    ],
)
def test_a_wrong_option_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        read(versions([1000] * 20), **options)


def test_a_file_without_versions_is_refused():
    with pytest.raises(DataError, match="has no versions, which --nowcast needs"):
        read(pd.DataFrame({"date": WEEKS, "n": 5}), nowcast=True)


def test_each_place_is_completed_by_its_own_habit_even_from_before_the_start():
    data = pd.concat([versions([4000] * 20), versions([4000] * 20, "b", [0.9, 1])], ignore_index=True)
    late_start = CLOCK._replace(origin=datetime.date(2024, 4, 27))
    dataset = read(
        data, axes=(Axis("place", ("a", "b")),), clock=late_start, as_of="2024-05-15", nowcast=True
    )
    for series in dataset.series:
        np.testing.assert_allclose(series.values, 4000, rtol=0.02)
    assert dataset.findings == []


def test_the_range_of_a_completed_count_has_the_scatter_of_earlier_revisions():
    finals = np.tile([90_000, 110_000], 10)
    data = versions(finals, shares=[1, 1])
    data.loc[::2, "n"] = 50_000
    series = read(data, as_of="2024-05-29", nowcast=True).series[0]
    assert series.censored.tolist() == [False] * 19 + [True]
    assert series.values[-1] == pytest.approx(100_000, rel=0.02)
    assert (series.high[-1] - series.low[-1]) / 12**0.5 == pytest.approx(10_000, rel=0.12)


def test_the_versions_decide_whether_an_end_is_incomplete():
    rising = read(versions(100 * 1.5 ** np.arange(20), shares=[0.8, 1]), as_of="2024-05-29")
    assert "incomplete, at about 80%" in rising.findings[0].message
    assert read(versions([1000] * 19 + [300], shares=[1, 1]), as_of="2024-05-29").findings == []


@pytest.mark.parametrize("options", [{}, {"per": "week", "weeks": "mmwr"}])
def test_a_line_list_with_dates_of_report_is_a_file_of_versions(options):
    rng = np.random.default_rng(0)
    onset = np.datetime64("2024-01-07") + np.arange(70).repeat(200)
    cases = pd.DataFrame({"onset": onset, "report_date": onset + rng.integers(0, 8, len(onset))})
    known = cases[cases.report_date <= "2024-03-16"]
    assert read(cases, "count()", as_of="2024-03-16", **options).series[0].values.sum() == len(known)
    series = read(cases, "count()", as_of="2024-03-16", nowcast=True, **options).series[0]
    final = 1400 if options else 200
    assert (abs(series.values - final) <= series.high - series.low + 0.1 * final).all()
    assert series.values[-7:].mean() == pytest.approx(final, rel=0.1)


def test_positives_are_not_completed_without_their_tests():
    wanted = [SeriesRequest("y", "n", "count", extra=("tested",))]
    data = versions([1000] * 20).assign(tested=lambda table: 10 * table.n)
    dataset = read_data(data, wanted, CLOCK, DataOptions(as_of="2024-05-29", nowcast=True))
    assert dataset.series[0].values[-1] == 500 and any("not completed" in note for note in dataset.notes)
