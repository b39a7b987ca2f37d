"""What the plant's process sends to the page's server."""

from msgspec import Struct


class FeedAddress(Struct, frozen=True):
    address: str  # of the server's ZeroMQ socket
    secret: bytes  # with which each message begins


class Panel(Struct):
    """One plot. It names columns of the rows by their places."""

    name: str
    column: int
    reference: int | None = None
    input: int | None = None  # its place in the plan's rows, if it is an input
    target: float | None = None  # a fixed value to draw: the operating point, or the trigger's level
    limits: list[float] = []


class Plan(Struct):
    times: list[float]  # at which each row begins, and the end
    rows: list[list[float]]


class Picture(Struct):
    name: str
    time_unit: str
    duration: float
    window: float
    panels: list[Panel]
    width: int  # of a row, whose first entry is the time
    rows: bytes  # as doubles
    plan: Plan | None
    packets: list[tuple[float, str, bool]]  # the time, the link, and whether it is lost
    counts: dict[str, int]
    status: str
