"""The arguments that commands share, and how they become those of the API."""

import functools
import inspect
import re
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from .._estimates import SetOver
from ..dsl.layers import Layers
from ..dsl.param_values import as_floats
from ..grammar.errors import warn
from ..loading import load
from ..model import Model

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A .epi file, or the name of a bundled model.")
]
Sets = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Set a param, an element of one or a starting size to a number, a [list] or a file.",
    ),
]
Dim = Annotated[
    list[str] | None,
    typer.Option(
        "--dim", metavar="NAME=FILE", help="Take a dimension's labels from the file's column of that name."
    ),
]
Scenario = Annotated[
    str | None, typer.Option("--scenario", metavar="NAME", help="Apply a scenario of the model.")
]
Fitted = Annotated[
    Path | None, typer.Option("--params", metavar="FILE", help="Take params from a saved fit or posterior.")
]
Until = Annotated[str | None, typer.Option("--until", metavar="T", help="Stop at this time or date.")]
Keep = Annotated[list[str] | None, typer.Option("--keep", metavar="A,B", help="Store only these series.")]
Rtol = Annotated[float | None, typer.Option("--rtol", metavar="X", help="The solver's relative tolerance.")]
Atol = Annotated[float | None, typer.Option("--atol", metavar="X", help="The solver's absolute tolerance.")]
Output = Annotated[
    str | None,
    typer.Option(
        "-o", "--output", metavar="FILE", help="Write .csv, .parquet or .nc; - is CSV on standard output."
    ),
]
Long = Annotated[
    bool, typer.Option("--long", help="Write a row for each value, not a column for each series.")
]
Plot = Annotated[str | None, typer.Option("--plot", metavar="FILE", help="Draw a plot: .png, .svg or .pdf.")]
Log = Annotated[bool, typer.Option("--log", help="With --plot: use a log scale.")]
Latex = Annotated[bool, typer.Option("--latex", help="Print a LaTeX document, ready for pdflatex.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Seed = Annotated[int | None, typer.Option("--seed", metavar="N", min=0, help="Make the result repeatable.")]
Threads = Annotated[
    int | None,
    typer.Option(
        "--threads", metavar="N", min=1, help="How many threads to use. By default, one for each core."
    ),
]
ClusterAddress = Annotated[
    str | None,
    typer.Option("--cluster", metavar="ADDRESS", help="A Dask scheduler's address, or 'local' to start one."),
]
Runs = Annotated[
    int | None,
    typer.Option("-n", "--runs", metavar="N", min=1, help="How many draws: 200, or all of a posterior's."),
]
Vary = Annotated[
    list[str] | None,
    typer.Option(
        "--vary", metavar="NAME=DISTRIBUTION", help="Draw a param from this distribution, in place of any ~."
    ),
]
Stochastic = Annotated[bool, typer.Option("--stochastic", help="Simulate whole people and random events.")]
StochasticMethod = Annotated[
    str | None,
    typer.Option(
        "--method", metavar="exact|leap", help="How to simulate a stochastic model. By default, by its size."
    ),
]
Particles = Annotated[
    int | None,
    typer.Option(
        "--particles", metavar="N", min=1, help="How many particles a stochastic model's filter has."
    ),
]
Start = Annotated[
    str | None,
    typer.Option("--start", metavar="DATE", help="Begin the model's time here. Its end follows the data."),
]
Draws = Annotated[
    int, typer.Option("--draws", metavar="N", min=1, help="The least number of draws, over all chains.")
]
HoldOut = Annotated[
    str | None, typer.Option("--until", metavar="T", help="Hold out later data. By default, the model's end.")
]

_INSTEAD_OF_REPEATING = {
    "--scenario": "run several side by side with 'epigen compare', or combine them with 'extends'"
}


class Command(TyperCommand):
    """A command that warns of an option which takes one value and is given several."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        values, _, order = self.make_parser(ctx).parse_args(args=list(args))
        option: Any
        for option, count in Counter(order).items():
            if count > 1 and not (option.multiple or option.is_flag or option.count):
                flag = max(option.opts, key=len)
                message = f"{flag} is given {count} times, and only the last counts: {values[option.name]}"
                warn(message, hint=_INSTEAD_OF_REPEATING.get(flag, ""), code="overridden")
        return super().parse_args(ctx, args)


def pairs(items: Iterable[str] | None, option: str) -> dict[str, str]:
    """Return NAME=VALUE arguments as a dict. A label in brackets may hold an equals sign of its own."""
    values: dict[str, str] = {}
    for item in items or ():
        bracket = item.find("]") if "[" in item.partition("=")[0] else 0
        cut = item.find("=", max(bracket, 0))
        name = item[:cut].strip()
        value = item[cut + 1 :].strip()
        if cut < 1 or not value:
            raise typer.BadParameter(f"expected NAME=VALUE, not {item!r}", param_hint=option)
        if option == "--set" and re.fullmatch(r'[^"]*,\s*\w+\s*=[^="]*', value):
            raise typer.BadParameter(f"repeat it for each value in {item!r}", param_hint=option)
        if values.get(name, value) != value:
            warn(
                f"{option} gives {name} more than once, and only the last counts: {value}", code="overridden"
            )
        values[name] = value
    return values


def names(listed: list[str] | None) -> list[str] | None:
    """Return the names in options that may be repeated or hold commas."""
    return [name.strip() for name in ",".join(listed).split(",") if name.strip()] if listed else None


def one_number(model: Model, text: str, option: str) -> float:
    """Return the number, or the time of the date, that an option gives."""
    value = as_floats(model._model, text, option)
    if value.ndim:
        raise typer.BadParameter("expected one number", param_hint=option)
    return float(value)


def one_format(latex: bool, as_json: bool) -> None:
    if latex and as_json:
        raise typer.BadParameter("choose it or --json, not both", param_hint="--latex")


def stochastic_choice(stochastic: bool, method: str | None) -> bool | str:
    """Return --stochastic and --method as the one argument `stochastic` of the API."""
    if method is not None and not stochastic:
        raise typer.BadParameter("it goes with --stochastic", param_hint="--method")
    return method or stochastic


class _WithDims(str):
    """The argument MODEL, together with the files that --dim names."""

    dims: dict[str, str]


def with_dim_option(command: Callable[..., None]) -> Callable[..., None]:
    """Add --dim to a command that has the argument MODEL. `dims_of` then finds it in that argument."""
    signature = inspect.signature(command, eval_str=True)
    if "model" not in signature.parameters:
        return command

    @functools.wraps(command)
    def run(model: str, dim: list[str] | None, **arguments: Any) -> None:
        command(model=model_argument(model, dim), **arguments)

    flag = inspect.Parameter("dim", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Dim)
    return with_parameters(run, [*signature.parameters.values(), flag])


def with_parameters(command: Callable[..., None], parameters: list[inspect.Parameter]) -> Callable[..., None]:
    """Give a function the signature from which typer makes its arguments and flags."""
    vars(command)["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def model_argument(name: str, dim: list[str] | None) -> str:
    """Return the argument MODEL, with the files of --dim attached."""
    argument = _WithDims(name)
    argument.dims = pairs(dim, "--dim")
    return argument


def dims_of(name: str) -> dict[str, str] | None:
    """Return the file of each dimension that --dim replaces."""
    return name.dims if isinstance(name, _WithDims) else None


def opened(name: str, sets: list[str] | None, fitted: Path | None) -> tuple[Model, Layers]:
    """Return the model, and as its `params` the values of --set over the estimates of --params."""
    given = pairs(sets, "--set")
    model = load(str(name), dims_of(name))
    if fitted is None:
        return model, Layers(given)
    plans, values = model._layers(SetOver(fitted, given))
    return model._with_plans(plans), values
