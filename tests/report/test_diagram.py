"""The flow diagram as a file."""

import random
import xml.etree.ElementTree as xml
from itertools import combinations

import pytest

import epigen
from epigen.analysis.symbolic.typed_model import TypedModel
from epigen.dsl.setting import Setting
from epigen.report.diagram.arrows import FlowChart, as_text
from epigen.report.diagram.layout import Layout, Rectangle


def chart_of(model):
    return FlowChart(Setting.of(model._model), TypedModel(model._model))


def tangle(seed):
    """Many flows among few compartments, some in both directions and some between strata."""
    choose = random.Random(seed)
    names = ["S", "E", "Ia", "Is", "Ward", "R", "D"]
    rates = ["0.1", "1 / 70", "k * (1 - k) / 3", "k * sum(E) / (1 + sum(S))", "0.04 * (t >= 30)"]
    lines = ['dim vax = ["none", "one"]', f"compartments {', '.join(names)} over vax", "param k = 0.2"]
    for _ in range(18):
        source, target = choose.sample([*names, ""], 2)
        if source and choose.random() < 0.2:
            source, target = f'{source}["none"]', f'{target or source}["one"]'
        lines.append(f"{source} -> {target} {'@' if source else ':'} {choose.choice(rates)}")
    return epigen.parse("\n".join(lines))


def assert_nothing_overprints(model):
    layout = Layout(chart_of(model))
    for drawing in map(layout.drawing, ("LR", "TB")):
        places = [Rectangle(at, label.width, label.height) for label, at in drawing.labels]
        assert not any(first.meets(second) for first, second in combinations(places, 2))
        assert not any(place.holds_any(curve.samples()) for place in places for curve in drawing.curves)
        in_boxes = sum(1 + len(box.about) for box, _ in drawing.boxes)
        assert not any(place.meets(box) for place in places[in_boxes:] for _, box in drawing.boxes)


@pytest.mark.filterwarnings("ignore::epigen.EpigenWarning")
@pytest.mark.parametrize("seed", range(4))
def test_no_label_overprints_another_or_an_arrow_or_a_box(seed):
    assert_nothing_overprints(tangle(seed))


def test_no_label_overprints_in_a_model_of_variants_and_vaccines(shared):
    assert_nothing_overprints(epigen.load(shared / "benchmarks/inference/variants/variants.epi"))


def test_shared_exits_and_long_rates_go_in_the_key():
    long = " + ".join(f"0.0{digit} * B" for digit in range(1, 9))
    chart = chart_of(epigen.parse(f"compartments A, B, C, D, E\nA, B, C, D, E -> @ 1 / 70\nA -> B : {long}"))
    assert [list(map(as_text, arrow.lines)) for arrow in chart.arrows] == [["(1)"]]
    shared, spelled = (as_text((*entry.lead, entry.rate, *entry.tail)) for entry in chart.key)
    assert shared == "A, B, C, D, E leave at 1/70 per person"
    assert spelled == "(1) " + long.replace(" * ", "*")


@pytest.mark.filterwarnings("ignore:Glyph")
def test_each_format_is_written_with_a_users_text_as_text(odd, tmp_path, pdflatex):
    pygraphviz = pytest.importorskip("pygraphviz")
    for suffix in ("svg", "pdf", "png", "dot", "tex", "tikz"):
        odd.diagram(tmp_path / f"flows.{suffix}")
    root = xml.parse(tmp_path / "flows.svg").getroot()
    assert [box[0].text for box in root.findall("{*}rect")] == ["suscetíveis", "I", "_r"]
    assert not root.findall(".//{*}script")
    assert (tmp_path / "flows.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "flows.png").read_bytes().startswith(b"\x89PNG")
    graph = pygraphviz.AGraph(str(tmp_path / "flows.dot"))
    assert sorted(graph.edges()) == [("I", "_r"), ("_r", "suscetíveis"), ("suscetíveis", "I")]
    document = (tmp_path / "flows.tex").read_text(encoding="utf-8")
    assert (tmp_path / "flows.tikz").read_text(encoding="utf-8") in document
    assert "(1 page" in pdflatex(document).replace("\n", "")


def test_the_command_writes_svg_by_default_and_refuses_an_unknown_format(command, tmp_path):
    assert "cannot tell the format" in command("diagram", "sir", "-o", "flows.gif").stderr
    assert command("diagram", "sir").returncode == 0
    assert [path.name for path in tmp_path.iterdir()] == ["flows.svg"]
