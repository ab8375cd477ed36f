"""Morphology files against NEURON's Import3d and plain geometry, and as laboratories save them."""

import copy
import json
import re
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, ms, mV, nA, ohm, siemens, um
from brian2.spatialneuron.spatialneuron import FlatMorphology
from hypothesis import given
from hypothesis import strategies as st

import brian2_dca as dca
from tests.brian.cells.files import ASC_TREES, CELLS, outline

SWC, ASC = CELLS["cylinders.swc"], CELLS["outline.asc"]


@pytest.fixture(scope="module")
def shape(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cells")

    def shape(text, name="cell.swc", *arguments, **options):
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return dca.load_morphology(folder / name, *arguments, **options)

    return shape


def measures(morphology):
    flat = FlatMorphology(morphology)
    return np.sort([flat.area, flat.distance, flat.r_length_1, flat.r_length_2, flat.x])


@pytest.fixture(scope="module")
def in_neuron(tmp_path_factory):
    if find_spec("neuron") is None:
        pytest.skip("NEURON is not installed")
    folder = tmp_path_factory.mktemp("neuron")
    for name, text in CELLS.items():
        (folder / name).write_text(text)
    command = [sys.executable, Path(__file__).with_name("in_neuron.py"), *CELLS]
    output = subprocess.check_output(command, cwd=folder, text=True)
    return dict(zip(CELLS, json.loads(output.splitlines()[-1]), strict=True))


@pytest.mark.parametrize("name", CELLS)
def test_each_kind_of_soma_has_neurons_areas_distances_and_resistances(shape, in_neuron, name, run):
    """The voltages under a steady current are the input and transfer resistances."""
    cell = dca.CableCell(shape(CELLS[name], name), Ri=100 * ohm * cm, v_init=0 * mV, dt=1e4 * ms)
    cell.insert("pas", g=1e-4 * siemens / cm**2, e=0 * mV)
    cell.I[np.argmin(cell.distance[:])] = 1 * nA
    run(3e4, cell)
    found = [cell.distance / um, cell.area / um**2, cell.diameter / um, cell.v / mV]
    found, theirs = np.sort(found), np.sort(np.transpose(in_neuron[name]))
    np.testing.assert_allclose(found[:3], theirs[:3], 1e-6, 1e-6)
    np.testing.assert_allclose(found[3], theirs[3], 1e-6)


def test_a_sphere_and_a_cone_have_their_closed_forms(shape):
    soma = shape(
        "1 1 0 0 0 5 -1\n2 3 5 0 0 2 1\n3 3 25 0 0 1.5 2\n4 3 45 0 0 1 3", "a.swc", lambda x: 1
    )
    cone = soma.dend
    assert soma.area[0] / um**2 == pytest.approx(100 * np.pi)
    assert cone.area[0] / um**2 == pytest.approx(3 * np.pi * np.hypot(40, 1))
    assert cone.volume[0] / um**3 == pytest.approx(40 * np.pi * 7 / 3)
    assert um / cone.r_length_1[0] + um / cone.r_length_2[0] == pytest.approx(40 / (2 * np.pi))
    assert [cone.distance[0] / um, cone.end_distance / um, cone.x[0] / um] == pytest.approx(
        [20, 40, 25]
    )


def test_regions_compartments_and_a_stub(shape):
    stub = [(30 * um, 1 * um), (50 * um, 0.5 * um)]
    morphology = shape(SWC, "a.swc", lambda length: 1 + int(length / (25 * um)), axon=stub)
    cell = dca.CableCell(morphology)
    axon = cell.region("axon")
    assert cell.distance[axon] / um == pytest.approx([7.5, 22.5, 38 + 1 / 3, 55, 71 + 2 / 3])
    assert cell.area[axon].sum() / um**2 == pytest.approx(55 * np.pi)
    every = cell.region(["soma", "axon", "basal", "apical", "type7"])
    assert sorted(every) == list(range(len(cell))) and cell.region("soma").tolist() == [0]
    assert cell.region(cell.axon).tolist() == axon.tolist()
    assert cell.region(morphology.axon).tolist() == axon[:2].tolist()
    with pytest.raises(ValueError, match="has no compartments in the region 'axon'; it has"):
        dca.CableCell(shape(SWC, axon=[])).region("axon")


def test_a_deep_tree_is_copied_run_and_drawn(shape, run):
    """A cylinder in 1,500 sections is that in one."""
    rows = "".join(f"{k} {4 - k % 2} {k} 0 0 1 {k - 1}\n" for k in range(1, 1502))
    deep = copy.deepcopy(shape(rows).dend)
    assert deep.parent.total_compartments == deep.parent.total_sections == 1500
    cells = [dca.CableCell(x) for x in (deep.parent, b2.Cylinder(2 * um, 1500, 1500 * um))]
    for cell in cells:
        cell.I[0] = 1 * nA
    run(1, *cells)
    np.testing.assert_allclose(cells[0].v[:], cells[1].v[:], 1e-9)
    assert len(dca.plotting.morphology(cells[0]).collections[0].get_segments()) == 1500


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: text.replace(" ", "\t").rstrip() + "\x1a",
        lambda text: (
            "\n\n" + text.replace("\n", "  # 5 µm (thick)\n".replace("#", "#;"["(" in text]))
        ),
    ],
)
@pytest.mark.parametrize(("text", "name"), [(SWC, "A.SWC"), (ASC, "a.Asc")])
def test_files_as_they_are_saved(shape, text, name, change):
    np.testing.assert_equal(
        measures(shape(change(text), name)), measures(shape(text, name.lower()))
    )


