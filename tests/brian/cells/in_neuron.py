"""Prints what NEURON's Import3d makes of morphology files. It runs in a process of its own."""

import json
import sys

from neuron import h


def measure(path):
    reader = h.Import3d_SWC_read() if path.lower().endswith(".swc") else h.Import3d_Neurolucida3()
    reader.quiet = 1
    reader.input(path)
    cell = type("Cell", (), {})()
    h.Import3d_GUI(reader, 0).instantiate(cell)
    for section in cell.all:
        section.nseg, section.Ra = 1 + 2 * int(section.L / 40), 100
        section.insert("pas")
        section.g_pas, section.e_pas = 1e-4, 0
    root = cell.soma[0] if hasattr(cell, "soma") else h.SectionRef(sec=cell.all[0]).root
    origin = root(0.5 if hasattr(cell, "soma") else 0)
    h.finitialize(0)
    impedance = h.Impedance()
    impedance.loc(0.5 if hasattr(cell, "soma") else 0.5 / root.nseg, sec=root)
    impedance.compute(0)
    rows = [
        [h.distance(origin, x), x.area(), x.diam, impedance.transfer(x.x, sec=section)]
        for section in cell.all
        for x in section
    ]
    for section in cell.all:
        h.delete_section(sec=section)
    return rows


if __name__ == "__main__":
    h.load_file("stdlib.hoc")
    h.load_file("import3d.hoc")
    print("\n" + json.dumps([measure(path) for path in sys.argv[1:]]))
