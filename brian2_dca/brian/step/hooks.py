"""A list of calls among the code objects of one of Brian2's objects."""

from collections.abc import Callable
from typing import Any


class Hook:
    """Stays for one run. Runtime mode calls its `action`, and standalone mode uses its `name`."""

    def __init__(
        self, host: Any, place: int, action: Callable[[], None] | None = None, name: str = ""
    ) -> None:
        self._among, self._action, self.name = host.code_objects, action, name
        self._among.insert(place, self)

    def __call__(self) -> None:
        if self._action:
            self._action()

    def before_run(self) -> None:
        """Nothing to prepare."""

    def after_run(self) -> None:
        """Nothing to finish."""

    def leave(self) -> None:
        self._among[:] = [x for x in self._among if x is not self]
