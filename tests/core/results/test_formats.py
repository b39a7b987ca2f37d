"""Folders saved in each released format must open for ever. Add a folder for a new format; never remake an old one."""

import shutil
from pathlib import Path

import pytest

import etmpc

SAVED = sorted(Path(__file__).parent.glob("format*/*"))


@pytest.mark.parametrize("saved", SAVED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_saved_folder_opens_redraws_and_repeats(saved, cli):
    shutil.copytree(saved, "old")
    assert cli("report", "old")[0] == 0
    old = etmpc.read("old")
    cost = old.summary["cost"] if isinstance(old, etmpc.RunResult) else old.runs[0]["cost"]
    assert etmpc.run("old", in_process=True).summary["cost"] == pytest.approx(cost, rel=1e-4)
