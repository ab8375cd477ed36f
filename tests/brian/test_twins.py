"""Our groups beside plain Brian2 twins, through random sequences of what scripts do.

Each side is a network of its own with objects of the same names. The event-driven neurons have
rates so high that they fire as a step starts, and the mechanisms are rewritten as equations.
Only the public interface is used.
"""

from collections import Counter
from functools import partial

import brian2 as b2
import numpy as np
from brian2 import amp, meter, ms, mV, second
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import brian2_dca as dca

SIZE, TOP = 4, 3
TICK = 0.25 * ms  # every time and every step is a multiple of this
AT_ONCE = 1e-12 * second


class Side:
    """One network. Things that are added later are `extras`."""

    def __init__(self, ours, ticks):
        self.ours = ours
        self.clock = b2.Clock(ticks * TICK, name="main_clock")
        self.extras = {}
        self.network = b2.Network()

    def add(self, name, *objects):
        self.extras[name] = objects
        self.network.add(objects)

    def generator(self, name, ticks):
        """Neuron k spikes at its step k of every five."""
        times = np.arange(SIZE) * ticks * TICK
        clock = b2.Clock(ticks * TICK, name=f"{name}_clock")
        options = {"period": 5 * ticks * TICK, "clock": clock, "name": f"{name}_source"}
        return b2.SpikeGeneratorGroup(SIZE, np.arange(SIZE), times, **options)

    def observe(self):
        seen = {"t": float(self.network.t)}
        for item in self.network:
            if isinstance(item, b2.StateMonitor):
                seen[item.name] = getattr(item, f"{item.record_variables[0]}_")[:]
            elif isinstance(item, b2.SpikeMonitor):
                seen[item.name] = [item.i[:], item.t_[:]]
        return seen


class Neurons(Side):
    """Neurons that count their spikes in `n`, and fire when `v` reaches `top`."""

    def __init__(self, ours, ticks, preset, alone):
        super().__init__(ours, ticks)
        self.preset = preset
        options = {"clock": self.clock, "name": "group"}
        model = "v : integer\nn : integer\ntop : integer (constant)\nbias : integer (shared)"
        if not ours:
            # Our events take effect in the slot "thresholds", ahead of that step's input.
            self.group = b2.NeuronGroup(
                SIZE, model, threshold="v + bias >= top", reset="v = 0; n += 1", **options
            )
            self.group.resetter["spike"].when = "after_thresholds"
        elif preset:
            self.group = dca.ThreeRateGroup(SIZE, TOP, np.inf * second, AT_ONCE, AT_ONCE, **options)
        else:
            fire = dca.Transition(
                1 / AT_ONCE, condition="v + bias >= top", effect="v = 0; n += 1", spike=True
            )
            self.group = dca.MarkovGroup(SIZE, model, {"fire": fire}, **options)
        if not (ours and preset):
            self.group.top = TOP
        self.network.add(self.group)
        if ours:
            self.exact = dca.ExactSpikeMonitor(self.group, name="exact")
            self.network.add(self.exact)
        # With a reader of its spikes, or any network operation, a group makes whole steps, as its
        # twin does. An operation that seldom runs leaves it free to skip steps.
        self.spikes = b2.SpikeMonitor(self.group, name="spikes")
        self.spikes.active = not (ours and alone)
        clock = b2.Clock(24 * TICK, name="seldom_clock")
        self.network.add(self.spikes, b2.NetworkOperation(lambda: None, clock=clock, name="seldom"))

    def observe(self):
        seen = super().observe() | {"v": self.group.v[:], "n": self.spikes.count[:]}
        if not self.spikes.active:
            seen |= {"n": self.exact.count, "spikes": [self.exact.i, self.exact.t_]}
        # Simultaneous spikes come in any order, and ours take up to a nanosecond.
        seen["spikes"] = sorted(zip(np.round(seen["spikes"][1], 8), seen["spikes"][0], strict=True))
        if self.preset:  # it stops counting at the threshold
            return {k: np.minimum(x, TOP) if k[0] == "v" else x for k, x in seen.items()}
        return seen | {"n": self.group.n[:]}


HOST = "dv/dt = -(leak + J/(20*ohm**-1/meter**2) + I/(2*uS))/(10*ms) : volt\nleak : volt\n"
UNITS = {"J": "amp/meter**2", "I": "amp"}
OUTPUTS = "".join(f"{name} : {unit}\n" for name, unit in UNITS.items())
#: Each mechanism, its current's variable, and its twin's model and code before and after the host.
MECHANISMS = {
    "pas": ("J", "e_pas : volt", "J_host += 10*siemens/meter**2*(v_host - e_pas)", None),
    "expsyn": ("I", "g : siemens", "I_host += g*v_host", "g *= exp(-dt/(2*ms))"),
}


