"""What the launcher and its nodes say to each other over their pipes."""

import base64

import msgspec

from ..core.design.outcome import Design


class Orders(msgspec.Struct):
    design: Design
    token: bytes  # the run's secret: it travels by pipe, where other users cannot see it
    folder: str
    addresses: dict[str, str]

    def encode(self) -> bytes:
        """One line. Inside is msgpack, since JSON has no infinite limits."""
        return base64.b64encode(msgspec.msgpack.encode(self)) + b"\n"

    @classmethod
    def decode(cls, line: bytes) -> "Orders":
        return msgspec.msgpack.decode(base64.b64decode(line), type=cls)


class Note(msgspec.Struct, omit_defaults=True):
    """From a node: its address, its progress or its error. To a node: the error to stop with."""

    address: str = ""
    tick: int = 0
    status: int | None = None
    reason: str = ""
