"""NEURON's rules for reversal potentials and concentrations."""

import numpy as np
import pytest
from brian2 import mM, ms, mV, um
from scipy import constants, integrate

import brian2_dca as dca
from tests.brian.cells.files import CALCIUM, FIXER, POOL, SENSOR
from tests.brian.mechanisms.test_meaning import said_by

AREA = 1000 * um**2


def nernst(inside, outside=2, valence=2, celsius=6.3):
    return 1e3 * constants.k * (celsius + 273.15) / constants.e / valence * np.log(outside / inside)


def test_each_compartment_follows_the_rule_for_what_it_holds(load, run):
    """Cell 0 uses no concentration, 1 reads one, 2 writes one, and 3 also writes the potential."""
    cells = dca.CellGroup(4, AREA, celsius=30)
    cells.eca, cells.cai, cells.cao0 = 77 * mV, 1e-3 * mM, 3 * mM
    channel, sensor = cells.insert(load(CALCIUM)), cells.insert(load(SENSOR), [1, 2, 3])
    cells.insert(load(POOL), [2, 3], factor=2), cells.insert(load(FIXER), [3])
    said = said_by(lambda: run(0, cells))
    assert len(said) == 2 and "eca that was set gives way" in said[0] and "set cai0" in said[1]
    expected = [77, nernst(1e-3, celsius=30), nernst(1e-4, 3, celsius=30), 99]
    assert channel.first[:] / mV == pytest.approx(expected)
    assert sensor.first[:] / mM == pytest.approx([1e-3, 1e-4, 1e-4])


def test_only_a_written_concentration_moves_the_potential_and_is_reset(load, run):
    cells = dca.CellGroup(2, AREA)
    channel = cells.insert(load(CALCIUM))
    cells.insert(load(SENSOR), [0]), cells.insert(load(POOL), [1])
    network = run(1, cells)
    cells.cai = 1e-2 * mM
    run(0.1, network)
    assert cells.eca[:] / mV == pytest.approx([nernst(5e-5), nernst(1e-2)])
    for start in (5e-5, cells.cai[1] / mM, 0.02):
        cells.cai0 = start * mM
        cells.initialize()
        assert cells.cai[:] / mM == pytest.approx([1e-2, start]) and (cells.v == -65 * mV).all()
        assert channel.first[:] / mV == pytest.approx([nernst(1e-2), nernst(start)])
        run(0.1, network)


def test_nernst_during_accumulation_solves_its_equations(load, run):
    cells = dca.CellGroup(1, AREA, dt=0.001 * ms)
    cells.insert(load(CALCIUM)), cells.insert(load(POOL))
    run(10, cells)

    def slopes(t, y):
        current = 1e-4 * (y[0] - nernst(y[1]))
        return -1e3 * current, -0.05 * current

    v, inside = integrate.solve_ivp(slopes, (0, 10), [-65, 5e-5], rtol=1e-10, atol=1e-14).y[:, -1]
    assert nernst(inside) < 90
    found = [cells.v[0] / mV, cells.cai[0] / mM, cells.eca[0] / mV]
    assert found == pytest.approx([v, inside, nernst(inside)], rel=5e-4)


@pytest.mark.parametrize(("ion", "inside"), [("cl", "cli"), ("x", "mod_xi_ion")])
def test_any_ion_is_shared_by_name(load, run, ion, inside):
    cells = dca.CellGroup(1, AREA)
    channel = cells.insert(load(CALCIUM.replace("calcium", "c").replace("ca", ion)))
    pool = POOL.replace("ca", ion)
    cells.insert(load(pool.replace("RANGE", "VALENCE -1 RANGE")), factor=5)
    setattr(cells, f"{ion}o0", 120 * mM)
    run(0, cells)
    assert getattr(cells, inside)[0] == 5 * mM
    assert channel.first[0] / mV == pytest.approx(nernst(5, 120, -1))
    other = dca.CellGroup(1, AREA)
    other.insert(channel.mechanism), other.insert(load(pool))
    with pytest.raises(ValueError, match=f"gives {ion} a VALENCE"):
        run(0, other)


@pytest.mark.parametrize(
    ("declared", "settings", "warned"),
    [
        (
            "USEION h READ eh } PARAMETER { eh = -30 } INITIAL { y = eh }",
            {},
            "eh = 0 and not the file's -30",
        ),
        ("USEION h READ eh } INITIAL { y = eh }", {}, "reads eh = 0; set eh"),
        ("USEION h READ eh } INITIAL { y = eh }", {"eh": 0 * mV}, None),
        ("USEION k READ ek } PARAMETER { ek = -90 } INITIAL { y = ek }", {}, "ek = -77 and not"),
        ("USEION k READ ek } PARAMETER { ek = -90 } INITIAL { y = ek }", {"ek": -80 * mV}, None),
        ("USEION k READ ek } INITIAL { y = ek }", {}, None),
        ("} PARAMETER { celsius = 36 } INITIAL { y = celsius }", {}, "celsius = 6.3 and not"),
        ("} PARAMETER { celsius = 36 } INITIAL { y = celsius }", {"celsius": 34}, None),
    ],
)
def test_a_default_that_the_file_does_not_expect_warns_once(load, run, declared, settings, warned):
    cells = dca.CellGroup(1, AREA)
    cells.insert(load(f"ASSIGNED {{ y }} NEURON {{ SUFFIX s {declared}"))
    cells.set_states(settings)
    said = said_by(lambda: run(0, run(0, cells)))
    assert [warned in text for text in said] == ([True] if warned else [])
