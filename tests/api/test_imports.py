"""Which folder may import which. An import counts wherever it stands, also inside a function."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
# Each may import those before it. Names in one string may not import one another.
STAGES = "specs < grammar < dsl < analysis < sbml < codegen < runtime < inference < report < api < lsp < cli"
INNER = {
    "dsl": "tables < ir < evaluation < lowering < checking",
    "analysis": "numeric < identifiability < symbolic",
    "sbml": "common < reading writing",
    "codegen": "program < c numpy < build",
    "runtime": "results < solvers < ensemble < analyses",
    "inference": "observations < density < sampling < filtering < optimisation < control < forecasting",
    "report": "text < summary < latex plots < diagram < page < explore < paper",
}


def ranks(order):
    return {name: rank for rank, names in enumerate(order.split("<")) for name in names.split()}


def file_of(parts):
    """The source of a module of `epigen`, whose top package is the folder api."""
    base = ROOT.joinpath(*parts) if parts and parts[0] in ranks(STAGES) else ROOT.joinpath("api", *parts)
    return next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.is_file()), None)


def statements(path):
    return [
        node
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Import | ast.ImportFrom)
    ]


def imported_files(path):
    package = [part for part in path.relative_to(ROOT).parts[:-1] if part != "api"]
    for node in statements(path):
        if getattr(node, "level", 0):
            base = package[: len(package) + 1 - node.level] + (node.module.split(".") if node.module else [])
            yield from (file_of([*base, alias.name]) or file_of(base) for alias in node.names)


def libraries(path):
    for node in statements(path):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif not node.level:
            yield node.module.partition(".")[0]


@pytest.fixture(scope="module")
def graph():
    sources = [path for stage in ranks(STAGES) for path in (ROOT / stage).rglob("*.py")]
    return {
        path.relative_to(ROOT): {used.relative_to(ROOT) for used in imported_files(path)}
        for path in sources
        if path.name != "__main__.py"
    }


def against_the_order(graph, order, depth):
    rank = ranks(order)
    return [
        f"{source} imports {used}"
        for source, imports in graph.items()
        for used in imports
        if source.parts[:depth] == used.parts[:depth] and source.parts[depth] in rank
        if used.parts[depth] != source.parts[depth]
        and rank.get(used.parts[depth], len(rank)) >= rank[source.parts[depth]]
    ]


def test_each_stage_imports_only_from_those_before_it(graph):
    assert against_the_order(graph, STAGES, 0) == []


@pytest.mark.parametrize("stage", INNER)
def test_each_inner_folder_imports_only_from_those_before_it(graph, stage):
    own = {source: imports for source, imports in graph.items() if source.parts[0] == stage}
    assert {source.parts[1] for source in own if len(source.parts) > 2} <= set(ranks(INNER[stage]))
    assert against_the_order(own, INNER[stage], 1) == []


def test_no_modules_import_one_another_in_a_circle(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


def test_imports_are_relative_and_sympy_stays_in_the_formulas(graph):
    for source in graph:
        used = set(libraries(ROOT / source))
        assert "epigen" not in used, source
        if "sympy" in used:
            assert source.is_relative_to("analysis/symbolic") or source.is_relative_to("report"), source


def test_each_file_begins_by_saying_what_it_does(graph):
    assert [
        source for source in graph if not ast.get_docstring(ast.parse((ROOT / source).read_bytes()))
    ] == []
