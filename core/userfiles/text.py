"""Turn the bytes of a user's file into text, however the file was saved."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_DECLARED = re.compile(rb"\s*#[^\n]*coding[:=]\s*([-\w]+)")
# In Western text an accented letter has plain neighbours; without any, it may as well be Greek or Cyrillic.
_FOREIGN_WORD = re.compile(r"(?<![A-Za-zÀ-ÿ])[À-ÖØ-öø-ÿ]+(?![A-Za-zÀ-ÿ])")
_FREE_TEXT = re.compile(r"#.*|^\s*name\s*=.*")
_WORKBOOK_PARTS = (b"xl/workbook.", b"opendocument.spreadsheet", b"Index/Document.iwa")  # Excel, Calc, Numbers
_OLD_OFFICE = bytes.fromhex("d0cf11e0a1b11ae1")
_BLOCK_BYTES = 2**17
_LONGEST_LINE = 2**20


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB")
    return data


def decode(data: bytes, *, has_names: bool = False) -> str:
    """Text with Unix line ends. `has_names` refuses a code page that could change the user's names."""
    text = "".join(_blocks(data))
    if has_names and not _marked_encoding(data) and not _is_utf8(data):
        _refuse_foreign_names(text)
    return text


def numbered_blocks(data: bytes) -> Iterator[tuple[int, str]]:
    """A data file in blocks of whole lines, each with the number of its first. Signs and spaces are made plain."""
    line = 1
    for text in _blocks(data):
        yield line, text.replace("\u2212", "-").replace("\xa0", " ").replace("\u202f", " ")
        line += text.count("\n")


def numbered_lines(data: bytes) -> Iterator[tuple[int, str]]:
    for line, text in numbered_blocks(data):
        yield from enumerate(text.removesuffix("\n").split("\n"), line)


def _blocks(data: bytes) -> Iterator[str]:
    """Whole lines, so that a large file is never copied whole."""
    _refuse_workbook(data)
    rest, first = "", True
    for piece in _decoded(data):
        if "\0" in piece:
            raise InputError("this is not a text file; from a spreadsheet, save it as CSV")
        text, first = rest + (piece.lstrip("\ufeff") if first else piece), False
        settled = text.rstrip("\r")  # a line feed may follow
        lines, end, rest = _unix_ends(settled).rpartition("\n")
        rest += text[len(settled) :]
        if len(rest) > _LONGEST_LINE:
            raise InputError("a line is longer than 1 MiB; a table needs a line for each row")
        if end:
            yield lines + end
    if rest := _unix_ends(rest).rstrip("\x1a"):
        yield rest


def _unix_ends(text: str) -> str:
    if "\r" not in text:
        return text
    text = re.sub(r"(?<!\r)\r+\n", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n")
    return text.replace("\r", "\n")


def _decoded(data: bytes) -> Iterator[str]:
    encoding = _marked_encoding(data)
    if not encoding and not _is_utf8(data):
        yield from codecs.iterdecode(_pieces(data), "cp1252", "replace")
        return
    try:
        b"\0\0\0\0".decode(encoding or "utf-8", "ignore")  # refuses a codec that is not for text
        yield from codecs.iterdecode(_pieces(data), encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"the file is not valid {encoding}: {error}") from None


def _pieces(data: bytes) -> Iterator[bytes]:
    return (data[start : start + _BLOCK_BYTES] for start in range(0, len(data), _BLOCK_BYTES))


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or all(codecs.iterdecode(_pieces(data), "utf-8"))
    except UnicodeError:
        return False


def _refuse_workbook(data: bytes) -> None:
    zipped = data.startswith(b"PK\3\4") and any(part in data for part in _WORKBOOK_PARTS)
    if zipped or data.startswith(_OLD_OFFICE) or b"schemas-microsoft-com:office:spreadsheet" in data[:1000]:
        raise InputError("this is a spreadsheet workbook, not a text file; open it, and save the sheet as CSV")


def _marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark, the zeros of UTF-16 or a `# coding:` line shows, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):  # mostly ASCII letters, each with a zero byte
            return encoding
    declared = _DECLARED.match(data)
    return declared[1].decode() if declared else None


def _refuse_foreign_names(text: str) -> None:
    for number, line in enumerate(text.splitlines(), 1):
        if word := _FOREIGN_WORD.search(_FREE_TEXT.sub("", line)):
            raise InputError(
                f"line {number}: the file is not UTF-8, and {word[0]!r} depends on its code page. Save it as "
                "UTF-8, or name the code page on the first line, such as '# coding: cp1253' for Greek"
            )
