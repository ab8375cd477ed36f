"""`to_neo`, as Elephant and Neo's writers see it."""

import sys

import brian2 as b2
import neo
import numpy as np
import pytest
import quantities as pq
from brian2 import Hz, ms, mV, nA, second, um

import brian2_dca as dca
from tests.statistics import assert_mean


def test_elephant_finds_the_rate_and_cv_of_poisson_trains():
    statistics = pytest.importorskip("elephant.statistics")
    network = b2.Network(group := dca.ExactPoissonGroup(100, 50 * Hz, seed=1))
    network.run(7 * second)
    network.add(spikes := dca.ExactSpikeMonitor(group))
    network.run(20 * second)
    trains = dca.to_neo(spikes).spiketrains
    assert_mean([float(statistics.mean_firing_rate(x).rescale("Hz")) for x in trains], 50)
    assert_mean([statistics.cv(statistics.isi(x), ddof=1) for x in trains], 1)


@pytest.fixture
def recorded():
    given = dca.ExactSpikeGeneratorGroup(3, [2, 0, 2], [1.23, 2.5, 3.31] * ms)
    cell = dca.CableCell(b2.Cylinder(9 * um, 3, x=[0, 90] * um))
    cell.I[0] = 0.1 * nA
    monitors = (
        dca.ExactSpikeMonitor(given, variables="last_given"),
        b2.SpikeMonitor(given),
        b2.StateMonitor(cell, ["v", "Ri", "I"], record=[2, 0], dt=0.5 * ms),
        dca.LFPMonitor(cell, [[0, 20, 0], [90, 20, 0]] * um),
    )
    (network := b2.Network(given, cell, monitors)).run(4 * ms)
    return network, monitors


def test_values_units_and_times(recorded):
    network, (exact, plain, trace, lfp) = recorded
    segment = dca.to_neo(exact, plain, trace, lfp)
    times = [x.rescale("ms").magnitude.round(9).tolist() for x in segment.spiketrains]
    assert times == [[2.5], [], [1.23, 3.31], [2.5], [], [1.2, 3.3]]
    assert [float(x.t_stop) for x in segment.spiketrains] == pytest.approx([0.004] * 6)
    assert segment.spiketrains[2].array_annotations["last_given"].units == pq.s
    v, resistivity, current, field = segment.analogsignals
    assert v.rescale("mV").magnitude == pytest.approx(trace.v.T / mV)
    assert resistivity.rescale("ohm*cm").magnitude == pytest.approx(35.4)
    assert current.rescale("nA").magnitude[0] == pytest.approx([0, 0.1])
    assert v.times.rescale("ms").magnitude == pytest.approx(trace.t / ms)
    assert field.magnitude == pytest.approx(lfp.v_.T) and field.units == pq.V
    assert field.array_annotations["x"].rescale("um").magnitude == pytest.approx([0, 90])
    part = dca.to_neo(exact, trace, t_start=2 * ms, t_stop=3 * ms)
    assert [*map(len, part.spiketrains)] == [1, 0, 0] and len(part.analogsignals[0]) == 2
    assert (float(part.t_start), float(part.t_stop)) == pytest.approx((0.002, 0.003))
    for trace.active in (False, True):
        network.run(2 * ms)
    uneven = dca.to_neo(trace).irregularlysampledsignals[0]
    assert uneven.times.magnitude == pytest.approx(trace.t_[:])


@pytest.mark.parametrize("writer, file", [("NeoMatlabIO", "all.mat"), ("NixIO", "all.nix")])
def test_neos_writers_take_it(recorded, writer, file, tmp_path):
    pytest.importorskip("nixio" if writer == "NixIO" else "scipy")
    (block := neo.Block()).segments.append(segment := dca.to_neo(recorded[1]))
    options = {"mode": "ow"} if writer == "NixIO" else {}
    (io := getattr(neo.io, writer)(str(tmp_path / file), **options)).write_block(block)
    (back,) = io.read_block().segments
    assert (back.spiketrains[2] == segment.spiketrains[2]).all()
    assert np.array_equal(back.analogsignals[3], segment.analogsignals[3])


def test_empty_recordings_and_bad_input(monkeypatch):
    group = b2.NeuronGroup(2, "v : volt", threshold="False", dt=1 * ms)
    empty = dca.to_neo(b2.SpikeMonitor(group), b2.StateMonitor(group, "v", record=True))
    assert [*map(len, empty.spiketrains), empty.analogsignals[0].shape] == [0, 0, (0, 2)]
    for arguments, options, message in [
        ([group], {}, "takes spike, state and LFP monitors"),
        ([b2.SpikeMonitor(group, record=False)], {}, "record=False"),
        ([], {"t_stop": 3}, "t_stop must be a time"),
        ([b2.SpikeMonitor(group)], {"t_start": 1 * ms}, "before t_start"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            dca.to_neo(*arguments, **options)
    monkeypatch.setitem(sys.modules, "neo", None)
    with pytest.raises(ImportError, match=r"brian2_dca\[neo\]"):
        dca.to_neo()
