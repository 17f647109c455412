"""Runs the `>>>` examples of every docstring. Where one shows what it prints, that is checked too.

An example may use `epigen`, `np`, `arviz`, the files that `folder` writes, and the names in `MADE`.
"""

import ast
import contextlib
import doctest
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epigen

pytestmark = pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")

ROOT = Path(__file__).resolve().parents[2]
FLU = """time 2021-03-01 to 2021-04-30
compartments S, I, R
param beta = 0.3 ~ uniform(0.2, 0.6)
param gamma = 0.1
param price = 0
S -> I @ beta * I / 1e5
I -> R @ gamma
init S = 1e5
init I = 10
output cost = cumulative(price)
observe ill ~ poisson(I)
scenario masks {
  beta = 0.7 * beta
  price = 1000
}
"""
TWO_STRAINS = """compartments S, I1, I2
-> S : 0.01
S -> I1 @ 0.5 * I1
S -> I2 @ 0.4 * I2
I1, I2 -> @ 0.2
S -> @ 0.01
init S = 1
init I1 = 0.001
init I2 = 0.001
"""
MADE = {
    "model": lambda: epigen.parse(FLU),
    "fit": lambda: made("model").fit("ill.csv", seed=1),
    "posterior": lambda: made("model").infer("ill.csv", seed=1, draws=400),
    "forecast": lambda: made("model").forecast(made("posterior"), 14),
    "compared": lambda: made("model").compare(n=20, seed=1),
    "tested": lambda: made("model").backtest(
        "ill.csv", origins="2021-03-13,2021-03-20", days=7, draws=400, seed=1
    ),
    "completed": lambda: epigen.nowcast("versions.csv", as_of="2021-03-24", seed=1),
    "arviz": lambda: pytest.importorskip("arviz"),
}


@functools.cache
def made(name):
    return MADE[name]()


def docstrings():
    for path in sorted(path for stage in ROOT.glob("*/__init__.py") for path in stage.parent.rglob("*.py")):
        source = path.read_text(encoding="utf-8")
        for node in ast.walk(ast.parse(source)) if ">>> " in source else ():
            if isinstance(node, ast.FunctionDef | ast.ClassDef) and ">>> " in (ast.get_docstring(node) or ""):
                yield pytest.param(ast.get_docstring(node), id=f"{path.relative_to(ROOT)}:{node.name}")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        days = np.arange(1, 28)
        ill = pd.DataFrame(
            {"date": pd.date_range("2021-03-02", periods=27), "ill": np.round(10 * np.exp(0.18 * days))}
        )
        ill.to_csv("ill.csv", index=False)
        versions = [
            (date + pd.Timedelta(days=lag), date, round(value * (1 - 0.5 ** (lag + 1))))
            for date, value in ill.itertuples(index=False)
            for lag in range(8)
        ]
        pd.DataFrame(versions, columns=["as_of", "date", "ill"]).to_csv("versions.csv", index=False)
        Path("two_strains.epi").write_text(TWO_STRAINS)
        made("posterior").save("posterior.nc")
        yield


@pytest.mark.parametrize("docstring", list(docstrings()))
def test_the_examples_run(docstring, folder, capsys):
    from matplotlib import pyplot

    names = {"epigen": epigen, "np": np}
    for example in doctest.DocTestParser().get_examples(docstring):
        used = {
            node.id
            for node in ast.walk(ast.parse(example.source))
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load)
        }
        names |= {name: made(name) for name in used & MADE.keys() - names.keys()}
        capsys.readouterr()
        exec(compile(example.source, "<example>", "single" if example.want else "exec"), names)
        assert not example.want or capsys.readouterr().out == example.want
    pyplot.close("all")
