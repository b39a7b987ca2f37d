"""LoRaWAN on one frequency of 125 kHz: a node sends without listening, and then keeps silent for its duty cycle.

Frames that overlap are both lost. The gateway has the same duty cycle as any node, for the plans of all loops.
"""

import math

from .agenda import Process
from .air import Air, Frame
from .medium import Medium, Radio, Setup

_BANDWIDTH = 125e3
_LORAWAN_HEADER = 13
_PAYLOADS = {7: 222, 8: 222, 9: 115, 10: 51, 11: 51, 12: 51}  # in Europe, by the spreading factor


def time_on_air(size: int, spreading_factor: int) -> float:
    """Of so many bytes in all, with a preamble of 8 symbols, a header, a CRC and the coding rate 4/5."""
    bits_in_a_block = 4 * (spreading_factor - 2 * (spreading_factor >= 11))
    blocks = max(math.ceil((8 * size - 4 * spreading_factor + 44) / bits_in_a_block), 0)
    return (1 << spreading_factor) / _BANDWIDTH * (20.25 + 5 * blocks)


class Lora(Medium):
    keys = ("spreading_factor", "duty_cycle")
    loss = 0.05
    has_one_transmitter = True
    radio = Radio(3.3 * 28e-3, 3.3 * 11.2e-3, 3.3 * 1.5e-6)  # the currents of the LoRaWAN module for ns-3, at 3.3 V

    def __init__(self, air: Air, setup: Setup) -> None:
        super().__init__(air, setup)
        self._spreading_factor, self._duty_cycle = setup.keys.spreading_factor or 7, setup.keys.duty_cycle or 0.01
        self.payload = _PAYLOADS[self._spreading_factor]
        self._silent_until: dict[str, float] = {}

    def airtime(self, size: int) -> float:
        return time_on_air(_LORAWAN_HEADER + size, self._spreading_factor)

    def send(self, frame: Frame) -> Process[None]:
        yield max(self._silent_until.get(frame.sender, 0.0) - self.air.now, 0.0)
        airtime = self.airtime(frame.size)
        self._silent_until[frame.sender] = self.air.now + airtime / self._duty_cycle
        if not (yield from self.air.transmit(frame, airtime)).overlaps:
            frame.deliver()
