"""A whole model compiled for other hosts: C, R, and Python without epigen."""

import ctypes
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from c_host import STRICT, CHost, assert_same_series
from pytest import approx

import epigen

pytestmark = pytest.mark.skipif(os.name != "posix", reason="calls cc")

# The labels would end a string, a comment or a line, or make a trigraph, if they were taken for code.
LABELS = ['"); */ ??/', "老人 \\ '$(x)"]
EVERYTHING = r"""
model town
time 0 to 60 warmup 5
dim age = ["\"); */ ??/", "老人 \\ '$(x)"]
compartments S, E, I, H, R over age
compartments V
param β = 0.6
param care[age] = [0.05, 0.3]
param stay = 4
param contact = 1
param closing = 5 * stay
let season = 1 + 0.3 * (sin(t / 3) > 0.5) + 0.1 * (mod(t, 7) < 2) - 0.2 * (t > closing)
S -> E @ β * contact * season * sum(I) / 1000 as infection
E -> I after erlang(2, 2)
I -> H @ 0.3 * care
I -> R @ 0.3 * (1 - care)
H -> R after stay
S -> V : 5 * (V < 30)
V -> @ 0.01
at 10 every 7 until 30: S -> R @ 0.02
when sum(I) > 40: contact = 0.6
when sum(I) > 20 after 3: S -> R : 5
init S = 500
init I = 1
output cases = incidence(infection)
output reported = delay(sum(infection), 2.5, 0)
"""
DISCRETE = """
model town
time 0 to 6 every 0.1 discrete warmup 0.5
compartments S, I, R
param β = 3
S -> I @ β * I / 1000 as infection
I -> R after 1
at 2: S -> R @ 0.2
when I > 100: β = 2
init S = 990
init I = 10
output cases = incidence(infection)
"""
PROGRAM = r"""
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include "town.h"

int main(void) {
  int n_times = town_default_times(NULL);
  double *times = malloc(n_times * sizeof(double)), *params = malloc(town_n_params * sizeof(double));
  double *out = malloc(n_times * town_n_series * sizeof(double));
  town_default_times(times);
  for (int i = 0; i < town_n_params; i++) params[i] = strcmp(town_param_names[i], "\316\262") ? NAN : 0.9;
  int code = town_simulate(NULL, times, n_times, out) || town_simulate(params, times, n_times, out);
  for (int k = 0; k < town_n_series; k++) {
    printf("%s\n", town_series_names[k]);
    for (int i = 0; i < n_times; i++) printf("%.17g ", out[i * town_n_series + k]);
    printf("\n");
  }
  free(times), free(params), free(out);
  return code;
}
"""


@pytest.mark.parametrize("text", [EVERYTHING, DISCRETE], ids=["continuous", "discrete"])
def test_a_c_program_gets_the_engine_s_series_with_no_warning_and_no_fault_of_memory(text, command, tmp_path):
    Path("town.epi").write_text(text, encoding="utf-8")
    Path("main.c").write_text(PROGRAM)
    assert command("compile", "town.epi", "--target", "c", "-o", ".").returncode == 0
    assert sorted(path.name for path in tmp_path.glob("town.[ch]")) == ["town.c", "town.h"]
    sanitizers = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["cc", *STRICT, *sanitizers, "main.c", "town.c", "-o", "main", "-lm"], check=True)
    if shutil.which("clang"):
        subprocess.run(["clang", *STRICT, "-fsyntax-only", "town.c"], check=True)
    lines = subprocess.check_output(["./main"], encoding="utf-8").splitlines()
    found = {name: np.array(row.split(), float) for name, row in zip(lines[::2], lines[1::2], strict=True)}
    run = epigen.load("town.epi").simulate(params={"β": 0.9})
    assert_same_series(found, run)
    if text is EVERYTHING:
        assert list(found)[:2] == [f"S[{label}]" for label in LABELS]
        assert len({firing.line for firing in run.events}) == 3


BUNDLED = sorted(path.stem for path in (Path(__file__).parents[2] / "specs").glob("*.epi"))


@pytest.mark.parametrize(
    "name", BUNDLED if os.environ.get("EPIGEN_TEST_LARGE") else ["seird", "seir_national"]
)
def test_a_bundled_model_gives_the_engine_s_series(name, tmp_path):
    model = epigen.load(name)
    if name == "tuberculosis":
        pytest.skip("it starts from an equilibrium, which the C refuses")
    run = model.simulate()
    assert_same_series(CHost(model, tmp_path).simulate(run.time), run)


