"""What the figures share."""

from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import printable

FigureMaker = Callable[..., Figure]
# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#666666",
)
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, RED, SKY, GREY)
MARKERS = "os^DvP*"


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return printable(str(text)).replace("$", r"\$")


def style_axes(axes: Axes, xlabel: str = "", ylabel: str = "") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.6)
    axes.set_xlabel(literal(xlabel))
    axes.set_ylabel(literal(ylabel))
