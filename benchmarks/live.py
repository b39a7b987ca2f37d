"""Missed deadlines with the live page open in a browser, and without: python benchmarks/live.py [RUNS]

It needs Chromium, the dev extra and an idle machine.
"""

import json
import shutil
import subprocess
import sys
import tempfile

import numpy as np
from playwright.sync_api import sync_playwright

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
CASES = {
    "the pendulum, at 10 ms": ["pendulum", "--set=run.duration=6"],
    "the cart, at 1 ms": ["cart", "--set=run.step=0.001", "--set=run.duration=5"],
}


def missed(scenario, folder, browser=None):
    words = [
        sys.executable,
        "-m",
        "etmpc",
        "run",
        *scenario,
        "--realtime",
        "--json",
        "--no-report",
        "--force",
        "--out",
        folder,
    ]
    with subprocess.Popen(
        words + ["--live"] * bool(browser), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as run:
        if browser:
            page = browser.new_page()
            page.goto(run.stderr.readline().split()[-1])
        summary = json.loads(run.communicate()[0])
    if browser:
        if not page.inner_text("#status").startswith("Completed"):
            raise SystemExit("the page has not followed the run")
        page.close()
    return summary["realtime"]["missed_deadlines"]


def main(runs):
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        for name, scenario in CASES.items():
            without, shown = np.transpose(
                [(missed(scenario, folder), missed(scenario, folder, browser)) for _ in range(runs)]
            )
            print(
                f"{name}: missed {sorted(without.tolist())} without the page, and {sorted(shown.tolist())} with it",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 7)
