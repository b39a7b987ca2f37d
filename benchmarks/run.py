"""Measure etmpc beside do-mpc and a plain CasADi script: python benchmarks/run.py [solves] [loops] [scaling]

It prints the table of docs/performance.md. Leave the machine idle meanwhile.
"""

import importlib
import os
import platform
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

PARTS = ("solves", "loops", "scaling")

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}  # for all three, and before NumPy loads
    packages = ", ".join(f"{name} {version(name)}" for name in ("etmpc", "casadi", "do-mpc", "numpy"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}\n")
    print("| measure | found | ratio or value | target |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as folder:
        for part in sys.argv[1:] or PARTS:
            importlib.import_module(part).measure(Path(folder))
