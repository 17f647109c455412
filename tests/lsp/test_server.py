"""`epigen lsp`, through a real client. EPIGEN_FUZZ=100 makes the random edits go on for longer."""

import asyncio
import json
import os
import random
import re
import subprocess
import sys

import pytest

from epigen import specs
from epigen.grammar.tokens import KEYWORDS

pytest.importorskip("pygls")
from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.client import LanguageClient

SIR = """dim age = ["young", "old"]
compartments S "susceptible", I, R over age
param beta = 0.5 ~ uniform(0.1, 1) "rate of *contact*"
param k[age] = [1, 2]
param gamma = beta / 2
let N = S + I + R  # not gamma
S -> I @ beta * I / N as infection
for X in I: X[k] -> R[k] @ gamma
init S = 100 * k
init I["old"] = 1
scenario masks "Masks" { beta = 0.3 }
"""


class Editor:
    """Holds one server for all the tests, and waits for each answer."""

    def __init__(self, folder):
        self.folder = folder
        self.loop = asyncio.new_event_loop()
        self.texts, self.versions, self.published, self.messages = {}, {}, {}, []
        self.wait(self._start())

    async def _start(self):
        self.client = client = LanguageClient("test", "1")
        client.feature(types.WINDOW_SHOW_MESSAGE)(lambda params: self.messages.append(params))
        client.feature(types.TEXT_DOCUMENT_PUBLISH_DIAGNOSTICS)(
            lambda params: self.published.update({params.uri: params})
        )
        environment = {**os.environ, "EPIGEN_CACHE": str(self.folder / "cache")}
        await client.start_io(sys.executable, "-m", "epigen", "lsp", cwd=self.folder, env=environment)
        await client.initialize_async(types.InitializeParams(types.ClientCapabilities()))
        client.initialized(types.InitializedParams())

    def wait(self, work):
        async def limited():
            return await asyncio.wait_for(work, 120)

        return self.loop.run_until_complete(limited())

    def uri(self, name):
        return (self.folder / name).resolve().as_uri()

    def type(self, text, name="m.epi"):
        uri = self.uri(name)
        self.versions[uri] = version = self.versions.get(uri, 0) + 1
        if uri in self.texts:
            document = types.VersionedTextDocumentIdentifier(uri=uri, version=version)
            change = types.TextDocumentContentChangeWholeDocument(text)
            self.client.text_document_did_change(types.DidChangeTextDocumentParams(document, [change]))
        else:
            item = types.TextDocumentItem(uri, "epi", version, text)
            self.client.text_document_did_open(types.DidOpenTextDocumentParams(item))
        self.texts[uri] = text

    def close(self, name):
        del self.texts[self.uri(name)]
        self.client.text_document_did_close(types.DidCloseTextDocumentParams(self.document(name)))

    def document(self, name="m.epi"):
        return types.TextDocumentIdentifier(self.uri(name))

    def ask(self, request, kind, name="m.epi", **fields):
        method = getattr(self.client, f"text_document_{request}_async")
        return self.wait(method(kind(text_document=self.document(name), **fields)))

    def at(self, marked, request, kind, **fields):
        """Asks at the § in a text."""
        self.type(marked.replace("§", ""))
        lines = marked.partition("§")[0].split("\n")
        position = types.Position(len(lines) - 1, len(lines[-1].encode("utf-16-le")) // 2)
        return self.ask(request, kind, position=position, **fields)

    def diagnostics(self, name="m.epi"):
        self.ask("document_symbol", types.DocumentSymbolParams, name)  # it is answered once they are out
        return getattr(self.published.get(self.uri(name)), "diagnostics", [])

    def r0(self):
        return [lens.command.title for lens in self.ask("code_lens", types.CodeLensParams)]

    def applied(self, edit, name="m.epi"):
        lines = self.texts[self.uri(name)].split("\n")
        for change in sorted(
            edit.changes[self.uri(name)], key=lambda change: change.range.start, reverse=True
        ):
            start, end = change.range.start, change.range.end
            line = lines[start.line]
            lines[start.line] = line[: start.character] + change.new_text + line[end.character :]
        return "\n".join(lines)


@pytest.fixture(scope="module")
def editor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("editor") / "my modèls"
    folder.mkdir()
    editor = Editor(folder)
    yield editor
    editor.wait(editor.client.shutdown_async(None))
    editor.client.exit(None)
    editor.wait(editor.client.stop())
    editor.loop.close()
    assert editor.messages == []
    assert not (folder / "cache").exists()


def test_diagnostics_follow_the_text_also_where_it_does_not_parse(editor):
    editor.type(SIR + 'let x = 1 +\n\nparam y = 1 "🦠"\u2028\noutput z = sum(I["🦠"]) + gama')
    places = {
        shown.code: (shown.range.start.line, shown.range.start.character) for shown in editor.diagnostics()
    }
    assert places == {
        "syntax": (11, 11),
        "unused": (13, 6),
        "unknown-label": (14, 17),
        "unknown-name": (14, 26),
    }
    editor.type(SIR)
    assert not editor.diagnostics()


def test_an_included_file_has_its_own_diagnostics_saved_or_not(editor):
    (editor.folder / "part.epi").write_text("output x = gama\n")
    editor.type(SIR + 'include "part.epi"')
    assert [shown.code for shown in editor.diagnostics()] == ["include"]
    assert [shown.code for shown in editor.diagnostics("part.epi")] == ["unknown-name"]
    editor.type("output x = gamma\n", "part.epi")
    assert not editor.diagnostics("part.epi")
    assert not editor.diagnostics()
    edit = editor.ask("rename", types.RenameParams, "part.epi", position=types.Position(0, 12), new_name="g")
    assert set(edit.changes) == {editor.uri("m.epi"), editor.uri("part.epi")}
    editor.close("part.epi")
    assert [shown.code for shown in editor.diagnostics()] == ["include"]


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("output x = gama", "output x = gamma"),
        ('output x = I["yung"]', 'output x = I["young"]'),
        ("init R[old] = 1", 'init R["old"] = 1'),
        ("outptu x = 1", "output x = 1"),
        ("observe y ~ poison(I)", "observe y ~ poisson(I)"),
    ],
)
def test_a_quick_fix_writes_what_was_meant(editor, wrong, right):
    editor.type(SIR + wrong)
    (shown,) = editor.diagnostics()
    (action,) = editor.ask(
        "code_action", types.CodeActionParams, range=shown.range, context=types.CodeActionContext([])
    )
    assert editor.applied(action.edit) == SIR + right


