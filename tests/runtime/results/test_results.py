"""Results as tables, labelled arrays and files."""

import csv
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

import epigen

TEXT = """
time 2020-02-28 to 2020-03-01
dim place = ["=SUM(A1)", "São João, MG"]
dim age = ["09", "60+"]
compartments I "ill" over place, age
-> I : 10 * place + age
output by_age = sum(place, I)
output value = t
"""


@pytest.fixture
def run(uncompiled):
    return epigen.parse(TEXT).simulate()


def test_a_series_has_an_axis_for_each_dimension_and_a_stratum_can_be_named(run):
    assert run["I"][2] == approx(np.array([[22, 24], [42, 44]]))
    assert run["by_age[60+]"] == approx([0, 34, 68])
    with pytest.raises(KeyError, match="did you mean 'by_age'"):
        run["byage"]


def test_pandas_and_xarray_have_the_labels_and_dates(run):
    frame, data = run.to_pandas(), run.to_xarray()
    assert list(frame.columns[:3]) == ["time", "date", "I[=SUM(A1),09]"]
    assert frame["date"][1] == pd.Timestamp("2020-02-29") == data["date"][1]
    assert data["I"].sel(place="São João, MG", age="09", time=1) == approx(21)
    assert data["I"].attrs["long_name"] == "ill"


def test_each_format_reads_back_the_same_numbers(run, tmp_path):
    for name in ("run.csv", "run.parquet", "run.nc"):
        run.save(tmp_path / name)
    for frame in (pd.read_csv(tmp_path / "run.csv", dtype=str), pd.read_parquet(tmp_path / "run.parquet")):
        assert list(map(float, frame["I[São João, MG,60+]"])) == run["I"][:, 1, 1].tolist()
    assert xr.load_dataset(tmp_path / "run.nc").equals(run.to_xarray())


def test_tidy_rows_keep_a_label_that_looks_like_a_formula_as_text(run, tmp_path):
    run.save(tmp_path / "long.csv", long=True)
    with open(tmp_path / "long.csv", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == ["time", "date", "series", "place", "age", "value"]
    assert len(rows) == 3 * 7
    assert rows[7][:5] == ["1", "2020-02-29", "I", "'=SUM(A1)", "09"]
    assert float(rows[7][5]) == approx(11)


def test_an_unknown_format_is_refused(run, tmp_path):
    with pytest.raises(epigen.EpigenError, match=r"\.csv, \.parquet or \.nc"):
        run.save(tmp_path / "run.txt")


def test_csv_numbers_are_spelled_as_python_and_pandas_spell_them(run, tmp_path):
    random = np.random.default_rng(1)
    powers = 10.0 ** np.arange(-323, 309)
    edges = [powers, np.nextafter(powers, 0), -powers, [0.0, -0.0, np.nan, np.inf, -np.inf]]
    any_bits = random.integers(0, 2**63 - 2**52, 20_000).view(float)
    everyday = 10 ** random.uniform(-12, 18, 60_000)
    numbers = np.concatenate([*edges, any_bits, everyday, everyday.round()])
    run.time = np.arange(len(numbers) // 4) / 4
    run._arrays = {"I": numbers[: 4 * len(run.time)].reshape(-1, 2, 2)}

    run.save(tmp_path / "wide.csv")
    lines = (tmp_path / "wide.csv").read_text(encoding="utf-8").splitlines()
    assert lines[2].startswith("0.25,2020-02-28T06:00:00,")
    assert [line.split(",")[2:] for line in lines[1:]] == [
        list(map(repr, row)) for row in run["I"].reshape(-1, 4).tolist()
    ]

    run.save(tmp_path / "long.csv", long=True)
    frame = run.to_pandas(long=True)
    frame["time"] = frame["time"].map("{:.15g}".format)
    expected = frame.to_csv(index=False, lineterminator="\n").replace("=SUM", "'=SUM")
    assert (tmp_path / "long.csv").read_text(encoding="utf-8").splitlines() == expected.splitlines()


CLASHING = """
time 0 to 2
dim age = 2
dim age_3 = ["x"]
compartments A
init A = 1
A -> @ 0
output time = 1
output time_ = 2
output age_2 = 3
output pairs[i in age, j in age] = 10 * i + j
output triples[i in age, j in age, k in age, m in age_3] = 100 * i + 10 * j + k
"""


def test_names_that_clash_with_a_key_or_an_axis_are_all_kept(uncompiled, tmp_path):
    run = epigen.parse(CLASHING).simulate()
    run.save(tmp_path / "run.nc")
    data = xr.load_dataset(tmp_path / "run.nc")
    assert data["time"].values.tolist() == [0, 1, 2]
    assert [float(data[name][0]) for name in ("time__", "time_", "age_2")] == [1, 2, 3]
    assert data["pairs"].sel(time=0, age="1", age_2_="2") == 12
    assert data["triples"].sel(time=0, age="2", age_2_="1", age_3_="2", age_3="x") == 212
    assert run.to_pandas().iloc[0][["time", "time__", "time_"]].tolist() == [0, 1, 2]
    tidy = run.to_pandas(long=True).query("series == 'triples' and value == 212").iloc[0]
    assert tidy[["age", "age_2", "age_3_", "age_3"]].tolist() == ["2", "1", "2", "x"]


def test_threads_can_save_netcdf_files_at_once(uncompiled, tmp_path):
    xarray = pytest.importorskip("xarray")
    run = epigen.load("sir").simulate()
    paths = [tmp_path / f"{number}.nc" for number in range(24)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run.save, paths))
    assert all((xarray.load_dataset(path)["I"].values == run["I"]).all() for path in paths)


@pytest.mark.skipif(sys.platform != "linux", reason="limits the size of files")
def test_a_netcdf_file_that_does_not_fit_gives_the_system_s_reason(uncompiled, tmp_path):
    import resource

    run = epigen.load("sir").simulate()
    run.save(tmp_path / "run.nc")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (0, 4000):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, usual[1]))
        try:
            with pytest.raises(epigen.EpigenError, match="File too large"):
                run.save(tmp_path / "run.nc")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]
