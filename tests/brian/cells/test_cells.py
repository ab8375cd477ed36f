"""Membranes and cables against closed forms, and cells within Brian2's networks."""

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, ms, mV, nA, ohm, siemens, uF, um

import brian2_dca as dca
from tests.brian.cells.files import CALCIUM, CELLS, ENTRY, POOL
from tests.brian.step.support import train, warnings_of_brian
from tests.brian.step.test_standalone import on_both_devices

AREA, LEAK, RI = 1000 * um**2, 1e-4 * siemens / cm**2, 100 * ohm * cm


def test_the_membrane_step_is_backward_euler_even_if_stiff(run):
    g = [1, 1000] * LEAK
    cells = dca.CellGroup(2, [1, 2] * AREA, Cm=2 * uF / cm**2, v_init=-50 * mV)
    cells.insert("pas", g=g, e=-70 * mV)
    cells.I = 0.01 * nA
    run(0.3, cells)
    rest = -70 * mV + 0.01 * nA / (g * [1, 2] * AREA)
    expected = rest + (-50 * mV - rest) / (1 + g * 0.1 * ms / (2 * uF / cm**2)) ** 3
    assert cells.v[:] / mV == pytest.approx(expected / mV, rel=1e-12)


def test_point_currents_add_with_their_signs_over_the_area(load, run):
    cells = dca.CellGroup(2, [1, 4] * AREA, v_init=0 * mV)
    cells.place(load(ENTRY), [1, 0, 1], a=[1, 2, 4] * nA, b=8 * nA)
    cells.insert(load(CALCIUM), [1], g=0 * LEAK)
    run(0.1, cells)
    assert cells.ica[:] * cells.area[:] / nA == pytest.approx([-2, -5])
    assert cells.v[:] / mV == pytest.approx([10 * 10, 21 * 10 / 4])


def steady_state(morphology, run):
    cell = dca.CableCell(morphology, Ri=RI, v_init=0 * mV, dt=1e4 * ms)
    cell.insert("pas", g=LEAK, e=0 * mV)
    cell.I[0] = 1 * nA
    run(3e4, cell)
    return cell


def space_constant(diameter):
    return np.sqrt(diameter / (4 * RI * LEAK))


def sealed_cable(diameter, length, x):
    """The voltage at electrotonic distances, with the current injected at the first of them."""
    resistance = 4 * RI * space_constant(diameter) / (np.pi * diameter**2)
    return 1 * nA * resistance * np.cosh(x[0]) * np.cosh(length - x) / np.sinh(length)


def test_a_sealed_cable_follows_cable_theory(run):
    scale = space_constant(2 * um)
    cell = steady_state(b2.Cylinder(2 * um, 200, 1.5 * scale), run)
    expected = sealed_cable(2 * um, 1.5, cell.distance[:] / scale)
    assert cell.v[:] / mV == pytest.approx(expected / mV, rel=3e-5)


def test_a_tree_that_obeys_ralls_rule_is_one_cylinder(run):
    diameters = np.array([1, 2]) * um
    trunk = np.sum((diameters / um) ** 1.5) ** (2 / 3) * um
    tree = b2.Cylinder(trunk, 100, 0.5 * space_constant(trunk))
    tree.L, tree.R = (b2.Cylinder(d, 100, 0.5 * space_constant(d)) for d in diameters)
    x = (np.r_[:200, 100:200] + 0.5) / 200
    assert steady_state(tree, run).v[:] / mV == pytest.approx(
        sealed_cable(trunk, 1, x) / mV, rel=2e-5
    )


def test_an_isopotential_cable_spikes_like_one_compartment(run):
    b2.defaultclock.dt = 0.025 * ms
    cable = dca.CableCell(b2.Cylinder(10 * um, 3, 30 * um), Ri=1e-3 * RI)
    cells = dca.CellGroup(2, np.pi * 300 * um**2, v_init=[-65, 20] * mV)
    cable.I[1] = cells.I[0] = 0.1 * nA
    monitors = [b2.SpikeMonitor(x) for x in (cable, cells)]
    run(40, cable, cells, monitors, [x.insert("hh") for x in (cable, cells)])
    assert train(monitors[0]) == train(monitors[1]) and len(train(monitors[0])) == 3