@pytest.mark.parametrize(
    ("line", "text"),
    [
        ("let x = be§ta", "param beta\nrate of *contact*\nvalue: 0.5\nprior: uniform(0.1, 1)"),
        ("let x = gamma§ * (", "param gamma\nvalue: 0.25"),
        ("let x = §S", "compartment S[age]\nsusceptible\nage: young, old\nstarts at 100, 200"),
        ("let x = §N", "let N[age]\nage: young, old"),
        ('let f(a) = a / 2 "half"\nlet x = §f(1)', "function f\nhalf\nf(a) = a / 2"),
        ('param §u = 1 {symbol = "υ", unit = "per day"}', "param u\nvalue: 1\nsymbol: υ\nunit: per day"),
        ("control §u = 0 in [0, 1] every 7", "param u\nvalue: 0\na control from 0 to 1, every 7"),
        ("let x = l§og(2)", "log(x): the natural logarithm"),
    ],
)
def test_hover(editor, line, text):
    assert editor.at(SIR + line, "hover", types.HoverParams).contents.value == text


@pytest.mark.parametrize(
    ("line", "offered", "withheld"),
    [
        ("let x = ga§", {"gamma", "infection", "incidence"}, "old"),
        ('init R["§"]', {"young", "old"}, "beta"),
        ('init R = 1 where age == "o§', {"old"}, "beta"),
        ('param p[age] = population("South A§', {"South Africa", "Kenya"}, "old"),
        ('param C[age, age] = contacts("Kenya", "§', {"school"}, "Kenya"),
        ("param p = 1 ~ §", {"student"}, "poisson"),
        ("observe y ~ §", {"negbin"}, "uniform"),
        ('init R[age="§', {"young", "old"}, "beta"),
        ("override §", {"param", "S"}, "scenario"),
        ("param p = 1 {§", {"symbol", "unit", "source"}, "beta"),
        ("S -> §", {"R"}, "beta"),
        ("§", {"observe", "S"}, "exp"),
    ],
)
def test_completion(editor, line, offered, withheld):
    labels = {item.label for item in editor.at(SIR + line, "completion", types.CompletionParams)}
    assert offered <= labels
    assert withheld not in labels


def test_definition_references_and_outline(editor):
    marked = SIR.replace("@ beta", "@ b§eta")
    assert editor.at(marked, "definition", types.DefinitionParams).range.start == types.Position(2, 6)
    uses = editor.at(marked, "references", types.ReferenceParams, context=types.ReferenceContext(False))
    assert [use.range.start.line for use in uses] == [4, 6, 10]
    outline = editor.ask("document_symbol", types.DocumentSymbolParams)
    assert " ".join(symbol.name for symbol in outline) == "age S I R beta k gamma N infection masks"


def test_renaming_spares_indices_comments_and_the_d_of_an_equation(editor):
    def renamed(marked, name):
        return editor.applied(editor.at(marked, "rename", types.RenameParams, new_name=name))

    assert renamed(SIR.replace("* k", "* §k"), "size") == SIR.replace("* k", "* size").replace(
        "m k[", "m size["
    )
    assert renamed(SIR.replace("@ gamma", "@ §gamma"), "γ").count("gamma") == 1
    assert renamed("dI/dt = -§I\ninit I = 1", "Y") == "dY/dt = -Y\ninit Y = 1"
    for taken in ("beta", "X", "if", "two words"):
        with pytest.raises(JsonRpcException):
            renamed(SIR.replace("@ gamma", "@ §gamma"), taken)


