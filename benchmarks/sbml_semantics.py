"""Runs the SBML test suite's semantic cases that have no reactions, and so no noise.

The suite is not part of this project. It is github.com/sbmlteam/sbml-test-suite:

    python -m benchmarks.sbml_semantics sbml-test-suite/cases/semantic

Every level and version of a case is compared with the expected results, to the case's tolerances.
"""

import argparse
import csv
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.harness import Table, show
from brian2_dca import load_sbml
from brian2_dca.reactions.sbml.document import read_document
from brian2_dca.reactions.sbml.symbols import Symbols

AGREES, TIED, DIFFERS = "agrees", "differs by the order of equal priorities", "differs"
#: Words of a refusal, and its row in the table.
REFUSALS = {
    "rate rule": "a rate rule",
    "algebraic rule": "an algebraic rule",
    "is required, but not": "a required package",
    "delay is not supported": "the function delay",
    "rateOf is not supported": "the function rateOf",
    "not a count|must be a whole number": "an amount that is not a count",
    "priority must be constant": "a priority that varies",
    "nothing to simulate": "only constants",
    "has no finite|a constant part .* is nan": "a value that is missing or NaN",
    "level 1": "level 1",
}


def read_settings(folder):
    lines = (folder / f"{folder.name}-settings.txt").read_text().splitlines()
    pairs = (line.partition(":")[::2] for line in lines)
    return {key.strip(): value.replace(",", " ").split() for key, value in pairs}


def differences(file, settings):
    """Yield the name of each variable that is not as expected."""
    with open(file.with_name(f"{file.parent.name}-results.csv")) as table:
        names, *rows = filter(None, csv.reader(table))
    times, *columns = np.array(rows, dtype=float).T
    result = load_sbml(file).simulate({}, times, seed=1, progress=False)
    document = read_document(file)
    constants = Symbols(document.getModel(), {}, in_molecules=False)

    def course(name):
        return result[name][0] if name in [*result] else constants.values.get(name, np.nan)

    for name, expected in zip(map(str.strip, names[1:]), columns, strict=True):
        found = course(name)
        if name in settings["concentration"] and constants.kind(name) == "species":
            found = found / course(constants.elements[name].getCompartment())
        tolerances = (float(settings[key][0]) for key in ("relative", "absolute"))
        if not np.allclose(found, expected, *tolerances, equal_nan=True):
            yield name


def outcome(file, settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            wrong = [*differences(file, settings)]
        except ValueError as error:
            found = (row for words, row in REFUSALS.items() if re.search(words, str(error)))
            return f"refused: {next(found, str(error))}"
    is_tied = any("have one priority" in str(x.message) for x in caught)
    return (TIED if is_tied else DIFFERS) if wrong else AGREES


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with a folder for each case, such as 00001")
    files, cases = Counter({AGREES: 0, TIED: 0, DIFFERS: 0}), Counter()
    for folder in sorted(parser.parse_args(arguments).folder.glob("[0-9]*")):
        own = sorted(folder.glob("*-sbml-l*.xml"))
        if own and not any(re.search(rb"<(\w+:)?reaction\b", x.read_bytes()) for x in own):
            found = [outcome(file, read_settings(folder)) for file in own]
            files.update(found)
            cases[found[-1]] += 1
            print(folder.name, *sorted(set(found)), sep=" | ", file=sys.stderr, flush=True)
    rows = [[name, cases[name], count] for name, count in files.items()]
    title = "Semantic cases of the SBML test suite without reactions"
    show([Table(title, ["outcome", "cases, in their latest level", "files, in all levels"], rows)])
    return int(files[DIFFERS] > 0)


if __name__ == "__main__":
    sys.exit(main())
