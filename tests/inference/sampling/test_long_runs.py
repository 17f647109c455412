"""Checkpoints, the time limit and the lines of progress."""

import itertools
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epigen
from epigen.inference.sampling import long_runs

MODEL = """time 0 to 14 discrete
compartments I
param level = 2 ~ normal(2, 1)
param sd = 0.1 ~ lognormal(log(0.1), 0.3)
let drift = walk(1, sd)
I -> @ 0.1
init I = 5
observe y ~ normal(level + drift, 0.5)
"""
ROWS = pd.DataFrame({"time": range(1, 15), "y": np.random.default_rng(2).normal(2, 0.5, 14).round(2)})
SAMPLERS = {
    "hamiltonian": {},
    "independence": {"params": {"sd": 0.1}, "until": 4},
    "particle": {"stochastic": True, "particles": 32, "until": 4},
}


@pytest.fixture(scope="module")
def model():
    return epigen.parse(MODEL)


def infer(model, sampler="hamiltonian", rows=ROWS, **options):
    return model.infer(rows, **{"draws": 400, "seed": 1, "threads": 1, **SAMPLERS[sampler], **options})


def interrupt_after(monkeypatch, steps):
    count = itertools.count()

    def show(*_):
        if next(count) == steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(long_runs.LongRun, "show", show)


@pytest.mark.parametrize(
    ("sampler", "stretches"),
    [("hamiltonian", [7, 25, 70]), ("independence", [2, 3]), ("particle", [0, 30, 400])],
)
def test_a_run_that_is_interrupted_again_and_again_gives_the_unbroken_draws(
    model, sampler, stretches, tmp_path, monkeypatch
):
    unbroken = infer(model, sampler)
    for steps in stretches:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            interrupt_after(patch, steps)
            infer(model, sampler, checkpoint=tmp_path / "state")
    resumed = infer(model, sampler, checkpoint=tmp_path / "state", seed=None)
    assert repr(resumed) == repr(unbroken) and sampler[1:] in repr(resumed)
    assert all((resumed[name] == unbroken[name]).all() for name in unbroken)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no SIGKILL")
def test_the_command_goes_on_after_it_is_killed(tmp_path, monkeypatch):
    """Each run has a fresh process, as a user's has, so that nothing left by other tests moves a rounding."""
    monkeypatch.chdir(tmp_path)
    Path("model.epi").write_text(MODEL)
    ROWS.to_csv("rows.csv", index=False)
    arguments = ["infer", "model.epi", "rows.csv", "--draws=400", "--seed=1"]
    checkpointed = [*arguments, "--checkpoint=state", "-oout.nc"]
    state = Path("state")
    often = f"import epigen.cli, {long_runs.__name__} as runs; runs.SAVE_SECONDS = 0; epigen.cli.main()"
    with subprocess.Popen([sys.executable, "-c", often, *checkpointed]) as process:
        while process.poll() is None and not (state.exists() and state.stat().st_size > 50_000):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    assert not Path("out.nc").exists()
    subprocess.run([sys.executable, "-m", "epigen", *checkpointed], check=True)
    subprocess.run([sys.executable, "-m", "epigen", *arguments, "-ounbroken.nc"], check=True)
    resumed, unbroken = (epigen.load_posterior(file)["drift_walk"] for file in ("out.nc", "unbroken.nc"))
    np.testing.assert_array_equal(resumed, unbroken)


def test_a_checkpoint_of_something_else_or_a_damaged_one_is_refused_and_left(model, tmp_path):
    path = tmp_path / "state"
    infer(model, "independence", checkpoint=path)
    whole = path.read_bytes()
    flipped = whole[:-900] + bytes([whole[-900] ^ 1]) + whole[-899:]
    for content, other, options, reason in [
        (whole, model, {"seed": 2}, "another seed"),
        (whole, model, {"rows": ROWS.assign(y=2.0)}, "other data"),
        (whole, model, {"params": {"sd": 0.2}}, "other values"),
        (whole, model, {"stochastic": True}, "another method"),
        (whole, epigen.parse(MODEL.replace("0.5)", "0.6)")), {}, "another model"),
        *((broken, model, {}, "damaged") for broken in (whole[:2000], flipped, b"", b"time,y\n")),
    ]:
        path.write_bytes(content)
        with pytest.raises(epigen.DataError, match=reason):
            infer(other, "independence", checkpoint=path, **options)
        assert path.read_bytes() == content


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_time_limit_gives_the_draws_so_far_and_a_checkpoint_to_go_on_from(model, sampler, tmp_path):
    with pytest.warns(epigen.EpigenWarning, match="not converged.*time limit"):
        stopped = infer(model, sampler, time_limit=1e-6, checkpoint=tmp_path / "state")
    assert not stopped.converged and "NOT CONVERGED" in repr(stopped) and stopped["level"].size
    assert infer(model, sampler, time_limit="1h", checkpoint=tmp_path / "state").converged


def test_a_time_limit_is_read_with_its_units():
    assert [long_runs.seconds_of(limit) for limit in ("90s", "10m", "1h 30m", 2.5, "45")] == [
        90,
        600,
        5400,
        2.5,
        45,
    ]
    for limit in ("soon", "-1m", 0, "10 miles", True, float("nan")):
        with pytest.raises(epigen.ModelError, match="such as 90s"):
            long_runs.seconds_of(limit)


def test_a_log_gets_lines_of_progress(model, capsys, monkeypatch):
    monkeypatch.setattr("epigen.report.text.progress.LINE_SECONDS", 0.01)
    infer(model)
    captured = capsys.readouterr()
    assert "progress after 0m 00s: " in captured.err and ": sampling, at iteration" in captured.err
    assert not captured.out
