"""Runs the examples of each page, in order, in an empty folder.

A block that names a file is written to it, any other `epi` block is checked, `python` blocks share
their names, and the `epigen` lines of `sh` blocks are run. "<!-- not run -->" before a block leaves it out.
"""

import re
import shlex
import warnings
from pathlib import Path

import pytest

import epigen
from epigen.cli.app import app

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(<!-- not run -->\n+)?```(\w+) ?(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, command):
    names = {}
    warnings.simplefilter("ignore", epigen.EpigenWarning)  # a page may be showing one
    for skipped, language, file, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if skipped:
            continue
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(text, encoding="utf-8")
        elif language == "epi":
            epigen.parse(text)
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            for line in re.findall(r"^epigen (.*)", text.replace("\\\n", " "), re.MULTILINE):
                done = command(*shlex.split(re.split(r" [>|] ", line)[0], comments=True))
                assert done.returncode == 0, f"epigen {line}\n{done.stderr}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", found).lower().replace(" ", "-") for found in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_command_reference_has_every_command_and_option(command):
    reference = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in (found.name for found in app.registered_commands):
        assert f"epigen {name}" in reference
        options = set(re.findall(r"--[a-z][\w-]+", command(name, "--help").stdout))
        assert [option for option in options if option not in manual] == []