def ball_and_sticks():
    shape = b2.Soma(20 * um)
    shape.axon, shape.dendrite = b2.Cylinder(1 * um, 2, 100 * um), b2.Cylinder(2 * um, 2, 80 * um)
    shape.dendrite.L = b2.Cylinder(1 * um, 1, 20 * um)
    return dca.CableCell(shape, name="cell*")


def test_regions_and_parameters_as_expressions():
    cell = ball_and_sticks()
    found = [
        cell.region(x).tolist() for x in ("soma", "axon", "basal", ["axon", 0], cell.area > AREA)
    ]
    assert found == [[0], [1, 2], [3, 4, 5], [1, 2, 0], [0]]
    g0 = 2 * LEAK  # noqa: F841
    leak = cell.insert("pas", where=[5, 3], g="g0*exp(distance/(100*um))", e_pas="-i*mV")
    assert leak.g[:] / LEAK == pytest.approx(2 * np.exp([0.9, 0.2]))
    assert leak.e_pas[:] / mV == pytest.approx([-5, -3])


def test_slips_are_errors_that_say_so_and_change_nothing(load):
    cell = ball_and_sticks()
    cell.insert("hh", "soma")
    cell.insert(load(POOL), "basal")
    rival = load(POOL.replace("SUFFIX pool", "SUFFIX rival"))
    odd = load("NEURON { SUFFIX odd USEION ca READ cai VALENCE 1 } PARAMETER { method = 1 }")
    before = list(cell.contained_objects)
    for arguments, keywords, message in [
        (["hh"], {}, "hh would be inserted twice in compartment 0"),
        (["pas", [2, 2]], {}, "twice in compartment 2"),
        ([rival], {}, "pool and rival would both write cai in compartment 3"),
        (["pas", "apical"], {}, "no compartments in the region 'apical'"),
        (["pas", "axxon"], {}, "no region 'axxon'; it has 'all', 'soma', 'axon', 'basal'"),
        (["pas", []], {}, "where is an empty region"),
        (["pas", cell.distance > 1e4 * um], {}, "empty region"),
        (["pas", [6]], {}, "from 0 to 5"),
        (["pas", ball_and_sticks().axon], {}, "is a part of"),
        (
            ["hh", "axon"],
            {"gnabr": LEAK},
            "'gnabr' is not a parameter of hh; did you mean 'gnabar'",
        ),
        (["hh", "axon"], {"ek": -80 * mV}, "ek is shared by all mechanisms; set cell"),
        (["pas"], {"g": "distance"}, "the parameter g cannot be set to 'distance'"),
        (["pas"], {"g": "unknown"}, "unknown"),
        (["expsyn"], {}, "expsyn is a point process; use place"),
        ([odd], {}, "gives ca the valence 1, but it has 2"),
        ([odd], {"method": 2}, "give that in parameters="),
    ]:
        with pytest.raises(
            (ValueError, TypeError, KeyError, b2.DimensionMismatchError), match=message
        ):
            cell.insert(*arguments, **keywords)
    assert cell.contained_objects == before
    with pytest.raises(TypeError, match="use insert"):
        cell.place("pas")
    for keywords in [{"area": 0 * AREA}, {"area": 5}, {"area": AREA, "threshold": "v > 0"}]:
        with pytest.raises(
            (ValueError, TypeError, b2.DimensionMismatchError), match=[*keywords][-1]
        ):
            dca.CellGroup(1, **keywords)