DECAY = """
model decay
time 0 to 10
dim place = ["near", "far"]
compartments A over place
compartments B
param half_life = 2
param rate[place] = log(2) / half_life
param size = 100
param inflow = size / 50
param taken = 0
param stages = 2
compartments C
A -> @ rate
-> B : inflow
C -> after erlang(stages, half_life)
at 2 * half_life: inflow = 0
at 9: A -> : taken
init A = size
output lost = cumulative(rate * A)
scenario slow { half_life = 2 * half_life }
"""
TIMES = np.array([0, 0.3, 5, 8.5])


@pytest.fixture(scope="module")
def decay(tmp_path_factory):
    return CHost(epigen.parse(DECAY), tmp_path_factory.mktemp("decay"))


def test_params_that_are_not_given_follow_their_formulas(decay):
    assert decay.params == ["half_life", "rate[near]", "rate[far]", "size", "inflow", "taken"]
    found = decay.simulate(TIMES, {"half_life": 3, "rate[far]": 1, "size": 200})
    assert found["A[near]"] == approx(200 * 0.5 ** (TIMES / 3))
    assert found["A[far]"] == approx(200 * np.exp(-TIMES))
    assert found["lost[far]"] == approx(200 - 200 * np.exp(-TIMES))
    assert found["B"] == approx(4 * np.minimum(TIMES, 6))
    assert decay.simulate(TIMES, {"inflow": 1})["B"] == approx(np.minimum(TIMES, 4))


def test_a_stiff_run_is_finished_by_the_implicit_method(tmp_path):
    """A and B swap people a million times a day, so each holds half of what has not left."""
    model = epigen.parse("compartments A, B\nA -> B @ 1e6\nB -> A @ 1e6\nB -> @ 0.2\ninit A = 1000")
    assert CHost(model, tmp_path).simulate([10])["B"] == approx(500 * np.exp(-1))


def test_a_scenario_and_set_values_become_the_defaults(tmp_path):
    given = {"A[far]": 7, "inflow": 3}
    found = CHost(epigen.parse(DECAY), tmp_path, scenario="slow", params=given).simulate(TIMES, {"size": 10})
    assert found["A[near]"] == approx(10 * 0.5 ** (TIMES / 4))
    assert found["A[far]"] == approx(7 * 0.5 ** (TIMES / 4))
    assert found["B"] == approx(3 * np.minimum(TIMES, 8))


@pytest.mark.parametrize(
    ("times", "params", "words", "rows_reached"),
    [
        ([1, 1], {}, "times must rise", 0),
        ([-1, 1], {}, "times must rise", 0),
        ([1, np.nan], {}, "times must rise", 0),
        ([1, 2], {"half_life": -1}, "requirement", 0),
        ([1, 2], {"size": np.inf}, "not finite", 0),
        ([1, 10], {"taken": -1}, "event is not valid", 1),
        ([0, 10], {"rate[far]": -1e3}, "steps", 1),
    ],
)
def test_a_failure_has_a_code_and_a_message_and_leaves_nan(decay, times, params, words, rows_reached):
    code, found = decay.attempt(times, params)
    decay.library.decay_message.restype = ctypes.c_char_p
    assert code > 0 and words in decay.call("message", code).decode()
    assert np.isfinite(found["B"]).tolist() == [row < rows_reached for row in range(2)]


def test_a_host_with_its_own_solver_gets_the_flows_without_the_tallies_of_outputs(decay):
    assert decay.names("state_names", "n_states") == ["A[near]", "A[far]", "B", "C[stage 1]", "C[stage 2]"]
    constants = np.empty(decay.constant(ctypes.c_int, "n_constants").value)
    y, rates, matrix = np.empty(5), np.empty(5), np.empty((5, 5))
    assert decay.call("prepare", decay.vector({"rate[far]": 3}), constants) == 0
    decay.call("initial", constants, y)
    assert y.tolist() == [100, 100, 0, 0, 0]
    assert decay.call("rhs", ctypes.c_double(0), y, rates, constants) == 0
    assert rates == approx([-50 * np.log(2), -300, 2, 0, 0])
    assert decay.call("jacobian", ctypes.c_double(0), y, matrix, constants) == 0
    assert matrix == approx(np.diag([-np.log(2) / 2, -3, 0, -1, -1]) + np.diag([0, 0, 0, 1], -1))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["tuberculosis", "--target", "c", "-o", "built"], "'init equilibrium' cannot be compiled"),
        (["sir", "--target", "fortran", "-o", "built"], "unknown target"),
        (["sir", "--target", "c"], "needs -o"),
    ],
)
def test_what_cannot_be_built_is_refused_by_name_and_nothing_is_written(command, tmp_path, arguments, words):
    done = command("compile", *arguments)
    assert done.returncode and words in done.stderr
    assert not list(tmp_path.iterdir())


