"""The requests of the Language Server Protocol, each handed to the module that answers it."""

from __future__ import annotations

import asyncio
import os
import sys
import threading
from collections.abc import Iterable
from pathlib import Path

from lsprotocol import types
from pygls.exceptions import JsonRpcException
from pygls.lsp.server import LanguageServer

from ..grammar import syntax as s
from ..grammar.errors import EpigenError, Span
from . import editing
from .checking import check
from .completion import complete
from .documents import Documents, View, path_of
from .hover import hover, signature
from .occurrences import Occurrence
from .r0 import R0Worker

_SYMBOL_KINDS = {
    "compartment": types.SymbolKind.Class,
    "param": types.SymbolKind.Constant,
    "dimension": types.SymbolKind.Enum,
    "flow": types.SymbolKind.Event,
    "function": types.SymbolKind.Function,
    "scenario": types.SymbolKind.Namespace,
}
_WATCHED = "**/*.{epi,csv,tsv,txt,dat,gz,zip,xlsx,xls,ods,parquet}"  # models, and the tables that they read
_STACK_BYTES = 64 << 20  # the checker recurses, and a thread's usual stack is small on some systems


class Server(LanguageServer):
    def __init__(self) -> None:
        super().__init__("epigen", "1", types.TextDocumentSyncKind.Full)
        self.documents = Documents(self)
        self.r0 = R0Worker()
        self.headlines: dict[str, str] = {}  # the last R0 of each document
        self.was_shut_down = False

    async def at(self, uri: str, position: types.Position) -> tuple[View, Span] | None:
        """Return the document's view and the cursor's place in it."""
        view = await self.documents.view(uri)
        cursor = view.cursor(uri, position) if view else None
        return (view, cursor) if view and cursor else None

    async def name_at(self, uri: str, position: types.Position) -> tuple[View, Occurrence] | None:
        """Return the document's view and the declared name under the cursor."""
        place = await self.at(uri, position)
        use = place[0].checked.at(place[1]) if place else None
        return (place[0], use) if place and use and place[0].checked.declaration(use.name, use.role) else None


server = Server()


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
def _changed(params: types.DidOpenTextDocumentParams | types.DidChangeTextDocumentParams) -> None:
    server.documents.changed(params.text_document.uri)


@server.feature(types.INITIALIZED)
def _watch_files(_: types.InitializedParams) -> None:
    """Ask to be told when a model or a table changes on disk. A client reports nothing unless asked."""
    workspace = server.client_capabilities.workspace
    watching = workspace.did_change_watched_files if workspace else None
    if watching and watching.dynamic_registration:
        options = types.DidChangeWatchedFilesRegistrationOptions([types.FileSystemWatcher(_WATCHED)])
        registration = types.Registration("files", types.WORKSPACE_DID_CHANGE_WATCHED_FILES, options)
        server.client_register_capability(types.RegistrationParams([registration]))


@server.feature(types.WORKSPACE_DID_CHANGE_WATCHED_FILES)
def _changed_on_disk(params: types.DidChangeWatchedFilesParams) -> None:
    for change in params.changes:
        server.documents.changed(change.uri)


@server.feature(types.SHUTDOWN)
def _shutdown(_: None) -> None:
    server.was_shut_down = True
    server.r0.stop()


@server.feature(types.TEXT_DOCUMENT_HOVER)
async def _hover(params: types.HoverParams) -> types.Hover | None:
    place = await server.at(params.text_document.uri, params.position)
    if place is None:
        return None
    view, cursor = place
    answer = hover(view.checked, cursor)
    if answer is None:
        return None
    text, span = answer
    return types.Hover(types.MarkupContent(types.MarkupKind.PlainText, text), view.location(span).range)


@server.feature(types.TEXT_DOCUMENT_COMPLETION, types.CompletionOptions(trigger_characters=['"', "~"]))
async def _complete(params: types.CompletionParams) -> list[types.CompletionItem]:
    place = await server.at(params.text_document.uri, params.position)
    if place is None:
        return []
    view, cursor = place
    choices, typed = complete(view.checked.scope, cursor)
    replaced = view.location(typed).range
    return [
        types.CompletionItem(
            label, kind=kind, detail=detail, text_edit=types.TextEdit(replaced, editing.as_text(label))
        )
        for label, kind, detail in choices
    ]


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
async def _definition(params: types.DefinitionParams) -> types.Location | None:
    named = await server.name_at(params.text_document.uri, params.position)
    if named is None:
        return None
    view, use = named
    span = view.checked.declaration(use.name, use.role)
    return view.location(span) if span else None


