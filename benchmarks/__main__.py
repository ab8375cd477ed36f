"""Reruns the benchmarks, each in a process of its own, and prints their tables."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

TOPICS = """retina space markov continuous networks time_step mechanisms cables channels lattice
    reactions ensembles memory compilation""".split()
ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "performance.md"
TABLE = re.compile(r"^(\*\*.*\*\*)\n\n(?:\|.*\n)+", re.MULTILINE)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; by default all")
parser.add_argument(
    "--write", action="store_true", help=f"also replace the tables of that caption in {PAGE.name}"
)
args = parser.parse_args()
if unknown := set(args.topics) - set(TOPICS):
    parser.error(f"unknown topic {min(unknown)!r}")

tables = {}
for topic in args.topics or TOPICS:
    print(f"Running {topic} ...", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", f"benchmarks.{topic}"]
    # Peers print too, so keep only what is a table.
    for table in TABLE.finditer(subprocess.check_output(command, cwd=ROOT, encoding="utf-8")):
        print(table[0], flush=True)
        tables[table[1]] = table[0]
    if args.write:
        page = TABLE.sub(lambda old: tables.get(old[1], old[0]), PAGE.read_text("utf-8"))
        PAGE.write_text(page, "utf-8")
