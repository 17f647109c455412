"""The bundled models. Every `.epi` file here runs; `common/` holds what they include and read."""

from pathlib import Path

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    """The names of the bundled models, in alphabetical order."""
    return sorted(file.stem for file in _FOLDER.glob("*.epi"))


def path(name: str) -> Path | None:
    """The file of a bundled model, or None if there is none of that name."""
    return _FOLDER / f"{name}.epi" if name in names() else None
