"""A kernel's arguments as one block of 64-bit words, and reading them back in compiled code.

With its arguments in a frame, every kernel has the same machine signature, so one loop can play
any list of them. An array takes its address and its shape, and everything else takes one word.
"""

import functools
import hashlib
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, lower_getattr_generic, models, register_model
from numba.np.numpy_support import as_dtype

from brian2_dca.jit.arrays import LINE_PAIR, address_of, aligned_zeros

_WORD = ir.IntType(64)


@dataclass(frozen=True, eq=False)
class Now:
    """Stands for the number that an array of one element holds when the kernel is called."""

    array: np.ndarray


@dataclass(frozen=True, eq=False)
class Rows:
    """Stands for a matrix whose width is compiled in, so that finding a row takes only a shift."""

    array: np.ndarray


class Buffer:
    """Stands for a vector that can be replaced by a longer one without remaking any frame.

    `used[0]` counts the entries that mean something.
    """

    def __init__(self, array: np.ndarray, used: int = 0) -> None:
        self.header = np.zeros(2, dtype=np.uint64)
        self.used = np.zeros(1, dtype=np.int64)
        self.replace(array, used)

    def replace(self, array: np.ndarray, used: int) -> None:
        """Go on with another contiguous vector of the same type."""
        self.array, self.used[0] = array, used
        self.header[:] = address_of(array), len(array)

    def reserve(self, size: int) -> None:
        """Make room for `size` entries. Views of the earlier ones stay as they are."""
        if size > len(self.array):
            longer = np.empty(max(size, 2 * len(self.array)), dtype=self.array.dtype)
            longer[: len(self.array)] = self.array
            self.replace(longer, self.used[0])

    def assign(self, values: np.ndarray) -> None:
        size = len(values)
        self.reserve(size)
        self.array[:size], self.used[0] = values, size

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.replace(self.array, self.used[0])  # a copy lives at another address


class Jobs:
    """Stands for a table with a row for each of some calls, by which a kernel can make them.

    The back end fills it in. `held` keeps the frames of this process alive.
    """

    def __init__(self, calls: Sequence[Any]) -> None:
        self.calls, self.table = list(calls), np.zeros((len(calls), 3), dtype=np.int64)
        self.held: list[np.ndarray] = []


class Struct:
    """Numbers that Python and compiled code both read and write by name.

    A subclass declares each field as `int` or `float`, with its first value.
    """

    _first: ClassVar[np.ndarray]

    def __init_subclass__(cls) -> None:
        kinds = {x: np.dtype(kind) for x, kind in inspect.get_annotations(cls).items()}
        cls._first = np.array([tuple(vars(cls)[x] for x in kinds)], dtype=list(kinds.items()))
        for name in kinds:
            setattr(cls, name, _field(name))

    def __init__(self) -> None:
        self.memory = self._first.copy()

    @classmethod
    def several(cls, count: int) -> np.ndarray:
        """Return an array of them, far enough apart for each to belong to another thread."""
        fields = cls._first.dtype.descr
        array = aligned_zeros((count,), _padded([x[0] for x in fields], [x[1] for x in fields]))
        array[:] = cls._first
        return array

    def view(self, name: str) -> np.ndarray:
        """Return a field as an array of one element."""
        return self.memory[name]


def _padded(names: Sequence[str], formats: Sequence[str]) -> np.dtype:
    return np.dtype({"names": names, "formats": formats, "itemsize": LINE_PAIR}, align=True)


def _field(name: str) -> property:
    return property(
        lambda self: self.memory[name].item(), lambda self, x: self.memory[name].fill(x)
    )


class Record:
    """Named arguments that compiled code reads from the frame where it uses them.

    Passing a record on costs one word however many fields it has, unlike passing a tuple.
    """

    def __init__(self, fields: dict[str, Any]) -> None:
        self.fields = fields

    @functools.cached_property
    def packed(self) -> tuple["Layout", list[Any]]:
        """Many calls of a run may share a large record."""
        words: list[Any] = []
        parts = tuple(pack(part, words) for part in self.fields.values())
        return Layout("record", len(words), "", parts, tuple(self.fields)), words


class Layout(NamedTuple):
    """What kind of argument lies in a frame, and in how many words."""

    kind: str
    words: int
    dtype: str = ""
    parts: tuple["Layout", ...] = ()
    names: tuple[str, ...] = ()
    named_tuple: type | None = None
    width: int = 0


@functools.cache
def _layout_of(kind: str, words: int, dtype: np.dtype) -> Layout:
    """Each run asks for thousands of these, and NumPy works a type's name out each time."""
    names: Any = dtype.names or ()
    fields = tuple(_layout_of("number", 1, dtype[x]) for x in names)
    return Layout(kind, words, "" if names else dtype.name, fields, names)


