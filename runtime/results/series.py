"""Named arrays that can become tables and files: the base of every result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from .frames import dataset, long_frame, wide_frame
from .named_arrays import Catalogue, NamedArrays, Series

if TYPE_CHECKING:
    from os import PathLike

    import pandas as pd
    import xarray as xr

__all__ = ["Catalogue", "Results", "Series"]


@dataclass(eq=False, repr=False)
class Results(NamedArrays):
    def to_pandas(self, long: bool = False) -> pd.DataFrame:
        """Return a table with a column for each series and stratum, or if `long`, a row for each value.

        Example: `run.to_pandas().set_index("time")`
        """
        return long_frame(self) if long else wide_frame(self)

    def to_xarray(self) -> xr.Dataset:
        """Return a dataset with a variable for each series, with labels and dates as coordinates.

        Example: `run.to_xarray()["I"].sel(age="0-19")`
        """
        return dataset(self)

    def save(self, path: str | PathLike[str], long: bool = False) -> None:
        """Write the results as .csv, .parquet or .nc, by the path's extension.

        Example: `run.save("run.csv", long=True)`
        """
        from .writing import write

        write([self], path, long)