@given(st.permutations(range(18)), st.integers(1, 1000), st.sampled_from([" ", ", ", ";", ","]))
def test_the_order_of_lines_gaps_in_ids_and_separators_change_nothing(shape, order, gap, separator):
    rows = [line.split() for line in SWC.splitlines()]
    for row in rows:
        row[0], row[6] = (x if x == "-1" else str(int(x) * gap) for x in (row[0], row[6]))
    text = "\n".join(separator.join(rows[k]) for k in order)
    np.testing.assert_equal(measures(shape(text)), measures(shape(SWC)))


def spelling(draw, number):
    value = float(number)
    forms = [number, f"{value:+.3f}", f"{value:.6E}", f"{value:09.3f}", value.hex()]
    return draw(
        st.sampled_from(
            [*forms, re.sub(r"^(-?)0\.", r"\1.", f"{value:.3f}".rstrip("0")) if value else "0."]
        )
    )


#: What may stand between any two points or trees, and changes nothing.
CLUTTER = [
    "",
    " , ",
    ' ; (1 2 3 4) | "\n',
    '(Dot (Color RGB (1, 2, 3)) (Name "a ; b (c)") (1 2 3 0.5) (4 5 6 0.5))',
    '(Flower3 (Name "") (1 2 3 0.5))',
    '((Color White) (Font "Arial" 12) (1 2 3 0.5) "a label")',
    '("Pia" (Closed) (Resolution 0.5) (0 0 0 1) (900 0 0 1) (900 900 0 1))',
    "((Closed) (0 0 0 1) (900 0 0 1) (900 900 0 1))",
    '<(Class 4 "none") (Color Red) (1 2 3 0.5)>',
    '(Set "all")',
    '(Description "two\nlines")',
]


