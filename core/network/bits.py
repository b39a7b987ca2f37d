"""Variable-length codes for whole numbers, from which packed packets are made. Bits are a text of "0" and "1".

A *series* is coded as lossless audio is: its differences of order 0, 1 or 2, in an Exp-Golomb code whose parameter
suits their size, with runs of zeros counted where that is shorter. docs/reference/protocol.md has the format.
"""

import math
import struct
from itertools import accumulate, pairwise
from statistics import median_low

from .messages import Rejected

LARGEST = 2**53  # of a number's size; a double holds it exactly
_ORDERS = 3
_ALL_ZEROS = "11"  # in place of the order
_MOST_DIGITS = 60  # a second difference of the largest numbers has 57


def exp_golomb(number: int, k: int = 0) -> str:
    """The binary digits of number + 2ᵏ, after as many zeros as there are digits beyond k + 1."""
    digits = format(number + (1 << k), "b")
    return "0" * (len(digits) - k - 1) + digits


def elias_delta(number: int) -> str:
    """Shorter for a large number: how many digits number + 1 has after its first, and then those."""
    digits = format(number + 1, "b")[1:]
    return exp_golomb(len(digits)) + digits


def flag(value: object) -> str:
    return "1" if value else "0"


def single(value: float) -> str:
    """A float of 32 bits."""
    return format(int.from_bytes(struct.pack(">f", value)), "032b")


def series(numbers: list[int]) -> str:
    """The reader must know how many there are."""
    if not any(numbers):
        return _ALL_ZEROS
    by_order = [numbers]
    for _ in range(min(_ORDERS, len(numbers)) - 1):
        by_order.append([after - before for before, after in pairwise([0, *by_order[-1]])])
    order = min(range(len(by_order)), key=lambda order: sum(map(int.bit_length, by_order[order])))
    unsigned = [-2 * number - 1 if number < 0 else 2 * number for number in by_order[order]]  # 0, −1, 1 as 0, 1, 2
    codes = ["0" + _plain(unsigned)] + ([] if all(unsigned) else ["1" + _with_zero_runs(unsigned)])
    return format(order, "02b") + min(codes, key=len)


def _parameter(unsigned: list[int]) -> int:
    """One more costs a bit for each number with at most k digits, and saves one for the others. So take the median."""
    return median_low(unsigned).bit_length()


def _plain(unsigned: list[int]) -> str:
    k = _parameter(unsigned)
    return exp_golomb(k) + "".join([exp_golomb(number, k) for number in unsigned])


def _with_zero_runs(unsigned: list[int]) -> str:
    """Before each number that is not zero, and at the end if any are left, the count of zeros."""
    k = _parameter([number - 1 for number in unsigned if number])
    parts, zeros = [exp_golomb(k)], 0
    for number in unsigned:
        if number:
            parts += [exp_golomb(zeros), exp_golomb(number - 1, k)]
        zeros = 0 if number else zeros + 1
    return "".join(parts) + (exp_golomb(zeros) if zeros else "")


def to_bytes(bits: str) -> bytes:
    """Filled up with zeros."""
    size = math.ceil(len(bits) / 8)
    return int(bits.ljust(8 * size, "0"), 2).to_bytes(size)


def from_bytes(data: bytes) -> str:
    return format(int.from_bytes(data), f"0{8 * len(data)}b") if data else ""


class BitReader:
    """Reads the codes above in turn. Whatever does not fit raises Rejected, in a time that the bits read bound."""

    def __init__(self, bits: str) -> None:
        self._bits, self._place = bits, 0

    def take(self, count: int) -> str:
        self._place += count
        if self._place > len(self._bits):
            raise Rejected("malformed", "the packet's bits end too soon")
        return self._bits[self._place - count : self._place]

    def rest(self) -> str:
        return self.take(len(self._bits) - self._place)

    def finish(self) -> None:
        """Only the zeros that fill the last byte may be left."""
        if len(rest := self.rest()) >= 8 or "1" in rest:
            raise Rejected("malformed", "the packet has bits left over")

    def flag(self) -> bool:
        return self.take(1) == "1"

    def single(self) -> float:
        value: float = struct.unpack(">f", int(self.take(32), 2).to_bytes(4))[0]
        if not math.isfinite(value):
            raise Rejected("malformed", "a number is not finite")
        return value

    def exp_golomb(self, k: int = 0, most: int = 2**_MOST_DIGITS) -> int:
        first_one = self._bits.find("1", self._place, self._place + _MOST_DIGITS)
        if first_one < 0:
            raise Rejected("malformed", "a number's code has no end")
        zeros = first_one - self._place
        return _at_most(int(self.take(2 * zeros + k + 1), 2) - (1 << k), most)

    def elias_delta(self) -> int:
        return _at_most(int("1" + self.take(self.exp_golomb(most=_MOST_DIGITS)), 2) - 1, LARGEST)

    def series(self, count: int) -> list[int]:
        if (order := self.take(2)) == _ALL_ZEROS:
            return [0] * count
        has_runs, k = self.flag(), self.exp_golomb(most=_MOST_DIGITS)
        unsigned: list[int] = []
        while len(unsigned) < count:
            if has_runs:
                unsigned += [0] * self.exp_golomb(most=count - len(unsigned))
            if len(unsigned) < count:
                unsigned.append(self.exp_golomb(k) + has_runs)
        numbers = [-(number + 1) // 2 if number % 2 else number // 2 for number in unsigned]
        for _ in range(int(order, 2)):
            numbers = list(accumulate(numbers))
        _at_most(max(map(abs, numbers), default=0), LARGEST)
        return numbers


def _at_most(number: int, most: int) -> int:
    if number > most:
        raise Rejected("malformed", f"a number in the packet is above {most}")
    return number
