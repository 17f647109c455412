"""The build cache, and the compiler's faults."""

import multiprocessing
import os
import shlex
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from pytest import approx

import epigen
from epigen.codegen.build import cache, processor, toolchain
from epigen.codegen.c.source import kernel_source
from epigen.codegen.c.stepper import stepper_source

DECAY = "time 0 to 2\ncompartments A\nparam rate = 1\ninit A = 1000\nA -> @ rate"
FINAL = "135.3"  # 1000 exp(-2)


def epigen_in(folder, *arguments, start=subprocess.run, **environment):
    (folder / "decay.epi").write_text(DECAY)
    return start(
        [sys.executable, "-m", "epigen", *arguments],
        cwd=folder,
        env={**os.environ, "EPIGEN_CACHE": str(folder / "cache"), **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


def test_eight_spawned_processes_share_one_build_in_a_path_with_spaces_and_other_scripts(
    tmp_path, monkeypatch
):
    monkeypatch.setenv("EPIGEN_CACHE", str(tmp_path / "a cache 模型 ç"))
    monkeypatch.setenv("EPIGEN_BACKEND", "cython")
    (path := tmp_path / "my modèle.epi").write_text(DECAY)
    with ProcessPoolExecutor(8, multiprocessing.get_context("spawn")) as pool:
        runs = list(pool.map(epigen.Model.simulate, [epigen.load(path)] * 8))
    serial = epigen.load(path).simulate()["A"]
    assert serial == approx(1000 * np.exp(-np.arange(3)))
    assert all((run["A"] == serial).all() for run in runs)
    assert len(cache.entries()) == 1
    assert cache.location().stat().st_mode & 0o077 == 0


def test_a_killed_build_and_a_damaged_entry_are_rebuilt_and_the_cache_can_be_cleared(tmp_path):
    slow = script(tmp_path / "slow", f"echo $$ > {tmp_path}/started; exec sleep 60")
    building = epigen_in(tmp_path, "run", "decay.epi", start=subprocess.Popen, CC=slow)
    while not (tmp_path / "started").exists() or not (compiler := (tmp_path / "started").read_text()):
        assert building.poll() is None
        time.sleep(0.05)
    building.kill()
    os.kill(int(compiler), signal.SIGKILL)
    building.communicate()
    assert "0 modules" in epigen_in(tmp_path, "cache").stdout

    assert FINAL in epigen_in(tmp_path, "run", "decay.epi").stdout
    (module,) = (tmp_path / "cache").glob("epigen_*/*.so")
    module.write_bytes(module.read_bytes()[:5000])
    again = epigen_in(tmp_path, "run", "decay.epi")
    assert FINAL in again.stdout and not again.stderr

    (tmp_path / "cache/mine.txt").write_text("not epigen's")
    assert "0 modules" in epigen_in(tmp_path, "cache", "--clear").stdout
    assert [path.name for path in (tmp_path / "cache").iterdir()] == ["mine.txt"]


@pytest.mark.parametrize("body", [None, "echo 'fatal error: broken' >&2; exit 1", "exit 0"])
def test_without_a_working_compiler_numpy_runs_after_one_notice(tmp_path, body):
    compiler = script(tmp_path / "cc", body) if body else str(tmp_path / "none")
    done = epigen_in(tmp_path, "run", "decay.epi", CC=compiler)
    assert done.returncode == 0 and FINAL in done.stdout
    assert len(done.stderr.splitlines()) == 1 and "NumPy" in done.stderr
    assert not [path for path in (tmp_path / "cache").glob("*") if path.is_dir()]


def test_a_broken_compiler_is_not_tried_again_until_it_changes_or_compile_is_run(tmp_path):
    calls = tmp_path / "calls"
    compiler = script(tmp_path / "cc", f"echo >> {calls}; echo 'fatal error: broken' >&2; exit 1")
    epigen_in(tmp_path, "run", "decay.epi", CC=compiler)
    calls.unlink()
    other_model = epigen_in(tmp_path, "run", "sir", CC=compiler)
    assert other_model.returncode == 0 and "fatal error: broken" in other_model.stderr
    assert not calls.exists()

    assert epigen_in(tmp_path, "compile", "decay.epi", CC=compiler).returncode == 1
    assert calls.exists()

    script(tmp_path / "cc", f'exec {toolchain.compiler()[0]} "$@"')
    mended = epigen_in(tmp_path, "run", "decay.epi", CC=compiler)
    assert FINAL in mended.stdout and not mended.stderr


def test_the_notice_of_no_compiler_names_the_extra(tmp_path):
    assert "epigen-dsl[compiler]" in epigen_in(tmp_path, "run", "decay.epi", CC="none").stderr


@pytest.mark.parametrize("system", [None, "exit 1"], ids=["none", "broken"])
def test_the_extra_compiles_where_the_system_cannot(tmp_path, monkeypatch, system):
    pytest.importorskip("ziglang")
    if system:
        script(tmp_path / "cc", system)
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr("sysconfig.get_config_var", lambda name: None)
    rates = np.linspace(0.5, 2, 20)
    runs = epigen.parse(DECAY).ensemble({"rate": rates})
    assert runs.method == "native"
    assert runs["A"][:, -1] == approx(1000 * np.exp(-2 * rates))


def test_the_cpu_is_known_without_proc():
    listed = set(processor._from_numpy().split())
    for feature in ("avx", "avx512f"):
        assert (feature in listed) == (feature in processor.description().split())


def test_a_failure_of_cython_gives_its_cause_and_place(tmp_path):
    (tmp_path / "broken.pyx").write_text("cdef int error = 0\ncdef unheard_of x\n")
    with pytest.raises(toolchain.BuildError, match=r"broken\.pyx:2:\d+: 'unheard_of' is not a type"):
        toolchain.translate(tmp_path / "broken.pyx")


def test_a_cache_that_cannot_be_made_costs_one_notice(tmp_path):
    done = epigen_in(tmp_path, "run", "decay.epi", EPIGEN_CACHE=str(tmp_path / "decay.epi/cache"))
    assert FINAL in done.stdout
    assert len(done.stderr.splitlines()) == 1 and "not kept" in done.stderr


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIGEN_CACHE", str(tmp_path))
    monkeypatch.setattr("epigen.grammar.limits.CACHE_BYTES", 250)
    folders = [tmp_path / f"epigen_{age:024x}" for age in range(4)]
    for age, folder in enumerate(folders):
        folder.mkdir()
        (folder / "module").write_bytes(bytes(100))
        os.utime(folder, (1000 - age, 1000 - age))
    cache._prune(tmp_path, folders[0])
    assert sorted(cache.entries()) == folders[:2]


def test_a_warm_run_imports_nothing_heavy():
    epigen.load("seird").compile()
    arguments = [sys.executable, "-X", "importtime", "-m", "epigen", "run", "seird"]
    log = subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "numpy" in imported
    assert imported.isdisjoint({"sympy", "Cython", "jinja2", "pandas", "matplotlib", "scipy.integrate"})


def stratified(ages, regions):
    names = "S, E, A, I, H, R, D"
    return epigen.parse(f"""
        time 0 to 20
        dim region = {regions}
        dim age = {ages}
        compartments {names} over region, age
        param C[k in age, j in age] = 1 / (k + j)
        let foi[i, k] = sum(j, C[k, j] * (I[i, j] + A[i, j])) / 1e4
        S -> E @ foi
        E -> A @ 0.1
        E -> I @ 0.1
        I -> H @ 0.1
        H -> D @ 0.1
        A, I, H -> R @ 0.1
        for X in S, E: X[i, age] -> X[i + 1, age] @ 0.01
        init S = 1000
        init E[1, 1] = 10
        output ill = sum(I)
    """)


def test_generated_code_does_not_grow_with_the_strata():
    for source in (kernel_source, lambda program: stepper_source(program, 1)):
        small, large = (
            len(source(stratified(*size)._plans.choose(None, None)[0].program).render("routines.c.j2"))
            for size in ((2, 2), (16, 50))
        )
        assert large == approx(small, rel=0.02)


def test_a_large_model_gives_the_same_bits_on_any_number_of_threads_and_without_openmp(monkeypatch):
    model = stratified(16, 80)
    one, three = (model.simulate(keep=["ill"], threads=threads) for threads in (1, 3))
    assert one.method == "native" and (one["ill"] == three["ill"]).all()
    assert one["ill"] == approx(model.simulate(keep=["ill"], method="DOP853")["ill"], rel=1e-6)
    pytest.importorskip("ziglang")
    monkeypatch.setenv("CC", shlex.join([sys.executable, "-m", "ziglang", "cc"]))  # which has no OpenMP
    assert stratified(16, 80).simulate(keep=["ill"], threads=2)["ill"] == approx(one["ill"], rel=1e-12)
