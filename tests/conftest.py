import os

import pytest
from hypothesis import HealthCheck, settings
from support import Processes

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def anew(monkeypatch):
    """`monkeypatch`, for a test whose designs must neither come from earlier tests nor reach later ones."""
    monkeypatch.setattr("etmpc.launch.designing._designs", {})
    monkeypatch.setattr("etmpc.core.design.certificate.sampled_constants._regions", {})
    return monkeypatch


@pytest.fixture
def processes():
    started = Processes()
    yield started
    started.kill_all()


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process, and gives its exit status, output and error output."""
    from etmpc.launch.cli import main

    def call(*words):
        status = main([str(word) for word in words])
        return (status, *capsys.readouterr())

    return call
