"""CAN and CAN FD. The lowest identifier wins the bus, and a frame is never interrupted or lost.

Frame lengths are those with the worst bit stuffing, as in Linux's include/linux/can/length.h.
"""

from .agenda import Process
from .air import OTHER_TRAFFIC, Air, Frame
from .medium import Medium, Setup

PRIORITIES = ("fixed", "error")
_SHORT_IDENTIFIERS = 2**11
_FD_SIZES = (*range(9), 12, 16, 20, 24, 32, 48, 64)


class Can(Medium):
    keys: tuple[str, ...] = ("bitrate", "priority")
    payload = 8

    def __init__(self, air: Air, setup: Setup) -> None:
        super().__init__(air, setup)
        self.bitrate = setup.keys.bitrate or 125e3
        self._by_error = setup.keys.priority == "error"
        self.is_extended = setup.loops * len(setup.usual_sizes) > _SHORT_IDENTIFIERS  # with identifiers of 29 bits

    def bits(self, size: int) -> int:
        """With the gap before the next frame."""
        return (80 if self.is_extended else 55) + 10 * size

    def airtime(self, size: int) -> float:
        return self.bits(size) / self.bitrate

    def send(self, frame: Frame) -> Process[None]:
        """Other traffic goes first, and then the loops by their error or their order, each with its plans first."""
        urgency = frame.error if self._by_error else 0.0
        yield from self.air.arbitrate((frame.loop != OTHER_TRAFFIC, -urgency, frame.loop, frame.link == "sample"))
        yield from self.air.transmit(frame, self.airtime(frame.size))
        frame.deliver()


class CanFd(Can):
    keys = (*Can.keys, "data_bitrate")
    payload = 64

    def __init__(self, air: Air, setup: Setup) -> None:
        super().__init__(air, setup)
        self._data_bitrate = setup.keys.data_bitrate or self.bitrate

    def bits(self, size: int) -> int:
        padded = next(allowed for allowed in _FD_SIZES if allowed >= size)
        stuffed = (41 if self.is_extended else 22) + 8 * padded
        return stuffed + (stuffed - 1) // 4 + (28 if padded <= 16 else 33) + 12

    def airtime(self, size: int) -> float:
        """The bits up to the switch of the rate, with their stuffing, and the last twelve go at the lower rate."""
        slow = (44 if self.is_extended else 21) + 12
        return slow / self.bitrate + (self.bits(size) - slow) / self._data_bitrate
