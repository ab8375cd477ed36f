"""Mechanisms and morphologies for the tests of cells."""

import numpy as np

#: A calcium current with a constant conductance, and a pool that it fills.
CALCIUM = """NEURON { SUFFIX calcium  USEION ca READ eca WRITE ica  RANGE g, first }
    PARAMETER { g = 1e-4 (S/cm2) } ASSIGNED { first (mV) }
    INITIAL { first = eca } BREAKPOINT { ica = g*(v - eca) }"""
POOL = """NEURON { SUFFIX pool  USEION ca READ ica WRITE cai  RANGE gain, factor }
    PARAMETER { gain = 0.05  factor = 1 } STATE { cai (mM) } INITIAL { cai = factor*cai }
    BREAKPOINT { SOLVE fill METHOD cnexp } DERIVATIVE fill { cai' = -gain*ica }"""
SENSOR = """NEURON { SUFFIX sensor  USEION ca READ cai  RANGE first } ASSIGNED { first (mM) }
    INITIAL { first = cai }"""
FIXER = "NEURON { SUFFIX fixer  USEION ca WRITE eca } INITIAL { eca = 99 }"
ENTRY = """NEURON { POINT_PROCESS entry  USEION ca WRITE ica  ELECTRODE_CURRENT i  RANGE a, b }
    PARAMETER { a = 0 (nA)  b = 0 (nA) } BREAKPOINT { ica = -a  i = b }"""

#: Samples without their ids: type, x, y, z, radius and parent. `{k}` is the k-th of these.
_TREES = """3 12 0 0 1.5 {a}
3 60 5 0 1.2 {0}
3 60 5 0 0.9 {1}
3 130 10 3 0.8 {2}
3 190 60 0 0.4 {3}
3 230 60 0 0.3 {4}
7 170 -50 9 0.5 {3}
7 170 -95 9 0.5 {6}
2 0 -12 0 0.6 {b}
2 0 -150 0 0.4 {8}
4 0 14 0 2 {c}
4 9 90 0 1.5 {10}
4 30 200 0 1 {11}
4 -70 60 0 1 {10}"""
#: For each kind of soma, its samples and the three on which the trees start.
_SOMATA = {
    "one point": (["0 0 0 8 -1"], (1, 1, 1)),
    "three points": (["0 0 0 8 -1", "0 -8 0 8 1", "0 8 0 8 1"], (1, 1, 1)),
    "three unequal points": (["0 0 0 8 -1", "0 -9 0 5 1", "0 7 0 6 1"], (1, 2, 3)),
    "cylinders": (["0 -9 0 3 -1", "0 -3 0 8 1", "1 3 0 7 2", "0 9 0 4 3"], (2, 1, 4)),
    "long cylinders": (["0 -9 0 3 -1", "-40 -3 0 8 1", "-40 3 0 7 2", "0 9 0 4 3"], (3, 1, 4)),
}


def swc(kind):
    soma, (a, b, c) = _SOMATA[kind]
    rows = [f"1 {row}" for row in soma]
    rows += _TREES.format(*range(len(soma) + 1, 30), a=a, b=b, c=c).split("\n")
    return "".join(f"{k} {row}\n" for k, row in enumerate(rows, 1))


def outline(size=1.0, z=0.0):
    angles = np.linspace(0, 2 * np.pi, 17)[:-1]
    x, y = size * 11 * np.cos(angles), size * (6 * np.sin(angles) + np.cos(3 * angles))
    points = "".join(f"  ({a + b / 2:.2f} {b:.2f} {z} 0.2)\n" for a, b in zip(x, y, strict=True))
    return f'("CellBody"\n  (Color RGB (0, 9, 9)) ; a comment\n  (CellBody)\n{points})\n'


ASC_TREES = """( (Color Red) (Dendrite)
  (12 0 0 3) (60 5 0 2) (60 5 0 1.5) (100 5 1 1.5)
  ( (110 20 0 1) (190 60 0 0.5) Normal
  | (100 5 1 0.8) (170 -50 9 0.6) Incomplete )
)
( (Axon) (0 -7 0 1) (0 -150 0 0.8) Normal )
"""
#: Traced from the tip of a dendrite, which forks on its way to a soma of one or two samples.
FROM_A_TIP = """1 3 -90 0 0 0.5 -1
2 3 -50 0 0 0.7 1
3 3 -10 0 0 1 2
4 1 -4 0 0 6 3
5 {} 6 0 0 5 4
6 4 12 0 0 2 5
7 4 120 0 0 1 6
8 3 -50 60 0 0.4 2
"""
UNMARKED = "((Color Red) (0 9 0 1) (0 50 0 1) ((0 70 0 1) (9 99 0 1)))\n"
CELLS = {f"{kind}.swc": swc(kind) for kind in _SOMATA} | {
    "from a tip.swc": FROM_A_TIP.format(4),
    "from a tip to a chain.swc": FROM_A_TIP.format(1),
    "two somata.swc": swc("one point").replace("\n5 3", "\n5 1"),
    "unmarked.asc": outline() + ASC_TREES + UNMARKED,
    "outline.asc": outline() + ASC_TREES,
    "stack.asc": outline(0.6, -4) + outline() + outline(0.7, 5) + ASC_TREES,
}