class Cells(Side):
    """Cells with a leak and a synapse."""

    def __init__(self, ours, ticks):
        super().__init__(ours, ticks)
        self.group = b2.NeuronGroup(
            SIZE, HOST + OUTPUTS, method="euler", clock=self.clock, name="group"
        )
        self.group.v = -60 * mV
        self.network.add(self.group)
        if not ours:
            self.network.add(zero := b2.NeuronGroup(1, "", clock=self.clock, name="zero"))
            zero.contained_objects.append(
                b2.NetworkOperation(self.clear, clock=self.clock, order=-3, name="clear")
            )
        self.mechanisms = {name: self.mechanism(name) for name in MECHANISMS}
        self.network.add(self.mechanisms)

    def clear(self):
        self.group.J, self.group.I = 0 * amp / meter**2, 0 * amp

    def mechanism(self, name):
        current, model, before, after = MECHANISMS[name]
        if self.ours:
            return dca.MechanismGroup(name, self.group, current=current, name=name)
        model += f"\nv_host : volt (linked)\n{current}_host : {UNITS[current]} (linked)"
        twin = b2.NeuronGroup(SIZE, model, clock=self.clock, name=name)
        twin.v_host = b2.linked_var(self.group, "v")
        setattr(twin, f"{current}_host", b2.linked_var(self.group, current))
        twin.run_regularly(before, order=-1, name=f"{name}_before")
        if after:
            twin.run_regularly(after, when="after_groups", name=f"{name}_after")
        else:
            twin.e_pas = -70 * mV
        return twin

    def observe(self):
        return super().observe() | {
            "v": self.group.v_[:],
            "g": self.mechanisms["expsyn"].g_[:] * 1e6,
        }


TICKS = st.sampled_from([1, 2, 4, 6])
NEURON = st.integers(0, SIZE - 1)
WHEN = st.sampled_from(["start", "after_synapses", "end"])


class Twins(RuleBasedStateMachine):
    """The rules that apply to any pair of sides."""

    sides = ()

    def __init__(self):
        super().__init__()
        self.stored, self.added = set(), Counter()

    def new_name(self, kind):
        """Brian2 restores only into the set of objects that was stored."""
        self.stored.clear()
        self.added[kind] += 1
        return f"{kind}_{self.added[kind]}"

    def switchable(self, side):
        return {"group": [side.group]} | side.extras

    @rule(ticks=st.integers(0, 14))
    def run(self, ticks):
        for side in self.sides:
            side.network.run(ticks * TICK, namespace={})

    @rule(name=st.sampled_from("ab"))
    def store(self, name):
        self.stored.add(name)
        for side in self.sides:
            side.network.store(name)

    @precondition(lambda self: self.stored)
    @rule(data=st.data(), replay=st.booleans(), ticks=st.integers(0, 9))
    def restore(self, data, replay, ticks):
        name = data.draw(st.sampled_from(sorted(self.stored)))
        for side in self.sides:
            side.network.restore(name, restore_random_state=replay)
        self.run(ticks)

    @rule(data=st.data(), ticks=st.integers(0, 9))
    def switch(self, data, ticks):
        name = data.draw(st.sampled_from(sorted(self.switchable(self.sides[0]))))
        for side in self.sides:
            item = self.switchable(side)[name][0]
            item.active = not item.active
        self.run(ticks)

    @precondition(lambda self: self.sides and self.sides[0].extras)
    @rule(data=st.data())
    def remove(self, data):
        name = data.draw(st.sampled_from(sorted(self.sides[0].extras)))
        self.stored.clear()
        for side in self.sides:
            side.network.remove(side.extras.pop(name))

    @rule(ticks=TICKS)
    def change_dt(self, ticks):
        self.run(-round(float(self.sides[0].network.t / TICK)) % 12)  # to a time on every grid
        for side in self.sides:
            if side.clock.dt != ticks * TICK:  # or Brian2 checks a change at a later restore
                side.clock.dt = ticks * TICK
        self.run(ticks)

    @rule(ticks=TICKS, when=WHEN)
    def add_state_monitor(self, ticks, when):
        name = self.new_name("v_samples")
        for side in self.sides:
            clock = b2.Clock(ticks * TICK, name=f"{name}_clock")
            side.add(
                name, b2.StateMonitor(side.group, "v", True, clock=clock, when=when, name=name)
            )

    @invariant()
    def agree(self):
        ours, theirs = (side.observe() for side in self.sides)
        assert ours.keys() == theirs.keys()
        for name in ours:
            np.testing.assert_allclose(
                ours[name], theirs[name], rtol=1e-9, atol=1e-15, err_msg=name
            )


