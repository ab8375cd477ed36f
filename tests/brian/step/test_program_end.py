"""However a standalone program ends, it says so, and no earlier run's results are shown."""

import subprocess

import brian2 as b2
import pytest
from brian2 import ms

import brian2_dca as dca
from tests.brian.step.support import train
from tests.brian.step.test_standalone import standalone

HALT = """double halt(double how) {
    if (how == 1) { brian_end(); std::exit(0); }
    if (how == 2) std::abort();
    return 0;
}"""


def test_a_program_that_other_code_ends(tmp_path):
    halt = b2.implementation("cpp", HALT)(b2.check_units(how=1, result=1)(lambda how: 0))
    with standalone() as device:
        device.headers.append('"run.h"')
        flip = {"flip": dca.Transition("50*Hz", effect="odd = not odd", spike=True)}
        group = dca.MarkovGroup(100, "odd : boolean", flip, seed=1, dt=1 * ms)
        guard = b2.NeuronGroup(1, "how : 1\nunused : 1", dt=1 * ms, namespace={"halt": halt})
        guard.run_regularly("unused = halt(how*int(timestep(t, dt) == 19))", when="end")
        exact, grid = dca.ExactSpikeMonitor(group), b2.SpikeMonitor(group)
        b2.Network(group, guard, exact, grid).run(100 * ms, namespace={})
        device.build(str(tmp_path / "output"), run=False)

        def run(how):
            device.run(run_args={guard.how: how}, with_output=False)
            assert (group.odd[:] == exact.count % 2).all()
            assert exact.num_spikes == group.num_events == grid.num_spikes
            return train(exact)

        whole = run(0)
        assert run(1) == [spike for spike in whole if spike[1] < 0.02] != whole
        with pytest.raises(RuntimeError, match="Project run failed"):
            run(2)
        for read in (lambda: exact.t, lambda: group.num_events, lambda: group.odd[:]):
            with pytest.raises(RuntimeError, match="left no results"):
                read()
        assert run(0) == whole
        device.delete()
    assert [x.name for x in tmp_path.rglob("*") if x.is_file() and x.name != "stdout.txt"] == []


def test_a_fault_in_a_leap_by_hand_and_from_python(tmp_path):
    def script():
        step = dca.Transition("(20.5 - n)*Hz", effect="n += 1", spike=True)
        group = dca.MarkovGroup(1, "n : integer", {"step": step}, seed=1, name="counter")
        exact = dca.ExactSpikeMonitor(group)
        return group, exact, b2.Network(group, exact)

    group, exact, network = script()
    with pytest.raises(ValueError) as expected:
        network.run(100_000 * ms, namespace={})
    spikes, time, message = train(exact), float(network.t), str(expected.value)
    with standalone() as device:
        group, exact, network = script()
        network.run(100_000 * ms, namespace={})
        device.build(str(tmp_path), run=False)
        with pytest.raises(ValueError) as found:
            device.run(with_output=False)
        assert str(found.value) == message and train(exact) == spikes and group.n[0] == 21
    done = subprocess.run(["./main"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "negative or not finite in 'counter_events'" in done.stderr
    assert float(done.stderr.split("step from ")[1].split()[0]) == pytest.approx(time, rel=1e-5)
