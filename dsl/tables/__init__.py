"""Reads every table that a user gives, from the file as it was saved to checked numbers and labels."""

from .labels import Axis
from .matrices import read_any, read_matrix
from .options import ReadOptions
from .series import Series, read_series
from .strata import Cells, read_labels, read_strata
from .table import Table

__all__ = [
    "Axis",
    "Cells",
    "ReadOptions",
    "Series",
    "Table",
    "read_any",
    "read_labels",
    "read_matrix",
    "read_series",
    "read_strata",
]
