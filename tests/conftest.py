import os
import subprocess
import tempfile
from pathlib import Path

import pytest

import epigen

# One cache for every worker and every run of the suite, so that each model compiles once.
os.environ.setdefault("EPIGEN_CACHE", str(Path(tempfile.gettempdir()) / f"epigen-tests-{os.getuid()}"))


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and workloads beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("needs the public data in ../shared")
    return folder


@pytest.fixture
def uncompiled(monkeypatch):
    """The NumPy back end, for tests whose subject is not the compiled code."""
    monkeypatch.setenv("EPIGEN_BACKEND", "numpy")


@pytest.fixture(params=["native", "scipy", "numpy"])
def simulate(request, monkeypatch):
    """Runs a model's text with each back end in turn."""
    monkeypatch.setenv("EPIGEN_BACKEND", "numpy" if request.param == "numpy" else "cython")

    def run(text, **options):
        model = epigen.parse(text)
        scipy = None if model._model.clock.discrete else "LSODA"
        return model.simulate(method="native" if request.param == "native" else scipy, **options)

    return run


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `epigen` in this process, in an empty folder. Gives its status, output and errors."""
    from epigen.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["epigen", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return subprocess.CompletedProcess(arguments, ended.value.code, *capsys.readouterr())

    return run
