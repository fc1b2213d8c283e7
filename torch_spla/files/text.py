"""From a file's bytes to text: compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import unicodedata
import zlib
from collections.abc import Callable
from pathlib import Path

from ..memory import require_memory

FilePath = str | os.PathLike[str]

# Stands for bytes that are not UTF-8. They are an error only in a cell that is used.
UNDECODED = "\ufffd"

_DECOMPRESSORS: dict[bytes, Callable[[io.BufferedReader], io.BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # the magic bytes of zip and of xls
_MEMORY_PER_BYTE = 20  # parsing makes a Python string of every cell


def suffix(path: FilePath) -> str:
    """The file's suffix in lower case, ignoring a final .gz, .bz2 or .xz."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", os.fspath(path).lower())).suffix


def first_bytes(path: FilePath) -> bytes:
    """The file's first 100 bytes. Empty for a pipe, which can be read only once."""
    if not os.path.isfile(path):
        os.stat(path)
        return b""
    with open(path, "rb") as file:
        return file.read(100)


def read_legacy_text(path: FilePath, encoding: str | None = None) -> tuple[str, list[str]]:
    """`read_text` for formats that predate Unicode or declare their encoding.

    Text that is not UTF-8 is read as its XML declaration says, or else as cp1252. Returns the text,
    and a note for the user if cp1252 was guessed.
    """
    text = read_text(path, encoding)
    if UNDECODED not in text or encoding is not None or not os.path.isfile(path):
        return text, []
    if declared := re.match(r"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""", text):
        return read_text(path, declared[1]), []
    return read_text(path, "cp1252"), [f"{path} is not UTF-8, and is read as cp1252 (--encoding)"]


def read_text(path: FilePath, encoding: str | None = None) -> str:
    """Return the file's text in composed Unicode, with every line ended by a line feed.

    `encoding` applies only to a file that is neither UTF-8 nor marked as UTF-16 or UTF-32, so
    one setting serves a pair of files of which just one is in a legacy code page.
    """
    if encoding is not None:
        try:
            "a".encode(encoding)
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try one such as cp1252") from None
    data = _read_bytes(path)
    if data.startswith(_ARCHIVES):
        raise ValueError(f"{path} is a workbook or a zip archive; save or unpack it as CSV")
    text = _decode(data, path, encoding).replace("\ufeff", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\0\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: a NUL byte; the file is damaged or is not text")
    return unicodedata.normalize("NFC", text) + "\n"


def _read_bytes(path: FilePath) -> bytes:
    with open(os.fspath(path), "rb") as file:
        require_memory(f"reading {path}", _MEMORY_PER_BYTE * os.fstat(file.fileno()).st_size)
        start = file.peek(8)
        opener = next((f for magic, f in _DECOMPRESSORS.items() if start.startswith(magic)), None)
        if opener is None:
            return file.read()
        data = bytearray()
        try:
            with opener(file) as unpacked:
                while chunk := unpacked.read(1 << 24):
                    data += chunk
                    require_memory(f"reading {path}", _MEMORY_PER_BYTE * len(data))
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(f"{path}: the compressed file is damaged ({error})") from None
        return bytes(data)


def _decode(data: bytes, path: FilePath, encoding: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:2] and b"\0" in data[2:4]:
        marked = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        encoding = marked or encoding
    if encoding is None:
        return data.decode("utf-8", errors="replace")
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ValueError(f"{path}, line {line}: the text is not valid {encoding}") from None
