"""A user's own medium, `channel.kind = "file.py:Class"`, behind the checks that turn its slips into clear errors."""

import contextlib
import inspect
import math
import numbers
from collections.abc import Iterator

from ...errors import EtmpcError, InputError
from ...userfiles.usercode import describe, load_object, split_reference
from .agenda import Process
from .air import Air, Frame
from .medium import Medium, Radio, Setup

_INTERFACE = "A medium is made as Class(air, **options), and has payload, airtime(size) and the generator send(frame)"


class OwnMedium(Medium):
    keys = ("options",)

    def __init__(self, air: Air, setup: Setup) -> None:
        super().__init__(air, setup)
        self._file, self._name = split_reference(setup.keys.kind)
        with self._blamed():
            self._own = own = load_object(setup.source, setup.keys.kind)(air, **setup.keys.options)
            self.payload, self.loss = int(own.payload), float(getattr(own, "loss", 0.0))
            self.has_one_transmitter = bool(getattr(own, "has_one_transmitter", False))
            self.radio = Radio(*map(float, own.radio)) if getattr(own, "radio", None) else None
            if self.payload <= self.fragment_header or not 0 <= self.loss < 1:
                raise ValueError("payload must be at least 2 bytes, and loss a share below 1")

    def airtime(self, size: int) -> float:
        with self._blamed():
            seconds = float(self._own.airtime(size))
            if not 0 < seconds < math.inf:
                raise ValueError(f"airtime({size}) is {seconds}, but must be a positive number of seconds")
            return seconds

    def send(self, frame: Frame) -> Process[bool | None]:
        with self._blamed():
            steps = self._own.send(frame)
            if not inspect.isgenerator(steps):
                raise TypeError("send has no yield")
            with contextlib.closing(steps):
                while True:
                    try:
                        wait = next(steps)
                    except StopIteration as end:
                        return end.value is not False
                    if not (wait is None or (isinstance(wait, numbers.Real) and 0 <= float(wait) < math.inf)):
                        raise ValueError(f"send yielded {wait!r}; yield a wait in seconds, or yield from air's methods")
                    yield None if wait is None else float(wait)

    @contextlib.contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except EtmpcError:
            raise
        except Exception as error:
            raise InputError(f"channel.kind: {self._name} fails: {describe(error, self._file)}. {_INTERFACE}") from None
