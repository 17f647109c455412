import re
import sys

import numpy as np
import pandas as pd
import pytest

import epigen
from epigen import specs
from epigen.dsl.setting import Setting
from epigen.report.page.structure import Structure

MISSING = "could not be worked out"
PARTS = ["Run", "Rt", "Flows", "Compartments", "Params", "Equations", "Reproduction number", "Equilibria"]
SIR = """
time 0 to 40
compartments S, I, R
param beta = 0.6
param gamma = 0.2
S -> I @ beta * I / 1000
I -> R @ gamma
init S = 999
init I = 1
scenario half "Half the contacts" { beta = beta / 2 }
"""

# Whether any two of the diagram's labels and boxes overlap, other than a box and its own text.
OVERLAPS = """() => {
  const shown = [...document.querySelectorAll('.diagram svg > g:not(:has(title)), .diagram svg > rect')]
    .map(one => [one.tagName, one.getBoundingClientRect()]).filter(([, box]) => box.width)
  const within = (a, b) => a.left >= b.left && a.right <= b.right && a.top >= b.top && a.bottom <= b.bottom
  const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom
  return shown.length < 3 || shown.some(([kind, a], i) => shown.slice(i + 1).some(
    ([, b]) => meet(a, b) && !(kind == 'rect' && within(b, a))))
}"""


@pytest.fixture
def sir(monkeypatch):
    monkeypatch.setenv("EPIGEN_BACKEND", "numpy")
    return epigen.parse(SIR)


@pytest.mark.parametrize("name", ["sir", "seahir_q", "regional_centre", "seahir_q_national"])
def test_a_report_opens_offline_at_the_width_of_a_phone(name, opened):
    model = epigen.load(name)
    page = opened(model.report())
    assert (
        page.locator("h2").all_inner_texts() == ["Outcomes"] + ["Scenarios"] * bool(model.scenarios) + PARTS
    )
    lacking = page.locator("section", has_text=MISSING).locator("h2").all_inner_texts()
    assert lacking == ["Equilibria"] * name.endswith("national")
    assert not page.evaluate(OVERLAPS)
    page.set_viewport_size({"width": 1200, "height": 800})
    assert not page.evaluate(OVERLAPS)
    assert "\\" not in "".join(page.locator("math").all_text_contents())


@pytest.mark.parametrize("name", specs.names())
def test_every_bundled_model_can_be_drawn_and_typeset(name):
    about = Structure(Setting.of(epigen.load(name)._model))
    assert "<svg" in about.flows()
    typeset = about.compartments() + about.params() + about.equations()
    assert "<math" in typeset and "\\" not in typeset


def test_indices_and_sums_are_kept():
    typeset = Structure(Setting.of(epigen.load("regional_centre")._model)).equations()
    assert typeset.count("<mi>d</mi><mi>t</mi>") == 5
    assert "&#x02211;" in typeset and "<mi>region</mi>" in typeset


def test_a_users_text_stays_text(odd, opened):
    page = opened(odd.report())
    assert page.title() == r"From $5 to $6 <script>alert(1)</script> 100% a_b \input{x} #1 São 北京"
    text = page.locator("main").inner_text()
    for written in (
        r"<script>alert(2)</script> $\frac{$",
        "</svg><img src=x>",
        "$ <script>alert(4)</script>",
    ):
        assert written in text
    assert "<b>&amp;$x$" in page.locator("mtext").all_text_contents()
    assert MISSING not in text


def test_the_report_follows_the_scenario_and_the_values_given(sir):
    page = sir.report(params={"gamma": 0.1}, scenario="half")
    assert "<mn>3.0000</mn>" in page  # 0.3 / 0.1
    assert "Scenario half: Half the contacts." in page and "Set for this report: gamma." in page


def test_a_part_that_fails_says_why_and_the_rest_appears(monkeypatch, opened):
    monkeypatch.setenv("EPIGEN_BACKEND", "numpy")
    page = opened(epigen.parse("time 0 to 9\ncompartments A, B\nA -> B @ 0.1\ninit A = 1").report())
    assert "has no R0" in page.locator("#reproduction-number").inner_text()
    assert page.locator("#run img").count() and page.locator("#flows svg").count()


def test_warnings_are_in_the_page_too(sir):
    with pytest.warns(epigen.EpigenWarning, match="outside the run"):
        page = epigen.parse(SIR + "at 500: beta = 0").report()
    assert "<h2>Warnings</h2>" in page and "outside the run" in page


def test_a_saved_fit_is_shown_against_its_data(decay_fit, tmp_path, opened):
    model, fit, _ = decay_fit
    fit.save(tmp_path / "fit.json")
    page = opened(model.report(fit=tmp_path / "fit.json"))
    assert page.locator("#fit img").first.get_attribute("alt") == "A, against the column left"
    assert float(page.locator("#params td.number").inner_text()) == pytest.approx(0.1, rel=0.01)


