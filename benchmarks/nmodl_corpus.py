"""Counts what `brian2-dca check --neuron` says of the .mod files in a folder, on all cores."""

import argparse
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.harness import Table, show
from brian2_dca.cli import mod_files
from brian2_dca.neuron.verdict import AGREES, REFUSED, Verdict, examine


def examined(path):
    """A fault of the package in one file must not lose a long run."""
    try:
        return examine(path, with_neuron=True)
    except Exception as error:
        return Verdict("crashes", repr(error))


def survey(paths, folder):
    verdicts = []
    found = Parallel(-1, return_as="generator")(delayed(examined)(path) for path in paths)
    for path, verdict in zip(paths, found, strict=True):
        difference = "" if verdict.difference is None else f"{verdict.difference:.1e}"
        line = path.relative_to(folder), verdict.outcome, difference, verdict.detail
        print(*line, sep="\t", flush=True)
        verdicts.append(verdict)
    print()
    return verdicts


def summary(title, verdicts) -> Iterator[Table]:
    rows = []
    for outcome, count in Counter(verdict.outcome for verdict in verdicts).most_common():
        rows.append([outcome, count, f"{count / len(verdicts):.1%}", "", ""])
        if outcome == AGREES:
            differences = [x.difference for x in verdicts if x.outcome == AGREES]
            rows[-1][3:] = f"{np.median(differences):.1e}", f"{max(differences):.1e}"
    yield Table(title, ["outcome", "files", "share", "median difference", "largest"], rows)
    if causes := Counter(x.detail.partition(": ")[2] for x in verdicts if x.outcome == REFUSED):
        yield Table("Why files are refused", ["cause", "files"], causes.most_common())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="searched for .mod files at any depth")
    folder = parser.parse_args().folder
    if not (paths := mod_files(folder)):
        parser.error(f"no .mod files in {folder}")
    show(summary(f"{len(paths)} NMODL files", survey(paths, folder)))
