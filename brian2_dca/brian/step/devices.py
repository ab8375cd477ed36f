"""Which back end plays the lists of calls on Brian2's present device."""

import sys

from brian2 import get_device
from brian2.devices.cpp_standalone.device import CPPStandaloneDevice
from brian2.devices.device import RuntimeDevice

from brian2_dca.brian.step.back_end import BackEnd
from brian2_dca.brian.step.runtime import Runtime
from brian2_dca.brian.step.standalone import Header, Program


def back_end(what: str = "brian2_dca") -> BackEnd:
    """Refuse any other device, with `what` as the object that cannot run on it."""
    device = get_device()
    if isinstance(device, RuntimeDevice):
        return Runtime()
    if type(device) is not CPPStandaloneDevice or sys.platform == "win32":
        raise NotImplementedError(
            f"{what} runs in runtime mode and, except on Windows, on the device 'cpp_standalone', "
            f"but not on {type(device).__name__}"
        )
    ours = (header.program for header in device.headers if isinstance(header, Header))
    return next(ours, None) or Program(device)
