import weakref

import brian2 as b2
import pytest

from brian2_dca.markov.discrete import stepper


@pytest.fixture
def copyable(monkeypatch):
    """A copy takes the device along, and Brian2 cannot copy other tests' monitors and synapses."""
    device = b2.get_device()
    clock = device.defaultclock.variables.values()
    fixed = {variable: variable.get_value() for variable in clock if variable.array}
    monkeypatch.setattr(device, "arrays", weakref.WeakKeyDictionary(fixed))


@pytest.fixture
def general_loop(monkeypatch):
    """Keep every model out of the automaton."""
    monkeypatch.setattr(stepper, "may_tabulate", lambda *_: False)


@pytest.fixture(params=["by state", "general"])
def either_loop(request):
    if request.param == "general":
        request.getfixturevalue("general_loop")
