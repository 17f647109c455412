"""Printed equations, read back as `dS/dt` lines, are the same model."""

import re
from importlib import resources

import numpy as np
import pytest

import epigen

pytestmark = pytest.mark.usefixtures("uncompiled")


def is_plain(name):
    model = epigen.load(name)._model
    return not (
        model.clock.discrete or any(q.indices for q in model.states) or any(f.stay for f in model.flows)
    )


FILES = {
    path.name[:-4]: path for path in resources.files("epigen.specs").iterdir() if path.name.endswith(".epi")
}


@pytest.mark.filterwarnings("ignore:param .* is never used")  # those that only outputs use
@pytest.mark.parametrize("name", sorted(FILES))
def test_a_bundled_model_reads_back_with_the_same_run_and_r0(command, name):
    if not is_plain(name):
        pytest.skip("it has strata, stays or discrete time")
    model = epigen.load(name)
    equations, *lets = command("equations", name).stdout.split("\n\n")
    lets = re.sub(r"^  (?=\S)", "let ", "".join(lets[:1]).removeprefix("where"), flags=re.MULTILINE)
    checked = model._model
    replaced = {item.span.line for item in (*checked.flows, *checked.of_kind("let", "output"))}
    statements = re.findall(r"^\S.*\n(?:[ \]}].*\n)*|^\s*\n", FILES[name].read_text(), re.MULTILINE)
    lines = np.cumsum([1, *(statement.count("\n") for statement in statements)])
    printed = set(re.findall(r"^let (\w+)", lets, re.MULTILINE))
    kept = [
        statement
        for statement, line in zip(statements, lines, strict=False)
        if not statement.startswith(("scenario", "}", "observe", "infections"))
        and (
            line not in replaced
            or (
                statement.startswith("let")
                and statement.split()[1] not in printed
                and is_constant(checked, statement.split()[1])
            )
        )
    ]
    again = epigen.parse("\n".join([*kept, lets, equations]))
    assert again.r0().value == pytest.approx(model.r0().value, rel=1e-9)
    times = checked.clock.start + np.array([20, 60])
    first, second = model.simulate(times), again.simulate(times)
    for state in checked.states:
        np.testing.assert_allclose(second[state.name], first[state.name], rtol=1e-5, atol=1e-6)


def is_constant(model, name):
    names = model.quantities[name].expr.names
    return all(model.quantities[used].kind == "param" for used in names if used in model.quantities)


def test_the_flows_of_a_papers_equations_are_printed(command, tmp_path):
    text = "dS/dt = 2 - b * S * I\ndI/dt = b * S * I - 0.035 / 365 * I\nparam b = 1\ninit S = 1"
    (tmp_path / "m.epi").write_text(text)
    lines = [" ".join(line.split()) for line in command("equations", "m.epi", "--flows").stdout.splitlines()]
    assert sorted(lines) == ["-> S : 2", "I -> @ 0.035/365", "S -> I @ b*I"]
