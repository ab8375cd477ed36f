"""Loads generated source as a module that is named after its content."""

import hashlib
import linecache
import re
import sys
import threading
from types import ModuleType

_loading = threading.RLock()


def load_source(source: str, label: str) -> ModuleType:
    """Return generated `source` as a module whose kernels are cached by content.

    `label` only makes the module recognisable. The source must come from one of the package's
    printers: it is executed. It never goes to disk; `inspect.getsource` shows it.
    """
    digest = hashlib.sha256(source.encode()).hexdigest()[:20]
    name = f"_dca_{re.sub(r'[^A-Za-z0-9]', '_', label)[:40]}_{digest}"
    with _loading:
        if name not in sys.modules:
            module = ModuleType(name)
            module.__file__ = file = f"<{name}>"
            linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
            sys.modules[name] = module  # Numba finds a cached function's globals by this name
            try:
                exec(compile(source, file, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]
