"""Heavy libraries are imported on use, and by ordinary imports, which mypy and the layering test can see."""

import ast
import subprocess
import sys
from pathlib import Path

import epigen

ROOT = Path(__file__).resolve().parents[2]
HEAVY = ["Cython", "matplotlib", "pandas", "scipy.integrate", "scipy.linalg", "scipy.sparse", "sympy"]


def test_no_module_is_imported_by_a_string_and_no_option_travels_by_locals():
    stages = [marker.parent for marker in ROOT.glob("*/__init__.py") if marker.parent.name != "benchmarks"]
    calls = [
        f"{source.relative_to(ROOT)}:{node.lineno}"
        for stage in stages
        for source in stage.rglob("*.py")
        for node in ast.walk(ast.parse(source.read_bytes()))
        if isinstance(node, ast.Call)
        if getattr(node.func, "attr", getattr(node.func, "id", ""))
        in ("import_module", "__import__", "locals")
    ]
    assert len(stages) > 10 and calls == []


def test_a_warm_run_imports_no_heavy_library():
    epigen.load("seird").simulate()
    script = "import sys, epigen.cli.app; repr(epigen.load('seird').simulate()); print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert [name for name in HEAVY if name in imported] == []
