"""Where a lock keeps its state: one float64 array, which is a record followed by a few buffers."""

from typing import Any, TypeAlias

import numba
import numpy as np
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

from lockfeed.controller.kernels.records import LOCK
from lockfeed.controller.lock.engine_config import METHODS, SOURCES

Memory: TypeAlias = NDArray[np.float64]
Vector: TypeAlias = NDArray[np.float64]
Record: TypeAlias = Any  # Numba gives a record's fields as attributes, which no checker follows
Pointer: TypeAlias = Any

AUTO, LIF1, LIF2, NEWTON = map(METHODS.index, ("auto", "lif1", "lif2", "newton"))
SAMPLES, BLOCKS, READINGS = map(SOURCES.index, ("samples", "blocks", "readings"))
TINY = 1e-100  # stands in for a variance of zero
HUGE = 1e60  # a larger signal counts as a bad reading: its fourth power must not overflow

# The buffers after the record, each `capacity` long.
COSINE, SINE, WINDOW, RING, KEPT, RESIDUAL, COUNTS = range(7)
BUFFERS = 7

RECORD_WORDS = LOCK.itemsize // 8


class _RecordType(numba.types.Record):  # type: ignore[misc]
    """Numba formats a type for each expression that it compiles, which is slow for a record this large."""

    def __repr__(self) -> str:
        return f"Record of {self.size} bytes"


register_model(_RecordType)(models.RecordModel)


def _numba_type(dtype: Any) -> Any:
    if dtype.subdtype:
        return numba.types.NestedArray(_numba_type(dtype.base), dtype.shape)
    if not dtype.names:
        return numba.from_dtype(dtype)
    fields = [(name, {"type": _numba_type(kind), "offset": at}) for name, (kind, at) in dtype.fields.items()]
    return _RecordType(fields, dtype.itemsize, True)


_LOCK_TYPE = _numba_type(LOCK)


def _view(typing: Any, memory: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(memory)(context, builder, arguments[0]).data
        return builder.bitcast(data, context.get_value_type(_LOCK_TYPE))

    return _LOCK_TYPE(memory), build


def _beyond(typing: Any, lock: Any, words: Any) -> Any:
    pointer = numba.types.CPointer(numba.float64)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.gep(builder.bitcast(arguments[0], context.get_value_type(pointer)), [arguments[1]])

    return pointer(lock, numba.intp), build


# A record passes between kernels as one pointer, where each array would be seven words and a count.
view = intrinsic(_view)  # view(memory): the record at its head
beyond = intrinsic(_beyond)  # beyond(lock, words): a pointer that far into the memory
