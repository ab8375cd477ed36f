"""Reruns the benchmarks, each in a process of its own, and prints their tables."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

TOPICS = (
    "retina markov continuous mechanisms channels lattice reactions ensembles compilation".split()
)
ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "performance.md"

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("topics", nargs="*", help=f"any of {', '.join(TOPICS)}; by default all")
parser.add_argument("--write", action="store_true", help=f"also put the tables into {PAGE.name}")
args = parser.parse_args()
if unknown := set(args.topics) - set(TOPICS):
    parser.error(f"unknown topic {min(unknown)!r}")

for topic in args.topics or TOPICS:
    print(f"Running {topic} ...", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", f"benchmarks.{topic}"]
    output = subprocess.check_output(command, cwd=ROOT, encoding="utf-8")
    # Peers print too, so keep only what is a table.
    tables = "\n".join(re.findall(r"^\*\*.*\*\*\n\n(?:\|.*\n)+", output, re.MULTILINE))
    print(tables, flush=True)
    if args.write:
        start, end = f"<!-- tables of {topic} -->\n", "<!-- end -->"
        before, _, rest = PAGE.read_text("utf-8").partition(start)
        after = rest[rest.index(end) :]
        PAGE.write_text(f"{before}{start}\n{tables}\n{after}", "utf-8")
