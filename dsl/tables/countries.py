"""A country's population and contacts, in a model's groups of age. world/README.md gives the sources."""

from __future__ import annotations

import csv
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...grammar.errors import DataError, Diagnostic, suggest
from .grid import Floats
from .labels import Axis, words_of
from .regroup import Overlap, overlap, refuse_open_sum

SETTINGS = ("home", "work", "school", "other")
_FOLDER = Path(__file__).with_name("world")
_GROUPS = (*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+")
_SOURCE = "the countries' data"
_ABSENT = ("australia", "japan", "haiti", "lebanon", "somalia", "taiwan")  # these are not misspellings
_OTHER_NAMES = {
    "ARE": ["UAE"],
    "BIH": ["Bosnia and Herzegovina"],
    "BRN": ["Brunei Darussalam"],
    "CIV": ["Ivory Coast"],
    "COD": ["Democratic Republic of the Congo", "DR Congo", "DRC"],
    "COG": ["Republic of the Congo"],
    "CPV": ["Cabo Verde"],
    "CZE": ["Czech Republic"],
    "GBR": ["United Kingdom", "Great Britain"],
    "KOR": ["Republic of Korea"],
    "LAO": ["Lao PDR"],
    "MAC": ["Macau"],
    "MMR": ["Burma"],
    "RUS": ["Russian Federation"],
    "SWZ": ["Swaziland"],
    "TLS": ["East Timor"],
    "TUR": ["Türkiye"],
    "USA": ["United States", "United States of America"],
    "VNM": ["Viet Nam"],
}


class Country(NamedTuple):
    code: str
    names: tuple[str, ...]
    people: Floats  # in each of the source's groups


class Figures(NamedTuple):
    values: Floats
    notes: list[Diagnostic]  # where the regrouping is not exact


@functools.cache
def countries() -> list[Country]:
    """Return the bundled countries with their populations."""
    _, *rows = csv.reader((_FOLDER / "population.csv").read_text(encoding="utf-8").splitlines())
    return [
        Country(code, (name, *_OTHER_NAMES.get(code, ())), np.array(people, dtype=float))
        for code, name, *people in rows
    ]


def _plain(name: str) -> str:
    words = words_of(name.casefold().replace("’", "'")).split()
    return " ".join("st" if word == "saint" else word for word in words if word not in ("the", "and"))


def find_country(name: str) -> Country:
    """Return the country with this English name or ISO 3166 code of three letters."""
    wanted = _plain(name)
    for country in countries():
        if wanted in map(_plain, (country.code, *country.names)):
            return country
    names = [known for country in countries() for known in country.names]
    otherwise = "give its English name or its code of three letters, or read your own figures with table(...)"
    partly = [known for known in names if wanted and f" {wanted} " in f" {_plain(known)} "]
    hint = otherwise if wanted in _ABSENT else suggest(name, names, otherwise)
    if partly:
        hint = f"did you mean {' or '.join(map(repr, partly[:3]))}?"
    raise DataError(f'the 177 countries do not include "{name}"', hint=hint, code="country")


def _notes(*overlaps: Overlap) -> list[Diagnostic]:
    """Return a warning for each axis whose ages cut through a group of the source."""
    hint = "the countries' data come in groups of 5 years"
    return [Diagnostic(parts.note(), hint=hint) for parts in overlaps if parts.cut]


def population(country: Country, axis: Axis) -> Figures:
    """Return the country's people in each of the axis's groups of age."""
    parts = overlap(_GROUPS, _SOURCE, axis)
    hint = 'end with "75+", or read the population from a file: table("people.csv", "count", regroup="sum")'
    refuse_open_sum(parts, "the source", hint)
    return Figures(parts.shares @ country.people, _notes(parts))


def _matrices(country: Country) -> Floats:
    """Read the country's contacts a day, as (setting, person's age, contact's age)."""
    import zipfile  # slow to import, and most models name no country

    with zipfile.ZipFile(_FOLDER / "contacts.zip") as archive:
        lines = archive.read(f"{country.code}.csv").decode().splitlines()
    return np.array([line.split(",") for line in lines], dtype=float).reshape(-1, len(_GROUPS), len(_GROUPS))


def contacts(
    country: Country, setting: str | None, person: Axis, contact: Axis, *, reciprocal: bool
) -> Figures:
    """Return contacts a day, summed over the contact's age and averaged by population over the person's."""
    matrices = _matrices(country)
    matrix = matrices.sum(axis=0) if setting is None else matrices[SETTINGS.index(setting)]
    meetings = country.people[:, None] * matrix
    if reciprocal:
        meetings = (meetings + meetings.T) / 2
    rows, columns = (overlap(_GROUPS, _SOURCE, axis) for axis in (person, contact))
    notes = _notes(rows, columns)
    if rows.cut_open or columns.cut_open:
        message = "the model's ages cut through 75+, so all its parts have the same contacts"
        hint = (
            "others' contacts with them are shared out as if their numbers halved with every 5 years of age"
        )
        notes.append(Diagnostic(message, hint=hint))
    merged = rows.shares @ meetings @ columns.shares.T / (rows.shares @ country.people)[:, None]
    return Figures(merged, notes)
