"""The Pygments lexer, the TextMate grammar under VS Code's tokenizer, and the `%%epi` cell."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from epigen import specs
from epigen.dsl.checking.calls import FUNCTIONS
from epigen.grammar.tokens import OPENERS, RESERVED, UNITS
from epigen.lsp import vocabulary

pytest.importorskip("pygments")
from epigen.lsp.highlighting import EpiLexer

HERE = Path(__file__).parent
SAMPLE = """time 2020-03-01 to 2020-09-01 every 1 week  # a "note"
param days = 1 / (5 days) ~ gamma(2, 1e-3) "a # text"
param gamma = β2 * every
observe -> I2 @ exp(t) where age > 1
for X in S, I: init X = 1
init equilibrium
override let override = control
"""
EXPECTED = {
    "keyword": "time to every week param days param where for in init init equilibrium override let",
    "name": "days gamma β2 every observe I2 age X S I X override control",
    "builtin": "gamma exp t",
    "number": "2020-03-01 2020-09-01 1 1 5 2 1e-3 1 1",
    "string": '"a # text"',
    "comment": '# a "note"',
}
PYGMENTS = {"Name.Builtin": "builtin", "Name": "name", "Keyword": "keyword", "Literal.String": "string"}
PYGMENTS |= {"Literal": "number", "Comment": "comment"}
TEXTMATE = {
    "keyword.control": "keyword",
    "keyword.other": "keyword",
    "variable.other": "name",
    "string": "string",
}
TEXTMATE |= {"support": "builtin", "variable.language": "builtin", "constant": "number", "comment": "comment"}


def by_pygments(text):
    return [(word, str(kind).removeprefix("Token.")) for kind, word in EpiLexer().get_tokens(text)], PYGMENTS


def by_textmate(text):
    if not (shutil.which("node") and (HERE / "../../editors/vscode/node_modules/vscode-textmate").is_dir()):
        pytest.skip("needs node, and 'npm install' in editors/vscode")
    return json.loads(subprocess.check_output(["node", HERE / "tokenize.js"], input=text.encode())), TEXTMATE


def kinds(tokenizer, text):
    tokens, names = tokenizer(text)
    words = {}
    for word, scope in tokens:
        kind = next((kind for prefix, kind in names.items() if scope.startswith(prefix)), None)
        words.setdefault(kind, []).append(word)
    return {kind: " ".join(some) for kind, some in words.items() if kind}


@pytest.mark.parametrize("tokenizer", [by_pygments, by_textmate])
def test_a_word_is_a_keyword_only_where_the_parser_takes_it_so(tokenizer):
    assert kinds(tokenizer, SAMPLE) == EXPECTED


@pytest.mark.parametrize("tokenizer", [by_pygments, by_textmate])
def test_every_word_of_the_language_is_highlighted(tokenizer):
    functions = [*vocabulary.FUNCTIONS, *vocabulary.PRIORS, *vocabulary.OBSERVED]
    keywords = [*OPENERS, *RESERVED]
    lines = (
        [f"{word} x" for word in keywords] + [f"1 {unit}" for unit in UNITS] + [f"{f}()" for f in functions]
    )
    words = kinds(tokenizer, "\n".join(lines))
    assert (words["keyword"].split(), words["builtin"].split()) == ([*keywords, *UNITS], functions)
    assert set(FUNCTIONS) <= set(functions)


def test_both_agree_on_the_bundled_models():
    text = "\n".join(specs.path(name).read_text(encoding="utf-8") for name in specs.names())
    assert kinds(by_textmate, text) == kinds(by_pygments, text)


def test_a_cell_defines_a_model_or_shows_its_errors(capsys, monkeypatch, tmp_path):
    shells = pytest.importorskip("IPython.core.interactiveshell")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    shell = shells.InteractiveShell()
    shell.run_cell("%load_ext epigen")
    assert shell.run_cell("%%epi decay\ncompartments I\nI -> @ 0.2", silent=True).success
    assert "I" in repr(shell.user_ns["decay"])
    assert not shell.run_cell("%%epi\ncompartments I\nI -> @ gama").success
    shown = capsys.readouterr().out
    assert "3 | I -> @ gama" in shown
    assert "Traceback" not in shown
