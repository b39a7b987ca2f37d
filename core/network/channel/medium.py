"""The interface of a kind of channel. To add one, subclass `Medium` and give it a row in `kinds.MEDIA`."""

from typing import NamedTuple

from ...schema.sections import ChannelKeys
from .agenda import Process
from .air import Air, Frame


class Setup(NamedTuple):
    """What a medium is told of its loops."""

    keys: ChannelKeys
    loops: int
    period: float | None = None  # in seconds, if all loops are periodic with this period
    usual_sizes: tuple[int, ...] = ()  # in bytes, of the packets of one event
    source: bytes = b""  # of a user's own class


class Radio(NamedTuple):
    """The power that a node draws, in watts."""

    sending: float
    listening: float
    asleep: float


# A Zolertia Z1 at 3 V, from Contiki-NG's energy tutorial.
SENSOR_RADIO = Radio(3 * 17.4e-3, 3 * 18.8e-3, 3 * 23e-6)


class Medium:
    keys: tuple[str, ...] = ()  # the further keys of [channel] that it takes
    payload: int  # the most bytes in a frame
    fragment_header = 1  # the bytes that each frame loses, if its packet takes several
    loss = 0.0  # the share of the packets that a loop should expect to lose on a busy channel
    has_one_transmitter = False  # for the plans of all loops, which then wait in one queue
    reserves_load = False  # other traffic has its share of the time to itself, and so needs no simulation
    radio: Radio | None = None

    def __init__(self, air: Air, setup: Setup) -> None:
        self.air = air

    def airtime(self, size: int) -> float:
        """The seconds for which a frame of so many bytes holds the channel."""
        raise NotImplementedError

    def send(self, frame: Frame) -> Process[bool | None]:
        """Get access, `air.transmit` the frame, and call `frame.deliver()` if it is received.

        Return False if the sender knows that it has failed, and so gives up the rest of the packet.
        """
        raise NotImplementedError
