"""The retina and the Wilson-Cowan network in plain Brian2, and C++ standalone runs of them.

With next-event timers, each neuron holds the time step of its next transition. Random numbers
are then drawn only at events, and a step costs one comparison per neuron and kind of event.
"""

import contextlib
import subprocess
import tempfile
from collections import namedtuple
from pathlib import Path

import brian2 as b2

from benchmarks.harness import seconds

Standalone = namedtuple("Standalone", "loop build result")


@contextlib.contextmanager
def program(build, duration):
    """Run `build() -> (network, measure)` as C++. Give that run, and what times the loop again."""
    b2.BrianLogger.log_level_error()  # the order of deliveries, of which it warns, does not matter
    with tempfile.TemporaryDirectory() as directory:
        b2.set_device("cpp_standalone", directory=directory, with_output=False)
        try:
            b2.seed(1)
            network, measure = build()
            total = seconds(lambda: network.run(duration, namespace={}))
            loop = b2.device._last_run_time
            first = Standalone(loop, total - loop, measure())
        finally:
            b2.device.reinit()
            b2.set_device("runtime")

        def again():
            subprocess.run(["./main"], cwd=directory, check=True, capture_output=True)
            return float(Path(directory, "results", "last_run_info.txt").read_text().split()[0])

        yield first, again


def standalone(build, duration, tries=1):
    """Return a program's best loop, apart from the rest of its time."""
    with program(build, duration) as (first, again):
        return first._replace(loop=min([first.loop, *(again() for _ in range(tries - 1))]))


def _wait(chance):
    """A geometric wait of at least one step, with the mean of the exact, exponential one."""
    return f"1 + int(clip(log(1 - rand()) / log(1 - {chance}), 0, 1e9))"


def _connect(group, matrix, model=None, **options):
    synapses = b2.Synapses(
        group, group, model, clock=group.clock, namespace=group.namespace, **options
    )
    edges = matrix.tocoo()
    synapses.connect(i=edges.row, j=edges.col)
    if model:
        synapses.w = edges.data
    return synapses


def retina(wiring, step, parameters):
    """Return the network, the group and its monitor. `v` above the threshold is refractory.

    The delay of a neuron's next spike is drawn ahead, so that a delivery draws nothing. Merging
    the two kinds of event to save a pass over the neurons is slower: it triples the deliveries.
    """
    group = b2.NeuronGroup(
        wiring.shape[0],
        "v : integer\ntick : integer\nfire : integer\nlag : integer\nnow : integer (shared)",
        events={"spike": "fire == now", "tick": "tick == now"},
        reset=f"v = threshold + 1; tick = now + {_wait('dt/tau_r')}; lag = {_wait('dt/tau_f')}",
        dt=step,
        namespace=parameters,
    )
    group.run_regularly("now = t_in_timesteps")
    group.run_on_event(
        "tick",
        f"""fire += int(v == threshold - 1) * (now + lag - fire)
            v = (v + int(v < threshold)) * int(v <= threshold)
            tick = now + {_wait("dt/tau_p")}""",
        when="after_thresholds",
    )
    initial = {"fire": -1, "tick": f"{_wait('dt/tau_p')} - 1", "lag": _wait("dt/tau_f")}
    for name, value in initial.items():
        group.state(name).set_item(slice(None), value, namespace={})
    on_pre = """fire_post += int(v_post == threshold - 1) * (now_post + lag_post - fire_post)
                v_post += int(v_post < threshold)"""
    monitor = b2.SpikeMonitor(group)
    return b2.Network(group, _connect(group, wiring, on_pre=on_pre), monitor), group, monitor


def wilson_cowan(wiring, step, parameters, drive, timers):
    """Return the network and a function that counts its transitions.

    Rising and falling are one kind of event, so a step passes over the neurons once. Either each
    input draws the neuron's timer again, or each neuron draws a random number in each step.
    """
    chance = "dt*(alpha*firing + (1 - firing)*beta*tanh(clip(s, 1e-12, inf)))"
    redraw = f"tick = now + {_wait(chance)}" if timers else ""
    group = b2.NeuronGroup(
        wiring.shape[0],
        "firing : integer\ns : 1\ntick : integer\nchance : 1\nnow : integer (shared)",
        threshold="tick == now" if timers else "rand() < chance",
        reset=f"firing = 1 - firing; {redraw or f'chance = {chance}'}",
        dt=step,
        namespace=parameters,
    )
    group.resetter["spike"].when = "after_thresholds"
    group.run_regularly("now = t_in_timesteps")
    group.s = drive
    group.state("chance").set_item(slice(None), chance, namespace={})
    group.state("tick").set_item(slice(None), f"{_wait('chance')} - 1", namespace={})
    on_pre = f"s += w*(2*firing_pre - 1); {redraw or f'chance = {chance}'}"
    monitor = b2.SpikeMonitor(group, record=False)
    network = b2.Network(group, _connect(group, wiring, "w : 1", on_pre=on_pre), monitor)
    return network, lambda: int(monitor.count[:].sum())
