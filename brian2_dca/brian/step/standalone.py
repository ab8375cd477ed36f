"""The back end of Brian2's C++ standalone mode: it writes lists of calls into the program.

Each array of a call becomes a block of the program's memory, which starts with the content that
the array has when it is first seen. Python's array is then only a mirror: changes go through
`perform`, and after the program has run, the mirror gets what the block held at the end.
Variables of Brian2's own objects are represented by stand-ins, which are bound to Brian2's arrays.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from brian2.codegen.generators.cpp_generator import c_data_type
from brian2.core.variables import ArrayVariable, DynamicArrayVariable
from brian2.synapses.synapses import SynapticPathway

from brian2_dca.brian.step.back_end import BackEnd
from brian2_dca.brian.step.hooks import Hook
from brian2_dca.brian.step.results import Results
from brian2_dca.brian.step.running import Run, is_running
from brian2_dca.jit.arrays import address_of
from brian2_dca.jit.calls import Assign, Call, Calls, frame_of
from brian2_dca.jit.frames import Buffer, Jobs, Now
from brian2_dca.jit.objects import object_file
from brian2_dca.jit.team import NAP_SECONDS, help_out, new_team

#: Tells the program that Python has started it, and will raise its fault.
_FROM_PYTHON = "BRIAN2_DCA_STARTED_BY_PYTHON"
_NONE, _LENGTH = -1, -2


def _root(array: np.ndarray) -> np.ndarray:
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array


def _as_words(content: bytes) -> np.ndarray:
    return np.frombuffer(content + bytes(-len(content) % 8), dtype=np.int64)


def _literal(word: int) -> str:
    """C++ has no literal for the smallest integer, so all words are written unsigned."""
    return f"(int64_t){word % 2**64}ull" if not -(2**31) < word < 2**31 else str(word)


class Header(str):
    """Our entry among a device's headers. It keeps the program until the device is reset."""

    program: "Program"


