"""Import and export of SBML. libsbml is optional, so the modules that need it are imported on use."""

from __future__ import annotations

from pathlib import Path

from ..dsl.setting import Setting
from ..grammar.errors import optional


def to_sbml(setting: Setting) -> str:
    """Return the model as the text of an SBML Level 3 file."""
    with optional("sbml", "writing SBML"):
        from .writing.exporting import export

    return export(setting)


def from_sbml(path: Path) -> str:
    """Return an SBML file as the text of a .epi model, which has passed the checks."""
    with optional("sbml", "reading SBML"):
        from .reading.importing import translate

    return translate(path)
