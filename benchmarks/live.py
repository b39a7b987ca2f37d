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


RUN = [sys.executable, "-m", "etmpc", "run", "--realtime", "--json", "--no-report", "--force"]


def missed(words, browser=None):
    with subprocess.Popen([*RUN, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        if browser:
            page = browser.new_page()
            page.goto(run.stderr.readline().split()[-1])
        summary = json.loads(run.communicate()[0])
    if browser:
        page.get_by_text("Completed at").wait_for(timeout=3000)  # so it has followed the run
        page.close()
    return summary["realtime"]["missed_deadlines"]


def main(runs):
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        ways = {"no page": ([], None), "served only": (["--live"], None), "open in a browser": (["--live"], browser)}
        for name, scenario in CASES.items():
            rounds = [
                [missed([*scenario, "--out", folder, *words], viewer) for words, viewer in ways.values()]
                for _ in range(runs)
            ]
            for way, counts in zip(ways, np.transpose(rounds), strict=True):
                print(f"{name}, {way}: a median of {np.median(counts):g} missed, {min(counts)} to {max(counts)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 7)