@server.feature(types.TEXT_DOCUMENT_REFERENCES)
async def _references(params: types.ReferenceParams) -> list[types.Location]:
    named = await server.name_at(params.text_document.uri, params.position)
    if named is None:
        return []
    view, use = named
    left_out = None if params.context.include_declaration else view.checked.declaration(use.name, use.role)
    return [view.location(span) for span in editing.same_name(view.checked, use) if span != left_out]


@server.feature(types.TEXT_DOCUMENT_PREPARE_RENAME)
async def _prepare_rename(params: types.PrepareRenameParams) -> types.Range | None:
    named = await server.name_at(params.text_document.uri, params.position)
    if named is None:
        return None
    view, use = named
    return view.location(use.span).range


def _edit(view: View, spans: Iterable[Span], text: str) -> types.WorkspaceEdit:
    changes: dict[str, list[types.TextEdit]] = {}
    for location in map(view.location, spans):
        changes.setdefault(location.uri, []).append(types.TextEdit(location.range, text))
    return types.WorkspaceEdit(changes=dict(changes))


@server.feature(types.TEXT_DOCUMENT_RENAME)
async def _rename(params: types.RenameParams) -> types.WorkspaceEdit | None:
    named = await server.name_at(params.text_document.uri, params.position)
    if named is None:
        return None
    view, use = named
    try:
        return _edit(view, editing.renamed(view.checked, use, params.new_name), params.new_name)
    except EpigenError as error:
        raise JsonRpcException(str(error), types.LSPErrorCodes.RequestFailed.value) from None


@server.feature(types.TEXT_DOCUMENT_CODE_ACTION, types.CodeActionOptions([types.CodeActionKind.QuickFix]))
async def _quick_fixes(params: types.CodeActionParams) -> list[types.CodeAction]:
    view = await server.documents.view(params.text_document.uri)
    if view is None:
        return []
    actions = []
    for diagnostic in view.checked.diagnostics:
        uri, shown = view.diagnostic(diagnostic)
        overlaps = shown.range.start <= params.range.end and params.range.start <= shown.range.end
        if uri != params.text_document.uri or not overlaps or diagnostic.span is None:
            continue
        for text in editing.fixes(diagnostic):
            edit = _edit(view, [diagnostic.span], text)
            actions.append(
                types.CodeAction(f"Change to {text}", types.CodeActionKind.QuickFix, [shown], edit=edit)
            )
    return actions


@server.feature(types.TEXT_DOCUMENT_DOCUMENT_SYMBOL)
async def _outline(params: types.DocumentSymbolParams) -> list[types.DocumentSymbol]:
    view = await server.documents.view(params.text_document.uri)
    if view is None:
        return []
    scope = view.checked.scope
    entries = [
        (symbol.span, name, symbol.kind, signature(scope, name)) for name, symbol in scope.symbols.items()
    ]
    for line in view.checked.source.statements:
        if isinstance(line, s.Scenario):
            entries.append((line.name.span, line.name.name, "scenario", line.title or "scenario"))
    file = view.checked.name_of(path_of(params.text_document.uri))
    outline = []
    for span, name, kind, detail in entries:
        if span.file == file:
            place = view.location(span).range
            shown_as = _SYMBOL_KINDS.get(kind, types.SymbolKind.Variable)
            outline.append(types.DocumentSymbol(name, shown_as, place, place, detail))
    return sorted(outline, key=lambda symbol: symbol.range.start)


@server.feature(types.TEXT_DOCUMENT_CODE_LENS)
async def _r0(params: types.CodeLensParams) -> list[types.CodeLens]:
    uri = params.text_document.uri
    view = await server.documents.view(uri)
    if view is None or view.checked.model is None:
        return []
    # A cancelled request must not leave the worker's answer unread.
    asked = server.r0.headline(view.checked.model, lambda: server.documents.is_current(uri, view))
    headline = await asyncio.shield(asked) or server.headlines.get(uri)
    if headline is None:
        return []
    server.headlines[uri] = headline
    top = types.Position(0, 0)
    return [types.CodeLens(types.Range(top, top), types.Command(headline, ""))]


def serve() -> int:
    """Serve over standard input and output until the client says exit or goes away.

    Return the exit code that the protocol asks for: 0 if the client asked for a shutdown first, else 1.
    """
    threading.stack_size(_STACK_BYTES)
    check(Path("<model>"), "compartments I\nI -> @ 1", {})  # builds the parser, so that no edit waits for it
    # pygls closes the stream that it writes to, and Python must still be able to flush its own.
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as answers:
        try:
            server.start_io(stdout=answers)
        finally:
            server.r0.stop()
    return 0 if server.was_shut_down else 1
