"""Small pieces of networks, for the tests of how groups meet the rest of Brian2."""

import contextlib

import brian2 as b2
import numpy as np
import pytest
from brian2 import cm, ms, msiemens, mV
from brian2.utils.logger import BrianLogger, catch_logs

import brian2_dca as dca
from tests.statistics import Z_LIMIT


def poisson_count(mean):
    assert Z_LIMIT * np.sqrt(mean) < 0.05 * mean, "too weak to see a rate that is 5% wrong"
    return pytest.approx(mean, abs=Z_LIMIT * np.sqrt(mean))


def poisson_group(n, rate, seed=1, dt=1 * ms, **options):
    fire = dca.Transition("rate", spike=True)
    group = dca.MarkovGroup(n, "rate : Hz", {"fire": fire}, seed=seed, dt=dt, **options)
    group.rate = rate
    return group


def leak_on(host, g=1 * msiemens / cm**2, **options):
    """At v = 0 and the default g, this passes 0.7 A/m**2."""
    return dca.MechanismGroup(
        "pas", host, current="I", parameters={"g": g, "e": -70 * mV}, **options
    )


def cell(n=1):
    return b2.NeuronGroup(n, "dv/dt = -I/(uF/cm**2) : volt\nI : amp/meter**2", method="euler")


def train(monitor):
    return list(zip(monitor.i[:].tolist(), monitor.t_[:].tolist(), strict=True))


@contextlib.contextmanager
def warnings_of_brian():
    """Give a list that will hold the messages, including those that come once in a process."""
    BrianLogger._log_messages.clear()
    messages = []
    with catch_logs() as logs:
        yield messages
    messages += [text for _, name, text in logs if "unused" not in name]