@given(st.data())
def test_a_neurolucida_cell_in_many_spellings(shape, data):
    def respelt(point):
        gap = data.draw(st.sampled_from([" ", ",", " , ", "\t", "\n"]))
        numbers = gap.join(spelling(data.draw, x) for x in point[1].split()).replace(" -", "-")
        ending = data.draw(st.sampled_from(["", " S1", " S2 (1, 2, 3, 4)"]))
        return f"({numbers}{ending}){data.draw(st.sampled_from(CLUTTER))}"

    soma, dendrite, axon = re.split(r"\n(?=\( )", re.sub(r"\(([-\d. ]{7,})\)", respelt, ASC))
    parts = [soma, dendrite, data.draw(st.sampled_from(["{}", '(set "a" {})'])).format(axon)]
    parts = data.draw(st.permutations([*parts, *data.draw(st.lists(st.sampled_from(CLUTTER)))]))
    found = measures(shape("\n".join(parts), "a.asc"))
    np.testing.assert_allclose(found, measures(shape(ASC, "a.asc")), rtol=1e-12)


@given(st.data(), st.sampled_from(["", "id type x y z r parent", "Cell 12, of 2024\n"]))
def test_an_swc_cell_in_many_spellings(shape, data, title):
    lines = []
    for line in SWC.splitlines():
        gap, ending = data.draw(st.sampled_from([" ", "\t", ", ", ";"])), ["", " # 5", "\t0 7"]
        line = gap.join(spelling(data.draw, x) for x in line.split())
        lines.append(
            (line.replace(" -", "-") if gap == " " else line) + data.draw(st.sampled_from(ending))
        )
    np.testing.assert_equal(
        measures(shape("\n".join([title, *lines, "END"]))), measures(shape(SWC))
    )


@pytest.mark.parametrize(
    "name, text, more",
    [
        (
            "a.swc",
            SWC,
            "30 2 -70 0 0 0.2 -1\n31 2 -99 0 0 0 30\n32 2 -99 9 0 1 31\n33 2 0 0 0 1 77",
        ),
        ("a.asc", ASC, "((Axon) (-70 0 0 0) (-99 0 0 0) ((1 2 3 -1)))"),
    ],
)
def test_the_faults_of_an_axon_that_is_replaced_do_not_matter(shape, name, text, more):
    stub = [(30 * um, 1 * um)] * 2
    found, expected = (measures(shape(x, name, axon=stub)) for x in (text + more, text))
    np.testing.assert_equal(found, expected)


def test_sections_without_length_and_tips_without_width(shape):
    forked = "1 1 0 0 0 5 -1\n2 3 5 0 0 1 1\n3 3 25 0 0 1 2\n4 3 25 9 0 1 3\n5 3 25 0 7 0 {}\n"
    with_empty = forked.format(6) + "6 3 25 0 0 1 3\n7 3 25 0 0 1 6"
    np.testing.assert_equal(measures(shape(with_empty)), measures(shape(forked.format(3))))
    assert shape("1 3 0 0 0 1 -1\n2 3 9 0 0 1 1\n3 3 -9 0 0 1 1").total_sections == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no samples"),
        (SWC + "19 3 1,5 0 0 1 1", "line 19: expected seven numbers"),
        (SWC + "19 3 nan 0 0 1 1", "line 19: expected seven numbers"),
        (SWC + "5 3 1 0 0 1 1", "line 19: the id 5 is also that of line 5"),
        (SWC + "19 3 1 0 0 1 77", "line 19: no sample has the parent's id 77"),
        (SWC + "19 3 1 0 0 1 -1", "in pieces, with roots on lines 1, 19"),
        (
            SWC + "19 3 1 0 0 1 20\n20 3 2 0 0 1 19",
            "line 19: this sample's parents lead in a circle",
        ),
        (SWC + "19 3 1 0 0 0 9\n20 3 2 0 0 1 19", "line 19: the radius is 0"),
        (SWC + "19 3 1 0 0 -1 9", "line 19: the radius is negative"),
        (SWC + "19 2 1 0 0 1 -1\n20 2 9 0 0 1 19", "lines 1, 19; .* replace it with axon="),
        (SWC + "x19 3 1 0 0 1 9", "line 19: expected seven numbers"),
        (SWC.replace("\n9 ", "\nnine\n9 "), "line 9: expected seven numbers"),
        (ASC.replace("60 5 0 2", "60,0 5,0 0,0 2,0"), "line 22: expected a point"),
        (ASC.replace("60 5 0 2", "l60 5 0 2"), "line 22: expected a point"),
        (ASC.replace("(60 5 0 2)", "60 5 0 2"), "line 21: the number 60 is in no point"),
        (ASC.replace("(60 5 0 2)", "(60 5 0 2))"), "line 25: this '.' closes nothing"),
        (ASC.replace("Incomplete )", ") (1 2 3 4)"), "line 24: a branch goes on after its fork"),
        (ASC.replace("(Axon)", '(Name "a)'), "line 26: a string is not closed"),
        (ASC.replace("60 5 0 2", "60 five 0 2"), "line 22: .*five"),
        (ASC[:-3], "line 26: the file ends before the bracket"),
        ("; nothing (but a comment)", "0 trees, and no contour"),
        (
            ASC.replace("60 5 0 2", "60 5 0 0"),
            r"basal section that starts at \(12, 0, 0\) has a diameter of 0",
        ),
        (ASC_TREES, "2 trees, and no contour"),
        (outline(1, 3) + outline(1, 1) + outline(1, 2) + ASC_TREES, "not a stack"),
        (ASC + '("Soma" (90 0 0 1) (99 0 0 1) (99 9 0 1))', r"a second soma, at \(90, 0, 0\)"),
        ("((CellBody) (0 0 0 1) (0 0 0 1) (0 0 0 1))", "encloses no area"),
    ],
    ids=lambda value: re.sub(r"\W+", "_", value)[-20:],
)
def test_faults_say_what_and_where(shape, text, message):
    name = "bad.asc" if "(" in text else "bad.swc"
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        shape(text, name)


