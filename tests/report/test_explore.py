"""The page to explore, driven in Chromium from a file and with no network."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import epigen
from epigen.codegen.build import toolchain

pytestmark = pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")

TOWN = r"""
model town "A <b>town</b> </script><script>alert(1)</script>"
time 2025-01-01 to 2025-04-01
dim age = ["young", "=old, </script>"]
compartments S, E, I, R over age
param R0 = 2 ~ uniform(1.5, 3)  "<img src=x onerror=alert(2)> reproduction number"
param days = 5 ~ uniform(2, 8)  "days of illness" {unit = "days"}
param beta = R0 / days
param risk[age] = [1, 0.5] ~ uniform(0.2, 1.2)
param opens = 2025-02-01
param dose = 0
param contact = 1
S -> E @ beta * contact * risk * sum(I) / 1e4 as infection
E -> I after 2
I -> R @ 1 / days
at opens: S -> R @ dose
when sum(I) > 500: contact = 0.7
init S = 5000
init I = 10
output ill = sum(I)  "people ill"
output reported = delay(sum(infection), 3, 0)
output cases = incidence(sum(infection))
scenario vaccinate "Half are vaccinated" {
  dose = 0.5
  opens = 2025-01-10
}
scenario masks { beta = 0.6 * beta }
"""
DECAY = """
time 0 to 12 discrete
compartments A, B
param k = 0.2 ~ uniform(0.05, 0.5)
A -> B @ k as move
init A = 1000
output left = A
observe moved ~ poisson(incidence(move))
scenario slow { k = k / 2 }
"""


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    (folder / "town.epi").write_text(TOWN, encoding="utf-8")
    epigen.load(folder / "town.epi").explore(folder / "town.html")
    return folder / "town.html"


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    """The page of a model in discrete time, under a posterior from rows that each cover two steps."""
    folder = tmp_path_factory.mktemp("decay")
    (folder / "decay.epi").write_text(DECAY)
    model = epigen.load(folder / "decay.epi")
    posterior = model.infer(pd.DataFrame({"time": [2, 4, 6], "moved": [360, 230, 147]}), seed=1)
    model.explore(folder / "decay.html", posterior)
    return folder / "decay.html", posterior["k"].ravel()


@pytest.fixture
def visit(browser):
    """Opens a page at a phone's width, and sees that it neither complains, fetches nor overflows."""
    context = browser.new_context(viewport={"width": 360, "height": 740}, offline=True)
    complaints = []

    def open_page(path, address=""):
        page = context.new_page()
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("dialog", lambda dialog: complaints.append(dialog.message))
        page.on("request", lambda sent: re.match("file|blob|data", sent.url) or complaints.append(sent.url))
        page.goto(path.as_uri() + address)
        page.wait_for_selector("#results[aria-busy=false], #refusal:visible")
        assert page.locator("html").evaluate("root => root.scrollWidth") <= 360
        return page

    yield open_page
    context.close()
    assert complaints == []


def box(page, key):
    return page.locator(".slider", has=page.locator(f'input[name^="{key}"]')).last.locator("input").last


def settled(page):
    page.wait_for_selector("#results[aria-busy=false]")
    return page


def type_in(page, key, text):
    box(page, key).fill(text)
    box(page, key).press("Enter")
    settled(page)


def tiles(page):
    return [" ".join(text.split()) for text in settled(page).locator(".tile").all_inner_texts()]


def assert_downloads_as_run(page, command, model, *options):
    with settled(page).expect_download() as download:
        page.get_by_text("Download CSV").click()
    ours = pd.read_csv(download.value.path())
    theirs = pd.read_csv(io.StringIO(command("run", model, *options, "-o", "-").stdout))
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, rtol=1e-4, atol=1e-3)


def test_the_csv_is_that_of_a_run_with_the_same_values(town, visit, command):
    page = visit(town)
    model = town.with_suffix(".epi")
    assert_downloads_as_run(page, command, model)

    page.locator('input[name="R0"]').fill("2.7")
    page.locator('input[name="dose"]').fill("0.3")
    type_in(page, "risk", "0.9")
    type_in(page, "opens", "2025-01-20")
    values = "R0=2.7", "dose=0.3", "risk[2]=0.9", "opens=2025-01-20"
    assert_downloads_as_run(page, command, model, *(f"--set={value}" for value in values))
    assert float(box(page, "beta").input_value()) == approx(2.7 / 5)

    page.get_by_text("Reset all").click()
    page.get_by_label("Half are vaccinated").check()
    assert_downloads_as_run(page, command, model, "--scenario", "vaccinate")
    assert box(page, "opens").input_value() == "2025-01-10"


