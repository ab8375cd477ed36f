"""`from_neuron`, beside NEURON's own run of the same model."""

import gc
import sys

import brian2 as b2
import numpy as np
import pytest
from brian2 import ms, mV, um

import brian2_dca as dca
from benchmarks import neuron_random
from tests.brian.step.support import train
from tests.brian.step.test_standalone import on_both_devices

pytestmark = pytest.mark.filterwarnings("error::brian2_dca.NmodlWarning")
#: In these networks an event is due on a half step, so that the last bit of its time decides.
TIES = 101, 295
FILES = neuron_random.FILES | {
    "Raw": "NEURON { POINT_PROCESS Raw  NONSPECIFIC_CURRENT i } ASSIGNED { i }\n"
    "BREAKPOINT {\nVERBATIM\ni = 0*rand();\nENDVERBATIM\n}",
    "Half": """NEURON { POINT_PROCESS Half  RANGE far  NONSPECIFIC_CURRENT i }
        PARAMETER { far = 0 } ASSIGNED { v i } BREAKPOINT { i = 0.01*(v - far) }""",
}


@pytest.fixture(scope="module")
def neuron(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NEURON_MODULE_OPTIONS", "-nogui")
        module = pytest.importorskip("neuron")
    neuron_random.compile_files(folder := tmp_path_factory.mktemp("built"), FILES)
    module.load_mechanisms(str(folder))
    return module.h


@pytest.fixture
def h(neuron):
    gc.unfreeze(), gc.collect()
    assert not [*neuron.allsec()], "another test has left sections"
    neuron.dt, neuron.t, neuron.secondorder, neuron.celsius, neuron.usetable_hh = (
        0.025,
        0,
        0,
        6.3,
        0,
    )
    return neuron


def axon(h, name="soma", amp=0.3):
    section = h.Section(name=name)
    section.L, section.diam, section.nseg = 100, 5, 3
    clamp = h.IClamp(section.insert("hh")(0.5))
    clamp.delay, clamp.dur, clamp.amp = 0.5, 99, amp
    return section, clamp


def gap_to_neuron(h, model, milliseconds=8, start=True):
    """Run both, and return the largest difference of any voltage, in mV."""
    segments, steps = [x for section in h.allsec() for x in section], round(milliseconds / h.dt)
    b2.Network(model).run(milliseconds * ms, namespace={})
    h.finitialize(-65) if start else None
    for _ in range(steps):
        h.fadvance()
    ours = model.cells.compartments.v[[*map(model.compartment, segments)]] / mV
    return np.abs(ours - [x.v for x in segments]).max()


@pytest.mark.parametrize("seed", range(6))
def test_random_passive_trees(h, seed):
    assert neuron_random.compare(h, seed, is_passive=True)[0] < 1e-9


@pytest.mark.parametrize(
    "seed, state",
    [(2, "initial"), (3, "initial"), (4, "initial"), (5, "current")]
    + [(x, "initial") for x in TIES],
)
def test_random_networks(h, seed, state):
    gap, spikes, are_the_same = neuron_random.compare(h, seed, state=state, threads=1 + seed % 2)
    assert gap < 1e-7 and spikes and are_the_same


def test_neurons_objects_are_found_and_left_as_they_were(h):
    class Cell:
        def __init__(self):
            self.soma, self.dend = (h.Section(name=x, cell=self) for x in ("soma", "dend"))
            self.dend.connect(self.soma(0.5), 1).nseg = 3
            self.synapses = [h.ExpSyn(self.dend(x)) for x in (0, 0.9)]

    cells = [Cell(), Cell()]
    cells[1].dend(0.9).diam, cells[1].synapses[1].tau, cells[1].soma.v, h.t = 7, 9, -3, 5
    model = dca.from_neuron()
    assert (h.t, cells[1].soma.v, cells[1].dend.n3d()) == (5, -3, 0)
    parts, last = model.cells.compartments, cells[1]
    assert [model.cell(x) for x in (last, last.dend, last.soma(0), last.synapses[0])] == [1] * 4
    assert parts.diameter[model.compartments(last.dend)] / um == pytest.approx([500, 500, 7])
    assert model.compartment(last.dend(1)) == model.compartment(last.soma(0.5))
    assert parts.Cm[model.compartment(last.dend(0))] == 0 * parts.Cm[0]
    assert model.cells.region("basal", [1]).tolist() == sorted(model.compartments([last.dend]))
    assert model.mechanisms["ExpSyn"].tau_[model.site(last.synapses[1])] == pytest.approx(0.009)
    with pytest.raises(ValueError, match="not a section of the model"):
        model.compartment(h.Section()(0.5))
    assert dca.LFPMonitor(model.cells, [0, 0, 900] * um).electrodes.shape == (1, 3)


def test_an_extracellular_potential_that_is_played(h):
    section, _ = axon(h, amp=0)
    section.nseg, section.L, times = 5, 900, h.Vector([0, 1, 2, 99])
    waves = [h.Vector([0, 90 * x.x, -70 * x.x, 0]) for x in section.insert("extracellular")]
    for wave, segment in zip(waves, section, strict=True):
        wave.play(segment._ref_e_extracellular, times, True)
    assert gap_to_neuron(h, dca.from_neuron(), 2.5) < 1e-5 and np.ptp([x.v for x in section]) > 9


def test_a_parallel_context_on_one_rank(h):
    context, cells = h.ParallelContext(), [axon(h, amp=x) for x in (0.3, 0, 0)]
    context.set_gid2node(7, 0)
    context.cell(7, h.NetCon(cells[0][0](1)._ref_v, None, sec=cells[0][0]))
    link = context.gid_connect(7, synapse := h.ExpSyn(cells[1][0](0.5)))
    link.weight[0], link.delay, half = 0.02, 1.0125, h.Half(cells[2][0](0.5))
    context.source_var(cells[1][0](0.5)._ref_v, 1, sec=cells[1][0])
    context.target_var(half, half._ref_far, 1)
    context.setup_transfer()
    try:
        assert gap_to_neuron(h, dca.from_neuron(), 6) < 1e-7 and half.far > -50 and synapse.g
    finally:
        context.gid_clear()


def test_all_that_cannot_be_carried_over_is_one_error(h):
    section, clamp = axon(h)
    section.insert("extracellular").xg[0] = 1
    kept = [h.Raw(section(0.5)), h.Gap(section(0.5)), h.Vector([1, 2])]
    kept[2].play(h._ref_hoc_ac_, 1)
    parts = h.Matrix(1, 1), h.Matrix(1, 1).ident(), h.Vector(1), h.Vector(1)
    kept.append(h.LinearMechanism(*parts, 0.5, sec=section))
    kept[1]._ref_other = section(0.5)._ref_v
    with pytest.raises(ValueError) as caught:
        dca.from_neuron()
    causes = ["Raw: .*line 3: VERBATIM", "LinearMechanism", "layers of extracellular", "into hoc"]
    assert all(caught.match(cause) for cause in causes)


def test_all_that_differs_is_one_warning(h):
    section, clamp = axon(h)
    noisy, counter, h.usetable_hh = h.NetStim(), h.APCount(section(0.5)), 1  # noqa: F841
    noisy.noise, handler = 1, h.FInitializeHandler(lambda: None)  # noqa: F841
    h.CVode().active(1)
    try:
        with pytest.warns(dca.NmodlWarning) as said:
            dca.from_neuron()
    finally:
        h.CVode().active(0)
    (text,) = (str(x.message) for x in said if x.category is dca.NmodlWarning)
    for cause in ("TABLE of hh", "variable step", "numbers of NetStim", "FInitializeH", "APCount"):
        assert cause in text


def test_what_a_handler_sets_and_sends_is_taken(h):
    section, clamp = axon(h, amp=0)
    link = h.NetCon(None, synapse := h.ExpSyn(section(0.5)), 0, 0, 0.02)
    handler = h.FInitializeHandler(lambda: (link.event(2), setattr(clamp, "amp", 0.01)))  # noqa: F841
    with pytest.warns(dca.NmodlWarning, match="FInitializeHandlers"):
        assert gap_to_neuron(h, dca.from_neuron()) < 1e-7 and synapse.g


def test_a_model_with_its_own_init_goes_on_from_the_current_state(h):
    section, clamp = axon(h)
    h("proc init() { finitialize(-65)  forall m_hh = 0.4 }")
    try:
        with pytest.warns(dca.NmodlWarning, match="own init is not run"):
            dca.from_neuron()
        h.init()
        assert gap_to_neuron(h, dca.from_neuron(state="current"), start=False) < 1e-7
    finally:
        h("proc init() { finitialize(-65) }")


def test_both_devices_checkpoints_and_channel_noise(h, tmp_path):
    made = neuron_random.RandomModel(h, 3)

    def build():
        model = dca.from_neuron(channels={"hh": 50 / um**2}, seed=1, threads=2, name="model")
        spikes = b2.SpikeMonitor(model.cells, name="spikes")
        return b2.Network(model, spikes), lambda: {"spikes": train(spikes), "v": model.cells.v_[:]}

    def script():
        network, observe = build()
        network.run(12 * ms, namespace={})
        return observe

    expected = on_both_devices(script, tmp_path)
    network, observe = build()
    network.run(5 * ms, namespace={}), network.store(), network.run(4 * ms, namespace={})
    network.restore(), network.run(7 * ms, namespace={})
    np.testing.assert_equal(observe(), expected)
    assert len(expected["spikes"]) >= len(made.cells)


def test_bad_arguments_and_a_missing_extra(h, monkeypatch):
    with pytest.raises(ValueError, match="build the model first"):
        dca.from_neuron()
    kept = axon(h)  # noqa: F841
    for options, message in [
        ({"state": "now"}, "state"),
        ({"channels": {"na": 9}}, "names 'na', but the model has IClamp, hh"),
        ({"v_init": -65}, "v_init must be in units of V"),
    ]:
        with pytest.raises((ValueError, b2.DimensionMismatchError), match=message):
            dca.from_neuron(**options)
    monkeypatch.setitem(sys.modules, "neuron", None)
    with pytest.raises(ImportError, match=r"brian2_dca\[neuron\]"):
        dca.from_neuron()
