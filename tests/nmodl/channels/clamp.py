"""Voltage clamp on free-standing sites, and the Hodgkin-Huxley chains written out by hand."""

import numpy as np
from brian2 import Network, StateMonitor, ms, mV

import brian2_dca as dca
from tests.statistics import MasterEquation

EXACT_METHODS = ("exact", "multinomial")
METHODS = (*EXACT_METHODS, "auto", "diffusion")
SODIUM = [(m, h) for m in range(4) for h in range(2)]


def hh_rates(v):
    return {
        "m": (0.1 * (v + 40) / (1 - np.exp(-(v + 40) / 10)), 4 * np.exp(-(v + 65) / 18)),
        "h": (0.07 * np.exp(-(v + 65) / 20), 1 / (1 + np.exp(-(v + 35) / 10))),
        "n": (0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)), 0.125 * np.exp(-(v + 65) / 80)),
    }


def product_chain(rates, powers):
    """The generator and the stationary law of independent gates, with states in C order."""

    def moves(state):
        for k, ((alpha, beta), power) in enumerate(zip(rates, powers, strict=True)):
            for rate, change in (((power - state[k]) * alpha, 1), (state[k] * beta, -1)):
                yield rate, (*state[:k], state[k] + change, *state[k + 1 :])

    equation = MasterEquation((0,) * len(powers), moves)
    order = [equation.index[state] for state in sorted(equation.states)]
    return equation.generator[np.ix_(order, order)], equation.stationary()[order]


def hh_chain(current, v, speed=1.0):
    gates, powers = {"ina": ("mh", (3, 1)), "ik": ("n", (4,))}[current]
    generator, law = product_chain([hh_rates(v)[gate] for gate in gates], powers)
    return speed * generator, law


def clamped(mechanism, sites, v, dt=0.1, seed=1, **options):
    """Return a group that was initialised at `v` mV."""
    group = dca.MechanismGroup(mechanism, sites, dt=dt * ms, seed=seed, **options)
    group.v = v * mV
    group.initialize()
    return group


def record(group, names, steps):
    """Run, and return [name, site, step]. Step 0 is the state before the run."""
    monitor = StateMonitor(group, list(names), record=True, when="start", order=5)
    Network(group, monitor).run(steps * group.clock.dt)
    return np.array([np.asarray(getattr(monitor, name)) for name in names])


def counts_of(group, names):
    return np.array([getattr(group, name)[:] for name in names])


def write(folder, text, name="test.mod"):
    path = folder / name
    path.write_text(text)
    return path


def channel_file(states, breakpoint, blocks, initial="", parameters="", neuron="SUFFIX test"):
    return f"""NEURON {{ {neuron} NONSPECIFIC_CURRENT i }}
PARAMETER {{ {parameters} }}
STATE {{ {states} }}
INITIAL {{ {initial} }}
BREAKPOINT {{ {breakpoint} }}
{blocks}
"""