def test_the_figures_are_the_peak_its_date_the_total_and_what_is_averted(town, visit):
    both = epigen.load(town.with_suffix(".epi")).compare(["masks"])
    peak = both["ill"].max(axis=1)
    date = pd.Timestamp(both.dates[both["ill"][1].argmax()])
    shown = tiles(visit(town, "#scenario=masks"))
    assert shown[0].startswith(f"people ill {peak[1]:.3g} at the peak, on {date.day} {date:%b %Y}")
    assert (
        f"{peak[0] - peak[1]:.3g} ({100 * (1 - peak[1] / peak[0]):.3g}%) less than the baseline" in shown[0]
    )
    total = float(f"{both['cases'][1].sum():.3g}")
    assert shown[-1].startswith(f"cases {total:,.0f} in all")


def test_a_link_restores_the_setting_and_the_pin_which_a_keyboard_made(town, visit):
    page = visit(town)
    page.locator('input[name="R0"]').press("End")
    settled(page).get_by_text("Pin to compare").press("Enter")
    page.locator('input[name="R0"]').press("Home")
    page.wait_for_url(re.compile(r"R0=1\.5"))
    assert "less than the pinned setting" in tiles(page)[0]
    again = visit(town, "#" + page.url.partition("#")[2])
    assert tiles(again) == tiles(page)
    assert again.locator("#pinned-key").inner_text() == "Pinned: baseline, R0 = 3"


def test_a_value_that_fails_and_a_damaged_address_give_messages_and_the_page_goes_on(town, visit):
    usual = tiles(visit(town))
    page = visit(town, "#scenario=gone&set.R0=abc&set.nothing=1&%zz&pin=set.days%3D0")
    assert "set.R0=abc" in page.locator("#damaged").inner_text()
    assert tiles(page) == usual
    type_in(page, "days", "0")
    assert "cannot run with these values" in page.locator("#failure").inner_text()
    assert tiles(page) == []
    page.get_by_label("Reset days of illness").click()
    assert tiles(page) == usual and page.locator("#failure").is_hidden()


def test_a_users_text_stays_text(town, visit):
    page = visit(town)
    assert page.title() == "A <b>town</b> </script><script>alert(1)</script>"
    text = page.locator("#controls").inner_text()
    assert "changes no chart" not in text
    assert "<img src=x onerror=alert(2)> reproduction number" in text and "=old, </script>" in text


def test_a_page_whose_run_differs_from_the_engines_shows_only_an_error(town, visit, tmp_path):
    wrong = re.sub(r'"expected": \[[\d.]+', '"expected": [500', town.read_text(encoding="utf-8"), count=1)
    (tmp_path / "wrong.html").write_text(wrong, encoding="utf-8")
    page = visit(tmp_path / "wrong.html")
    assert "differs" in page.locator("#refusal").inner_text() and page.locator("#charts").is_hidden()


def test_a_posterior_gives_intervals_in_the_spans_of_its_data(decay, visit, command):
    path, k = decay
    page = visit(path, "#scenario=slow")
    page.get_by_text("; 90%").first.wait_for()
    moved, left = tiles(page)
    assert moved.startswith("moved") and "per 2 units of time" in moved
    low, high = map(float, re.search(r"90% interval: (\S+) to (\S+)", left).groups())
    assert (low, high) == approx(np.quantile(1000 * (1 - k / 2) ** 12, [0.05, 0.95]), rel=0.03)
    type_in(page, "k", "0.35")
    assert_downloads_as_run(page, command, path.with_suffix(".epi"), "--set", "k=0.35")


def test_a_notebook_shows_the_same_page(town, browser):
    from epigen.report.explore.page import ExplorePage

    page = browser.new_page()
    page.set_content(ExplorePage(town.read_text(encoding="utf-8"))._repr_html_())
    assert "people ill" in page.frame_locator("iframe").locator(".tile").first.inner_text()
    page.close()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["big.epi"], "up to 3,000 states"),
        (["sir", "--vary", "bta"], "did you mean 'beta'"),
        (["sir", "--vary", "beta,I"], "'I' is none"),
        (["sir", "--keep", "II"], "did you mean 'I'"),
        (["sir", "-o", "page.pdf"], "the page is HTML"),
        (["settled.epi"], "init equilibrium"),
    ],
)
def test_what_a_page_cannot_do_is_refused(arguments, message, command, tmp_path, uncompiled):
    (tmp_path / "big.epi").write_text("dim place = 4000\ncompartments A over place\nA -> @ 1")
    (tmp_path / "settled.epi").write_text(
        "compartments S, I\nS -> I @ I\nI -> S @ 1\ninit S = 2\ninit equilibrium"
    )
    done = command("explore", *arguments)
    assert done.returncode == 1 and message in done.stderr


def test_without_a_compiler_for_webassembly_the_error_names_the_extra(monkeypatch, uncompiled):
    monkeypatch.setattr(toolchain, "bundled_compiler", lambda: None)
    with pytest.raises(epigen.EpigenError, match=r"epigen-dsl\[compiler\]"):
        epigen.load("sir").explore()
