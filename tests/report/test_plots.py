import datetime
import xml.etree.ElementTree as xml

import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.axes import Axes

import epigen
from epigen.report.plots import save_plot

DECAY = "time 0 to 20\n{}\nparam k = 0.1 ~ normal(0.1, 0.01)\nA -> @ k\ninit A = 100\n"
DECAY += "scenario fast {{ k = 0.3 }}"


@pytest.fixture(autouse=True)
def _uncompiled(monkeypatch):
    monkeypatch.setenv("EPIGEN_BACKEND", "numpy")


def decay(strata=0):
    return epigen.parse(
        DECAY.format(f"dim g = {strata}\ncompartments A over g" if strata else "compartments A")
    )


def lines(figure):
    return {line.get_label().partition(":")[0]: line for ax in figure.axes for line in ax.lines}


def test_no_series_is_flattened_by_a_larger_one():
    run = epigen.load("seird").simulate()
    ax = run.plot()
    drawn = lines(ax.figure)
    assert isinstance(ax, Axes) and drawn["I"].axes is ax and set(drawn) == set(run)
    for name, line in drawn.items():
        assert np.array_equal(line.get_ydata(), run[name])
        assert 0.15 < run[name].max() / line.axes.get_ylim()[1] <= 1
    assert dates.num2date(drawn["I"].get_xdata()[0]).date() == datetime.date(2020, 3, 27)


def test_named_series_go_on_the_axes_that_are_given():
    _, ax = pyplot.subplots()
    assert decay(2).simulate().plot(["A", "A[2]"], ax=ax, log=True) is ax
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx(np.array([200, 100]) * np.exp(-2))
    assert ax.get_yscale() == "log" and len(pyplot.get_fignums()) == 1


def test_a_few_strata_get_a_panel_each_and_many_a_heat_map():
    few, many = (decay(count).simulate().plot().figure.axes for count in (3, 40))
    assert [ax.get_title("left") for ax in few[1:]] == ["A[1]", "A[2]", "A[3]"]
    assert many[1].get_title("left") == "A by g"
    assert many[1].collections[0].get_array().shape == (40, 21)


def test_each_scenario_has_a_line():
    drawn = lines(decay().compare().plot().figure)
    assert drawn["baseline"].get_ydata()[-1] == pytest.approx(100 * np.exp(-2))
    assert drawn["fast"].get_ydata()[-1] == pytest.approx(100 * np.exp(-6))


def test_an_ensemble_has_a_median_and_two_bands():
    rates = np.linspace(0.1, 0.2, 41)
    ax = decay().ensemble({"k": rates}).plot()
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(100 * np.exp(-3))
    for band, edges in zip(ax.collections, ([0.175, 0.125], [0.1975, 0.1025]), strict=True):
        corners = band.get_paths()[0].vertices
        assert np.unique(corners[corners[:, 0] == 20, 1]) == pytest.approx(
            100 * np.exp(-20 * np.array(edges))
        )


def test_data_lie_over_a_fit_and_a_forecast(decay_fit):
    model, fit, counts = decay_fit
    fitted, ahead = lines(fit.plot().figure), lines(model.forecast(fit, 5).plot(log=True).figure)
    assert np.allclose(fitted["data"].get_ydata(), counts[:21])
    assert fitted["fit"].get_ydata()[-1] == pytest.approx(1000 * np.exp(-2), rel=0.01)
    assert np.allclose(ahead["data not fitted"].get_ydata(), counts[21:26])
    assert ahead["middle case"].get_ydata()[-1] == pytest.approx(1000 * np.exp(-2.5), rel=0.01)


def test_a_users_text_stays_text(odd, tmp_path):
    save_plot(odd.compare().plot("I"), tmp_path / "odd.svg")
    texts = " ".join(xml.parse(tmp_path / "odd.svg").getroot().itertext())
    for written in ("From $5 to $6 <script>", r"50% of \begin_x", "I[<b>&amp;$x$]", r"I[_a\b%}{]", "_half"):
        assert written in texts


def test_a_log_scale_survives_a_series_of_zeros(tmp_path):
    run = epigen.parse("time 0 to 5\ncompartments A, B\nA -> B @ 1\ninit A = 0").simulate()
    save_plot(run.plot(log=True), tmp_path / "zeros.png")


def test_an_unknown_series_is_named():
    with pytest.raises(epigen.EpigenError, match="there is no series 'B'"):
        decay().simulate().plot("B")


@pytest.mark.parametrize(
    ("arguments", "start"),
    [
        (["run", "--log", "--plot", "p.png"], b"\x89PNG"),
        (["compare", "--plot", "p.pdf"], b"%PDF"),
        (["ensemble", "-n", "5", "--seed", "1", "-o", "runs.csv", "--plot", "p.svg"], b"<?xml"),
    ],
)
def test_commands_write_plots(arguments, start, command, tmp_path):
    (tmp_path / "m.epi").write_text(DECAY.format("compartments A"))
    assert command(*arguments, "m.epi").returncode == 0
    assert (tmp_path / arguments[-1]).read_bytes().startswith(start)


def test_a_wrong_plot_option_is_refused(command):
    assert ".png, .svg or .pdf" in command("run", "sir", "--plot", "p.jpg").stderr
    assert "there is no folder" in command("run", "sir", "--plot", "nowhere/p.png").stderr
    assert command("run", "sir", "--log").returncode == 2


def test_labels_show_a_symbol_and_a_unit():
    text = DECAY.format('compartments A "alive" {symbol = "A₁", unit = "people"}')
    model = epigen.parse(
        text.replace("0.01)", '0.01) {symbol = "κ", unit = "per day"}') + "\nobserve y ~ poisson(A)"
    )
    assert "A₁: alive (people)" in [line.get_label() for line in model.simulate(keep=["A"]).plot().lines]
    data = pd.DataFrame({"time": [1, 2], "y": [90, 82]})
    figure = model.infer(data, prior=True, draws=200, seed=1).plot().figure
    assert any("κ (per day)" in (ax.get_title("left") + ax.get_xlabel()) for ax in figure.axes)
