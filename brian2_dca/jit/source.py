"""Loads generated source from a file that is named after its content."""

import hashlib
import re
import sys
import threading
from types import ModuleType

from brian2_dca.jit.cache import cache_directory
from brian2_dca.storage import atomic_write

_loading = threading.RLock()


def load_source(source: str, label: str) -> ModuleType:
    """Return generated `source` as a module whose kernels are cached by content.

    `label` only makes the file recognisable. The source must come from one of the package's
    printers: it is executed.
    """
    digest = hashlib.sha256(source.encode()).hexdigest()[:20]
    name = f"_dca_{re.sub(r'[^A-Za-z0-9]', '_', label)[:40]}_{digest}"
    with _loading:
        if name not in sys.modules:
            path = cache_directory() / "source" / f"{name}.py"
            if not path.is_file() or path.read_bytes() != source.encode():
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_write(path) as file:
                    file.write(source.encode())
            module = ModuleType(name)
            module.__file__ = str(path)
            sys.modules[name] = module  # Numba finds a cached function's globals by this name
            try:
                exec(compile(source, path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]