def test_the_command_writes_report_html(sir, command, tmp_path):
    (tmp_path / "m.epi").write_text(SIR)
    assert command("report", "m.epi").returncode == 0
    assert (tmp_path / "report.html").read_text(encoding="utf-8").startswith("<!DOCTYPE html>")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "m"], "would overwrite the input"),
        (["-o", "m.pdf"], "a report is HTML"),
        (["-o", "nowhere/m.html"], "there is no folder"),
        (["--scenario", "halve"], "did you mean 'half'"),
        (["--set", "bta=1"], "did you mean 'beta'"),
        (["--keep", "II"], "did you mean 'I'"),
    ],
)
def test_a_wrong_request_is_refused_before_any_work(arguments, message, command, tmp_path):
    (tmp_path / "m").write_text(SIR)
    done = command("report", "m", *arguments)
    assert done.returncode == 1 and message in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_a_missing_library_names_the_extra_and_notebooks_do_without(sir, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    with pytest.raises(epigen.EpigenError, match=r"epigen-dsl\[report\]"):
        sir.report()
    assert "S, I, R" in sir._repr_html_()


def test_everything_displays_in_a_notebook(odd, decay_fit, opened):
    from matplotlib import pyplot

    model, fit, _ = decay_fit
    typeset = [odd, odd.r0()]
    plotted = [odd.simulate(), odd.compare(), model.ensemble(n=4, seed=1), fit, model.forecast(fit, 5)]
    cells = [shown._repr_html_() for shown in typeset + plotted]
    assert all("<math" in cell for cell in cells[:2]) and all("<img alt" in cell for cell in cells[2:])
    assert MISSING not in "".join(cells) and not pyplot.get_fignums()
    opened('<!DOCTYPE html><meta charset="utf-8">' + "".join(cells))


DECISION = """
time 2025-01-01 to 2025-01-11
dim age = ["young", "old"]
compartments I, D over age
param rate = 0.1 ~ uniform(0.05, 0.15)
param care[age] = 1
param opens = 2025-01-05
param closes = opens + 3
param C[age, age] = [[3, 1], [1, 2]] "contacts"
I -> D @ care * rate
init I = 500
output deaths = sum(D) "deaths so far"
output other = radius(C) * (opens <= t < closes)
scenario treat "Treat the old" { care["old"] = 0 }
"""


def cells(page, selector):
    rows = page.locator(f"{selector} tbody tr").all()
    return [[" ".join(cell.split()) for cell in row.locator("td").all_inner_texts()] for row in rows]


def test_the_report_leads_with_what_each_scenario_averts(opened):
    page = opened(epigen.parse(DECISION).report(keep=["deaths"], n=4000))
    assert page.locator("#outcomes h3").all_inner_texts() == ["deaths: deaths so far at the end, 2025-01-11"]
    baseline, treated = cells(page, "#outcomes")
    # The rate's median and 95% interval, in 1000 (1 - exp(-10 rate)).
    deaths = 1000 * (1 - np.exp(-10 * np.array([0.1, 0.0525, 0.1475])))
    for cell, expected in ((baseline[1], deaths), (treated[1], deaths / 2), (treated[2], deaths / 2)):
        assert list(map(float, cell.replace(" to", "").split())) == pytest.approx(expected, rel=0.015)
    assert treated[3:] == ["50.0%", "100.0%"]
    assert cells(page, "#scenarios") == [["care[old]", "1", "0"]]


def test_params_show_their_distributions_dates_and_matrices(opened):
    page = opened(epigen.parse(DECISION).report(n=0))
    text = page.locator("#params").inner_text()
    assert "~ uniform(0.05, 0.15)" in text and "2025-01-05" in text and "2025-01-08" in text
    assert page.locator("#params img").get_attribute("alt") == "C: contacts"
    assert len(page.locator("#outcomes h3").all()) == 2
    assert "no intervals" in page.locator("#outcomes").inner_text()
    panels = [image.get_attribute("alt") for image in page.locator("#run img").all()]
    assert "deaths: deaths so far" in panels and "other" in panels


def test_a_report_on_a_posterior_leads_with_its_forecast_in_the_unit_of_the_data(opened):
    model = epigen.parse(
        """time 2025-01-04 to 2025-02-01
        compartments A
        dim day = 7
        param weight[day] = 1 ~ lognormal(0, 0.3)
        -> A : 100 as arrival
        A -> @ 0.1
        observe seen ~ poisson(weight[weekday(t)] * incidence(arrival))"""
    )
    data = pd.DataFrame({"date": pd.date_range("2025-01-11", periods=4, freq="7D"), "seen": 1400})
    page = opened(model.report(fit=model.infer(data, seed=1), n=50))
    assert page.locator("h2").all_inner_texts()[:3] == ["Forecast", "Fit", "Outcomes"]
    figures = [" ".join(text.split()) for text in page.locator(".headlines div").all_inner_texts()]
    assert figures[0] == "seen (per week), up to 2025-02-01 1,400 observed"
    assert re.match(r"seen \(per week\), up to 2025-03-01 1,(39|40|41)0 forecast", figures[-1])
    assert [row[0] for row in cells(page, "#fit")] == ["weight[6]", "weight, 6 strata as their prior"]
    assert "seen (per day)" in page.locator("#outcomes").inner_text()
    assert not page.locator("#fit pre, #forecast pre").count()
    sizes = page.locator(".panels img").evaluate_all("all => all.map(one => [one.width, one.height])")
    assert len({tuple(size) for size in sizes}) == 1


def test_a_time_that_a_scenario_sets_to_a_date_is_shown_as_one(opened, uncompiled):
    text = DECISION + "param lifted = 9999\nI -> @ t > lifted\nscenario lift { lifted = 2025-01-08 }"
    page = opened(epigen.parse(text).report(n=0))
    assert cells(page, "#scenarios")[-1][:3] == ["lifted", "never", "2025-01-08"]
