"""`epigen fit`, `--params` and `epigen forecast`, on data that a test makes and on the papers'."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epigen

SCHOOL = """
time 1978-01-21 to 1978-02-04
compartments S, I, R
param beta = 1 ~ uniform(0.1, 5)
param days = 3 ~ uniform(0.5, 10)
S -> I @ beta * I / 763
I -> R @ 1 / days
init S = 762
init I = 1
scenario apart { beta = beta / 2 }
"""


@pytest.fixture
def school(command, tmp_path):
    """Fits the model to a SciPy run of it, with the rates of the real outbreak."""

    def rates(_, state):
        infection = 1.669 * state[0] * state[1] / 763
        return [-infection, infection - state[1] / 2.255]

    ill = solve_ivp(rates, (0, 14), [762, 1], t_eval=range(1, 15), rtol=1e-9).y[1]
    noise = 0.02 * (-1) ** np.arange(14)
    pd.DataFrame({"date": pd.date_range("1978-01-22", periods=14), "in_bed": ill + noise}).to_csv(
        "ill.csv", index=False
    )
    (tmp_path / "school.epi").write_text(SCHOOL)
    return lambda *more: command("fit", "school.epi", "ill.csv", "--match", "I=in_bed", "--seed", 1, *more)


def test_the_options_of_a_fit_reach_it(school, command):
    options = ["--loss", "log", "--free", "beta", "--set", "days=2.255", "--scenario", "apart", "--starts", 2]
    done = school(*options, "--profile", "--skip", "1978-01-25", "--plot", "fit.svg", "-o", "fit.json")
    assert done.returncode == 0 and "<svg" in Path("fit.svg").read_text()
    fit = epigen.load_fit("fit.json")
    assert fit.params == pytest.approx({"beta": 2 * 1.669, "days": 2.255}, rel=1e-3)
    assert (fit.settings.loss, fit.settings.intervals, len(fit.observed[0].time)) == ("log", "profile", 13)

    again = json.loads(
        school("--params", "fit.json", "--free", "days", "--scenario", "apart", "-o", "-").stdout
    )
    assert again["params"] == pytest.approx(fit.params, rel=2e-3) and again["settings"]["free"] == ["days"]
    later = json.loads(school("--start", "1978-01-20", "-o", "-").stdout)
    assert later["params"]["beta"] < 1.6
    assert school("--particles", 10).returncode == school("--method", "leap").returncode == 2


def test_the_boarding_school_outbreak_gives_the_known_rates(command, shared):
    Path("school.epi").write_text(SCHOOL)
    data = shared / "data" / "classic" / "boarding_school_1978.csv"
    done = command("fit", "school.epi", data, "--match", "I=in_bed", "--seed", 1, "-o", "-")
    assert json.loads(done.stdout)["params"] == pytest.approx({"beta": 1.669, "days": 2.255}, abs=5e-4)
    assert max(map(len, done.stderr.splitlines()[3:])) <= 80


def test_set_wins_over_the_scenario_and_the_scenario_over_the_fit(school, command, tmp_path):
    def r0(*more):
        done = command("r0", "school.epi", "--json", "--params", "fit.json", *more)
        return json.loads(done.stdout)["value"], done.stderr

    school("-o", "fit.json")
    assert r0() == (pytest.approx(1.669 * 2.255, abs=2e-3), "")
    assert r0("--scenario", "apart")[0] == pytest.approx(1.669 * 2.255 / 2, abs=2e-3)
    assert r0("--scenario", "apart", "--set", "beta=1")[0] == pytest.approx(2.255, abs=1e-3)
    (tmp_path / "school.epi").write_text(SCHOOL.replace("763", "800"))
    assert "the model has changed since" in r0()[1]


def test_a_forecast_is_scored_on_the_days_held_out_and_written(school, command, tmp_path):
    school("--until", "1978-01-31", "--free", "beta=uniform(0, 3),days", "-o", "fit.json")
    done = command("forecast", "school.epi", "fit.json", "--days", 6, "-o", "ahead.csv")
    assert "I against 4 observations held out" in done.stdout
    ahead = pd.read_csv(tmp_path / "ahead.csv", index_col=["case", "date"])
    best, middle, worst = (ahead.loc[case, "1978-02-06"] for case in ("best", "middle", "worst"))
    assert best["I"] < middle["I"] < worst["I"]
    assert best["S"] > middle["S"] > worst["S"]


def test_no_input_is_overwritten_and_wrong_usage_is_told_apart(school, command, tmp_path):
    (tmp_path / "cases.txt").write_text("t,ill\n1,2\n2,5\n")
    assert command("fit", "school.epi", "cases.txt", "--match", "I=ill", "-o", "cases.txt").returncode == 1
    assert (tmp_path / "cases.txt").read_text().startswith("t,ill")
    assert school("--match", "I=convalescent").returncode == school("-o", "fit.csv").returncode == 2
    assert "not a saved fit" in command("run", "school.epi", "--params", "cases.txt").stderr


def test_sao_paulos_deaths_are_fitted_better_than_in_the_paper(command, shared):
    data = shared / "data" / "covid" / "sao_paulo.csv"
    command(
        "fit", "seird", data, "--match", "D=deaths", "--until", "2020-08-15", "--seed", 1, "-o", "fit.json"
    )
    run = epigen.load("seird").simulate(range(142), epigen.load_fit("fit.json").params)
    assert np.sqrt(np.mean((run["D"] - pd.read_csv(data)["deaths"][:142]) ** 2)) <= 187.4


def test_the_seade_file_as_published_gives_the_fit_of_its_clean_form(command, shared):
    raw = shared / "data" / "covid" / "raw" / "seade_dados_covid_sp_latin1_extract.csv"
    rows = pd.read_csv(raw, sep=";", encoding="latin-1").query("codigo_ibge == 3550308")
    rows[["datahora", "obitos"]].to_csv("clean.csv", index=False)
    first, second = (
        json.loads(command("fit", "seird", *data, "--match", "D=obitos", "--seed", 1, "-o", "-").stdout)
        for data in ([raw, "--where", "nome_munic=São Paulo"], ["clean.csv"])
    )
    assert (first["params"], first["observations"]) == (second["params"], second["observations"])


def test_madureiras_procedure_runs_on_rio(command, shared):
    rio, common = (
        shared / "data" / "covid" / "rio_de_janeiro.csv",
        ["--loss", "relative", "--until", "200", "--starts", "2", "--seed", "1"],
    )
    cases = ["--match", "new_cases=diff(cases)", "--free", "beta_h,beta_w,I0", "-o", "cases.json"]
    deaths = ["--match", "deaths=deaths", "--free", "mu", "--params", "cases.json", "-o", "deaths.json"]
    assert command("fit", "multigenerational", rio, *common, *cases).returncode == 0
    assert command("fit", "multigenerational", rio, *common, *deaths).stderr.count("falls from") == 1
    fit = epigen.load_fit("deaths.json")
    assert fit.loss < 0.02
    forecast = epigen.load("multigenerational").forecast(fit, 15, 3)
    for name in "beta_w", "mu":
        assert forecast.rates[name][::2] == (fit.params[name][17:20].min(), fit.params[name][17:20].max())
    assert (np.diff(forecast["deaths"][:, -1]) > 0).all()


def test_jequie_and_its_neighbours_are_fitted_as_the_manual_says(command, shared):
    """The page's own code makes the data and the model, and pandas and a plain run check the errors."""
    page = (Path(__file__).resolve().parents[2] / "docs" / "paper-fits.md").read_text(encoding="utf-8")
    for name in ("jequie_municipal_bulletins", "manoel_vitorino", "jitauna"):
        shutil.copy(shared / "data" / "covid" / f"{name}.csv", ".")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})
    Path("jequie.epi").write_text(
        re.search(r"```epi jequie.epi\n(.*?)```", page, re.DOTALL)[1], encoding="utf-8"
    )
    line = re.search(r"epigen (fit jequie.epi.*?)```", page.replace("\\\n", ""), re.DOTALL)[1]
    assert command(*shlex.split(line), "--starts", 4, "-o", "fit.json").returncode == 0

    run = epigen.load("jequie.epi").simulate(params=epigen.load_fit("fit.json").params)
    active = pd.read_csv("active.csv", index_col="date").sort_index()["2020-03-23":"2020-09-19"]
    errors = (active - run["active"]).pow(2).sum().pow(0.5) / active.pow(2).sum().pow(0.5)
    stated = [float(percent) / 100 for percent in re.findall(r"([\d.]+)% \|", page)[-3:]]
    assert errors.tolist() == pytest.approx(stated, abs=0.01)