@given(
    st.sampled_from([SWC, ASC]), st.integers(0, 700), st.integers(0, 9), st.text('()|<>;-.019 \n"e')
)
def test_damaged_text_loads_or_is_refused(shape, text, start, length, new):
    name = "a.asc" if text is ASC else "a.swc"
    try:
        found = measures(shape(text[:start] + new[:3] + text[start + length :], name))
    except ValueError as error:
        assert name in str(error) or "compartments" in str(error)
    else:
        assert np.isfinite(found).all() and (found[[0, 2, 3]] > 0).all()


def test_bad_arguments(shape):
    for arguments, error, message in [
        ({"name": "a.h5"}, ValueError, "must be an .swc or"),
        ({"compartments": 3}, TypeError, "a function of the length"),
        ({"compartments": lambda length: 0}, ValueError, "at least 1"),
        ({"axon": [(30, 1)]}, TypeError, "pairs of a length and a diameter"),
        ({"axon": [(30 * um, 0 * um)]}, ValueError, "positive"),
    ]:
        with pytest.raises(error, match=message):
            shape(SWC, **arguments)


def test_the_picture_has_each_compartment_in_its_place_and_colour(shape):
    cell = dca.CableCell(shape(SWC))
    cell.v = "distance/um*mV"
    (lines,) = dca.plotting.morphology(cell).collections
    middles = np.mean(lines.get_segments(), axis=1)
    drawn = np.column_stack([middles, lines.get_array()])
    expected = np.column_stack([cell.x / um, cell.y / um, cell.v / mV])
    np.testing.assert_allclose(*(x[np.lexsort(x.T.round(3))] for x in (drawn, expected)), atol=1e-6)
    assert lines.colorbar.ax.get_ylabel() == "v (mV)"
    axon = cell.region("axon")
    (lines,) = dca.plotting.morphology(cell, np.ones(len(axon)), "axon", plane="zy").collections
    assert lines.get_array().count() == len(axon)
    plain = b2.Soma(9 * um)
    plain.axon = b2.Cylinder(1 * um, 3, 90 * um)
    assert len(dca.plotting.morphology(dca.CableCell(plain)).collections[0].get_segments()) == 4
    with pytest.raises(ValueError, match="shape"):
        dca.plotting.morphology(cell, [1, 2])
