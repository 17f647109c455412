"""The one reader for every table: files as people save them in, checked numbers and labels out."""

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
