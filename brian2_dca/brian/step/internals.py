"""What every group of this package needs from Brian2."""

import inspect
import re
import traceback
from pathlib import Path

from brian2 import BrianObject, Network, get_device
from brian2.devices.device import RuntimeDevice


def require_runtime_device(what: str = "brian2_dca") -> None:
    """Refuse standalone mode, in which no Python runs during a simulation."""
    device = get_device()
    if not isinstance(device, RuntimeDevice):
        raise NotImplementedError(
            f"{what} does not support standalone mode ({type(device).__name__}), because it is "
            "advanced by a network operation; remove set_device() or use set_device('runtime')"
        )


def record_creation_line(*objects: BrianObject) -> None:
    """Make Brian2's messages about these objects quote the user's line, not one of ours."""
    package = Path(__file__).parents[2]
    for frame in reversed(traceback.extract_stack()):
        if not Path(frame.filename).is_relative_to(package):
            for item in objects:
                item._creation_stack = "".join(traceback.format_list([frame])).rstrip()
            return


def restoring_random_state() -> bool:
    """Tell whether the `Network.restore` now under way has `restore_random_state=True`.

    Brian2 does not pass the flag to the objects it restores. Nor does NumPy's global stream show
    it, since a network may never have drawn from that. So it is read from the caller's frame.
    """
    code = inspect.unwrap(Network.restore).__code__
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return frame is not None and bool(frame.f_locals["restore_random_state"])


def assigned_names(code: str | None) -> set[str]:
    """Return the names on the left of a block of Brian2 statements."""
    return set(re.findall(r"(?:^|[;\n])\s*(\w+)\s*(?:[-+*/%&|^<>]*=(?!=))", code or ""))
