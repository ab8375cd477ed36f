"""A folder of checksummed entries that can only ever cost time.

An entry is one file: the SHA-256 of its key and content, then the content. It is replaced
atomically, so processes need no lock, and whatever is wrong with it makes it count as missing.
Its access time, which is set on every use, decides what goes first when the folder is too large.
"""

import contextlib
import functools
import hashlib
import math
import os
import re
import time
import warnings
from pathlib import Path

import platformdirs

from brian2_dca.storage import atomic_write

DEFAULT_MEGABYTES = 1000
#: Only files with these names are ever removed: entries, and what a killed writer left behind.
_OURS = re.compile(r"[0-9a-f]{32}\.nbc|\.[0-9a-f]{32}\.nbc\.[0-9a-f]+\.partial")
#: Measuring the folder takes long, so a process may write this share of the limit in between.
SLACK = 0.01
_unchecked: dict[Path, float] = {}
_unwritable: set[Path] = set()


@functools.cache
def cache_directory() -> Path:
    """Return `$BRIAN2_DCA_CACHE`, or else the user's cache folder for this package."""
    path = os.environ.get("BRIAN2_DCA_CACHE") or platformdirs.user_cache_dir("brian2_dca")
    return Path(os.path.abspath(os.path.expanduser(path)))


def size_limit() -> float:
    """Return the most bytes that the entries may take together."""
    text = os.environ.get("BRIAN2_DCA_CACHE_MB") or DEFAULT_MEGABYTES
    try:
        megabytes = float(text)
    except ValueError:
        megabytes = math.nan
    if not megabytes >= 0:
        message = f"BRIAN2_DCA_CACHE_MB must be a number of megabytes, got {text!r}"
        warnings.warn(f"{message}; using {DEFAULT_MEGABYTES}", stacklevel=2)
        megabytes = DEFAULT_MEGABYTES
    return megabytes * 1e6


def _path(key: str) -> Path:
    return cache_directory() / "kernels" / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + b"\0" + content).digest()


def _mark_used(path: Path) -> None:
    with contextlib.suppress(OSError):
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def read(key: str) -> bytes | None:
    """Return what was written under `key`, or None if that is missing or damaged."""
    path = _path(key)
    try:
        data = path.read_bytes() if path.is_file() else b""
    except OSError:
        return None
    if data[:32] != _checksum(key, data[32:]):
        return None
    _mark_used(path)
    return data[32:]


def keeps_entries() -> bool:
    """Whether what is written can be expected to be there when it is read."""
    return cache_directory() / "kernels" not in _unwritable and size_limit() > 0


def write(key: str, content: bytes) -> None:
    """Keep `content` if the disk allows, and warn once if it does not."""
    path = _path(key)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.suppress(OSError):
            path.unlink()  # a damaged entry may be unwritable, or a link to some other file
        with atomic_write(path) as file:
            file.write(_checksum(key, content) + content)
        _mark_used(path)
        _unchecked[path.parent] = _unchecked.get(path.parent, math.inf) + len(content)
        if _unchecked[path.parent] > SLACK * size_limit():
            _trim(path.parent)
            _unchecked[path.parent] = 0
    except OSError as error:
        if path.parent not in _unwritable:
            _unwritable.add(path.parent)
            warnings.warn(
                f"cannot keep compiled kernels in {cache_directory()} ({error}), so they will be "
                "compiled again; set BRIAN2_DCA_CACHE to a writable folder with free space",
                stacklevel=2,
            )


def entries() -> list[Path]:
    return [
        path for path in (cache_directory() / "kernels").glob("*") if _OURS.fullmatch(path.name)
    ]


def _trim(folder: Path) -> None:
    """Remove the least recently used entries until the rest fit. Others may be doing the same."""
    entries = []
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with contextlib.suppress(OSError):
            status = os.lstat(os.path.join(folder, name))
            entries.append((status.st_atime_ns, status.st_size, name))
    excess = sum(size for _, size, _ in entries) - size_limit()
    for _, size, name in sorted(entries):
        if excess <= 0:
            break
        with contextlib.suppress(OSError):
            (folder / name).unlink()
        excess -= size
