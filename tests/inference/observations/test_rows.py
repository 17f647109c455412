"""The rows that would follow a series."""

import datetime

import numpy as np
import pandas as pd
import pytest

from epigen.dsl.ir.model import Clock
from epigen.inference.observations.rows import Spans, future_spans, usual_gap

ORIGIN = datetime.date(2019, 12, 31)
CLOCK = Clock(0, 365, origin=ORIGIN)


def days(first, frequency, count=12):
    return (pd.date_range(first, periods=count, freq=frequency) - pd.Timestamp(ORIGIN)).days.to_numpy(float)


@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize(
    "edges",
    [
        days("2020-01-04", "7D"),
        days("2020-01-31", "ME"),
        days("2020-01-01", "MS"),
        days("2020-01-15", pd.DateOffset(months=1)),
        days("2020-03-31", "QE"),
        days("2020-12-31", "YE"),
        days("2020-01-03", "B", 30),
        days("2020-01-04", "28D"),
        np.append(np.arange(40.0), np.arange(46, 120, 7)),
        np.append(np.arange(0.0, 140, 7), np.arange(134, 144)),
    ],
)
def test_rows_go_on_as_the_latest_did(edges, counted):
    starts = edges[:-1] if counted else edges[1:]
    past = Spans(starts[:-5], edges[1:-5])
    future = future_spans(past, usual_gap(past.end, 1), CLOCK, edges[-1])
    np.testing.assert_array_equal(future, [starts[-5:], edges[-5:]])


def test_rows_that_are_missing_or_late_set_no_pattern():
    ends = np.array([1.0, 2, 3, 4, 5, 6, 8, 10])
    late = Spans(np.array([0.0, 7, 14, 21]), np.array([7.0, 14, 21, 35]))
    assert future_spans(Spans(ends - 1, ends), 1, CLOCK, 12).end.tolist() == [11, 12]
    assert future_spans(late, 7, CLOCK, 49).end.tolist() == [42, 49]