def test_r0_stands_above_the_model_and_follows_edits(editor):
    text = "compartments S, I\nparam b = 0.6\nparam g = 0.2\n"
    text += "S -> I @ b * I / (S + I)\nI -> @ g\ninit S = 99\ninit I = 1"
    editor.type(text)
    assert [title.replace(" ", "") for title in editor.r0()] == ["R0=b/g=3"]
    editor.type(text.replace("0.2", "0.4"))
    assert editor.r0()[0].endswith("= 1.5")
    editor.type(text + " +")
    assert editor.r0() == []
    editor.type("compartments I\nI -> @ 1")
    assert editor.r0()[0].startswith("no R0")


SCRAPS = [*sorted(KEYWORDS), *'()[]{},:=@~^-"\\#\n\r\0−²é🦠\u2028\f', "->", "1e308", "/dt", "2 ", " days", ""]


@pytest.mark.parametrize("seed", range(int(os.environ.get("EPIGEN_FUZZ", "1"))))
def test_random_edits_never_crash_or_hang_the_server(editor, seed):
    rng = random.Random(seed)
    for name in rng.sample([name for name in specs.names() if "national" not in name], 3):
        path = specs.path(name)
        text = path.read_text(encoding="utf-8")
        for _ in range(8):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(SCRAPS) + text[at + rng.choice([0, 0, 1, 9]) :]
            editor.type(text, path)
            lines = re.split("\r\n|[\r\n]", text[:at])
            here = types.Position(len(lines) - 1, len(lines[-1]))
            editor.ask("hover", types.HoverParams, path, position=here)
            editor.ask("completion", types.CompletionParams, path, position=here)
            editor.ask(
                "references", types.ReferenceParams, path, position=here, context=types.ReferenceContext(True)
            )
            everywhere = types.Range(types.Position(0, 0), types.Position(9999, 0))
            editor.ask(
                "code_action",
                types.CodeActionParams,
                path,
                range=everywhere,
                context=types.CodeActionContext([]),
            )
            assert "usage" not in [shown.code for shown in editor.diagnostics(path)], text
            assert editor.published[editor.uri(path)].version in (None, editor.versions[editor.uri(path)])
        editor.close(path)


@pytest.mark.parametrize("shuts_down", [True, False])
def test_a_session_registers_for_changes_on_disk_and_ends_with_the_protocols_code(shuts_down):
    watching = {"workspace": {"didChangeWatchedFiles": {"dynamicRegistration": True}}}
    messages = [
        {"id": 1, "method": "initialize", "params": {"processId": None, "capabilities": watching}},
        {"method": "initialized", "params": {}},
        *([{"id": 2, "method": "shutdown"}] if shuts_down else []),
        {"method": "exit"},
    ]
    bodies = [json.dumps({"jsonrpc": "2.0", **message}) for message in messages]
    sent = "".join(f"Content-Length: {len(body)}\r\n\r\n{body}" for body in bodies).encode()
    ended = subprocess.run(
        [sys.executable, "-m", "epigen", "lsp"], input=sent, capture_output=True, timeout=120
    )
    assert ended.returncode == (0 if shuts_down else 1)
    assert b"Traceback" not in ended.stderr
    assert b"client/registerCapability" in ended.stdout
    assert b"workspace/didChangeWatchedFiles" in ended.stdout


REUSE = 'let hill(k, gamma) = k / (k + gamma)\noutput x = hill(I[age="old"], gamma)\n'


@pytest.mark.parametrize(
    ("marked", "new", "expected"),
    [
        (REUSE.replace("= hill", "= §hill"), "h", REUSE.replace("hill", "h")),
        (REUSE.replace('"], gamma', '"], §gamma'), "g", REUSE.replace('"], gamma', '"], g')),
        (REUSE.replace("[age", "[§age"), "group", REUSE.replace("[age", "[group")),
    ],
)
def test_a_rename_follows_functions_and_subscripts_by_name_but_spares_arguments(
    editor, marked, new, expected
):
    edit = editor.at(SIR + marked, "rename", types.RenameParams, new_name=new)
    renamed = editor.applied(edit)
    assert renamed.endswith(expected)
    editor.type(renamed)
    assert not editor.diagnostics()


def test_an_error_in_a_function_also_points_at_its_call(editor):
    editor.type(SIR + "let f(a) = a * I\nparam p = f(2)")
    shown = next(shown for shown in editor.diagnostics() if shown.code == "dependence")
    lines = SIR.count("\n")
    assert shown.range.start.line == lines
    assert [each.location.range.start.line for each in shown.related_information] == [lines + 1]
