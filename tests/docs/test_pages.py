"""The manual's examples run and print what it shows, and its links and lists are whole."""

import re
import runpy
from pathlib import Path

import pytest

from epigen.cli.app import app

ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = runpy.run_path(str(ROOT / "docs/examples.py"))
PAGES = EXAMPLES["PAGES"]
BLOCK = EXAMPLES["BLOCK"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        EXAMPLES["run_page"](page)
    except EXAMPLES["MissingProgram"] as missing:
        pytest.skip(f"the rest of the page needs {missing}")


@pytest.mark.parametrize(
    "shown",
    ["R0 = 2.6", "R0 = 2.50\nfirst", "Rt = 2.5", "peak  1,300 on 2021-03-04", "peak 1,234 on 2021-03-05"],
)
def test_a_page_cannot_show_what_was_not_printed(shown):
    printed = "first\nR0 = 2.4999\npeak 1,234 on 2021-03-04"
    EXAMPLES["check_output"]("R0 = 2.5\n...\npeak   1,234 on 2021-03-04", printed)
    with pytest.raises(AssertionError, match="the page shows"):
        EXAMPLES["check_output"](shown, printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", found).lower().replace(" ", "-") for found in headings]


def test_the_first_page_of_the_manual_lists_every_other():
    index = (ROOT / "docs/index.md").read_text(encoding="utf-8")
    paths = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"({path})" not in index] == ["index.md"]


def test_the_command_reference_has_every_command_and_option(command):
    reference = (ROOT / "docs/commands.md").read_text(encoding="utf-8")
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for name in (found.name for found in app.registered_commands):
        assert f"epigen {name}" in reference
        options = set(re.findall(r"--[a-z][\w-]+", command(name, "--help").stdout))
        assert [option for option in options if option not in manual] == []
