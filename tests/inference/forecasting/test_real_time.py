"""Backtests on versions, nowcasts, and files for a hub's configuration, on a model with a closed form."""

import copy
import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigen

from .test_predictive import ARRIVALS, COUNTS, DATA, WANDERING

WEEKS = pd.date_range("2024-01-13", periods=10, freq="7D")
QUICK = {"seed": 1, "draws": 400, "threads": 1}


def versions(shares=(0.5, 0.8, 1), weeks=WEEKS):
    """Each place has 700 a week, of which these shares are known 4, 11 and 18 days after the week's end."""
    rows = [
        (week + pd.Timedelta(days=4 + 7 * age), week, place, round(700 * share))
        for week in weeks
        for place in ("01", "02")
        for age, share in enumerate(shares)
    ]
    return pd.DataFrame(rows, columns=["as_of", "date", "location", "cases"])


def config(round_column="reference_date", first_round="2024-01-13", horizons=(-1, 0, 1, 2), **changes):
    def weekly(first):
        return {
            "required": None,
            "optional": [str(day.date()) for day in pd.date_range(first, periods=30, freq="7D")],
        }

    ids = {
        round_column: weekly(first_round),
        "target": {"required": ["hosp"], "optional": None},
        "horizon": {"required": None, "optional": list(horizons)},
        "location": {"required": None, "optional": ["US", "01", "02"]},
        "target_end_date": weekly("2024-01-13"),
    }
    value = {"type": "double", "minimum": 0}
    samples = {"type": "character", "min_samples_per_task": 20, "max_samples_per_task": 20}
    task = {
        "task_ids": ids | changes,
        "output_type": {
            "quantile": {
                "output_type_id": {"required": [0.1, 0.5, 0.9]},
                "is_required": True,
                "value": value,
            },
            "sample": {"output_type_id_params": samples, "is_required": False, "value": value},
        },
        "target_metadata": [
            {
                "target_id": "hosp",
                "target_keys": {"target": "hosp"},
                "is_step_ahead": True,
                "time_unit": "week",
            }
        ],
    }
    return {"rounds": [{"round_id_from_variable": True, "round_id": round_column, "model_tasks": [task]}]}


@pytest.fixture(scope="module")
def model():
    return epigen.parse(ARRIVALS)


@pytest.fixture(scope="module")
def forecast(model):
    return model.forecast(model.infer(versions([1]), as_of="2024-02-07", **QUICK), days=28)


