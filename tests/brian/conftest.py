import weakref

import brian2 as b2
import pytest


@pytest.fixture
def copyable(monkeypatch):
    """A copy takes the device along, and Brian2 cannot copy other tests' monitors and synapses."""
    device = b2.get_device()
    clock = device.defaultclock.variables.values()
    fixed = {variable: variable.get_value() for variable in clock if variable.array}
    monkeypatch.setattr(device, "arrays", weakref.WeakKeyDictionary(fixed))
