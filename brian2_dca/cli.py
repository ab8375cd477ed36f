"""The command `brian2-dca`."""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from brian2_dca.jit import store


def mod_files(path: Path) -> list[Path]:
    found = (x for x in path.rglob("*") if x.suffix.lower() == ".mod" and x.is_file())
    return sorted(found) if path.is_dir() else [path]


def _check(paths: Sequence[Path], with_neuron: bool) -> int:
    from brian2_dca.neuron.verdict import REFUSED, STOPS, examine

    outcomes, failed = [], False
    for path in paths:
        verdict = examine(path, with_neuron)
        print(f"{path}: {verdict.outcome}{verdict.detail and ': '}{verdict.detail}", flush=True)
        outcomes.append(verdict.outcome not in (REFUSED, STOPS))
        failed |= verdict.is_failure
    print(f"{sum(outcomes)} of {len(outcomes)} files run")
    return int(failed)


def _cache(clear: bool) -> int:
    folder = store.cache_directory()
    files = [*store.entries(), *(folder / "neuron").glob("m*.so")]
    megabytes = sum(file.stat().st_size for file in files) / 1e6
    for file in files if clear else ():
        os.remove(file)
    state = "removed" if clear else f"the limit is {store.size_limit() / 1e6:g} MB"
    print(f"{folder}: {len(files)} entries of {megabytes:.1f} MB, {state}")
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="brian2-dca")
    commands = parser.add_subparsers(dest="command", required=True)
    about = "say for each .mod file whether it runs, and why not; exit with 1 if any does not"
    check = commands.add_parser("check", help=about, description=about)
    check.add_argument("paths", nargs="+", type=Path, metavar="PATH", help="a file or a folder")
    about = "also compare each with NEURON, which compiles and runs any C code in it"
    check.add_argument("--neuron", action="store_true", help=about)
    cache = commands.add_parser("cache", help="show the kernel cache")
    cache.add_argument("--clear", action="store_true", help="empty it")
    options = parser.parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name or text may be in any encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if options.command == "cache":
            return _cache(options.clear)
        if options.neuron and find_spec("neuron") is None:
            check.error('--neuron needs NEURON: pip install "brian2_dca[neuron]"')
        files = [file for path in options.paths for file in mod_files(path)]
        if not files:
            print(f"no .mod files in {', '.join(map(str, options.paths))}", file=sys.stderr)
        return _check(files, options.neuron) if files else 1
    except OSError as error:
        print(f"brian2-dca: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
