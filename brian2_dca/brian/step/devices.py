"""Which back end plays the lists of calls on Brian2's present device."""

import sys

from brian2 import get_device
from brian2.devices.cpp_standalone.device import CPPStandaloneDevice
from brian2.devices.device import RuntimeDevice

from brian2_dca.brian.step.runtime import Runtime
from brian2_dca.brian.step.standalone import Program

BackEnd = Runtime | Program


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
    program = getattr(device, "brian2_dca_program", None)
    if program is None or program.queue is not device.main_queue:  # the device is new, or reset
        program = device.brian2_dca_program = Program(device)
    return program