@pytest.mark.parametrize("nowcast", [False, True])
def test_no_later_version_reaches_an_origin(model, nowcast):
    data = versions()
    later = data.as_of > "2024-02-21"
    revised = data.assign(cases=data.cases.where(~later, data.cases // 2))
    tested, other = (
        model.backtest(table, origins="2024-02-17", days=14, nowcast=nowcast, **QUICK)
        for table in (data, revised)
    )
    then = (
        model.forecast(model.infer(data[~later], nowcast=True, **QUICK), days=14)
        if nowcast
        else other.forecasts[0]
    )
    np.testing.assert_array_equal(tested.forecasts[0]["cases"], other.forecasts[0]["cases"])
    np.testing.assert_array_equal(tested.forecasts[0]["cases"], then["cases"])
    assert (set(tested.scores.observed), set(other.scores.observed)) == ({700}, {350})
    seen = 4200 if nowcast else 4 * 700 + 560 + 350
    np.testing.assert_allclose(tested.scores["median"], 7 * (2 + seen) / (42 + 1 / 3), rtol=0.02)


def test_other_models_are_compared_on_the_same_forecasts(model):
    rivals = pd.DataFrame(
        {
            "model": ["a", "a", "a", "b"],
            "location": ["01", "02", "US", "02"],
            "origin": "2024-02-17",
            "horizon": [1, 2, 1, 1],
            "log_wis": [0.1, 0.3, 9, 0.5],
        }
    )
    tested = model.backtest(versions([1]), origins="2024-02-17", days=14, against=rivals, **QUICK)
    own = tested.scores.set_index(["location", "horizon"])["log_wis"]
    expected = [[2, 0.2, (own["01", 1] + own["02", 2]) / 2], [1, 0.5, own["02", 1]]]
    np.testing.assert_allclose(tested.against[["forecasts", "log_wis", "own_log_wis"]], expected)
    assert "other models" in repr(pickle.loads(pickle.dumps(tested)))
    with pytest.raises(epigen.DataError, match="not a table of scores"):
        model.backtest(versions([1]), origins="2024-02-17", days=14, against=DATA)


def test_rows_are_scored_over_their_own_spans_and_the_others_are_named(model):
    daily = DATA[DATA.date <= "2024-01-20"].astype({"cases": str})
    weekly = pd.DataFrame(
        {
            "date": WEEKS[2:6].repeat(2),
            "location": ["01", "02"] * 4,
            "cases": ["30", "60"] * 3 + ["<40", "60"],
        }
    )
    data = pd.concat([daily, weekly], ignore_index=True)
    tested = model.backtest(data, origins="2024-01-19,2024-02-03", days=14, span="previous", **QUICK)
    scores = tested.scores.query("location == '02'")
    assert scores["date"].dt.strftime("%m-%d").tolist() == ["01-20", "01-27", "02-10", "02-17"]
    np.testing.assert_allclose(scores["median"], [9, 63, 61, 61], rtol=0.15)
    assert "The value in the DataFrame, row 35 is not scored, as it is censored." in tested.notes


def test_each_stratum_is_forecast_at_its_own_spans(model):
    weekly = pd.DataFrame({"date": WEEKS[:4], "location": "02", "cases": 700})
    data = pd.concat([DATA.query("location == '01' and date <= '2024-02-05'"), weekly], ignore_index=True)
    medians = model.forecast(model.infer(data, **QUICK), days=6).median("cases")
    assert (medians[:, 0] < 7).all() and np.isnan(np.delete(medians[:, 1], 4)).all()
    assert medians[4, 1] == pytest.approx(7 * 2802 / (28 + 1 / 3), rel=0.02)


def test_a_day_without_a_report_is_drawn_for_its_weeks_total(model):
    data = DATA[(DATA.date <= "2024-02-06") & ((DATA.date != "2024-02-05") | (DATA.location == "01"))]
    table = model.forecast(model.infer(data, **QUICK), days=4).to_hub(weekly=True, samples=400)
    rate = (2 + COUNTS[:31, 1].sum() - COUNTS[29, 1]) / (30 + 1 / 3)
    assert table.query("location == '02'")["value"].mean() == pytest.approx(
        COUNTS[[28, 30], 1].sum() + 5 * rate, rel=0.03
    )


def test_weekly_rows_keep_their_own_weekday(model):
    sundays = versions([1], WEEKS + pd.Timedelta(days=1))
    sundays["cases"] = np.random.default_rng(0).poisson(sundays["cases"])
    forecast = model.forecast(model.infer(sundays, dated="end", **QUICK), days=7)
    assert {day.weekday() for day in forecast.to_hub(weekly=True)["target_end_date"]} == {6}
    with pytest.raises(epigen.EpigenError, match="end on a Sunday, and the hub's weeks on a Saturday"):
        forecast.to_hub(config=config())


@pytest.mark.parametrize("options", [{}, {"config": config()}])
def test_parquet_has_the_types_that_hubs_read(forecast, tmp_path, options):
    parquet = pytest.importorskip("pyarrow.parquet")
    forecast.to_hub(tmp_path / "f.parquet", **options)
    types = {field.name: str(field.type) for field in parquet.read_schema(tmp_path / "f.parquet")}
    dates = dict.fromkeys(["reference_date", "target_end_date"], "date32[day]")
    texts = dict.fromkeys(["target", "location", "output_type", "output_type_id"], "string")
    assert types == dates | texts | {"horizon": "int32", "value": "double"}


def test_a_configuration_gives_the_round_the_horizons_the_outputs_and_the_nation(forecast):
    table = forecast.to_hub(config=config())
    assert set(table["reference_date"]) == {datetime.date(2024, 2, 10)} and set(table["horizon"]) == {0, 1, 2}
    assert table.query("horizon == 1")["target_end_date"].eq(datetime.date(2024, 2, 17)).all()
    assert table["output_type"].value_counts().to_dict() == {"sample": 9 * 20, "quantile": 9 * 3}
    samples = table.query("output_type == 'sample'").pivot(
        index=["horizon", "output_type_id"], columns="location", values="value"
    )
    assert samples["US"].equals(samples["01"] + samples["02"])
    national = table.query("output_type == 'quantile' and location == 'US' and horizon == 0")["value"]
    exposure = 28 + 1 / 3
    np.testing.assert_allclose(
        national, stats.nbinom(5604, exposure / (exposure + 7)).ppf([0.1, 0.5, 0.9]), rtol=0.01
    )


def test_some_of_the_places_make_no_nation(forecast):
    wider = config(location={"required": None, "optional": ["US", "01", "02", "04"]})
    assert set(forecast.to_hub(config=wider, samples=0)["location"]) == {"01", "02"}


def test_a_round_after_the_weeks_end_counts_that_week_as_horizon_1(forecast):
    table = forecast.to_hub(config=config("origin_date", "2024-01-16", range(-1, 5)))
    first = table.iloc[0]
    assert (str(first.origin_date), first.horizon, str(first.target_end_date)) == (
        "2024-02-13",
        1,
        "2024-02-10",
    )


def with_maximum():
    limited = copy.deepcopy(config())
    limited["rounds"][0]["model_tasks"][0]["output_type"]["quantile"]["value"]["maximum"] = 1
    return limited


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"config": config(horizon={"required": [0, 4]})}, "requires the horizon 4"),
        ({"config": config(location={"required": ["01", "02", "04"]})}, "requires the location 04"),
        ({"config": config(location={"optional": ["01", "03"]})}, "'02' is not among its values of location"),
        ({"config": config(age={"optional": ["young", "old"]})}, "nothing for its column 'age'"),
        ({"config": with_maximum()}, "takes values from 0 to 1"),
        ({"config": config(), "target": "hospital"}, "did you mean 'hosp'"),
        ({"config": config(), "samples": 5}, "takes 20 samples"),
        ({"config": config(), "reference_date": "2024-02-11"}, "no round on 2024-02-11"),
        ({"config": config(), "path": "2024-02-03-team-model.csv"}, "its round is 2024-02-10"),
        ({"config": {"rounds": [{}]}}, "not a hub's tasks.json"),
    ],
)
def test_a_file_that_the_hub_would_refuse_is_not_written(forecast, options, reason):
    with pytest.raises(epigen.EpigenError, match=reason):
        forecast.to_hub(**options)


