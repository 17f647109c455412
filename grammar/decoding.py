"""Bytes on disk to text, however an editor or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import re
import stat
import unicodedata
from pathlib import Path

from .errors import DataError, suggest, warn

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f\ud800-\udfff]")
# Common letters of UTF-8 (so the file is damaged), or a word without an ASCII letter (so it has another
# script's code page). Windows-1252 would garble both.
_NOT_WESTERN = re.compile(rb"\xc3[\xa0-\xbf]|\xe2\x80[\x90-\xa6]|([\xa1-\xff])(?!\1)[\xa1-\xff]{3}")
_EASTERN = {"cp932": "Shift-JIS", "gbk": "GBK", "cp950": "Big5", "cp949": "Korean (CP949)"}
_EASTERN_WORD = re.compile("(?<![A-Za-z])[\u3040-\u30ff\u4e00-\u9fff\uac00-\ud7a3]++(?![A-Za-z])")
_LINE_ENDS = ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029")
# Windows-1252 is Latin-1 with letters and punctuation in place of most control codes.
_WINDOWS = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> str:
    """Return the file's text in NFC, with plain line ends. A byte-order mark wins over `encoding`."""
    return decode(read_bytes(path, most_bytes), str(path), encoding)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Return the content of a regular file. Anything else is refused, as it could block or never end."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise DataError(f"{path} is a folder, not a file")
        if not stat.S_ISREG(status.st_mode):
            raise DataError(f"{path} is a pipe or a device", hint="save its content to a file first")
        if status.st_size > most_bytes:
            raise DataError(f"{path} is too large: {status.st_size:,} bytes, and the limit is {most_bytes:,}")
        return path.read_bytes()
    except FileNotFoundError:
        raise DataError(f"{path}: no such file", hint=_nearest_file(path)) from None
    except OSError as error:
        raise DataError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        raise DataError(f"{str(path)!r} is not a possible file name") from None


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Return bytes as text, guessing their encoding unless a byte-order mark or `encoding` gives it."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    codec = marked or (check_encoding(encoding) if encoding else _unmarked_utf16(content))
    try:
        text = content.decode(codec or "utf-8")
    except UnicodeError as error:
        text = codecs.charmap_decode(content, "strict", _WINDOWS)[0]
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        eastern, example = _east_asian(content)
        if codec or (_NOT_WESTERN.search(content) and not _NOT_TEXT.search(text)):
            raise DataError(
                f"{name}, line {line}: this is not valid {(codec or 'utf-8').upper()} text",
                hint=_encoding_hint(eastern or "NAME"),
            ) from None
        if eastern:
            message = f"{name}, line {line}: the text is read as Windows-1252, but may be {_EASTERN[eastern]}"
            warn(f"{message}, in which it has {example!r}", hint=_encoding_hint(eastern), code="file")
    text = text.removesuffix("\x1a").replace("\ufeff", "")
    if _NOT_TEXT.search(text):
        raise DataError(f"{name} is not a text file", hint="if it is compressed, unpack it first")
    for line_end in _LINE_ENDS:
        text = text.replace(line_end, "\n")
    return unicodedata.normalize("NFC", text)


def _encoding_hint(encoding: str) -> str:
    return f'save the file as UTF-8, or for a table give encoding="{encoding}" (--encoding {encoding})'


def _east_asian(content: bytes) -> tuple[str, str]:
    """Return an East Asian encoding in which the file has whole words, and one of those words."""
    sample = content[: content.find(b"\n", 200_000) + 1 or None]
    for encoding in _EASTERN:
        try:
            text = sample.decode(encoding)
        except UnicodeError:
            continue
        words = _EASTERN_WORD.findall(text)
        # A Western accent and the letter after it may pass for one such character, but not for a word.
        telling = any(len(word) > 1 or word.encode(encoding)[0] < 0xA0 for word in words)
        if telling and 2 * len("".join(words)) > sum(not letter.isascii() for letter in text):
            return encoding, max(words[:20], key=len)[:20]
    return "", ""


def check_encoding(encoding: str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise DataError(
            f"unknown encoding {encoding!r}", hint="usual ones are utf-8, cp1252, cp1250, cp850 and mac-roman"
        ) from None
    return encoding


def _unmarked_utf16(content: bytes) -> str | None:
    """Return the form of UTF-16 that a file without a byte-order mark is in, if any.

    Digits and punctuation have a zero high byte in UTF-16, and no 8-bit text has zeros.
    """
    sample = content[:4096]
    even = sample[::2].count(0)
    odd = sample[1::2].count(0)
    if len(content) % 2 or max(even, odd) <= max(len(sample) // 16, 4 * min(even, odd)):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _nearest_file(path: Path) -> str:
    try:
        return suggest(path.name, [other.name for other in path.parent.glob(f"*{path.suffix}")])
    except (OSError, ValueError):
        return ""