class NeuronTwins(Twins):
    alone = False

    @initialize(ticks=TICKS, preset=st.booleans())
    def build(self, ticks, preset):
        self.sides = [Neurons(ours, ticks, preset, self.alone) for ours in (True, False)]
        self.preset = preset

    @rule(neuron=NEURON, value=st.integers(0, TOP), as_text=st.booleans(), ticks=st.integers(0, 5))
    def set_v(self, neuron, value, as_text, ticks):
        for side in self.sides:
            side.group.v[f"i == {neuron}" if as_text else neuron] = value
        self.run(ticks)

    @precondition(lambda self: not self.preset)
    @rule(neuron=NEURON, top=st.integers(2, 5), bias=st.integers(0, 1))
    def set_constants(self, neuron, top, bias):
        for side in self.sides:
            side.group.top[neuron], side.group.bias = top, bias

    @rule(ticks=TICKS, delay=st.integers(0, 3), first=NEURON)
    def add_input(self, ticks, delay, first):
        name = self.new_name("input")
        for side in self.sides:
            source, options = side.generator(name, ticks), {"delay": delay * ticks * TICK}
            synapses = b2.Synapses(
                source,
                side.group[first:],
                on_pre="v_post += 1",
                clock=source.clock,
                name=name,
                **options,
            )
            synapses.connect(i=np.arange(SIZE), j=np.arange(SIZE) % (SIZE - first))
            side.add(name, synapses, source)
        self.run(3 * ticks)

    @precondition(lambda self: not self.preset)
    @rule(code=st.sampled_from(["v_post += 2", "v_pre += 2; v_post += 1", "top_post = 2"]))
    def add_recurrence(self, code):
        name = self.new_name("echo")
        for side in self.sides:
            synapses = b2.Synapses(side.group, side.group, on_pre=code, clock=side.clock, name=name)
            synapses.connect(i=[0, 1], j=[2, 3])
            side.add(name, synapses)

    @rule(ticks=TICKS, when=WHEN, neuron=NEURON, how=st.sampled_from(["view", "array", "code"]))
    def add_writer(self, ticks, when, neuron, how):
        name = self.new_name("writer")
        for side in self.sides:
            clock = b2.Clock(ticks * TICK, name=f"{name}_clock")
            options = {"clock": clock, "when": when, "name": name}
            if how == "code":
                writer = b2.CodeRunner(
                    side.group, "stateupdate", f"v += int(i == {neuron})", **options
                )
            else:
                v = side.group.v if how == "view" else side.group.v[:]
                writer = b2.NetworkOperation(adder(v, neuron), **options)
            side.add(name, writer)
        self.run(3 * ticks)

    @invariant()
    def exact_spikes_are_those_of_the_grid(self):
        exact, spikes = self.sides[0].exact, self.sides[self.alone].spikes
        assert exact.count.tolist() == spikes.count[:].tolist()
        np.testing.assert_allclose(exact.t_, spikes.t_[:], atol=1e-9)


class SkippingTwins(NeuronTwins):
    """Nothing watches our group's clock, unless a rule adds something that does."""

    alone = True
    steps = Counter()

    @rule(ticks=st.integers(15, 80), neuron=NEURON)
    def fire_and_run_long(self, ticks, neuron):
        for side, name in zip(self.sides, ("ours", "theirs"), strict=True):
            side.group.v[neuron] = TOP
            count = partial(lambda name, *_: self.steps.update([name]), name)
            side.network.run(ticks * TICK, count, report_period=-1 * second, namespace={})


def adder(values, neuron):
    def add():
        values[neuron] += 1

    return add


class MechanismTwins(Twins):
    @initialize(ticks=TICKS)
    def build(self, ticks):
        self.sides = [Cells(ours, ticks) for ours in (True, False)]

    def switchable(self, side):
        present = {name: [x] for name, x in side.mechanisms.items() if name in side.network}
        return super().switchable(side) | present

    @rule(neuron=NEURON, value=st.integers(-90, 0), ticks=st.integers(0, 5))
    def set_values(self, neuron, value, ticks):
        for side in self.sides:
            side.group.v[neuron] = value * mV
            side.mechanisms["pas"].e_pas[SIZE - 1 - neuron] = value * mV
            side.mechanisms["expsyn"].g[neuron] = -value * 0.01 * b2.uS
        self.run(ticks)

    @precondition(lambda self: self.sides and "pas" in self.sides[0].network)
    @rule(ticks=st.integers(0, 5))
    def remove_leak(self, ticks):
        self.stored.clear()
        for side in self.sides:
            side.network.remove(side.mechanisms["pas"])
        self.run(ticks)

    @rule(ticks=TICKS, delay=st.integers(0, 3), first=NEURON)
    def add_input(self, ticks, delay, first):
        name = self.new_name("input")
        for side in self.sides:
            source, target = side.generator(name, ticks), side.mechanisms["expsyn"][first:]
            options = {"delay": delay * ticks * TICK, "name": name}
            if side.ours:
                synapses = dca.MechanismSynapses(source, target, **options)
            else:
                code = "g_post += weight*uS"
                synapses = b2.Synapses(
                    source, target, "weight : 1", code, clock=source.clock, **options
                )
            synapses.connect(i=np.arange(SIZE), j=np.arange(SIZE) % (SIZE - first))
            synapses.weight = 0.1
            side.add(name, synapses, source)
        self.run(3 * ticks)


TestNeurons, TestMechanisms = NeuronTwins.TestCase, MechanismTwins.TestCase
TestNeurons.settings = TestMechanisms.settings = settings(max_examples=20, stateful_step_count=15)


def test_skipped_steps():
    run_state_machine_as_test(SkippingTwins, settings=TestNeurons.settings)
    assert SkippingTwins.steps["ours"] < 0.9 * SkippingTwins.steps["theirs"]
