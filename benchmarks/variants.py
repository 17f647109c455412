"""national.epi with fewer or more regions, written into a temporary folder."""

import csv
from pathlib import Path

from . import inputs
from .inputs import SEEDED_REGION


def two_regions(folder: Path) -> Path:
    """The seeded region and the one that it sends most people to."""
    trips = [trip for trip in inputs.rows(inputs.TRAVEL) if trip[0] == SEEDED_REGION]
    busiest = max(trips, key=lambda trip: float(trip[2]))[1]
    return _write(folder / "two", {SEEDED_REGION, busiest}, [""])


def tenfold(folder: Path) -> Path:
    """Ten copies of the country, each with its outbreak, so that the steps stay the same."""
    codes = {row[0] for row in inputs.rows(inputs.PEOPLE)[1:]}
    return _write(folder / "tenfold", codes, ["", *(f"_{copy}" for copy in range(1, 10))])


def _write(folder: Path, codes: set[str], suffixes: list[str]) -> Path:
    folder.mkdir()
    for source, keys in [(inputs.REGIONS, 1), (inputs.PEOPLE, 1), (inputs.TRAVEL, 2)]:
        header, *rows = inputs.rows(source)
        kept = [row for row in rows if codes.issuperset(row[:keys])]
        copies = [[code + suffix for code in row[:keys]] + row[keys:] for suffix in suffixes for row in kept]
        with (folder / source.name).open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([header, *copies])

    text = (inputs.MODELS / "national.epi").read_text(encoding="utf-8")
    text = text.replace("../data/brazil/", "").replace(inputs.CONTACTS.name, inputs.CONTACTS.as_posix())
    seeding = next(line for line in text.splitlines() if SEEDED_REGION in line)
    seedings = [seeding.replace(SEEDED_REGION, SEEDED_REGION + suffix) for suffix in suffixes]
    model = folder / "national.epi"
    model.write_text(text.replace(seeding, "\n".join(seedings)), encoding="utf-8")
    return model
