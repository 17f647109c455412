"""The options for data are one record, and the text that goes to standard output is UTF-8."""

import dataclasses
import inspect
import os
import subprocess
import sys

import pandas as pd
import pytest

import epigen
from epigen.inference.observations.options import DataKeywords, DataOptions

NAMES = [option.name for option in dataclasses.fields(DataOptions)]
READERS = [
    name
    for name, method in inspect.getmembers(epigen.Model, inspect.isfunction)
    if "data" in inspect.signature(method).parameters
]


def test_the_keywords_that_an_editor_offers_are_the_options():
    assert sorted(DataKeywords.__annotations__) == sorted(NAMES)


@pytest.mark.parametrize("name", ["data", "fit", "infer", "filter", "backtest"])
def test_each_option_is_a_flag(command, name):
    text = command(name, "--help").stdout
    assert [option for option in NAMES if f"--{option.replace('_', '-')} " not in text] == []


@pytest.mark.parametrize("method", READERS)
def test_an_unknown_keyword_is_an_error(method):
    needed = {"origins": [1], "days": 1} if method == "backtest" else {}
    with pytest.raises(TypeError, match="'wehre'; did you mean 'where'"):
        getattr(epigen.load("sir"), method)(pd.DataFrame(), wehre={}, **needed)


def test_a_file_on_standard_output_is_utf8_under_any_code_page(tmp_path):
    text = 'time 0 to 2\ndim city = ["Łódź"]\ncompartments I over city\nI -> @ 0.1\ninit I = 1\n'
    (tmp_path / "m.epi").write_text(text, encoding="utf-8")
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252", "EPIGEN_BACKEND": "numpy"}
    command = [sys.executable, "-m", "epigen", "run", "m.epi", "-o", "-"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert done.stdout.splitlines()[0].decode() == "time,I[Łódź]"
