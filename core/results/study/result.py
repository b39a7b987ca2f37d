"""What a study returns."""

from typing import TYPE_CHECKING

from .data import StudyData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StudyResult(StudyData):
    """A study's `summary` and tables, and its figure."""

    def plot(self) -> "Figure":
        """The study's main figure, as a pyplot figure."""
        from ..onscreen import figure
        from .figures import FIGURES

        return next(iter(FIGURES[self.summary["kind"]].values()))(self, figure)
