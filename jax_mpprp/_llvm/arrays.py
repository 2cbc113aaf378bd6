"""An array is a function from an index to a register. So views are free, and operations fuse.

One that is read more than once is kept: in registers if it is small, and else in scratch memory.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .code import Code, Values
from .values import BOOL, TYPES, Index, Value, type_of, where

# An array gets no loops if it has up to so many numbers, and so many along each axis. In any other,
# nor do last axes of the second number in all.
UNROLLED, UNROLLED_AXIS = 12, 4

Shape = tuple[int, ...]
Place = Sequence[Index]


class Memory:
    """Numbers in a row, each with all its lanes. A boolean takes a byte."""

    def __init__(self, code: Code, pointer: str, dtype: np.dtype, lanes: int) -> None:
        self.code, self.pointer, self.dtype, self.lanes = code, pointer, dtype, lanes
        self.held = dtype if is_known(dtype) and dtype != BOOL else np.dtype(np.uint8)

    def _address(self, offset: Index) -> str:
        pointer, steps = self.pointer, self.code.index(offset)
        if steps.known != 0:
            element = type_of(self.held, self.lanes)
            pointer = self.code.pure(f"getelementptr inbounds {element}, ptr {pointer}, {steps}")
        return f"ptr {pointer}, align {self.held.itemsize}"

    def load(self, offset: Index, final: bool = True) -> Value:
        """A number that is `final` is not written again while this scope can read it."""
        text = f"load {type_of(self.held, self.lanes)}, {self._address(offset)}"
        name = self.code.pure(text) if final else self.code.effect(text)
        return Value(self.code, name, self.held, self.lanes).astype(self.dtype)

    def store(self, offset: Index, value: Value, mask: Value | None = None) -> None:
        if mask is not None and mask.known is not True:
            value = where(mask, value, self.load(offset, final=False))
        value = value.spread(self.lanes).astype(self.held)
        self.code.lines.append(f"store {value}, {self._address(offset)}")


class Scratch(Memory):
    """It is free for others once no array can read it."""

    def __init__(self, code: Code, size: int, dtype: np.dtype, uniform: bool) -> None:
        lanes = 1 if uniform else code.lanes
        self._span = code.reserve(size * lanes * dtype.itemsize)
        pointer = code.at_entry(f"getelementptr inbounds i8, ptr %scratch, i64 {self._span[0]}")
        super().__init__(code, pointer, dtype, lanes)

    def __del__(self) -> None:
        self.code.release(self._span)


class Array(NamedTuple):
    shape: Shape
    dtype: np.dtype
    read: Callable[[Place], Value]
    uniform: bool  # It is the same in all lanes, and reads as scalars.
    cost: int = 0  # The operations behind each read.
    item: Callable[[Index], Value] | None = None  # Reads by a flat offset, if it is kept.
    sources: frozenset[Memory] = frozenset()  # All that a read may load from...
    shifted: frozenset[Memory] = frozenset()  # ...and those that it loads at another offset.
    memory: Memory | None = None  # That holds just this array.
    patch: Any = None  # If it is such an array with a window replaced: that memory, and a writer.

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def is_small(shape: Shape) -> bool:
    return 0 in shape or math.prod(shape) <= UNROLLED and max(shape, default=0) <= UNROLLED_AXIS


def flat(place: Place, shape: Shape) -> Index:
    offset: Index = 0
    for index, size in zip(place, shape, strict=True):
        offset = offset * size + index
    return offset


def from_items(
    shape: Shape, dtype: np.dtype, item: Callable[[Index], Value], uniform: bool
) -> Array:
    return Array(shape, dtype, lambda place: item(flat(place, shape)), uniform, item=item)


def in_memory(memory: Memory, shape: Shape) -> Array:
    array = from_items(shape, memory.dtype, memory.load, memory.lanes == 1)
    return array._replace(sources=frozenset([memory]), memory=memory)


def scalar(value: Value) -> Array:
    return Array((), value.dtype, lambda _: value, value.lanes == 1, item=lambda _: value)


def in_registers(code: Code, values: Values, shape: Shape, dtype: np.dtype) -> Array:
    """If an index is known only at run time, they are also put on the stack, as they are made."""
    uniform = all(value.lanes == 1 for value in values)
    if len(values) == 1:
        return from_items(shape, dtype, lambda _: values[0], uniform)
    code.lines.append(stores := [])
    copies: list[Memory] = []

    def item(offset: Index) -> Value:
        if not isinstance(offset, Value):
            return values[offset]
        if not copies:
            memory = Memory(code, "", dtype, 1 if uniform else code.lanes)
            element = type_of(memory.held, memory.lanes)
            memory.pointer = code.at_entry(f"alloca [{len(values)} x {element}]")
            with code.writing_to(stores):
                for k, value in enumerate(values):
                    memory.store(k, value)
            copies.append(memory)
        return copies[0].load(offset)

    return from_items(shape, dtype, item, uniform)


def constant(code: Code, numbers: Any, dtype: np.dtype) -> Array:
    numbers = np.asarray(numbers, dtype)
    if not numbers.ndim:
        return scalar(code.number(numbers, dtype))
    data, name = numbers.tobytes(), "@" + code.name()[1:]
    same = data == data[: dtype.itemsize] * numbers.size

    def item(offset: Index) -> Value:
        if same or not isinstance(offset, Value):
            return code.number(numbers.flat[0 if same else offset], dtype)
        if name not in code.globals:
            text = "\\" + data.hex("\\")
            code.globals[name] = f'{name} = private constant [{len(data)} x i8] c"{text}", align 8'
        return Memory(code, name, dtype, 1).load(offset)

    return from_items(numbers.shape, dtype, item, True)


def view(read: Callable[[Place], Value], shape: Shape, *of: Array, cost: int = 0) -> Array:
    """An array that reads others, each at any place."""
    sources = frozenset().union(*(a.sources for a in of))
    uniform, cost = all(a.uniform for a in of), cost + sum(a.cost for a in of)
    return Array(shape, of[0].dtype, read, uniform, cost, None, sources, sources)


def fold(
    code: Code,
    shape: Shape,
    body: Callable[[Place, Values], Values],
    first: Values = (),
    most: int | None = None,
) -> Values:
    """Takes values through every place, in order. Up to `most` places are written out."""
    if most is None:
        most = UNROLLED if is_small(shape) else UNROLLED_AXIS
    if math.prod(shape) <= most:
        for place in itertools.product(*map(range, shape)):
            first = body(place, first)
        return first

    def rest(index: Index, values: Values) -> Values:
        return fold(code, shape[1:], lambda place, v: body((index, *place), v), values, most)

    return rest(0, first) if shape[0] == 1 else code.count(shape[0], rest, first)


def each(
    code: Code, shape: Shape, body: Callable[[Place], object], most: int | None = None
) -> None:
    fold(code, shape, lambda place, _: (body(place), ())[1], (), most)


def write(code: Code, memory: Memory, array: Array, mask: Value | None = None) -> None:
    if array.memory is memory:
        return
    if array.patch and array.patch[0] is memory:
        return array.patch[1](mask)
    if (item := array.item) and not is_small(array.shape):
        return each(code, (array.size,), lambda at: memory.store(at[0], item(at[0]), mask))
    each(code, array.shape, lambda at: memory.store(flat(at, array.shape), array.read(at), mask))


def registers(array: Array) -> list[Value]:
    return [array.read(place) for place in itertools.product(*map(range, array.shape))]


def copied(code: Code, array: Array) -> Array:
    if is_small(array.shape):
        return in_registers(code, registers(array), array.shape, array.dtype)
    write(code, memory := Scratch(code, array.size, array.dtype, array.uniform), array)
    return in_memory(memory, array.shape)


def kept(code: Code, array: Array) -> Array:
    """It can be read by a flat offset."""
    return array if array.item else copied(code, array)


def cheap(code: Code, array: Array) -> Array:
    """It can be read many times."""
    return copied(code, array) if array.cost else array


def overwrite(code: Code, pairs: Sequence[tuple[Memory, Array]], mask: Value | None) -> None:
    """Writes all arrays as if at once, although they may read what is written."""
    pending = {memory: array for memory, array in pairs if array.memory is not memory}
    while pending:
        read = {
            m for own, a in pending.items() for m in a.sources if m is not own or m in a.shifted
        }
        if free := [memory for memory in pending if memory not in read]:
            for memory in free:
                write(code, memory, pending.pop(memory), mask)
        else:
            readers = [m for m, array in pending.items() if array.sources & pending.keys()]
            smallest = min(readers, key=lambda memory: pending[memory].size)
            pending[smallest] = copied(code, pending[smallest])


def is_known(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype in TYPES
