import os
import shutil
import subprocess

import pytest

import epigen

ODD = r"""
model odd "From $5 to $6 <script>alert(1)</script> 100% a_b \input{x} #1 São 北京"
time 0 to 30
dim place = ["<b>&amp;$x$", "_a\b%}{"]
compartments suscetíveis "<script>alert(2)</script> $\frac{$", I "50% of \begin_x" over place
compartments _r "</svg><img src=x>" over place
param β[place] = [0.5, 0.7] "a $ and a %"
param Жизнь = 0.01
suscetíveis -> I @ β * sum(I) / 2000 as infection "</title><script>alert(3)</script>"
I -> _r @ 0.2
_r["<b>&amp;$x$"] -> suscetíveis["_a\b%}{"] @ Жизнь
init suscetíveis = 1000
init I = 1
scenario _half "$ <script>alert(4)</script>" { β = β / 2 }
"""


@pytest.fixture(autouse=True)
def _closed_figures():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture
def odd(monkeypatch):
    """A model whose every description and label means something in HTML, LaTeX or matplotlib."""
    monkeypatch.setenv("EPIGEN_BACKEND", "numpy")
    return epigen.parse(ODD)


@pytest.fixture
def pdflatex(tmp_path):
    if shutil.which("pdflatex") is None:
        pytest.skip("needs pdflatex on the PATH")

    def build(document):
        (tmp_path / "paper.tex").write_text(document, encoding="utf-8")
        options = ["-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape"]
        done = subprocess.run(
            ["pdflatex", *options, "paper.tex"], cwd=tmp_path, capture_output=True, timeout=120
        )
        log = (tmp_path / "paper.log").read_text(errors="replace")
        assert done.returncode == 0 and "Missing character" not in log, log[-2000:]
        return log

    return build


@pytest.fixture(scope="session")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(
            executable_path=program,
            chromium_sandbox=os.getuid() != 0,  # Chromium refuses its sandbox to root
            args=["--disable-background-networking"],
        )
        yield launched
        launched.close()


@pytest.fixture
def opened(browser, tmp_path):
    """Opens HTML at a phone's width, offline, and sees that it neither complains, fetches nor overflows."""
    context = browser.new_context(viewport={"width": 360, "height": 740}, offline=True)

    def open_page(html):
        (path := tmp_path / "page.html").write_text(html, encoding="utf-8")
        page, complaints, requests = context.new_page(), [], []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.evaluate("document.fonts.ready")
        assert complaints == []
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("[...document.fonts].every(font => font.status == 'loaded')")
        assert page.locator("script").count() == 0
        assert "a fault of its own" not in html
        return page

    yield open_page
    context.close()


@pytest.fixture
def decay_fit(monkeypatch):
    """A model, and its fit to the first 20 days of 1000 exp(-0.1 t), with a ripple."""
    import numpy as np
    import pandas as pd

    monkeypatch.setenv("EPIGEN_BACKEND", "numpy")
    model = epigen.parse(
        "time 2021-03-01 to 2021-03-31\ncompartments A\n"
        "param k = 0.3 ~ uniform(0.01, 1)\nA -> @ k\ninit A = 1000"
    )
    days = np.arange(31)
    counts = 1000 * np.exp(-0.1 * days) + (-1.0) ** days
    data = pd.DataFrame({"date": pd.date_range("2021-03-01", periods=31), "left": counts})
    return model, model.fit(data, {"A": "left"}, seed=1, until=20, starts=1), counts
