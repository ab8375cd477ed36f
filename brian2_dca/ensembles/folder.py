"""The results folder, whose format docs/ensembles.md describes."""

import contextlib
import fnmatch
import hashlib
import json
import os
import pickle
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from brian2_dca.ensembles import inputs
from brian2_dca.ensembles.identity import value_hash
from brian2_dca.ensembles.plan import Job, Point
from brian2_dca.ensembles.transport import dump_result
from brian2_dca.model_files import Digests
from brian2_dca.storage import TEMPORARY_PATTERN, atomic_write

_KIND = "brian2_dca ensemble"
_VERSION = 1
_MANIFEST = "ensemble.json"
_LOCK = ".lock"
_RESULTS = "trial-*.pkl"
_PYTHON = "{}.{}".format(*sys.version_info)
_FIELDS = {"seed": int, "sweep": (list, type(None)), "python": str, "trial": list}
_CHECKSUM_BYTES = 32
_WAY_OUT = ", or pass check_trial=False if the stored results still hold"


class Folder:
    """The stored trials of one ensemble. All methods are for use inside `opened`."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()  # a trial may change the working directory
        self._manifest: dict[str, Any] = {}
        self._names: set[str] = set()
        self._writable = True
        self._directory = Path.cwd()
        self._unchecked: list[str] = []
        self._mixed: set[str] = set()

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        """Create the folder if need be, and keep other ensembles out of it."""
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"folder must name a folder, but {self.path} is a file")
        self.path.mkdir(parents=True, exist_ok=True)
        names = sorted(name for name in os.listdir(self.path) if not name.startswith("."))
        if names and _MANIFEST not in names:
            raise ValueError(
                f"{self.path} is not a results folder: it holds {names[0]} but no {_MANIFEST}; "
                "choose a new or empty folder"
            )
        self._writable = os.access(self.path, os.W_OK)
        with contextlib.ExitStack() as stack:
            if self._writable:
                try:
                    # The operating system releases this lock when a process is killed.
                    stack.enter_context(FileLock(self.path / _LOCK, timeout=0))
                except Timeout:
                    raise RuntimeError(f"another ensemble is running in {self.path}") from None
            self._names = set(fnmatch.filter(os.listdir(self.path), _RESULTS))
            self._manifest = self._read_manifest()
            yield

    def claim(
        self, seed: int, drawn: bool, points: list[Point] | None, trial: dict[str, str], check: bool
    ) -> int:
        """Refuse results from other arguments, and return the seed to use.

        A seed that was `drawn` gives way to the folder's own.
        """
        if drawn:
            seed = self._manifest.get("seed", seed)
        sweep = points and [
            {"hash": value_hash(sorted(point.items())), "text": repr(point)[:200]}
            for point in points
        ]
        if self._names:
            self._check_arguments(seed, sweep)
            if check:
                self._check_trial(trial)
                self._check_files()
        else:  # there is nothing yet that new results could be mixed up with
            self.require_writable()
            self._manifest = {"format": _KIND, "version": _VERSION, "seed": seed, "sweep": sweep}
            self._manifest |= {"python": _PYTHON, "trial": [trial]}
            self._write_manifest()
        if self._writable:
            for leftover in self.path.glob(TEMPORARY_PATTERN):
                leftover.unlink(missing_ok=True)
        return seed

    def also_accept(self, before: dict[str, str], after: dict[str, str]) -> None:
        """Accept the trial as its own runs have left it, say with a cache or a log filled."""
        accepted = self._manifest["trial"]
        if before in accepted and after not in accepted:
            accepted.append(after)
            self._write_manifest()

    def require_writable(self) -> None:
        if not self._writable:
            raise PermissionError(f"trials remain to be run, but {self.path} is read-only")

    def load(self, jobs: list[Job]) -> Iterator[tuple[Job, Any]]:
        """Yield the stored results among `jobs`. A damaged one counts as missing."""
        damaged = []
        for job in jobs:
            if (name := self._name(job)) in self._names:
                content = memoryview((self.path / name).read_bytes())
                data = content[:-_CHECKSUM_BYTES]
                if content[-_CHECKSUM_BYTES:] != _checksum(job, data):
                    damaged.append(name)
                    continue
                try:
                    value = pickle.loads(data)
                except Exception as error:
                    raise ValueError(
                        f"{self.path / name} is intact, but cannot be loaded here: {error!r}"
                    ) from error
                yield job, value
        if damaged:
            warnings.warn(
                f"{len(damaged)} damaged result(s) in {self.path} will be computed again, "
                f"the first being {damaged[0]}",
                stacklevel=4,
            )

    def notice(self, reused: int, wanted: int) -> str:
        text = f"brian2_dca: reusing {reused} stored results of {wanted} from {self.path}"
        unchecked = ", ".join(self._unchecked[:3])
        return text + f"; their model files are gone, and so unchecked: {unchecked}" * bool(
            unchecked
        )

    def _list(self, files: Digests) -> None:
        listing = self._manifest.setdefault("files", {})
        new = [
            x for x, content in files.items() if inputs.add(listing, x, content, self._directory)
        ]
        for path in new:
            if len(listing[path]["sha256"]) > 1 and path not in self._mixed:
                self._mixed.add(path)
                warnings.warn(
                    f"the results in {self.path} come from more than one version of {path}",
                    stacklevel=2,
                )
        if new:
            self._write_manifest()

    def save(self, job: Job, value: Any, files: Digests | None) -> None:
        if files:
            self._list(files)
        data = dump_result(value)
        with atomic_write(self.path / self._name(job)) as file:
            file.write(data)
            file.write(_checksum(job, data))

    def _name(self, job: Job) -> str:
        point = "" if self._manifest["sweep"] is None else f"{job.point:04d}-"
        return f"trial-{point}{job.run:06d}.pkl"

    def _check_arguments(self, seed: int, sweep: list[dict[str, str]] | None) -> None:
        if seed != self._manifest["seed"]:
            raise self._refusal(f"seed={self._manifest['seed']}, not seed={seed}")
        old, new = self._manifest["sweep"] or [], sweep or []
        if len(old) != len(new):
            sizes = [
                f"a sweep of {len(side)} points" if side else "no sweep" for side in (old, new)
            ]
            raise self._refusal(", not ".join(sizes))
        for k, (was, now) in enumerate(zip(old, new, strict=True)):
            if was["hash"] != now["hash"]:
                raise self._refusal(f"a sweep whose point {k} is {was['text']}, not {now['text']}")

    def _check_trial(self, trial: dict[str, str]) -> None:
        if trial in self._manifest["trial"]:
            return
        if (python := self._manifest["python"]) != _PYTHON:
            cause = f"Python {python}, whose code cannot be compared with that of {_PYTHON}"
            raise self._refusal(cause, _WAY_OUT)
        first = self._manifest["trial"][0]
        names = sorted(name for name in first | trial if first.get(name) != trial.get(name))
        listed = ", ".join(names[:6]) + (", ..." if len(names) > 6 else "")
        raise self._refusal(f"another trial (what differs: {listed})", _WAY_OUT)

    def _check_files(self) -> None:
        changed, self._unchecked = inputs.compare(self._manifest.get("files", {}))
        if changed:
            raise self._refusal(f"another version of {', '.join(changed[:6])}", _WAY_OUT)

    def _refusal(self, cause: str, way_out: str = "") -> ValueError:
        return ValueError(f"{self.path} holds results from {cause}; choose another folder{way_out}")

    def _read_manifest(self) -> dict[str, Any]:
        path = self.path / _MANIFEST
        if not path.exists():
            return {}
        try:
            manifest = json.loads(path.read_bytes())
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}") from None
        if not isinstance(manifest, dict) or manifest.get("format") != _KIND:
            raise ValueError(f"{path} does not describe a {_KIND}")
        if manifest.get("version") != _VERSION:
            raise ValueError(
                f"{path} has format version {manifest.get('version')!r}, but this release reads "
                f"version {_VERSION}; upgrade brian2_dca"
            )
        for name, kinds in _FIELDS.items():
            if not isinstance(manifest.get(name, ...), kinds):  # type: ignore[arg-type]
                raise ValueError(f"{path} is damaged: it has no valid {name!r}")
        if not inputs.is_listing(manifest.get("files", {})):
            raise ValueError(f"{path} is damaged: it has no valid 'files'")
        return manifest

    def _write_manifest(self) -> None:
        with atomic_write(self.path / _MANIFEST) as file:
            file.write(json.dumps(self._manifest, indent=1).encode() + b"\n")


def _checksum(job: Job, data: bytes | memoryview) -> bytes:
    """The seed is included, so that a file copied in from another ensemble does not pass."""
    state = hashlib.sha256(job.seed.to_bytes(4, "little"))
    state.update(data)
    return state.digest()
