"""The one place where a user's text file is read and decoded."""

import codecs
import gzip
import os
import re
import zlib
from pathlib import Path

from torchkf._support.errors import InputError

MAX_TEXT_BYTES = 1 << 30

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# Where Latin-1 has control codes, one of which counts as a line break, Windows puts dashes, quotes and dots.
_WINDOWS_LATIN_1 = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))


def read_text(path: str | os.PathLike[str], *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Read a plain or gzipped text file of at most ``max_bytes`` unpacked; see `decode`."""
    try:
        with Path(path).open("rb") as raw:
            stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            data = bytearray()
            while len(data) <= max_bytes and (block := stream.read(1 << 20)):
                data += block
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is truncated or corrupt ({error})") from error
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes for this kind of file")
    return decode(bytes(data), str(path))


def decode(data: bytes, name: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Latin-1. Lines end in ``\\n``, and no-break spaces become spaces."""
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), None) or _unmarked_utf16(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(f"{name}: truncated or corrupt {encoding} text at byte {error.start}") from error
        text = codecs.charmap_decode(data, "strict", _WINDOWS_LATIN_1)[0]
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    # A DOS end-of-file mark is not content, and joining files leaves byte-order marks in the middle.
    text = text.rstrip("\x1a").replace("\ufeff", "").replace("\xa0", " ")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line}: binary data where text was expected")
    return text


def _unmarked_utf16(data: bytes) -> str | None:
    """Mostly-ASCII UTF-16 has a zero in every other byte."""
    even, odd = data[:4096:2], data[1:4096:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) <= len(even) / 20:
        return "utf-16-le"
    if even.count(0) > len(even) / 2 and odd.count(0) <= len(odd) / 20:
        return "utf-16-be"
    return None
