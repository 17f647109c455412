"""Opens an SBML file. libsbml sees it only once it is known to name nothing outside itself."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from xml.parsers import expat

import libsbml

from ...grammar import limits
from ...grammar.decoding import decode, read_bytes
from ...grammar.errors import Diagnostic, ModelError, Span
from ..common.names import NAMESPACE, one_line

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (?!required$)")
# libsbml aborts the process on some other combinations.
_EDITIONS = {
    (f"{libsbml.SBMLNamespaces.getSBMLNamespaceURI(level, version)} sbml", str(level), str(version))
    for level, latest in ((1, 2), (2, 5), (3, 2))
    for version in range(1, latest + 1)
}
_DECORATIVE = ("layout", "render", "groups")
# Faults in notes, annotations and ontology terms, which change no number.
_COSMETIC = (range(10307, 10310), range(10401, 10405), range(10801, 10806))
_EMPTY_LISTS = (libsbml.EmptyListElement, libsbml.EmptyListInReaction, libsbml.EmptyListInKineticLaw)


class Document:
    """An SBML file that libsbml has read, and the errors found in it so far."""

    def __init__(self, path: Path) -> None:
        self.file = str(path)
        self.refusals: list[Diagnostic] = []
        self.annotation: dict[str, str] = {}  # the annotation that `export` leaves
        content = read_bytes(path, limits.SBML_BYTES)
        if content.startswith((b"PK", b"\x1f\x8b")):
            raise ModelError(f"{path} is an archive", hint="unpack it, and import the SBML file inside")
        declared = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"'](?!utf-?(?:8|16))([\w.-]+)", content, re.I)
        text = decode(content, self.file, declared[1].decode() if declared else None)
        self.lines = text.split("\n")
        text = re.sub(r"\A\s*<\?xml\s[^>]*>", lambda head: "\n" * head[0].count("\n"), text)
        text = '<?xml version="1.0" encoding="UTF-8"?>' + text
        self._check_xml(text)
        self._sbml = libsbml.readSBMLFromString(text)  # owns every element
        for error in map(self._sbml.getError, range(self._sbml.getNumErrors())):
            if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not _harmless(error):
                detail = one_line(error.getMessage().strip().split("\n")[-1])
                self.refuse(error, f"this is not valid SBML: {error.getShortMessage()}", detail)
        self.stop_if_refused()
        self.level = self._sbml.getLevel()
        if self.level == 1 and not self._sbml.setLevelAndVersion(2, 4, False):
            raise ModelError(
                f"{path} is SBML Level 1, and cannot be converted", hint="save it as Level 2 or 3"
            )
        self.model = self._sbml.getModel()
        if self.model is None:
            raise ModelError(f"{path} holds no model")

    def _span(self, line: int) -> Span:
        text = self.lines[line - 1] if 0 < line <= len(self.lines) else ""
        return Span(self.file, max(line, 1), len(text) - len(text.lstrip()) + 1, 1, text[:200])

    def span(self, element: Any) -> Span:
        return self._span(element.getLine())

    def refuse(self, element: Any, message: str, hint: str = "") -> None:
        """Note an error at an element and go on, so that all errors are listed at once."""
        self.refusals.append(Diagnostic(message, self.span(element), hint, code="sbml"))

    def stop_if_refused(self) -> None:
        if self.refusals:
            raise ModelError(list(dict.fromkeys(self.refusals))[:50])

    def _check_xml(self, text: str) -> None:
        """Refuse XML that is unsafe for libsbml or uses an unsupported package, and read our annotation."""
        parser = expat.ParserCreate(namespace_separator=" ")
        inside: list[str] = []

        def fail(message: str, hint: str = "") -> None:
            raise ModelError(message, self._span(parser.CurrentLineNumber), hint)

        def start(name: str, attributes: dict[str, str]) -> None:
            """Check one opening tag, and refuse a document that is not core SBML or is nested too deeply."""
            tag = name.rpartition(" ")[2]
            if not inside and tag != "sbml":
                fail(f"this is not SBML: its root is <{tag}>")
            if not inside and (name, attributes.get("level"), attributes.get("version")) not in _EDITIONS:
                fail("the namespace, level and version here are not those of one edition of SBML")
            if len(inside) > limits.SBML_DEPTH:
                fail(f"this is nested more than {limits.SBML_DEPTH:,} deep")
            if name == f"{NAMESPACE} model":
                self.annotation = attributes
            for package in filter(None, map(_PACKAGE.match, [name, *attributes])):
                if package[1] not in _DECORATIVE and "annotation" not in inside:
                    fail(f"the SBML package '{package[1]}' is not supported", "save the model as core SBML")
            inside.append(tag)

        parser.StartElementHandler = start
        parser.EndElementHandler = lambda _: inside.pop()
        parser.StartDoctypeDeclHandler = lambda *_: fail(
            "a DOCTYPE is refused, as its entities could name other files", "SBML needs none: remove it"
        )
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            message = f"this is not well-formed XML: {expat.ErrorString(error.code)}"
            raise ModelError(message, self._span(error.lineno)) from None


def _harmless(error: Any) -> bool:
    """Return whether one of libsbml's errors cannot change any number."""
    return (
        error.getPackage() in _DECORATIVE
        or any(error.getErrorId() in codes for codes in _COSMETIC)
        or error.getErrorId() in _EMPTY_LISTS
        or bool(re.search(rf"L3 package '({'|'.join(_DECORATIVE)})\w*' cannot be used", error.getMessage()))
    )


def notes(element: Any) -> list[str]:
    """Return the paragraphs of an element's notes, as plain text."""

    def text(node: Any) -> str:
        if node.isText():
            return str(node.getCharacters()).replace("\n", " ")
        inner = "".join(text(node.getChild(at)) for at in range(node.getNumChildren()))
        return f"\n{inner}\n" if re.fullmatch(r"p|div|br|li|tr|pre|title|h\d", node.getName()) else inner

    whole = text(element.getNotes()) if element.isSetNotes() else ""
    return list(filter(None, map(one_line, whole.split("\n"))))
