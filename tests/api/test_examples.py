"""The scripts and the notebook in examples/ run, and show what they claim."""

import json
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import ROOT

EXAMPLES = ROOT / "examples"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def variables_of(script):
    return runpy.run_path(str(EXAMPLES / script), run_name="__main__")


def test_own_model():
    result = variables_of("own_model.py")["result"]
    assert abs(result.x[-1]).max() < 0.05
    assert Path("duffing.png").stat().st_size > 0


def test_lossy_link():
    points = variables_of("lossy_link.py")["study"].summary["points"]
    assert [point["failed"] for point in points] == [0, 0, 0]
    assert points[0]["mean"]["packets"] < points[-1]["mean"]["packets"]


def test_offset_free():
    offsets = variables_of("offset_free.py")["offsets"]
    assert offsets["without the observer"] > 0.1
    assert offsets["with the observer"] < 0.01


def test_the_notebook():
    variables = {}
    for cell in json.loads((EXAMPLES / "tour.ipynb").read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), variables)
    triggered = variables["triggered"]
    assert len(triggered.packets) < len(variables["periodic"].packets)
    assert triggered.summary["min_interval"] >= variables["design"].sharp.min_interval


def test_every_example_is_run_here_and_listed():
    names = [path.name for pattern in ("*.py", "*.ipynb") for path in EXAMPLES.glob(pattern)]
    tests, index = (path.read_text(encoding="utf-8") for path in (Path(__file__), EXAMPLES / "README.md"))
    assert names
    assert [name for name in names if name not in tests or name not in index] == []