R_SCRIPT = r"""
source("built/decay.R")
close <- function(found, expected) stopifnot(isTRUE(all.equal(unname(found), expected, tolerance = 1e-5)))
run <- decay_simulate(half_life = 4, 'rate[f"\u00e9]' = 1)
stopifnot(is.data.frame(run), identical(names(run)[1:3], c("time", "A[near]", 'A[f"\u00e9]')))
close(run$time, 0:10)
close(run[[2]], 100 * 0.5^(0:10 / 4))
close(run[[3]], 100 * exp(-(0:10)))
close(decay_simulate(c(1, 2), rate = setNames(c(2, 1), c('f"\u00e9', "near")))[[2]], 100 * exp(-c(1, 2)))
for (bad in list(list(bta = 1), list(rate = 1:3), list(half_life = -1), list(times = 2:1), list(size = NA)))
  stopifnot(inherits(try(do.call(decay_simulate, bad), silent = TRUE), "try-error"))

p <- decay_params(rate = c(1, 2))
start <- suppressWarnings(decay_initial(p))
solved <- deSolve::ode(start, 0:3, decay_rhs, p, jacfunc = decay_jacobian, jactype = "fullusr")
close(solved[, 3], 100 * exp(-2 * 0:3))
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with deSolve")
def test_r_gets_a_data_frame_and_a_right_hand_side_for_desolve(tmp_path):
    epigen.parse(DECAY.replace('"far"', r'"f\"é"')).compile(tmp_path / "built", target="r")
    (tmp_path / "use.R").write_text(R_SCRIPT)
    quickly = os.environ | {"MAKEFLAGS": "CFLAGS=-O0", "LC_ALL": "C.UTF-8"}
    done = subprocess.run(["Rscript", "use.R"], cwd=tmp_path, env=quickly, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


PYTHON_SCRIPT = """
import sys
sys.modules["epigen"] = sys.modules["sympy"] = sys.modules["Cython"] = None
import numba, numpy as np, pytest, scipy, decay
from pytest import approx
from scipy.integrate import solve_ivp

days = np.arange(11)
run = decay.simulate(half_life=4, **{"rate[far]": 1})
assert list(run) == ["A", "B", "C", "lost"]
assert run["A"] == approx(100 * np.column_stack([0.5 ** (days / 4), np.exp(-days)]), rel=1e-5)
sizes = np.array([10, 20, 30])
assert decay.simulate([2], size=sizes)["A"] == approx(np.tile(sizes / 2, (2, 1, 1)).T)
assert decay.simulate([1], rate=[[1, 2], [3, 4]])["A"][:, 0] == approx(100 * np.exp([[-1, -2], [-3, -4]]))
with pytest.warns(RuntimeWarning, match="1 of 2 runs failed"):
    assert np.isnan(decay.simulate(half_life=[2, -1])["B"]).all(axis=1).tolist() == [False, True]
for bad in ({"half_life": -1}, {"times": [2, 1]}, {"size": np.nan}, {"size": [1, 2], "taken": [1, 2, 3]}):
    with pytest.raises(ValueError):
        decay.simulate(**bad)

p = decay.params(rate=[1, 2])
assert decay.states == ["A[near]", "A[far]", "B", "C[stage 1]", "C[stage 2]"]
with pytest.warns(UserWarning, match="events"):
    start = decay.initial(p)
found = solve_ivp(decay.rhs, (0, 3), start, args=(p,), jac=decay.jac, method="LSODA", rtol=1e-9)
assert found.y[:2, -1] == approx(100 * np.exp([-3, -6]), rel=1e-4)
assert decay.jac(0, start, p)[4] == approx([0, 0, 0, 1, -1])
for y in (np.zeros(3), np.zeros((5, 1)), "abcde", None, np.zeros(5, complex)):
    with pytest.raises((TypeError, ValueError)):
        decay.rhs(0, y, p)
with pytest.raises(ValueError):
    decay.jac(0, start, p[:-1])
with pytest.raises(TypeError, match="unknown param"):
    decay.params(stages=3)

rhs = decay.pointers.rhs

@numba.njit
def rates_at(y, p):
    rates = np.empty(len(y))
    rhs(0.0, y.ctypes, rates.ctypes, p.ctypes)
    return rates

assert rates_at(start, p) == approx([-100, -200, 2, 0, 0])
assert scipy.LowLevelCallable(rhs) and scipy.LowLevelCallable.from_cython(decay, "c_simulate")
"""


def test_the_cython_module_needs_only_numpy_and_serves_scipy_and_numba(command, monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setenv("EPIGEN_CFLAGS", "-O0")
    Path("decay.epi").write_text(DECAY)
    assert command("compile", "decay.epi", "-o", "build", "--portable").returncode == 0
    assert Path("build/decay.pyx").exists()
    done = subprocess.run([sys.executable, "-c", PYTHON_SCRIPT], cwd="build", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