def pack(value: Any, words: list[Any]) -> Layout:
    """Append the words of an argument. An array or a buffer stands for its address."""
    if isinstance(value, np.ndarray):
        if not (value.flags.c_contiguous and value.ndim):
            raise ValueError("a kernel takes only contiguous arrays")
        words += [value, *value.shape]
        return _layout_of("array", 1 + value.ndim, value.dtype)
    if isinstance(value, Rows):
        return pack(value.array, words)._replace(width=value.array.shape[1])
    if isinstance(value, Jobs):
        words += [value, *value.table.shape]
        return Layout("array", 3, "int64")
    if isinstance(value, Now):
        words.append(value.array)
        return _layout_of("now", 1, value.array.dtype)
    if isinstance(value, Buffer):
        words.append(value)
        return _layout_of("buffer", 1, value.array.dtype)
    if isinstance(value, Struct):
        words.append(value.memory)
        return _layout_of("struct", 1, value.memory.dtype)
    if isinstance(value, Record):
        layout, own = value.packed
        words += own
        return layout
    if isinstance(value, tuple):
        parts = tuple(pack(part, words) for part in value)
        names = getattr(value, "_fields", ())
        kind = type(value) if names else None
        return Layout("tuple", sum(x.words for x in parts), "", parts, names, kind)
    number = np.array(value)
    if number.dtype.kind not in "biuf" or number.itemsize > 8:
        raise TypeError(f"a kernel cannot take {value!r}")
    words.append(int(np.frombuffer(number.tobytes().ljust(8, b"\0"), dtype=np.uint64)[0]))
    return _layout_of("number", 1, number.dtype)


class _RecordType(types.Type):
    """The address of a record's first word."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        super().__init__(f"Record_{hashlib.sha256(repr(layout).encode()).hexdigest()[:20]}")


register_model(_RecordType)(models.OpaqueModel)


@functools.cache
def type_of(layout: Layout) -> Any:
    """Return the type that compiled code sees. Single numbers arrive in double precision."""
    if layout.kind == "record":
        return _RecordType(layout)
    if layout.kind == "struct":
        fields = [(name, x.dtype) for name, x in zip(layout.names, layout.parts, strict=True)]
        return numba.from_dtype(np.dtype(fields, align=True))
    if layout.kind == "tuple":
        return types.BaseTuple.from_types([type_of(x) for x in layout.parts], layout.named_tuple)
    structs = _padded(layout.names, [x.dtype for x in layout.parts])
    element = numba.from_dtype(np.dtype(layout.dtype or structs))
    if layout.kind in ("array", "buffer"):
        return types.Array(element, max(layout.words - 1, 1), "C")
    if isinstance(element, types.Integer) and element.bitwidth < 64:
        return types.int64
    return types.float64 if isinstance(element, types.Float) else element


class _Reader:
    """Emits the loads of arguments. Nothing changes a frame during a call, and LLVM is told so."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder = context, builder

    def at(self, address: Any, words: int) -> Any:
        return self.builder.gep(self.builder.bitcast(address, _WORD.as_pointer()), [_WORD(words)])

    def load(self, address: Any, kind: Any) -> Any:
        value = self.builder.load(self.builder.bitcast(address, kind.as_pointer()))
        value.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return value

    def read(self, layout: Layout, address: Any) -> Any:
        context, builder, kind = self.context, self.builder, type_of(layout)
        if layout.kind == "record":
            return builder.bitcast(address, context.get_value_type(kind))
        if layout.kind == "struct":
            return self.load(address, context.get_value_type(kind))
        if layout.kind == "tuple":
            parts = [self.part(layout, k, address) for k in range(len(layout.parts))]
            return context.make_tuple(builder, kind, parts)
        if layout.kind in ("now", "buffer"):
            address = self.load(address, _WORD.as_pointer())
        if isinstance(kind, types.Array):
            return self.array(kind, address, layout.width)
        element = numba.from_dtype(np.dtype(layout.dtype))
        stored = self.load(address, context.get_data_type(element))
        value = context.data_model_manager[element].from_data(builder, stored)
        return context.cast(builder, value, element, kind)

    def part(self, layout: Layout, k: int, address: Any) -> Any:
        return self.read(layout.parts[k], self.at(address, sum(x.words for x in layout.parts[:k])))

    def array(self, kind: Any, address: Any, width: int) -> Any:
        context, element = self.context, self.context.get_data_type(kind.dtype)
        shape = [self.load(self.at(address, 1 + k), _WORD) for k in range(kind.ndim)]
        shape[-1] = _WORD(width) if width else shape[-1]
        strides = [_WORD(as_dtype(kind.dtype).itemsize)]
        for length in shape[:0:-1]:
            strides.insert(0, self.builder.mul(strides[0], length))
        fields = {
            "nitems": functools.reduce(self.builder.mul, shape),
            "itemsize": strides[-1],
            "data": self.load(address, element.as_pointer()),
            "shape": cgutils.pack_array(self.builder, shape),
            "strides": cgutils.pack_array(self.builder, strides),
        }
        # Numba's `populate_array` goes through the stack, with several times the instructions.
        array, model = context.get_constant_null(kind), context.data_model_manager[kind]
        for name, value in fields.items():
            array = model.set(self.builder, array, value, name)
        return array


@infer_getattr
class _Fields(AttributeTemplate):
    key = _RecordType

    def generic_resolve(self, record: _RecordType, name: str) -> Any:
        layout = record.layout
        return type_of(layout.parts[layout.names.index(name)]) if name in layout.names else None


@lower_getattr_generic(_RecordType)
def _read_field(context: Any, builder: Any, record: _RecordType, address: Any, name: str) -> Any:
    return _Reader(context, builder).part(record.layout, record.layout.names.index(name), address)
