"""What a run returns."""

from typing import TYPE_CHECKING

from .data import RunData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RunResult(RunData):
    """A run's `summary` and tables, and its figure."""

    def plot(self) -> "Figure":
        """The figure of trajectory.png, as a pyplot figure."""
        from ..onscreen import figure
        from .figures import trajectory_figure

        return trajectory_figure(self, figure)
