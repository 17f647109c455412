"""What is said of a test of identifiability."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...grammar.errors import listing
from .blocks import Note, Summary, Table, counted

if TYPE_CHECKING:
    from ...analysis.identifiability.determination import Determination

_METHODS = {
    "exact": "The model is rational, so the answer is exact, by Sedoglavic's test",
    "series": "The model is not rational, so the answer is numerical: it is the rank of the "
    "sensitivities of the solution's power series, to 300 digits",
    "runs": "The model has events, delays or switches, so the answer is numerical: it is the rank of the "
    "sensitivities of runs over its time line, and a param with a very faint effect may be missed",
}
_LOCAL = (
    "This is local structural identifiability: what the means could determine if they were known at all "
    "times "
    "without noise. Two rates that can be swapped both count as identifiable, and real data may determine "
    "less."
)


def _all(names: list[str]) -> str:
    return listing(names, len(names))


def identifiability_summary(result: Determination) -> Summary:
    """Return which params are identifiable, the combinations of the others, and which to fix."""
    scenario = f", scenario {result.scenario}" if result.scenario else ""
    count = len(result.identifiable) + len(result.unidentifiable)
    share = f"{len(result.identifiable)} of {counted(count, 'unknown')}"
    title = f"{result.name}{scenario}: {share} can be identified from {listing(result.observed)}"
    rows = [
        ("identifiable", ", ".join(result.identifiable)),
        ("not identifiable", ", ".join(result.unidentifiable)),
        ("identifiable combinations", "; ".join(result.written_combinations)),
    ]
    notes = []
    if to_fix := [name for name in result.suggested if name not in result.of_the_noise]:
        notes.append(
            f"{counted(len(to_fix), 'param')} must be known from elsewhere. Fixing {_all(to_fix)} would do."
        )
    if missing := len(result.unidentifiable) - result.to_fix - len(result.forms):
        notes.append(
            f"No simple form was found for {counted(missing, 'more combination')} that can be identified."
        )
    if inert := [name for name in result.without_effect if name not in result.of_the_noise]:
        notes.append(f"No observed mean depends on {_all(inert)}.")
    if result.of_the_noise:
        notes.append(
            f"No mean depends on {_all(result.of_the_noise)}, which only set a spread. Data with noise do "
            "show a spread, so there is no need to fix them."
        )
    table = Table(("", "params"), [row for row in rows if row[1]], align="<<")
    return Summary(title, [_METHODS[result.method]], [table, *map(Note, notes), Note(_LOCAL, "method")])


def identifiability_json(result: Determination) -> dict[str, Any]:
    """Return the result as data."""
    return {
        "identifiable": result.identifiable,
        "unidentifiable": result.unidentifiable,
        "to_fix": result.to_fix,
        "suggested": result.suggested,
        "combinations": result.written_combinations,
        "exact": result.method == "exact",
    }
