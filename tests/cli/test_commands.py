"""The command line: its output, its exit status, and how it ends when things go wrong."""

import csv
import io
import json
import os
import shlex
import signal
import subprocess
import sys

import pytest
from pytest import approx

from epigen.cli.app import app

SIR = """model mine
time 0 to 20
compartments S, I, R
param beta = 0.3
param gamma = 0.1
S -> I @ beta * I / 1000
I -> R @ gamma
init S = 999
init I = 1
scenario distancing "Fewer contacts" { beta = 0.15 }
"""
EPIGEN = [sys.executable, "-m", "epigen"]


@pytest.fixture(autouse=True)
def model(tmp_path):
    (tmp_path / "mine.epi").write_text(SIR)


@pytest.mark.parametrize("name", [found.name for found in app.registered_commands])
def test_each_command_s_help_has_an_example_and_fits_a_terminal(command, name):
    shown = command(name, "--help").stdout
    example = shown.partition("Example:")[2].strip().splitlines()[0]
    assert shlex.split(example)[:2] == ["epigen", name]
    assert max(map(len, shown.splitlines())) <= 80


def test_a_mistake_shows_its_place_and_a_hint_with_status_1(command, tmp_path):
    (tmp_path / "mine.epi").write_text(SIR.replace("@ gamma", "@ gama"))
    done = command("run", "mine.epi")
    assert (done.returncode, done.stdout) == (1, "")
    assert "error: unknown name 'gama'\n --> mine.epi:7:10\n7 | I -> R @ gama\n" in done.stderr
    assert "^^^^ did you mean 'gamma'?" in done.stderr
    first = json.loads(command("check", "mine.epi", "--json").stdout)[0]
    assert (first["severity"], first["line"], first["column"]) == ("error", 7, 10)


@pytest.mark.parametrize("arguments", ["run", "run mine.epi --set beta", "run mine.epi --nothing", "nothing"])
def test_wrong_usage_has_status_2(command, arguments):
    done = command(*arguments.split())
    assert done.returncode == 2 and done.stderr and not done.stdout


def test_csv_on_standard_output_is_all_that_is_there(command):
    done = command("run", "mine.epi", "--set", "beta=0", "--until", "10", "-o", "-")
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    assert list(rows[0]) == ["time", "S", "I", "R"] and len(rows) == 11
    assert float(rows[10]["I"]) == approx(0.36787944)
    assert "peak" in done.stderr
    assert command("run", "mine.epi", "--keep", "I", "--keep", "R", "-o", "-").stdout.startswith("time,I,R\n")


def test_set_wins_over_the_scenario(command):
    def r0(*more):
        return json.loads(command("r0", "mine.epi", "--json", *more).stdout)

    assert r0()["expression"] == "beta/gamma"
    assert r0()["disease_free"] == {"S": 1000, "I": 0, "R": 0}
    assert r0("--scenario", "distancing")["value"] == approx(1.5)
    assert r0("--scenario", "distancing", "--set", "beta=0.5")["value"] == approx(5)


def test_solve_and_equations_print_formulas(command):
    assert command("r0", "mine.epi", "--solve", "beta=2.5").stdout == "beta = R0*gamma\nbeta = 0.25\n"
    printed = command("equations", "mine.epi", "--jacobian").stdout
    assert "dR/dt = gamma*I" in printed and "J[R, I] = gamma" in printed


def test_compare_shows_each_scenario_and_its_change(command, tmp_path):
    (tmp_path / "decay.epi").write_text(
        "time 0 to 1\ncompartments A\nparam k = 0\ninit A = 100\nA -> @ k\nscenario half { k = log(2) }"
    )
    assert "-50.0%" in command("compare", "decay.epi").stdout
    assert "this line has no effect" in command("compare", "decay.epi", "--set", "k=1").stderr


def test_a_copied_example_runs_with_its_data_and_is_never_overwritten(command, tmp_path):
    assert command("examples", "sir_age", "-o", "copy").returncode == 0
    assert command("check", "copy/sir_age.epi").stdout.endswith("ok\n")
    (tmp_path / "copy/sir_age.epi").write_text("mine now")
    assert "differs" in command("examples", "sir_age", "-o", "copy").stderr
    assert (tmp_path / "copy/sir_age.epi").read_text() == "mine now"


def test_no_command_overwrites_its_input(command, tmp_path):
    (tmp_path / "rates.csv").write_text(table := "age,rate\na,1\n")
    (tmp_path / "aged.epi").write_text(
        'dim age = ["a"]\ncompartments A over age\nparam r[age] = table("rates.csv", "rate")\nA -> @ r'
    )
    done = command("run", "aged.epi", "-o", "./rates.csv")
    assert done.returncode == 1 and "overwrite" in done.stderr
    assert (tmp_path / "rates.csv").read_text() == table


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_disk_is_one_line(tmp_path):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*EPIGEN, "examples"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.splitlines() == ["error: cannot write the output: No space left on device"]


def test_a_closed_pipe_is_no_fault(tmp_path):
    (tmp_path / "mine.epi").write_text(SIR.replace("0 to 20", "0 to 20 every 0.001"))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*EPIGEN, "run", "mine.epi", "-o", "-"], cwd=tmp_path, **pipes) as running:
        assert running.stdout.readline() == b"time,S,I,R\n"
        running.stdout.close()
        assert running.stderr.read() == b""
    assert running.returncode == 0


ENDLESS = """
import sys, threading, signal, epigen, epigen.cli
model = epigen.load("endless.epi")
model.simulate(until=1e-3, method=sys.argv[1])
threading.Timer(0.5, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()
sys.argv = ["epigen", "run", "endless.epi", "--keep", "total", "--method", sys.argv[1]]
epigen.cli.main()
"""


@pytest.mark.parametrize("method", ["native", "LSODA"])
def test_ctrl_c_stops_a_long_run(tmp_path, method):
    (tmp_path / "endless.epi").write_text("""
        time 0 to 1e4
        dim k = 1000
        compartments A over k
        -> A : 1 + sin(100 * t + k + A)
        output total = sum(A)
    """)
    done = subprocess.run(
        [sys.executable, "-c", ENDLESS, method],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert (done.returncode, done.stderr) == (130, "interrupted\n")


def test_a_missing_extra_names_the_install_command(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    done = command("run", "mine.epi", "-o", "run.parquet")
    assert done.returncode == 1 and "pip install '.[files]'" in done.stderr
