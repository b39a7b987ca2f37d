"""Round trips from the output of ping.

Linux, macOS and BusyBox number their requests, so a number without a reply is a loss. Windows numbers nothing, but
writes one line for each request. Lines are known by their form where possible, since their words are translated.
The summary at the end of a run is the cross-check: what does not agree with it is refused, or told in a note.
"""

import math
import re
from array import array
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .cells import COMMENT
from .text import numbered_lines

_SEQUENCE = re.compile(r"\b(?:icmp_[rs]eq[= ]|seq=)(\d{1,9})")
_TIME = re.compile(r"([=<]) ?(\d+(?:[.,]\d+)?) ?(?:ms\b|[^\0-\x7f]{2,4}(?= TTL| \(|$))")
_USUAL = re.compile(r"seq=(\d{1,9}) ttl=\d+ time=(\d+\.?\d*) ms$")
_USUAL_ON_WINDOWS = re.compile(r"=(\d+)ms TTL=\d+$")
_REPLY = re.compile(r"\bTTL=\d|\bseq=\d|_[rs]eq=\d|:[\da-f]*(?:%\w+)? ?: [^\s=<]+ ?[=<]")
_UNIX_HEADER = re.compile(r"\bPING(?:6\(| \S+ ?\()")
# BSD and BusyBox count from 0, and write "(host): " or "(host) from address: ". iputils counts from 1, and has that
# colon only after "from address interface", where the interface may be empty.
_FROM_ZERO = re.compile(r"PING6|\)(?: from \S+)?: \d+ data bytes")
# An address, the size of a request, and a colon. Korean has no space after the size.
_WINDOWS_HEADER = re.compile(r"(?=.*\d[.:]|.*::).*\s\d+(?: |[^\0-\x7f]).*:$")
_UNIX_SUMMARY_TITLE = re.compile(r"--- \S.* ---$")
_UNIX_SUMMARY = re.compile(r"(\d{1,9}) [^\d,]+, (\d{1,9}) [^\d,]+,.*%")
# Translations of iputils move the words and change the commas, but not the order of the numbers.
_TRANSLATED_SUMMARY = re.compile(
    r"""(?<![\d+])(\d{1,9}) [^\d\s/%]*\s[^\d/%]*  # sent
    (\d{1,9}) (?:[^\d+]+\+\d+)*                   # received, then duplicates and errors
    [^\d\s]*\s\D* (?:\d[\d.,]*\s?%(?![A-Za-z])|%\d)  # the share that was lost, and no IPv6 scope""",
    re.VERBOSE,
)
_UNPRINTED = re.compile(r"(\d{1,9}) packets out of wait time")  # BSD counts these as received
_WINDOWS_SUMMARY = re.compile(r"= (\d{1,9})[^=]+= \d+[^=]+= \d+ ?(?:\(.*)?,?$")
_WINDOWS_LOSS = re.compile(r"timed out|unreachable|failure|expired|^[^=]*(?:[^\d.]\.|[^\0-\x7f])$", re.IGNORECASE)
_TABLE_ROW = re.compile(r"[-+\d.]+(?:[,;|\t]|[-+\d.,eE ]*$)")
_WRAP = 2**16  # ICMP sequence numbers have 16 bits
_MOST_REQUESTS = 5_000_000
_IF_ON_PURPOSE = "If lines were left out on purpose, delete this one too"


class RoundTrips(NamedTuple):
    times: Array  # milliseconds for each request, and NaN where no reply came
    doubts: list[str]  # where the log may have losses that are not among them


def is_ping(data: bytes) -> bool:
    """A table may quote ping in its title or in a column, so lines of ping must outnumber rows of numbers."""
    votes = 0
    for _, line in islice(numbered_lines(data), 2000):
        line = line.strip()[:300]
        if _TABLE_ROW.match(line):
            votes -= 1
        elif not COMMENT.match(line):
            reply = _REPLY.search(line) and _TIME.search(line)
            votes += bool(reply or _UNIX_HEADER.match(line) or line.startswith(("Pinging ", "Request time")))
    return votes > 0


def read_ping(data: bytes) -> RoundTrips:
    """The round trips in a log, which may hold several runs of ping one after the other."""
    log = _Log()
    for number, line in numbered_lines(data):
        if (line := line.strip()[:300]) and line[0] not in "#%" and not log.read_if_usual(line):
            log.read(number, line)
    log.end_run()
    return RoundTrips(np.frombuffer(log.times), log.doubts)


