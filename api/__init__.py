"""Co-simulation of event-triggered nonlinear MPC over a network.

The names in `__all__` are the public interface (docs/reference/python.md); the sub-packages are internal. They load on
first use, so that a node's process imports only what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from .core import __version__

if TYPE_CHECKING:
    from .core.design.result import Design
    from .core.errors import EtmpcError, InfeasibleError, InputError, Interrupted, RunError
    from .core.results.reading import read
    from .core.results.run.result import RunResult
    from .core.results.shared.result import SharedResult
    from .core.results.study.result import StudyResult
    from .core.scenario.from_function import from_function
    from .core.scenario.load import load
    from .core.schema.scenario import Scenario
    from .launch.designing import design
    from .launch.running import run
    from .launch.study.capacity.capacity import capacity
    from .launch.study.compare.comparison import compare
    from .launch.study.sweep import sweep
    from .launch.study.verify.verification import verify

__all__ = [
    "Design",
    "EtmpcError",
    "InfeasibleError",
    "InputError",
    "Interrupted",
    "RunError",
    "RunResult",
    "Scenario",
    "SharedResult",
    "StudyResult",
    "__version__",
    "capacity",
    "compare",
    "design",
    "from_function",
    "load",
    "read",
    "run",
    "sweep",
    "verify",
]

_HOMES = {
    "Design": "core.design.result",
    "RunResult": "core.results.run.result",
    "Scenario": "core.schema.scenario",
    "SharedResult": "core.results.shared.result",
    "StudyResult": "core.results.study.result",
    "capacity": "launch.study.capacity.capacity",
    "compare": "launch.study.compare.comparison",
    "design": "launch.designing",
    "from_function": "core.scenario.from_function",
    "load": "core.scenario.load",
    "read": "core.results.reading",
    "run": "launch.running",
    "sweep": "launch.study.sweep",
    "verify": "launch.study.verify.verification",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'etmpc' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES.get(name, 'core.errors')}", __name__), name)


def __dir__() -> list[str]:
    return __all__
