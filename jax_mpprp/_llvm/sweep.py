"""The function around a jaxpr, which takes it through the rows of a table.

Each lane holds a row, and steps until the row's `stage` changes. It then writes the row back and
takes the next that is due, so a slow row holds up one lane only.

The function's arguments are a list of pointers and the scratch memory. The list begins with three
int32: the number of rows, the stage, and the steps that are left. Then come the jaxpr's inputs. The
first of those are the table, which the outputs replace, and the very first is each row's stage.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._backend.jaxprs import bare
from . import arrays
from .arrays import Memory, Scratch
from .code import Code, Values
from .interpreter import evaluate
from .values import INDEX, Value, where

_INT = np.dtype(np.int32)
_HEAD = "define void @sweep(ptr noalias %pointers, ptr noalias %memory) nounwind"
_HEAD += ' "min-legal-vector-width"="512" "prefer-vector-width"="512" "probe-stack"="inline-asm"'


def _arguments(code: Code, dtypes: Sequence[np.dtype]) -> list[Memory]:
    raw = code.at_entry("getelementptr i8, ptr %memory, i64 63")
    code.globals["ptrmask"] = "declare ptr @llvm.ptrmask.p0.i64(ptr, i64)"
    code.entry.append(f"%scratch = call ptr @llvm.ptrmask.p0.i64(ptr {raw}, i64 -64)")
    places = [
        code.at_entry(f"getelementptr ptr, ptr %pointers, i64 {k}") for k in range(len(dtypes))
    ]
    pointers = [code.at_entry(f"load ptr, ptr {place}") for place in places]
    return [Memory(code, *pair, 1) for pair in zip(pointers, dtypes, strict=True)]


def write_once(code: Code, closed: Any) -> str:
    """Without a table: the pointers are those of the inputs, and then of the outputs."""
    types: list[Any] = [*closed.in_avals, *closed.out_avals]
    given, count = _arguments(code, [t.dtype for t in types]), len(closed.in_avals)
    inputs = [arrays.in_memory(m, t.shape) for m, t in zip(given, closed.in_avals, strict=False)]
    with _without_subnormals(code):
        for memory, array in zip(given[count:], evaluate(code, closed, inputs), strict=True):
            arrays.write(code, memory, array)
    return code.text(_HEAD)


def write(code: Code, closed: Any, in_rows: int) -> str:
    """So many of the inputs have rows. The others are shared by all."""
    jaxpr, lanes = bare(closed), code.lanes
    types: list[Any] = [variable.aval for variable in jaxpr.invars]
    control, *given = _arguments(code, [_INT, *(t.dtype for t in types)])
    changed = [k for k, atom in enumerate(jaxpr.outvars) if atom is not jaxpr.invars[k]]
    atoms = [*(a for e in jaxpr.eqns for a in e.invars), *(jaxpr.outvars[k] for k in changed)]
    used = set(map(id, atoms))
    needed = [k for k in range(in_rows) if id(jaxpr.invars[k]) in used or k == 0]
    held = {k: Scratch(code, types[k].size, types[k].dtype, False) for k in {*needed, *changed}}
    rows = Scratch(code, 1, _INT, False)  # That of each lane, or -1.
    row_of = Memory(code, rows.pointer, _INT, 1)

    def copy(numbers: list[int], row: Value, lane: Value, back: bool) -> None:
        for k in numbers:
            size, byte = types[k].size, held[k].held
            here, there = (Memory(code, m.pointer, byte, 1) for m in (held[k], given[k]))

            def one(at: arrays.Place, here: Memory = here, there: Memory = there) -> None:
                ends = [(there, row * size + at[0]), (here, lane + at[0] * lanes)]  # noqa: B023
                (source, old), (target, new) = ends[::-1] if back else ends
                target.store(new, source.load(old, final=False))

            arrays.each(code, (size,), one)

    def swap(lane: Value, cursor: Value, last: Value, budget: Value) -> Values:
        """A lane that gets no row repeats the last, so that the jaxpr sees no other numbers."""
        old = row_of.load(lane, final=False).astype(INDEX)
        code.when(old >= 0, lambda: copy(changed, old, lane, back=True) or [])

        def is_not_due(row: Values) -> Value:
            other = given[0].load(where(row[0] < count, row[0], 0), final=False).ne(stage)
            return (row[0] < count) & other

        (row,) = code.loop([where(budget > 0, cursor, count)], is_not_due, lambda row: [row[0] + 1])
        found = row < count
        row_of.store(lane, where(found, row, -1).astype(_INT))
        last = where(found, row, last)
        code.when(last >= 0, lambda: copy(needed, last, lane, back=False) or [])
        return [where(found, row + 1, row), last]

    def step(budget: Value) -> Values:
        code.mask = loaded = rows.load(0, final=False) >= 0
        if lanes == 1:
            code.mask = code.number(True, bool)
        inputs = [arrays.in_memory(held.get(k, given[k]), t.shape) for k, t in enumerate(types)]
        outputs = evaluate(code, closed, inputs)
        new = [(held[k], outputs[k]) for k in changed]
        new = [(m, arrays.copied(code, a) if arrays.is_small(a.shape) else a) for m, a in new]
        arrays.overwrite(code, new, None)
        leaving = loaded & (held[0].load(0, final=False).ne(stage) | (budget <= 1))
        return [_bits(leaving), budget - 1]

    def round_(state: Values) -> Values:
        def next_lane(inner: Values) -> Values:
            leaving = inner[0]
            return [leaving & leaving - 1, *swap(leaving.lowest_bit(), inner[1], inner[2], budget)]

        _, budget, *places = state
        _, *places = code.loop([state[0], *places], lambda v: v[0].ne(0), next_lane)
        busy = (rows.load(0, final=False) >= 0).any()
        return [*code.when(busy, lambda: step(budget), [code.index(-1), budget]), *places]

    count, stage, budget = control.load(0).astype(INDEX), control.load(1), control.load(2)
    rows.store(0, code.number(-1, _INT))
    first = [code.index(2**lanes - 1), budget, code.index(0), code.index(-1)]
    with _without_subnormals(code):
        control.store(2, code.loop(first, lambda state: state[0] >= 0, round_)[1])
    return code.text(_HEAD)


def _bits(mask: Value) -> Value:
    return mask.bits() if mask.lanes > 1 else mask.astype(INDEX)


@contextlib.contextmanager
def _without_subnormals(code: Code) -> Iterator[None]:
    """XLA flushes them to 0, and the same function should give the same numbers here."""
    if code.machine.is_x86:
        word = Memory(code, code.at_entry("alloca i32"), _INT, 1)
        calls = {k: f"void @llvm.x86.sse.{k}mxcsr(ptr {word.pointer})" for k in ("st", "ld")}
        code.globals |= {k: f"declare {call}" for k, call in calls.items()}
        code.lines.append(f"call {calls['st']}")
        old, flush = word.load(0), 0x8040

        def put(value: Value) -> None:
            word.store(0, value)
            code.lines.append(f"call {calls['ld']}")
    else:
        code.globals["get"] = "declare i64 @llvm.aarch64.get.fpcr()"
        code.globals["set"] = "declare void @llvm.aarch64.set.fpcr(i64)"
        old, flush = Value(code, code.effect("call i64 @llvm.aarch64.get.fpcr()"), INDEX, 1), 2**24

        def put(value: Value) -> None:
            code.lines.append(f"call void @llvm.aarch64.set.fpcr({value})")

    put(old | flush)
    yield
    put(old)


def handler(count: int, results: int) -> str:
    """The same function for XLA's foreign function interface, by the layout in its `c_api.h`.

    The pointers are those of so many arguments, and then of the first `results`. The last result is
    the scratch memory.
    """

    def field(name: str, base: str, offset: int, kind: str = "ptr") -> str:
        place = f"%{name}.at = getelementptr i8, ptr %{base}, i64 {offset}"
        return f"{place}\n%{name} = load {kind}, ptr %{name}.at"

    places = [("arguments", k) for k in range(count)] + [("results", k) for k in range(results)]
    pointers = (
        f"""{field(f"buffer{k}", side, 8 * place)}
        {field(f"data{k}", f"buffer{k}", 24)}
        %place{k} = getelementptr ptr, ptr %pointers, i64 {k}
        store ptr %data{k}, ptr %place{k}"""
        for k, (side, place) in enumerate(places)
    )
    newline = "\n"
    return f"""
    define ptr @handler(ptr %frame) nounwind {{
        %pointers = alloca [{len(places)} x ptr]
        {field("extension", "frame", 8)}
        %extended = icmp ne ptr %extension, null
        br i1 %extended, label %look, label %run
    look:
        {field("kind", "extension", 8, "i32")}
        %asked = icmp eq i32 %kind, 1
        br i1 %asked, label %answer, label %run
    answer: ; The interface's version, 0.3; no traits; and no state.
        {field("metadata", "extension", 24)}
        %version = getelementptr i8, ptr %metadata, i64 24
        store {{i32, i32, i32, i64}} {{i32 0, i32 3, i32 0, i64 0}}, ptr %version
        ret ptr null
    run:
        {field("arguments", "frame", 72)}
        {field("count", "frame", 96, "i64")}
        {field("results", "frame", 112)}
        {newline.join(pointers)}
        %end = getelementptr ptr, ptr %results, i64 %count
        {field("last", "end", -8)}
        {field("memory", "last", 24)}
        call void @sweep(ptr %pointers, ptr %memory) noinline
        ret ptr null
    }}"""
