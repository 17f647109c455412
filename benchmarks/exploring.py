"""How soon the page to explore follows a slider, in Chromium, and how large its file is."""

import os
import shutil
import statistics
from pathlib import Path

import epigen

from .startup import Check
from .table import Row, duration

_MOST_SECONDS = 0.05
_MOST_BYTES = 500_000
# Moves a slider, and gives the milliseconds until the frame in which the charts have been drawn again.
_MOVE = """async (value) => {
  const slider = document.querySelector('input[name="R0"]');
  const results = document.getElementById("results");
  const shown = new Promise((done) => {
    const observer = new MutationObserver(() => results.ariaBusy === "false" && done(observer.disconnect()));
    observer.observe(results, { attributes: true });
  });
  const begin = performance.now();
  slider.value = value;
  slider.dispatchEvent(new Event("input"));
  await shown;
  await new Promise(requestAnimationFrame);
  return performance.now() - begin;
}"""


def _explore(row: Row, folder: Path, rounds: int) -> bool:
    from playwright.sync_api import sync_playwright

    path = folder / "hospital.html"
    epigen.load("hospital").explore(path)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            chromium_sandbox=os.getuid() != 0,  # Chromium refuses its sandbox to root
            args=["--disable-background-networking"],
        )
        page = browser.new_context(offline=True).new_page()
        page.goto(path.as_uri())
        page.wait_for_selector("#results[aria-busy=false]")
        times = [page.evaluate(_MOVE, 2.5 + 0.02 * move) / 1000 for move in range(10 * rounds)]
        browser.close()
    seconds = statistics.median(times)
    size = path.stat().st_size
    row.ours = f"{duration(seconds)}, {size / 1000:.0f} KB"
    row.note = f"the median of {len(times)} moves; the slowest took {duration(max(times))}"
    return seconds <= _MOST_SECONDS and size < _MOST_BYTES


CHECKS = {"explore": Check(_explore, "<= 50 ms, < 500 KB")}
