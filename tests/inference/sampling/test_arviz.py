"""Posteriors in ArviZ and back. `make test-arviz` runs these under ArviZ 1 too."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epigen

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

TOWNS = """time 2021-01-01 to 2021-02-05
dim town = ["north", "south"]
compartments I over town
param growth[town] = 0.02 ~ normal(0, 0.05)
param k = 50
let drift = walk(14, 0.005)
-> I : (0.1 + growth + drift) * I
I -> @ 0.1
init I = 100
observe cases[town] ~ negbin(I, k)
observe sewage ~ normal(log(sum(I)), 0.2)
"""
DATES = pd.date_range("2021-01-08", periods=5, freq="7D")
CASES = pd.DataFrame(
    {
        "date": [*DATES, *DATES],
        "town": ["north"] * 5 + ["south"] * 5,
        "cases": ["140", "205", "280", ">300", "590", "91", "<100", "80", "71", "68"],
    }
)
SEWAGE = pd.DataFrame({"date": DATES[[0, 2, 3]], "sewage": [5.5, 5.8, 6.3]})


@pytest.fixture(scope="module")
def posterior():
    return epigen.parse(TOWNS).infer([CASES, SEWAGE], draws=800, seed=1)


@pytest.fixture(scope="module")
def with_gaps():
    return epigen.parse(TOWNS).infer([CASES.drop([1, 7]), SEWAGE], draws=800, seed=1)


def rewritten(posterior, folder, change):
    """Return the posterior after another program has changed each group of its file."""
    posterior.save(folder / "first.nc")
    with xr.open_datatree(folder / "first.nc") as tree:
        changed = xr.DataTree.from_dict({name: change(tree[name].to_dataset()) for name in tree.children})
        changed.attrs = tree.attrs
        changed.to_netcdf(folder / "second.nc")
    return epigen.load_posterior(folder / "second.nc")


def test_arviz_summarises_a_posterior_with_a_walk(posterior):
    data = posterior.to_arviz()
    means = arviz.summary(data, round_to="none")["mean"]
    assert means["growth[north]"] == pytest.approx(posterior["growth"][..., 0].mean())
    assert list(data.constant_data["drift_walk_time"].values) == list(DATES[[1, 3]].values)
    assert np.isfinite(data.sample_stats["energy"]).all() and arviz.bfmi(data) is not None


def test_counts_are_integers_and_a_censored_one_stands_at_its_bound(posterior):
    data = posterior.to_arviz()
    assert data.observed_data["cases"].dtype.kind == data.posterior_predictive["cases"].dtype.kind == "i"
    assert data.observed_data["sewage"].dtype.kind == data.posterior_predictive["sewage"].dtype.kind == "f"
    assert data.observed_data["cases"].sel(town="north").values.tolist() == [140, 205, 280, 300, 590]
    assert data.constant_data["cases"].values.T.tolist() == [[1, 1, 1, 0, 1], [1, 0, 1, 1, 1]]
    assert data.constant_data["cases_high"].sel(town="south").values[1] == 99


def test_a_file_that_was_sorted_or_transposed_gives_the_same_posterior(posterior, with_gaps, tmp_path):
    def reversed_everywhere(group):
        return group.isel(dict.fromkeys(group.dims, slice(None, None, -1))).transpose()

    for original in (posterior, with_gaps):
        loaded = rewritten(original, tmp_path, reversed_everywhere)
        assert all((loaded[name] == original[name]).all() for name in original)
        assert (loaded._sampled.pointwise == original._sampled.pointwise).all()
        assert (loaded._sampled.predictive == original._sampled.predictive).all()


@pytest.mark.parametrize("kept", [{"town": [1]}, {"cases_time": [0, 1]}, {"town": [0, 0]}])
def test_a_file_that_has_lost_strata_or_rows_is_refused(posterior, tmp_path, kept):
    with pytest.raises(epigen.DataError, match="no longer"):
        rewritten(posterior, tmp_path, lambda group: group.isel(kept, missing_dims="ignore"))


def test_threads_can_save_and_load_at_once(posterior, tmp_path):
    def again(number):
        posterior.save(tmp_path / f"{number}.nc")
        return (epigen.load_posterior(tmp_path / f"{number}.nc")["growth"] == posterior["growth"]).all()

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(again, range(8)))


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_loo_agrees_with_arviz_over_all_observations_and_for_each(with_gaps, command):
    noisier = epigen.parse(TOWNS).infer([SEWAGE, CASES.drop([1, 7])], params={"k": 2}, draws=800, seed=1)
    with pytest.warns(epigen.EpigenWarning, match="backtest is the better judge"):
        table = epigen.loo({"noisier": noisier, "first": with_gaps})
    assert list(table.index) == ["first", "noisier"]

    def by_arviz(posterior, name):
        result = arviz.loo(posterior.to_arviz(), var_name=name, pointwise=True)
        return np.ravel(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)

    best, other = ([by_arviz(one, name) for name in ("cases", "sewage")] for one in (with_gaps, noisier))
    difference = np.concatenate(other) - np.concatenate(best)
    row = table.loc["noisier"]
    assert [row["elpd[cases]"], row["elpd[sewage]"]] == pytest.approx([part.sum() for part in other])
    assert [row["elpd_diff"], row["diff_se"]] == pytest.approx([difference.sum(), 11**0.5 * difference.std()])

    with_gaps.save("a.nc")
    noisier.save("b.nc")
    done = command("loo", "a.nc", "b.nc")
    assert done.returncode == 0 and f"{row['elpd']:.1f}" in done.stdout and "sewage" in done.stdout


def test_loo_refuses_posteriors_of_different_data(posterior, with_gaps):
    with pytest.raises(epigen.DataError, match=r"different data.*cases\[north\]"):
        epigen.loo({"all": posterior, "some": with_gaps})


@pytest.mark.filterwarnings("ignore:.*has changed")
def test_draws_follow_their_labels_into_a_model_that_lists_them_in_another_order(posterior, uncompiled):
    turned = epigen.parse(TOWNS.replace('"north", "south"', '"south", "north"'))
    expected = epigen.parse(TOWNS).simulate(params=posterior)["I"]
    assert turned.simulate(params=posterior)["I"][:, ::-1] == pytest.approx(expected)
