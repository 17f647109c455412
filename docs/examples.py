"""Runs the examples of a page of the manual, in order, in the current folder.

- A block that names a file, as in "```epi flu.epi", is written to it. Any other `epi` block is checked.
- The `python` blocks of a page share their names.
- In an `sh` block, the lines that begin with `epigen`, `Rscript`, `pdflatex`, `cc` or `./` are run.
- An `output` block holds what the block before it printed. "..." stands for any lines, or a line's end.
- "<!-- not run -->" before a block leaves it out.

`python docs/examples.py` runs each page that shows a picture, and keeps the picture that its examples drew.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import epigen
from epigen.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(\w+) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^(?:epigen |Rscript |pdflatex |cc |\./).*", re.MULTILINE)
_PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+)\)")
_NUMBER = re.compile(r"(?<![\w.])(\d{4}-\d\d-\d\d|[-+]?\d(?:[\d,]*\d)?(?:\.\d+)?(?:e[-+]?\d+)?)")
# Other processors round differently, and so draw other random numbers from one seed. A block says
# "```output approximate" where its numbers come from draws.
_TOLERANCES = {"": 0.005, "approximate": 0.2}


class MissingProgram(Exception):
    """An example needs a program that this machine lacks."""


def _run_epigen(arguments: list[str]) -> None:
    """Run the command in this process, which spares each example the time to start."""
    with mock.patch.object(sys, "argv", ["epigen", *arguments]):
        try:
            main()
        except SystemExit as ended:
            assert not ended.code, f"epigen {shlex.join(arguments)} failed"


def _run_command(line: str) -> None:
    command, _, file = line.partition(" | ")[0].partition(" > ")
    program, *arguments = shlex.split(command, comments=True)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if program == "epigen":
            _run_epigen(arguments)
        elif shutil.which(program):
            print(subprocess.check_output([program, *arguments], stdin=subprocess.DEVNULL, text=True), end="")
        else:
            raise MissingProgram(program)
    if file:
        Path(file.split()[0]).write_text(printed.getvalue(), encoding="utf-8")
    else:
        print(printed.getvalue(), end="")


def _same_number(shown: str, printed: str, tolerance: float) -> bool:
    """Return whether two numbers agree within the tolerance, or within the last digit that is shown."""
    if shown == printed or re.match(r"\d{4}-\d\d-", shown) or re.match(r"\d{4}-\d\d-", printed):
        return shown == printed or tolerance > _TOLERANCES[""]
    wanted, found = (float(text.replace(",", "")) for text in (shown, printed))
    last_digit = 0 if "e" in shown else 10.0 ** -len(shown.partition(".")[2])
    return abs(wanted - found) <= max(tolerance * abs(wanted), last_digit)


def _same_line(shown: str, printed: str, tolerance: float) -> bool:
    if shown.endswith(" ..."):
        shown = shown.removesuffix(" ...")
        printed = " ".join(printed.split()[: len(shown.split())])
    wanted, found = (_NUMBER.split(line) for line in (shown, printed))
    if [part.split() for part in wanted[::2]] != [part.split() for part in found[::2]]:
        return False
    return all(_same_number(*pair, tolerance) for pair in zip(wanted[1::2], found[1::2], strict=True))


def check_output(shown: str, printed: str, kind: str = "") -> None:
    """Fail unless each line that a page shows was printed, in that order."""
    lines: Iterator[str] = iter(printed.splitlines())
    for line in shown.splitlines():
        if line.strip() not in ("", "..."):
            found = any(_same_line(line, other, _TOLERANCES[kind]) for other in lines)
            assert found, f"the page shows\n{line}\nbut the example printed\n{printed}"


def run_page(page: Path) -> None:
    names: dict[str, Any] = {}
    printed = io.StringIO()
    warnings.simplefilter("ignore", epigen.EpigenWarning)  # a page may be showing one
    for skipped, language, word, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if skipped:
            continue
        if language == "output":
            check_output(text, printed.getvalue(), word)
        elif word:
            Path(word).parent.mkdir(parents=True, exist_ok=True)
            Path(word).write_text(text, encoding="utf-8")
        elif language == "epi":
            epigen.parse(text)
        elif language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(text, names)
        elif language == "sh":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                for line in _COMMAND.findall(text.replace("\\\n", " ")):
                    _run_command(line)


def draw_pictures(page: Path) -> None:
    """Run a page that shows pictures, and put those that it draws in their places."""
    pictures = [page.parent / path for path in _PICTURE.findall(page.read_text(encoding="utf-8"))]
    if not pictures:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(page)
        for picture in pictures:
            if Path(picture.name).exists():
                shutil.copyfile(picture.name, picture)
                print(f"drew {picture.resolve().relative_to(ROOT)}")


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        draw_pictures(chosen)
