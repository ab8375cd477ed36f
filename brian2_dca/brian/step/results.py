"""The file in which a standalone program leaves the state of our kernels, as it exits."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from brian2.core.variables import Variables

from brian2_dca.jit.frames import Buffer

#: As in brian2_dca.h.
_MARK, _NO_CALL = b"dca-end\0", -1


class Results:
    """The file is that of a variable of the device, so that `device.delete()` knows it."""

    name = "brian2_dca"

    def __init__(self, device: Any) -> None:
        self._device, self.variables = device, Variables(self)
        self.variables.add_array("state", 1, dtype=np.int32, read_only=True)
        self.file = device.get_array_filename(self.variables["state"])
        #: Whether the program has run, and whether its latest run was killed or has crashed.
        self.exist = self.are_lost = False
        self._run: Any = None
        self._fault: tuple[int, int] | None = None

    def read(self, blocks: Iterable[np.ndarray], buffers: Iterable[Buffer]) -> None:
        """Fill the mirrors, if the program has been run since they last were."""
        run = self._device.results_dir, self._device.timers["run_binary"]
        if run[1] is None or run == self._run:
            return
        self._run, self._fault, self.exist, self.are_lost = run, None, True, True
        path = Path(run[0]) / self.file
        if not path.exists():
            return
        with open(path, "rb") as file:
            if file.read(len(_MARK)) != _MARK:
                return
            failed, status, count = np.fromfile(file, np.int64, 3).tolist()

            def next_part(dtype: Any) -> np.ndarray:
                size = np.fromfile(file, np.int64, 1).item()
                return np.fromfile(file, dtype, size // np.dtype(dtype).itemsize)

            for block in list(blocks)[:count]:
                if len(values := next_part(block.dtype)):
                    block.ravel("K")[:] = values
            for buffer in buffers:
                values = next_part(buffer.array.dtype)
                buffer.replace(values, len(values))
        self._fault, self.are_lost = None if failed == _NO_CALL else (failed, status), False

    def take_fault(self) -> tuple[int, int] | None:
        """Return the call that ended the latest run and its status, but only once."""
        fault, self._fault = self._fault, None
        return fault