def test_quantiles_beyond_belief_are_named():
    model = epigen.parse(WANDERING)
    posterior = model.infer(pd.DataFrame({"date": WEEKS[:4], "cases": 140}), params={"sd": 0.8}, **QUICK)
    with pytest.warns(epigen.EpigenWarning, match="beyond belief"):
        assert "beyond belief" in repr(model.forecast(posterior, days=70))


def test_a_nowcast_needs_no_model():
    completed = epigen.nowcast(versions(), as_of="2024-03-20", seed=1)
    table = completed.to_pandas().query("location == '02'")
    assert table["reported"].tolist() == [560, 350]
    # Each case came in time with a chance of a half, so the late ones are negative binomial.
    expected = 350 + stats.nbinom(350.5, 0.5).ppf([0.05, 0.5, 0.95])
    np.testing.assert_allclose(table[["0.05", "0.5", "0.95"]].iloc[-1], expected, rtol=0.01)
    assert len(completed.to_pandas(long=True)) == 23 * len(completed.to_pandas())
    assert (
        "reported" in repr(pickle.loads(pickle.dumps(completed))) and len(completed.plot().figure.axes) == 2
    )
    with pytest.raises(epigen.DataError, match="too few earlier versions"):
        epigen.nowcast(versions(), as_of="2024-01-17")


def test_one_command_goes_from_the_versions_to_a_hubs_file(command, tmp_path):
    (tmp_path / "m.epi").write_text(ARRIVALS)
    (tmp_path / "tasks.json").write_text(json.dumps(config()))
    versions().to_csv("versions.csv", index=False)
    arguments = (
        "m.epi versions.csv --as-of 2024-02-21 --nowcast --days 21 --draws 400 --hub f.csv --hub-config"
        " tasks.json"
    )
    assert command("forecast", *arguments.split(), "--seed", 1).returncode == 0
    medians = pd.read_csv("f.csv").query(
        "output_type == 'quantile' and output_type_id == 0.5 and location == 'US'"
    )
    np.testing.assert_allclose(medians["value"], [1390] * 3, rtol=0.02)
    assert "350" in command("nowcast", "versions.csv", "--as-of", "2024-02-21", "-o", "n.csv").stdout


@pytest.mark.parametrize(
    ("hub", "target", "last", "rows"),
    [
        ("flusight", "wk inc flu hosp", "2024-12-07", ("2024-12-14", 0, "2024-12-14", 4 * 53 * (23 + 100))),
        ("covid", "wk inc covid hosp", "2024-12-07", ("2024-12-14", 0, "2024-12-14", 4 * 53 * (23 + 200))),
        ("respicast", None, "2024-12-01", ("2024-12-11", 1, "2024-12-08", 4 * 2 * 23)),
    ],
)
def test_three_real_hubs_get_their_own_files(shared, hub, target, last, rows):
    folder = shared / "data" / "hub"
    places = (
        pd.read_csv(folder / "flusight" / "populations.csv")["location"][1:].tolist()
        if target
        else ["BE", "IT"]
    )
    weeks = pd.date_range(end=last, periods=4, freq="7D")
    data = pd.DataFrame({"date": weeks.repeat(len(places)), "location": places * 4, "cases": 70})
    model = epigen.parse(
        ARRIVALS.replace("rate[location]", "rate").replace('["01", "02"]', json.dumps(places))
    )
    posterior = model.infer(data, start=(weeks[0] - pd.Timedelta(days=7)).date(), dated="end", **QUICK)
    table = model.forecast(posterior, days=28).to_hub(config=folder / "config" / f"{hub}.json", target=target)
    first = table.iloc[0]
    assert (str(first.iloc[0]), first["horizon"], str(first["target_end_date"]), len(table)) == rows