def test_run_finds_the_mechanisms_and_scripts_may_use_the_same_names():
    area, Cm = [1, 2] * AREA, [1, 2] * uF / cm**2
    cells = dca.CellGroup(2, area, Cm=Cm, equations="I = drive*int(t > 1*ms) : amp\ndrive : amp")
    area, Cm, cells.drive = AREA, 3 * uF / cm**2, [0.2, 0] * nA
    cells.insert("hh")
    spikes = b2.SpikeMonitor(cells)
    with warnings_of_brian() as said:
        b2.run(5 * ms)
    assert spikes.count[:].tolist() == [1, 0] and not said


def test_mechanisms_read_the_cells_sizes_and_temperature(load, run):
    text = (
        "NEURON { SUFFIX s } ASSIGNED { diam area celsius x } INITIAL { x = area/diam + celsius }"
    )
    cells, cable = dca.CellGroup(1, 100 * np.pi * um**2, celsius=30), ball_and_sticks()
    groups = cells.insert(load(text)), cable.insert(load(text), [1])
    cable.celsius = 20
    run(0, cells, cable)
    assert [x.x[0] for x in groups] == pytest.approx([10 * np.pi + 30, 50 * np.pi + 20])


def network_of_cells(load, folder):
    b2.defaultclock.dt = 0.025 * ms
    (folder / "cell.swc").write_text(CELLS["long cylinders.swc"])
    cable = dca.CableCell(dca.load_morphology(folder / "cell.swc"), name="cable")
    cable.insert("hh", ["soma", "axon"], channels=2 / um**2, seed=1)
    cable.insert("pas", "apical", g="1e-4*siemens/cm**2*(1 + distance/(100*um))")
    cable.Cm[cable.region("basal")] = 0.8 * uF / cm**2
    cells = dca.CellGroup(3, AREA, name="cells")
    cells.insert("hh"), cells.insert(load(CALCIUM)), cells.insert(load(POOL), cells[1:])
    cells.place("ou_input", seed=2, mu=0 * nA), cells.place("ou_input", seed=2, mu=0 * nA)
    cells[1:].I = 0.3 * nA
    synapses = dca.MechanismSynapses(cells[1:], cable.place("expsyn"), name="synapses")
    back = b2.Synapses(cable, cells[:1], on_pre="v_post += 30*mV", name="back")
    synapses.connect(), back.connect()
    synapses.weight = 0.05
    spikes = [b2.SpikeMonitor(x, name=f"{x.name}_spikes") for x in (cable, cells)]
    states = b2.StateMonitor(cells, ["eca", "cai", "v"], True, name="states")

    def observe():
        return {
            "cable": train(spikes[0]),
            "cells": train(spikes[1]),
            "eca": states.eca_[:],
            "v": cable.v_[:],
        }

    return b2.Network(cable, cells, synapses, back, spikes, states), observe


def test_store_and_restore_before_and_after_the_start(load, run, tmp_path):
    network, observe = network_of_cells(load, tmp_path)
    network.store("new")
    run(3, network).store("later", tmp_path / "state")
    run(4, network)
    expected = {key: np.array(value) for key, value in observe().items()}
    assert set(expected["cable"][:, 0]) == {2} and set(expected["cells"][:, 0]) == {0, 1, 2}
    network.restore("new")
    run(7, network)
    np.testing.assert_equal({key: np.array(x) for key, x in observe().items()}, expected)
    network.restore("new")
    network.restore("later", tmp_path / "state")
    run(4, network)
    np.testing.assert_equal({key: np.array(x) for key, x in observe().items()}, expected)


def test_both_devices_agree(load, tmp_path):
    def script():
        network, observe = network_of_cells(load, tmp_path)
        network.run(4 * ms, namespace={})
        network["cells"].cai0 = 1e-4 * b2.mM
        network["cells"].initialize()
        network.run(4 * ms, namespace={})
        return observe

    found = on_both_devices(script, tmp_path, tolerance=1e-6)  # Brian2's own code computes v
    assert len(found["cable"]) and found["eca"][1, 160] < 0.125
