"""Updates a second on the page of `topopt play`, at 120 x 60 elements. Needs Playwright and Chromium.

An update is one iteration of the optimizer, sent to the page and drawn there.
"""

import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import median
from typing import Any

from measure import TOPOPT, hardware, print_table

REPEATS, UPDATES = 5, 40  # the cantilever converges soon after that many, and the page then rests
QUIET_BROWSER = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--enable-unsafe-swiftshader",  # WebGL without a graphics card, for our own pages
]
# Restarts, and times the updates after the first. With a place to grip, the load moves before each.
TIME_UPDATES = """([count, grip]) => new Promise(done => {
  const shown = document.getElementById("iteration"), canvas = document.getElementById("canvas");
  let began = null;
  const watcher = new MutationObserver(() => {
    const iteration = Number(shown.textContent);
    if (iteration === 1) began = performance.now();
    if (began === null) return;
    if (grip) canvas.dispatchEvent(new PointerEvent("pointermove",
      { clientX: grip[0], clientY: grip[1] + grip[2] * Math.min(iteration, count - iteration) }));
    if (iteration > count) { watcher.disconnect(); done(1000 * count / (performance.now() - began)); }
  });
  watcher.observe(shown, { childList: true });
  document.getElementById("restart").click();
})"""


def find_chromium() -> str | None:
    return shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")


@contextmanager
def playing(*arguments: str) -> Iterator[str]:
    """The address of a `topopt play` in a process of its own."""
    with subprocess.Popen(
        [*TOPOPT, "play", "--no-browser", *arguments], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            assert server.stdout
            yield server.stdout.readline().split()[2]
        finally:
            server.terminate()


def node_on_page(page: Any, i: float, j: float, elements: tuple[int, int] = (120, 60)) -> tuple[float, float]:
    """Where a node of a grid of squares is, on a laptop's screen."""
    box, margin = page.locator("#canvas").bounding_box(), 62
    step = (box["height"] - 2 * margin) / elements[1]
    return box["x"] + box["width"] / 2 + (i - elements[0] / 2) * step, box["y"] + box[
        "height"
    ] - margin - j * step


def main() -> None:
    from playwright.sync_api import sync_playwright

    rows = []
    with playing("cantilever") as address, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=QUIET_BROWSER)
        for method, dragged in (("oc", False), ("oc", True), ("mma", False), ("mma", True)):
            rates = []
            for _ in range(REPEATS):
                page = browser.new_page(viewport={"width": 1366, "height": 768})
                page.goto(address)
                page.select_option("#method", method)
                time.sleep(0.3)
                x, y = node_on_page(page, 120, 30)
                if dragged:
                    page.mouse.move(x, y)
                    page.mouse.down()
                # A step of 1.01 elements, to and fro, so that every update has a new case to build.
                grip = [x, y, 1.01 * (y - node_on_page(page, 120, 31)[1])] if dragged else None
                rates.append(page.evaluate(TIME_UPDATES, [UPDATES, grip]))
                assert page.is_visible("#selection") == dragged
                page.close()
            rows.append([method, "a load dragged" if dragged else "left alone", median(rates), min(rates)])
    print(f"{hardware()}; {REPEATS} runs of {UPDATES} updates each.\n")
    print_table(["Method", "Design", "Updates a second, median", "Least"], rows)


if __name__ == "__main__":
    main()
