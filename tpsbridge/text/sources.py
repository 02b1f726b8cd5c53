"""Small files that users write, as bytes and as text."""

import codecs
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tpsengine.errors import InputError, TooLargeError

MOST_BYTES = 30 * 10**6
_MOST_LINES_BYTES = 2 * 10**6


@dataclass(frozen=True)
class Source:
    """A file's content, wherever it came from. Its name is for messages, and is never opened."""

    name: str
    data: bytes

    def text(self) -> str:
        """Decoded as an editor or spreadsheet may have saved it, with plain spaces and newlines."""
        if wide := _wide_encoding(self.data):
            decoded = self.data.decode(wide, errors="replace")
        else:
            try:
                decoded = self.data.decode("utf-8-sig")
            except UnicodeDecodeError:
                decoded = self.data.decode("cp1252", errors="replace")
        if "\0" in decoded:
            raise InputError(f"{self.name} is not a text file. Save it as UTF-8 text.")
        plain = {0xA0: " ", 0x202F: " ", 0x2212: "-", 0x200B: None, 0xFEFF: None, 0x1A: None}
        return decoded.replace("\r\n", "\n").replace("\r", "\n").translate(plain)

    def lines(self, what: str) -> list[str]:
        """Of a short table. Line by line, text takes many times its size."""
        if len(self.data) > _MOST_LINES_BYTES:
            raise TooLargeError(
                f"{self.name} is larger than {_MOST_LINES_BYTES // 10**6} MB, the limit for {what}."
            )
        return self.text().split("\n")


def _wide_encoding(data: bytes) -> str | None:
    """By the byte-order mark, or else by where plain letters have their zeros."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for name, zeros, letters in (
        ("le", data[1:200:2], data[:200:2]),
        ("be", data[:200:2], data[1:200:2]),
    ):
        if zeros.count(0) > 0.8 * len(zeros) and 0 not in letters:
            return f"utf-16-{name}"
    return None


Choice = str | Source
"""The name of something built in, or a file."""


def is_path(name: str) -> bool:
    """A bare word is the name of something built in or registered, and is never looked for."""
    return any(mark in name for mark in "./\\")


def as_name(value: Any) -> Any:
    """A path object as text that `is_path`. Anything else stays as it is."""
    return str(Path(value).absolute()) if isinstance(value, os.PathLike) else value


def read_source(path: str | os.PathLike[str], what: str, most_bytes: int = MOST_BYTES) -> Source:
    file = Path(path)
    try:
        with file.open("rb") as stream:
            data = stream.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f'The {what} "{file}" cannot be read: {cause}.') from None
    if len(data) > most_bytes:
        raise TooLargeError(f'The {what} "{file}" is larger than {most_bytes // 10**6} MB.')
    return Source(file.name, data)
