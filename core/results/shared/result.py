"""What a run with a `[channel]` returns."""

from typing import TYPE_CHECKING

from .data import SharedData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class SharedResult(SharedData):
    """A shared run's `summary`, its `loops` and its `frames`, and its figure."""

    def plot(self) -> "Figure":
        """The figure of channel.png, as a pyplot figure."""
        from ..onscreen import figure
        from .figures import channel_figure

        return channel_figure(self, figure)
