"""Compares the membrane area of morphology files with that of NEURON's Import3d.

    python -m benchmarks.morphologies FOLDER...

Each folder is one source, and is searched for SWC and Neurolucida files.
"""

import argparse
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from brian2 import um
from brian2.spatialneuron.spatialneuron import FlatMorphology

import brian2_dca as dca
from benchmarks.harness import Table, show

TOLERANCE = 1e-3
OUTCOMES = (
    "Import3d's area, to 0.1%",
    "another area",
    "loads only here",
    "loads only in Import3d",
    "loads in neither",
)
IMPORT3D = """
import sys
from neuron import h
h.load_file("stdlib.hoc"), h.load_file("import3d.hoc")
is_swc = sys.argv[1].lower().endswith(".swc")
reader = h.Import3d_SWC_read() if is_swc else h.Import3d_Neurolucida3()
reader.quiet = 1
reader.input(sys.argv[1])
h.Import3d_GUI(reader, 0).instantiate(cell := type("Cell", (), {})())
print("\\narea", sum(section(0.5).area() for section in cell.all))
"""


def area_in_neuron(path):
    command = [sys.executable, "-c", IMPORT3D, path]
    try:
        done = subprocess.run(command, capture_output=True, errors="replace", timeout=120)
    except subprocess.TimeoutExpired:
        return None
    _, found, area = done.stdout.rpartition("\narea ")
    return float(area) if found and "parse error" not in done.stdout else None


def outcome(path, theirs):
    try:
        ours = float(FlatMorphology(dca.load_morphology(path)).area.sum() / float(um**2))
    except ValueError as error:
        return OUTCOMES[3 if theirs else 4], str(error).removeprefix(str(path))
    if not theirs:
        return OUTCOMES[2], ""
    return OUTCOMES[abs(ours / theirs - 1) > TOLERANCE], f"{ours:.6g} against {theirs:.6g} um2"


def count(folder):
    files = sorted(x for x in folder.rglob("*") if x.suffix.lower() in (".swc", ".asc"))
    files, counts = [*{file.read_bytes(): file for file in files}.values()], Counter()
    with ThreadPoolExecutor(2) as pool:
        for file, theirs in zip(files, pool.map(area_in_neuron, files), strict=True):
            found, detail = outcome(file, theirs)
            counts[found] += 1
            print(file, found, detail, sep=" | ", file=sys.stderr, flush=True)
    return counts


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", type=Path, nargs="+")
    counts = {folder.name: count(folder) for folder in parser.parse_args().folders}
    rows = [[name, *(x[name] for x in counts.values())] for name in OUTCOMES]
    show([Table("Public morphologies", ["outcome", *counts], rows)])
