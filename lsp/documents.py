"""Keeps track of the open documents, checks each again when it changes, and publishes its diagnostics."""

from __future__ import annotations

import asyncio
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lsprotocol import types
from pygls.lsp.server import LanguageServer
from pygls.uris import to_fs_path
from pygls.workspace import TextDocument

from ..grammar.errors import Diagnostic, Span, calls_behind
from ..grammar.source import real
from .checking import Checked, check_in_context
from .positions import Text

_SEVERITIES = {"error": types.DiagnosticSeverity.Error, "warning": types.DiagnosticSeverity.Warning}


def path_of(uri: str) -> Path:
    """Return a document's path. One that is not saved yet is taken to be in the working folder."""
    path = to_fs_path(uri) if uri.startswith("file:") else None
    return real(path or f"<{re.sub(r'[^A-Za-z0-9-]', '_', uri)}>")


class View(NamedTuple):
    """A checked model, with what the protocol needs to point into its files."""

    checked: Checked
    texts: dict[str, Text]
    uris: dict[str, str]

    def location(self, span: Span) -> types.Location:
        return types.Location(self.uris[span.file], self.texts[span.file].range(span))

    def cursor(self, uri: str, position: types.Position) -> Span | None:
        file = self.checked.name_of(path_of(uri))
        return self.texts[file].cursor(position, file) if file else None

    def diagnostic(self, diagnostic: Diagnostic) -> tuple[str, types.Diagnostic]:
        """Return a diagnostic's URI and its form in the protocol. One with no place goes at the top."""
        span = diagnostic.span
        message = f"{diagnostic.message}; {diagnostic.hint}" if diagnostic.hint else diagnostic.message
        if span is None or span.file not in self.texts:
            message = f"{span}: {message}" if span else message
            span = Span(self.checked.file, 1, 1, 0, "")
        location = self.location(span)
        severity = _SEVERITIES[diagnostic.severity]
        shown = types.Diagnostic(location.range, message, severity, code=diagnostic.code, source="epigen")
        calls = [self.location(call) for call in calls_behind(span) if call.file in self.texts]
        shown.related_information = [
            types.DiagnosticRelatedInformation(at, "called here") for at in calls
        ] or None
        return location.uri, shown


class Documents:
    def __init__(self, server: LanguageServer) -> None:
        self._server = server
        self._views: dict[str, View] = {}
        self._stale: dict[str, None] = {}  # in the order in which to check them
        self._published: dict[str, list[types.Diagnostic]] = {}
        self._working: asyncio.Task[None] | None = None
        # One thread, so that messages are still read while a large model is checked.
        self._thread = ThreadPoolExecutor(1)

    def changed(self, uri: str) -> None:
        """Check a changed document again, and every open model that reads that file."""
        path = path_of(uri)
        readers = [other for other, view in self._views.items() if path in view.checked.scope.files]
        self._stale = dict.fromkeys([uri, *readers, *self._stale])
        if self._working is None or self._working.done():
            self._working = asyncio.ensure_future(self._check_stale())

    def is_current(self, uri: str, view: View) -> bool:
        """Return whether the document is still as it was when this view was made."""
        return uri not in self._stale and self._views.get(uri) is view

    async def view(self, uri: str) -> View | None:
        """Wait until all checks are done, and return the view of the document."""
        while self._working and not self._working.done():
            await asyncio.wait([self._working])
        return self._views.get(uri)

    def _opened(self) -> dict[str, TextDocument]:
        """Return the open documents by their URIs as the client spelled them, not as pygls does."""
        return {document.uri: document for document in self._server.workspace.text_documents.values()}

    async def _check_stale(self) -> None:
        """Check and publish the changed documents one at a time, until none is left."""
        while self._stale:
            uri = next(iter(self._stale))
            del self._stale[uri]
            opened = self._opened()
            if uri in opened:
                texts = {path_of(other): document.source for other, document in opened.items()}
                uris = {path_of(other): other for other in opened}
                loop = asyncio.get_running_loop()
                self._views[uri] = await loop.run_in_executor(self._thread, self._view, uri, texts, uris)
            else:
                self._views.pop(uri, None)
            if uri not in self._stale:  # or the diagnostics are already out of date
                self._publish(uri)

    def _view(self, uri: str, unsaved: dict[Path, str], uris: dict[Path, str]) -> View:
        """Check one document. This runs in the checking thread."""
        path = path_of(uri)
        try:
            checked = check_in_context(path, unsaved)
        except Exception as error:  # a fault of ours must not end the session
            checked = check_in_context(path, {path: ""})
            failure = Diagnostic(
                f"epigen could not check this: {error!r}", hint="please report it", code="usage"
            )
            checked = replace(checked, model=None, diagnostics=[failure])
        encoding = self._server.workspace.position_encoding or "utf-16"
        files = {checked.file: "", **checked.source.texts}
        texts = {file: Text(text, getattr(encoding, "value", encoding)) for file, text in files.items()}
        return View(checked, texts, {file: uris.get(real(file)) or real(file).as_uri() for file in files})

    def _publish(self, changed: str) -> None:
        """Send the diagnostics of the changed document, and of any other file whose list has changed."""
        lists: dict[str, list[types.Diagnostic]] = {uri: [] for uri in (changed, *self._published)}
        seen = set()
        for owner, view in self._views.items():
            for uri, shown in (*map(view.diagnostic, view.checked.diagnostics), *_on_includes(view)):
                key = uri, repr(shown.range), shown.message
                if key not in seen and (owner not in self._stale or uri != changed):
                    seen.add(key)
                    lists.setdefault(uri, []).append(shown)
        for uri, diagnostics in lists.items():
            if uri == changed or diagnostics != self._published.get(uri):
                document = self._opened().get(uri)
                version = document.version if document and uri == changed else None
                self._server.text_document_publish_diagnostics(
                    types.PublishDiagnosticsParams(uri, diagnostics, version)
                )
        self._published = {uri: diagnostics for uri, diagnostics in lists.items() if diagnostics}


def _on_includes(view: View) -> list[tuple[str, types.Diagnostic]]:
    """Return a diagnostic on each `include` line whose file has an error, as that file may not be open."""
    errors = [error for error in view.checked.diagnostics if error.severity == "error" and error.span]
    notes = []
    for file, span in view.checked.source.includes.items():
        first = next((error for error in errors if error.span and error.span.file == file), None)
        if first:
            notes.append(view.diagnostic(Diagnostic(f"{first.span}: {first.message}", span, code="include")))
    return notes
