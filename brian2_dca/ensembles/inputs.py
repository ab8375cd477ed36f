"""The model files that stored results came from, as a folder's manifest lists them."""

import os
from pathlib import Path
from typing import Any

from brian2_dca.model_files import digest

#: By absolute path: the accepted digests, and the path within the working directory.
Listing = dict[str, dict[str, Any]]


def is_listing(files: Any) -> bool:
    return isinstance(files, dict) and all(
        isinstance(entry, dict)
        and isinstance(entry.get("sha256"), list)
        and isinstance(entry.get("relative"), str)
        for entry in files.values()
    )


def add(files: Listing, path: str, content: str, directory: Path) -> bool:
    """Tell whether this content is new."""
    within = Path(path).is_relative_to(directory)
    relative = str(Path(path).relative_to(directory)) if within else path
    accepted = files.setdefault(path, {"relative": relative, "sha256": []})["sha256"]
    if is_new := content not in accepted:
        accepted.append(content)
    return is_new


def compare(files: Listing) -> tuple[list[str], list[str]]:
    """Return the files that have changed, and those that cannot be read here.

    The relative path comes first, since a copy of a project reads its own files.
    """
    changed, missing = [], []
    for absolute, entry in files.items():
        path = entry["relative"] if os.path.exists(entry["relative"]) else absolute
        try:
            if digest(Path(path).read_bytes()) not in entry["sha256"]:
                changed.append(path)
        except OSError:
            missing.append(path)
    return changed, missing
