"""Turn the bytes of a user's file into text, however the file was saved."""

import codecs
import re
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
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(f"the file is not valid {encoding}: {error}") from None
        text = data.decode("cp1252", errors="replace")
        if has_names:
            _refuse_foreign_names(text)
    if "\0" in text:
        raise InputError("this is not a text file; from a spreadsheet, save it as CSV")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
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
