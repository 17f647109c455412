"""The workloads' files, read in place from ../shared, and the numbers that the hand-written models share."""

import csv
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ROOT = Path(__file__).resolve().parent.parent
MODELS = ROOT.parent / "shared" / "benchmarks"
DATA = MODELS.parent / "data"
SIR = ROOT / "benchmarks" / "sir.epi"
DEATHS = DATA / "covid" / "sao_paulo.csv"
REGIONS = DATA / "brazil" / "microregions.csv"
PEOPLE = DATA / "brazil" / "microregions_age_2010.csv"
TRAVEL = MODELS / "travel.csv"
CONTACTS = MODELS / "contacts_17.csv"
WUHAN_PEOPLE = DATA / "wuhan" / "population.csv"
WUHAN_CONTACTS = DATA / "wuhan" / "contacts_all.csv"
MEASLES = MODELS.parent / "cases" / "policy" / "measles.epi"
FLIGHTS = DATA / "brazil" / "microregions_air_2019.csv"
MUNICIPALITIES = DATA / "brazil" / "municipalities.csv"
MUNICIPAL_PEOPLE = DATA / "brazil" / "municipalities_age_2010.csv"
DOSES = MODELS.parent / "cases" / "control" / "doses.epi"
SAO_PAULO_PEOPLE = DATA / "brazil" / "sao_paulo_age_2010.csv"
BRAZIL_CONTACTS = DATA / "contacts" / "brazil_all.csv"
FILES = [
    MODELS / f"{name}.epi" for name in ("seird", "ages", "national", "delayed", "fit", "stiff", "triggers")
]
FILES += [DEATHS, REGIONS, PEOPLE, TRAVEL, CONTACTS, WUHAN_PEOPLE, WUHAN_CONTACTS]
FILES += [DOSES, SAO_PAULO_PEOPLE, BRAZIL_CONTACTS]

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
DAYS = np.arange(366.0)
POP = 12e6
SEIRD_START = np.array([POP - 1, 1, 0, 0, 0])
SEIRD_BETA = 0.8
SIGMA = 0.192
GAMMA = 0.313
RECOVERY = (1 - 0.2) * GAMMA + 0.2 * (1 - 0.3) * 0.143
DEATH = 0.2 * 0.3 * 0.143
ENSEMBLE_BETAS = np.linspace(0.4, 0.9, 10_000)
AGES_BETAS = np.linspace(0.018, 0.034, 400)
SEEDED_REGION = "35061"
LATENCY = 5.2
FIT_UNTIL = "2020-08-15"
FIT_DAYS = np.arange(142.0)
REPLICATES = 1000
STIFF_BETAS = np.linspace(0.7, 1.1, 200)
STIFF_DAYS = np.arange(0, 7301.0, 20)
STIFF_PEOPLE = np.array([9e5, 1e5])
STIFF_MOVES = np.array([[4.0, 48], [48, 2]])
STIFF_START = np.array([0.1 * np.diag(STIFF_PEOPLE), np.zeros((2, 2)), 0.9 * np.diag(STIFF_PEOPLE)]).ravel()


def rows(path: Path) -> list[list[str]]:
    """A CSV file's rows, the header first."""
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


def grid(path: Path) -> Array:
    """A CSV file's numbers, without its row and column of labels."""
    return np.array([row[1:] for row in rows(path)[1:]], dtype=float)


def deaths() -> Array:
    return grid(DEATHS)[: len(FIT_DAYS), 1]


def ages() -> tuple[Array, Array, Array]:
    """The start (compartment, age), the contacts per person contacted, and the share with symptoms."""
    people = grid(WUHAN_PEOPLE)[:, 0]
    start = np.zeros((5, 16))
    start[0] = people - 10
    start[3] = 10
    return start, grid(WUHAN_CONTACTS) / people, np.where(np.arange(16) < 4, 0.4, 0.8)


def doses() -> tuple[Array, Array]:
    """The people of each age, and their contacts."""
    return grid(SAO_PAULO_PEOPLE)[:, 0], grid(BRAZIL_CONTACTS)


def national() -> tuple[Array, Array, Array]:
    """The start (region, compartment, age), the contacts, and the matrix that gives net arrivals."""
    position = {row[0]: i for i, row in enumerate(rows(PEOPLE)[1:])}
    start = np.zeros((len(position), 4, 17))
    start[:, 0] = grid(PEOPLE)
    start[position[SEEDED_REGION], 2, 6] = 100
    travel = np.zeros((len(position), len(position)))
    for origin, destination, rate in rows(TRAVEL)[1:]:
        travel[position[destination], position[origin]] += float(rate)
        travel[position[origin], position[origin]] -= float(rate)
    return start, grid(CONTACTS), travel