class _Log:
    """Reads the output of ping line by line, and collects a round trip for each request."""

    def __init__(self) -> None:
        self.times = array("d")
        self.doubts: list[str] = []
        self._early_losses: list[int] = []  # lines that read as losses, before the first reply of a run with no header
        self._summary_title = 0  # its line, until the summary is read
        self._begin(None)

    def end_run(self) -> None:
        if self._early_losses and self._style == "windows":
            self.doubts.append(f"line {self._early_losses[0]} may be a loss, but no header of ping stands above it")
        if self._summary_title:
            self.doubts.append(
                f"the summary below line {self._summary_title} is not understood, and only it tells of final losses"
            )
        self._early_losses, self._summary_title = [], 0

    def _begin(self, style: str | None, first: int | None = None) -> None:
        self.end_run()
        self._style = style  # None between runs
        self._has_header = style is not None  # the run's header is there, so its summary counts the same requests
        self._start = len(self.times)
        self._first = first  # the sequence number at `_start`
        self._unread_line = ""  # a line that was not understood, which matters if the run goes on after it

    def read_if_usual(self, line: str) -> bool:
        """A short cut for the plain reply to the next request, which is nearly every line of a long log."""
        if self._style == "unix" and self._first is not None:
            reply = _USUAL.search(line)
            if not reply or (int(reply[1]) - self._first - len(self.times) + self._start) % _WRAP:
                return False
        elif self._style != "windows" or not (reply := _USUAL_ON_WINDOWS.search(line)):
            return False
        self._continue_run(self._style)
        self.times.append(float(reply[reply.re.groups]))
        return True

    def read(self, number: int, line: str) -> None:
        time = _round_trip(line)
        if sequence := _SEQUENCE.search(line):
            self._continue_run("unix")
            self._numbered(int(sequence[1]), time, repeated="DUP" in line)
            if math.isnan(time) and "ttl=" in line:
                self._unread_line = f"line {number}: the reply {line!r} gives no time in ms"
        elif not math.isnan(time) and _REPLY.search(line):
            self._continue_run("windows")
            self.times.append(time)
        elif _UNIX_HEADER.search(line):
            self._begin("unix", 0 if _FROM_ZERO.search(line) else 1)
        elif self._style == "unix" and (summary := _UNIX_SUMMARY.search(line) or _TRANSLATED_SUMMARY.search(line)):
            unprinted = _UNPRINTED.search(line)
            self._end_numbered(number, int(summary[1]), int(summary[2]) - (int(unprinted[1]) if unprinted else 0))
        elif self._style == "unix" and _UNIX_SUMMARY_TITLE.search(line):
            self._summary_title = number
        elif _WINDOWS_HEADER.match(line):
            self._begin("windows")
        elif self._style != "unix":
            self._unnumbered(number, line)

    def _continue_run(self, style: str) -> None:
        if self._unread_line:
            raise InputError(f"{self._unread_line}; mend or delete that line")
        self._style = style

    def _numbered(self, sequence: int, time: float, *, repeated: bool) -> None:
        """A reply may come late, out of order or twice, and its number wraps."""
        if self._first is None or (sequence == 0 and len(self.times) == self._start):
            self._first = sequence
        newest = len(self.times) - 1
        ahead = sequence - self._first - (newest - self._start)
        row = newest + (ahead + _WRAP // 2) % _WRAP - _WRAP // 2  # the nearest row with this number
        answered = row < self._start or (row < newest and not math.isnan(self.times[row]))
        if answered and not (repeated or math.isnan(time)) and sequence <= 1:  # a new run, with its header cut out
            self._begin(None, sequence)
            self._style, row = "unix", self._start
        self._extend(row + 1)
        if row >= self._start and math.isnan(self.times[row]):
            self.times[row] = time

    def _end_numbered(self, number: int, sent: int, received: int) -> None:
        rows = len(self.times) - self._start
        replies = rows - sum(map(math.isnan, self.times[self._start :]))
        if self._has_header and replies < received and self._unread_line:
            raise InputError(f"{self._unread_line}; mend or delete that line")
        if self._has_header:
            if rows > sent or replies < received:  # a reply with a bad checksum is printed, but not counted
                raise InputError(
                    f"line {number}: ping sent {sent} requests and got {received} replies, but the lines above give "
                    f"{rows} requests and {replies} replies. {_IF_ON_PURPOSE}"
                )
            self._extend(self._start + sent)  # no line tells of the losses at the end
        elif replies == received and rows < sent:
            self.doubts.append(f"line {number} counts {sent - rows} more losses, which have no place without a header")
        self._summary_title = 0
        self._begin(None)

    def _extend(self, count: int) -> None:
        if count > _MOST_REQUESTS:
            raise InputError(f"ping's numbers give {count:,} requests, more than the limit of {_MOST_REQUESTS:,}")
        self.times.extend([math.nan] * (count - len(self.times)))

    def _unnumbered(self, number: int, line: str) -> None:
        if summary := _WINDOWS_SUMMARY.search(line):
            self._end_unnumbered(number, int(summary[1]))
        elif (self._style or line.endswith("timed out.")) and _WINDOWS_LOSS.search(line):
            self._continue_run("windows")
            self.times.append(math.nan)
        elif self._style:
            self._unread_line = self._unread_line or f"line {number}: {line!r} is neither a reply nor a loss"
        elif _WINDOWS_LOSS.search(line):
            self._early_losses.append(number)
        else:
            self._early_losses = []

    def _end_unnumbered(self, number: int, sent: int) -> None:
        rows = len(self.times) - self._start
        if self._has_header and sent not in (rows, rows + 1):  # Ctrl-C may cut off the last
            raise InputError(
                f"line {number}: ping sent {sent} requests, but {rows} replies and losses stand above. {_IF_ON_PURPOSE}"
            )
        if sent == rows + len(self._early_losses):  # the summary confirms them
            self.times[self._start : self._start] = array("d", [math.nan] * len(self._early_losses))
        elif sent > rows:
            self.doubts.append(f"line {number} counts {sent} requests, but only {rows} are found above it")
        self._early_losses = []
        self._begin(None)


def _round_trip(line: str) -> float:
    """Windows' "<1ms" is taken as half of that."""
    if not (time := _TIME.search(line)):
        return math.nan
    return float(time[2].replace(",", ".")) / (2 if time[1] == "<" else 1)
