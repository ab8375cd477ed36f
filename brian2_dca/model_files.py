"""Reading users' model files, and telling an ensemble which ones a trial has read."""

import codecs
import contextlib
import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

#: By absolute path, the SHA-256 digest of a file's content.
Digests = dict[str, str]
_listeners: list[Digests] = []


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@contextlib.contextmanager
def noting() -> Iterator[Digests]:
    """Collect the files that are read in the block."""
    _listeners.append({})
    try:
        yield _listeners[-1]
    finally:
        _listeners.pop()


def read(path: Path, limit: int | None = None, noted: bool = True) -> bytes:
    """Return a file's bytes, but at most one more than `limit`."""
    with open(path, "rb") as file:
        data = file.read(-1 if limit is None else limit + 1)
    for digests in _listeners if noted else ():
        digests[os.path.abspath(path)] = digest(data)
    return data


def decode(data: bytes) -> str:
    """Decode a file and end its lines with newlines.

    Names and numbers are ASCII, so a wrong guess between 8-bit encodings can only garble comments.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if encoding:
        text = data.decode(encoding, errors="replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    return re.sub(r"\r{0,2}\n|\r", "\n", text)
