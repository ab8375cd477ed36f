"""A list of records of one layout, so that one compiled kernel serves any number of them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from brian2_dca.jit.calls import FRAME, Call, frame_of
from brian2_dca.jit.decorators import inline, kernel
from brian2_dca.jit.frames import Jobs, Record


class Records(NamedTuple):
    """Each record is the frame of a call that is never made. The `sample` gives their type."""

    table: Any
    sample: Any


@kernel
def hold(record: Any) -> int:
    return 0


def list_of(records: Sequence[Record]) -> Records:
    calls = [Call(hold, (record,)) for record in records]
    assert len({frame_of(call)[0] for call in calls}) == 1, "compiled code would misread them"
    return Records(Jobs(calls), records[0])


@intrinsic
def _like(typing_context: Any, sample: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], context.get_value_type(sample))

    return sample(sample, types.int64), generate


@inline
def record_at(records: Records, k: int) -> Any:
    return _like(records.sample, records.table[k, FRAME])
