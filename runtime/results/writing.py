"""Results to CSV, Parquet and NetCDF files. They may come in pieces, with only one in memory."""

from __future__ import annotations

import csv
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ...dsl.setting import Setting
from ...grammar.errors import EpigenError, optional
from .atomic import refuse_overwriting, replacing
from .csv_text import as_text, write_csv
from .frames import dataset, long_frame, wide_frame
from .named_arrays import NamedArrays
from .netcdf import writing_netcdf

_SUFFIXES = (".csv", ".parquet", ".nc")


def check_format(path: str | os.PathLike[str], long: bool = False) -> str:
    """Return the format that a path asks for. Call it before the work, so that a wrong name loses none."""
    suffix = ".csv" if str(path) in ("-", "/dev/stdout", "/dev/null") else Path(path).suffix.lower()
    if suffix not in _SUFFIXES:
        raise EpigenError(f"cannot tell the format of {path}", hint="end its name in .csv, .parquet or .nc")
    if long and suffix == ".nc":
        raise EpigenError(
            "NetCDF holds arrays, not tidy rows", hint="leave out --long, or write .csv or .parquet"
        )
    with optional("files", f"writing {suffix}"):
        if suffix == ".parquet":
            import pyarrow  # noqa: F401
        elif suffix == ".nc":
            import netCDF4  # noqa: F401
            import xarray  # noqa: F401
    return suffix


def protect_inputs(path: str | os.PathLike[str], setting: Setting, *more: Path) -> None:
    """Refuse a path that is one of the files read, or whose folder does not exist."""
    files = [*setting.model.files, *(override.file for override in setting.overrides if override.file), *more]
    refuse_overwriting(Path(path), files)
    if not os.path.isdir(Path(path).parent):
        raise EpigenError(f"cannot write {path}: there is no folder {Path(path).parent}")


def check_output(path: str | os.PathLike[str], setting: Setting, long: bool = False) -> None:
    """Refuse, before any work, a path that results could not be written to."""
    check_format(path, long)
    protect_inputs(path, setting)


@contextmanager
def text_file(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """Yield standard output for "-", and otherwise a file that replaces the old one only when it is whole."""
    if str(path) == "-":
        yield sys.stdout
    else:
        with replacing(Path(path)) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            yield file


def write_rows(path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a small table in the format that the path asks for."""
    suffix = check_format(path)
    if suffix == ".csv":
        with text_file(path) as file:
            csv.writer(file, lineterminator="\n").writerows(map(as_text, row) for row in [header, *rows])
        return
    import pandas as pd

    frame = pd.DataFrame(list(rows), columns=list(header))
    with replacing(Path(path)) as draft:
        if suffix == ".parquet":
            frame.to_parquet(draft)
        else:
            data = frame.to_xarray()
            with writing_netcdf(draft, data.nbytes):
                data.to_netcdf(draft)


def _parquet(pieces: Iterable[NamedArrays], draft: Path, long: bool) -> None:
    """Write each piece as a group of rows in one Parquet file."""
    import pyarrow as arrow
    from pyarrow import parquet

    writer = None
    try:
        for piece in pieces:
            table = arrow.Table.from_pandas((long_frame if long else wide_frame)(piece), preserve_index=False)
            writer = writer or parquet.ParquetWriter(draft, table.schema)
            writer.write_table(table)
    finally:
        if writer:
            writer.close()


def _netcdf(pieces: Iterable[NamedArrays], draft: Path) -> None:
    """Write the first piece as a NetCDF file, and append the runs of the others to it."""
    written = 0
    for piece in pieces:
        data = dataset(piece)
        lead = piece._lead()
        with writing_netcdf(draft, data.nbytes):
            if not written:
                growing = ["run"] if lead and lead[0] == "run" else None
                data.to_netcdf(draft, engine="netcdf4", unlimited_dims=growing)
            else:
                import netCDF4

                with netCDF4.Dataset(draft, "a") as file:
                    for name, variable in data.variables.items():
                        if "run" in variable.dims:
                            file[str(name)][written:] = np.asarray(variable)
        written += len(lead[1]) if lead else 1


def write(pieces: Iterable[NamedArrays], path: str | os.PathLike[str], long: bool = False) -> None:
    """Write the pieces of a result to one file, in the format that the path asks for."""
    suffix = check_format(path, long)
    if suffix == ".csv":
        with text_file(path) as file:
            write_csv(pieces, file, long)
        return
    with replacing(Path(path)) as draft:
        if suffix == ".parquet":
            _parquet(pieces, draft, long)
        else:
            _netcdf(pieces, draft)
