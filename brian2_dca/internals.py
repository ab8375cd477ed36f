"""We rely on private parts of Numba and Brian2. Without one, results could be wrong in silence."""

import sys
from collections.abc import Iterator, Mapping
from importlib import import_module
from types import CodeType

#: The oldest and the newest versions that the tests have passed with.
TESTED = {"brian2": ("2.9", "2.11"), "numba": ("0.62", "0.68")}


def missing(package: str, what: str) -> RuntimeError:
    oldest, newest = TESTED[package]
    return RuntimeError(
        f"brian2_dca relies on {what}, and does not find it in {package} "
        f"{sys.modules[package].__version__}; it is tested with {package} {oldest} to {newest}"
    )


def _names_in(code: CodeType) -> Iterator[str]:
    yield from (code.co_qualname, *code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant


def require_names(needs: Mapping[str, str]) -> None:
    """Raise unless each module's code has the names, which are separated by spaces.

    This is for what would not fail by itself: a method that we override, an attribute that we set
    or may rightly not find, a function whose frame we look for.
    """
    for module, names in needs.items():
        package = module.partition(".")[0]
        try:
            code = import_module(module).__spec__.loader.get_code(module)  # type: ignore[union-attr]
        except ImportError as error:
            raise missing(package, f"the module {module}") from error
        for name in sorted(set(names.split()) - set(_names_in(code))):
            raise missing(package, f"{name} of {module}")
