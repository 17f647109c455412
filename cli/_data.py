"""The work of `epigen data`, kept apart so that other commands start without these imports."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..dsl.ir.model import Clock
from ..inference.observations.dataset import Dataset
from ..inference.observations.matching import wanted_observations
from ..inference.observations.measuring import parse_time
from ..inference.observations.options import DataOptions
from ..inference.observations.reading import read_data
from ..inference.observations.survey import Survey, survey
from ..model import Model
from ..report.plots.data import data_sheet
from ..report.summary.data import data_frame, data_summary
from ..runtime.results.atomic import refuse_overwriting
from ..runtime.results.writing import text_file
from . import outputs


def protect(paths: Sequence[str | None], files: Sequence[Path]) -> None:
    for path in filter(None, paths):
        refuse_overwriting(Path(path), list(files))


def read(
    model: Model | None,
    files: Sequence[Path],
    match: Mapping[str, str] | None,
    reading: Mapping[str, Any],
    until: str | None,
    loss: str | None,
) -> Survey:
    """Read the files on their own, or as a fit of the model would."""
    options = DataOptions(**reading)
    if model is None:
        return survey(files, match, options, until)
    from ..inference.optimisation.fit import uses_observations, wanted_for_loss

    checked = model._model
    if uses_observations(checked, match, loss):
        wanted = wanted_observations(checked, match)
    else:
        wanted = wanted_for_loss(checked, match, loss)
    end = math.inf if checked.observations else checked.clock.end
    end = end if until is None else parse_time(until, checked.clock, "until")
    return Survey(read_data(list(files), wanted, checked.clock, options, end), checked.clock)


def write(dataset: Dataset, clock: Clock, output: str | None, plot: str | None, log: bool) -> None:
    """Print how the data were understood, and write the values and their plot if asked."""
    if output is not None:
        frame = data_frame(dataset, clock)
        # A label such as =SUM(...) must stay text in a spreadsheet.
        frame["series"] = frame["series"].str.replace(r"^(?=[=+\-@])", "'", regex=True)
        with text_file(output) as file:
            frame.to_csv(file, index=False, float_format="%.15g", lineterminator="\n")
    outputs.save_sheet(lambda: data_sheet(dataset, clock, log), plot)
    outputs.show(data_summary(dataset, clock), output)
    dataset.warn()