class Program(BackEnd):
    """What this package adds to one standalone program."""

    is_live = False

    def __init__(self, device: Any) -> None:
        self.device, self.queue = device, device.main_queue
        self._blocks: dict[int, tuple[int, np.ndarray]] = {}  # by the id of the root array
        self._bound: dict[int, tuple[str, bool]] = {}  # by block: its name, and if it is dynamic
        self._stand_ins: dict[Any, np.ndarray] = {}
        self._buffers: dict[Buffer, int] = {}
        self._calls: dict[Call, int] = {}
        self._lists = self._helpers = 0
        self._team = new_team()
        self._written: set[ArrayVariable] = set()
        self._groups: list[Any] = []
        device.include_dirs.append(str(Path(__file__).parent))
        device.headers.append(header := Header('"brian2_dca.h"'))
        header.program = self
        self._results = Results(device)
        device.run_environment_variables[_FROM_PYTHON] = "1"
        # A script's later children inherit the variable, but only Brian2 gives --results_dir.
        from_python = f'std::getenv("{_FROM_PYTHON}") && args.size() + 3 == argc'
        self._at_start(
            f'dca::start(brian::results_dir, "{self._results.file}", brian_end, {from_python});'
        )
        device.insert_code("after_network_run", "dca::program().finishing.clear();")

    def __reduce__(self) -> Any:
        raise TypeError(
            "a standalone program with groups of brian2_dca cannot be copied or pickled"
        )

    def _at_start(self, line: str) -> None:
        self.device.insert_code("after_start", line)

    def _now(self, line: str) -> None:
        self.device.insert_code("main", line)

    # Memory

    def _place(self, array: np.ndarray) -> tuple[int, int]:
        """Return the block that holds an array, and its offset there."""
        root = _root(array)
        if id(root) not in self._blocks:
            k = len(self._blocks)
            self._blocks[id(root)] = k, root
            self._at_start(f"dca::block({k}, {root.nbytes}, {int(root.flags.writeable)});")
            if (content := root.ravel("K").view(np.uint8)).any():
                name = self.device.static_array(f"dca_block_{k}", _as_words(content.tobytes()))
                self._at_start(f"dca::fill({k}, brian::{name});")
        return self._blocks[id(root)][0], address_of(array) - address_of(root)

    def _address(self, array: np.ndarray) -> str:
        return "dca::at({}, {})".format(*self._place(array))

    def _buffer(self, buffer: Buffer) -> int:
        if buffer not in self._buffers:
            assert not buffer.used[0], "only the program can fill a buffer"
            k = self._buffers[buffer] = len(self._buffers)
            header, used = np.zeros(2, dtype=np.uint64), buffer.used
            self._stand_ins[buffer] = header
            sizes = f"{buffer.array.itemsize}, {len(buffer.array)}"
            self._at_start(
                f"dca::buffer({k}, {self._address(header)}, {self._address(used)}, {sizes});"
            )
        return self._buffers[buffer]

    def _stand_in(self, key: Any, name: str, values: np.ndarray, dynamic: bool = False) -> None:
        self._stand_ins[key], k = values, len(self._blocks)
        self._blocks[id(values)], self._bound[k] = (k, values), (name, dynamic)

    def array_of(self, variable: ArrayVariable) -> np.ndarray:
        """Return a variable's stand-in. It has the values of a read-only variable."""
        if variable not in self._stand_ins:
            dynamic = isinstance(variable, DynamicArrayVariable)
            values = np.zeros(max(variable.size, 1), dtype=variable.dtype)
            if (
                variable.read_only
                and self.device.array_cache.get(variable) is not None
                and not dynamic
            ):
                values[:] = variable.get_value()
            self._stand_in(variable, self.device.get_array_name(variable, False), values, dynamic)
        return self._stand_ins[variable]

    def values_of(self, timed_array: Any) -> np.ndarray:
        """Use the array that Brian2's own code would, which `run_args` can replace."""
        if timed_array not in self._stand_ins:
            values = np.array(timed_array.values, dtype=np.float64, order="C")
            self.device.static_arrays[name := f"{timed_array.name}_values"] = values.ravel()
            self.device.timed_arrays[timed_array] = timed_array.name
            self._stand_in(timed_array, name, values)
        return self._stand_ins[timed_array]

    def contents_of(self, buffer: Buffer) -> np.ndarray:
        name = f"dca::program().buffers[{self._buffer(buffer)}]"
        if name not in self._stand_ins:
            self._stand_in(name, name, np.zeros(1, dtype=buffer.array.dtype), dynamic=True)
        return self._stand_ins[name]

    def share(self, variable: Any) -> None:
        """Make Brian2's array of one of our variables a part of the kernels' block."""
        self.device.add_array(variable)
        self.device.array_cache[variable] = variable.raw.copy()
        pointer = f"({c_data_type(variable.dtype)}*){self._address(variable.raw)}"
        self._at_start(f"brian::{self.device.get_array_name(variable)} = {pointer};")
        file, size = self.device.get_array_filename(variable), variable.raw.nbytes
        self._at_start(f'dca::result("{file}", {self._address(variable.raw)}, {size});')
        self._written.add(variable)

    # Calls

    def _pairs(self, words: list[Any]) -> Iterator[tuple[int, int]]:
        length_of = None
        for word in words:
            if isinstance(word, Buffer):
                self._buffer(word)
                word = self._stand_ins[word]
            if isinstance(word, Jobs):
                word = self._table_of(word)
            if isinstance(word, np.ndarray):
                yield (place := self._place(word))
                name, dynamic = self._bound.get(place[0], (None, False))
                if name:
                    where = f"{name}.data(), {name}.size()" if dynamic else f"{name}, 0"
                    self._now(f"dca::bind({place[0]}, {where});")
                length_of = place[0] if dynamic else None
            else:
                yield (_NONE, word) if length_of is None else (_LENGTH, length_of)
                length_of = None

    def _table_of(self, jobs: Jobs) -> np.ndarray:
        if jobs not in self._stand_ins:
            self._stand_ins[jobs] = jobs.table
            for row, call in zip(jobs.table, jobs.calls, strict=True):
                self._now(f"dca::job({self._address(row)}, {self._call(call)});")
        return jobs.table

    def _call(self, call: Call) -> int:
        if call in self._calls:
            return self._calls[call]
        k = self._calls[call] = len(self._calls)
        layout, words = frame_of(call)
        code = object_file(call.kernel, layout)
        if f"_static_array_{code.name}" not in self.device.static_arrays:
            # Brian2 writes it into the project's folder, and the linker knows it by its content.
            name = self.device.static_array(code.name, _as_words(code.content))
            self.device.extra_link_args.append(f"static_arrays/{name}")
        pairs = ", ".join(_literal(x) for pair in self._pairs(words) for x in pair)
        self._now(
            f"{{ int {code.name}(void*, void*, void*); static const int64_t pairs[] = {{{pairs}}}; "
            f'dca::call({k}, {code.name}, pairs, {len(words)}, "{call.cause}"); }}'
        )
        for status, find in call.remedies.items():
            remedy = find()
            first = self._list(remedy.first) if remedy.first else _NONE
            instead = self._call(remedy.instead) if remedy.instead else _NONE
            self._now(f"dca::remedy({k}, {status}, {first}, {instead});")
            for buffer in remedy.grow:
                self._now(f"dca::grows({k}, {self._buffer(buffer)});")
        return k

    def _list(self, calls: Calls, host: Any = None, peek: str = "0", due: int = _NONE) -> int:
        k, self._lists = self._lists, self._lists + 1
        time = "0" if host is None else self.device.get_array_name(host.clock.variables["t"])
        self._now(f'dca::list({k}, {peek}, {due}, "{"" if host is None else host.name}", {time});')
        for call in calls:
            self._now(f"dca::append({k}, {self._call(call)});")
        return k

    # What every back end does

    def will_write(self, group: Any) -> None:
        """Note that kernels will run for this group, and let them see the `run_args`."""
        if is_running() and not self.device.run_args_applied:
            self.device.apply_run_args()
        self._groups.append(
            getattr(group, "source", group)
        )  # Brian2 asks only living groups to check the results
        for variable in self._written:
            self.forget(variable)

    def forget(self, variable: ArrayVariable) -> None:
        """Note that only the program will know a variable's values."""
        self.device.array_cache[variable] = None

    def perform(self, actions: Sequence[Call | Assign]) -> None:
        for action in actions:
            if isinstance(action, Call):
                self._now(f"dca::play({self._list([action])});")
                continue
            if isinstance(action.values, Now):
                source, size = self._address(action.values.array), action.array.nbytes
            else:
                content = np.full_like(action.array, action.values).tobytes()
                source, size = '"' + "".join(f"\\x{x:02x}" for x in content) + '"', len(content)
            (place,) = self._pairs([action.array])
            self._now("std::memcpy(dca::at({}, {}), {}, {});".format(*place, source, size))

    def draw_seed(self, seed: np.ndarray) -> None:
        word = "(uint64_t)(_random_generators[0].rand() * {})"
        target = f"*(uint64_t*){self._address(seed)}"
        self._now(f"{target} = {word.format(2**31)} << 32; {target} |= {word.format(2**32)};")

    def random_state(self) -> Any:
        """Return something that changes when the script seeds Brian2's generator."""
        return sum(kind == "seed" for kind, _ in self.queue)

    def drop_spikes(self, pathway: Any) -> None:
        self._now(f"for (auto* x : {pathway.name}.queue) for (auto& due : x->queue) due.clear();")

    def play_in(self, operation: Any, calls: Calls) -> None:
        operation.code_objects.clear()
        self.play_after(operation, calls)

    def play_for(self, pathway: Any, due: Buffer, calls: Callable[[], Calls], names: Any) -> None:
        SynapticPathway.before_run(pathway, names)  # for the queue; it has no code
        self.play_after_delivery(pathway, due, calls())

    def team(self, threads: int) -> np.ndarray:
        if threads > 1 and not self._helpers:
            self.device.extra_link_args.append("-pthread")
        while self._helpers < threads - 1:
            self._helpers += 1
            call = self._call(Call(help_out, (self._team, self._helpers)))
            self._now(f"dca::hire({call}, {self._helpers}, {NAP_SECONDS});")
        return self._team

    def end_of(self, run: Run) -> Now:
        """The program's own time counts, since Ctrl-C may have ended an earlier run."""
        end = np.zeros(1)
        self._now(f"*(double*){self._address(end)} = {run.network.name}.t + {run.duration!r};")
        return Now(end)

    def _finish_with(self, calls: Calls) -> None:
        """Make the calls if the program ends before the run does."""
        words = (x for call in calls for x in frame_of(call)[1])
        tables = [self._stand_ins[x] for x in self.device.timed_arrays if x in self._stand_ins]
        roots = {id(_root(x)) for x in words if isinstance(x, np.ndarray)}
        needs_brian = any(id(table) in roots for table in tables)
        self._now(f"dca::finish_with({self._list(calls)}, {int(needs_brian)});")

    def after_error(self, operation: Any, run: Run, calls: Calls) -> None:
        self._finish_with(calls)

    def on_demand(self, calls: Calls) -> Callable[[], None]:
        """Python can ask only after the program has ended."""
        self._finish_with(calls)
        return lambda: None

    def play_before(self, host: Any, calls: Calls) -> list[Hook]:
        return [Hook(host, 0, name=f"dca_list<{self._list(calls, host)}>")]

    def play_after(self, host: Any, calls: Calls) -> list[Hook]:
        return [Hook(host, len(host.code_objects), name=f"dca_list<{self._list(calls, host)}>")]

    def _with_due(self, pathway: Any, place: int, due: Buffer, calls: Calls) -> list[Hook]:
        """Here a pathway keeps its due synapses until its next step."""
        k = self._list(calls, pathway, f"[]{{ return {pathway.name}.peek(); }}", self._buffer(due))
        return [Hook(pathway, place, name=f"dca_list<{k}>")]

    def play_before_delivery(self, pathway: Any, due: Buffer, calls: Calls) -> list[Hook]:
        return self._with_due(pathway, 1, due, calls)

    def play_after_delivery(self, pathway: Any, due: Buffer, calls: Calls) -> list[Hook]:
        return self._with_due(pathway, len(pathway.code_objects), due, calls)

    # Results

    def refuse_stale(self, what: str) -> None:
        if self.device.main_queue is self.queue:  # or the device has gone on to another program
            self._results.read((root for _, root in self._blocks.values()), self._buffers)
        if self._results.are_lost:
            raise RuntimeError(
                f"{what} cannot be read: the last run of the standalone program left no results"
            )

    def require_results(self, what: str) -> None:
        self.refuse_stale(what)
        if not self._results.exist:
            raise NotImplementedError(
                f"in standalone mode, {what} cannot be read before the program has been run"
            )

    def read_results(self) -> None:
        """Fill the mirrors after the program has run, and raise the error that stopped it."""
        self.refuse_stale("the state")
        if fault := self._results.take_fault():
            list(self._calls)[fault[0]].fail(fault[1])
