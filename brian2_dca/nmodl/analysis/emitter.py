"""The list of statements that a pass writes, with its temporaries and its size limits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from brian2_dca.nmodl import limits
from brian2_dca.nmodl.errors import NmodlError
from brian2_dca.nmodl.syntax import tree as s


class Emitter:
    def __init__(self) -> None:
        self.statements: list[s.Statement] = []
        self.line = 0  # of the file's statement that is being translated
        self._names = 0
        self._nodes = 0

    def fresh(self, stem: str) -> s.Name:
        """A new local variable. No name in a file has a dot."""
        self._names += 1
        return s.Name(f"{stem.partition('.')[0].partition('[')[0]}.{self._names}")

    def spend(self, nodes: int) -> None:
        self._nodes += nodes
        if self._nodes > limits.NODES:
            cause = f"the code expands to more than the limit of {limits.NODES} operations"
            raise NmodlError(cause, self.line)

    def emit(self, *statements: s.Statement) -> None:
        self.statements.extend(statements)

    def assign(self, target: s.Name | s.Element, value: s.Expression) -> None:
        self.spend(1)
        self.emit(s.Assign(target, value, line=self.line))

    def variable(self, stem: str, value: s.Expression) -> s.Name:
        """A new local variable that starts as `value`."""
        name = self.fresh(stem)
        self.assign(name, value)
        return name

    def atom(self, value: s.Expression, stem: str = "x") -> s.Expression:
        """`value` as a number or a name, so that it can be used twice and computed once."""
        return value if isinstance(value, s.Number | s.Name) else self.variable(stem, value)

    def fail_if(self, condition: s.Expression, message: str) -> None:
        self.emit(s.If(condition, (s.Fail(message, line=self.line),), line=self.line))

    @contextmanager
    def capture(self) -> Iterator[list[s.Statement]]:
        """Collect what is emitted meanwhile in a list of its own."""
        outer, self.statements = self.statements, []
        try:
            yield self.statements
        finally:
            self.statements = outer
