"""Loops and branches. All lanes go through whatever one of them needs, and a mask says which."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from .._backend.jaxprs import bare
from . import arrays
from .arrays import Array, Scratch
from .code import Code, Values
from .interpreter import aval, evaluate, rule, stay_uniform
from .values import Value, where


class _Slots:
    """Arrays that are overwritten. The small ones travel as one list of registers."""

    def __init__(self, code: Code, types: Sequence[Any], uniform: Sequence[bool]) -> None:
        self.code, self.types, self.memories, self.spans, self.lanes = code, types, {}, {}, []
        for k, (t, same) in enumerate(zip(types, uniform, strict=True)):
            if not arrays.is_small(t.shape):
                self.memories[k] = Scratch(code, t.size, t.dtype, same)
            else:
                self.spans[k] = slice(len(self.lanes), len(self.lanes) + t.size)
                self.lanes += [1 if same else code.lanes] * t.size

    def blank(self) -> Values:
        dtypes = [self.types[k].dtype for k in self.spans for _ in range(self.types[k].size)]
        return [self.code.number(0, d).spread(n) for d, n in zip(dtypes, self.lanes, strict=True)]

    def read(self, values: Values) -> list[Array]:
        return [
            arrays.in_memory(self.memories[k], t.shape)
            if k in self.memories
            else arrays.in_registers(self.code, values[self.spans[k]], t.shape, t.dtype)
            for k, t in enumerate(self.types)
        ]

    def write(self, new: Sequence[Array], old: Values = (), mask: Value | None = None) -> Values:
        values = [value for k in self.spans for value in arrays.registers(new[k])]
        if mask is not None:
            values = [where(mask, a, b) for a, b in zip(values, old, strict=True)]
        arrays.overwrite(self.code, [(memory, new[k]) for k, memory in self.memories.items()], mask)
        return [value.spread(n) for value, n in zip(values, self.lanes, strict=True)]


def _uniform_carry(
    body: Any, before: Sequence[Array], carry: Sequence[Array], after: Sequence[Array] = ()
) -> list[bool]:
    marks = [array.uniform for array in carry]
    while any(marks):
        inputs = [*(a.uniform for a in before), *marks, *(a.uniform for a in after)]
        new = [a and b for a, b in zip(marks, stay_uniform(body, inputs), strict=False)]
        if new == marks:
            break
        marks = new
    return marks


@rule("while", plain=False)
def _while(code: Code, equation: JaxprEqn, *operands: Array) -> list[Array]:
    p = equation.params
    middle, end = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    fixed, first = [arrays.cheap(code, a) for a in operands[:end]], operands[end:]
    together, marks = True, [True] * len(first)
    if code.lanes > 1:
        marks = _uniform_carry(p["body_jaxpr"], fixed[middle:], first)
        (together,) = stay_uniform(p["cond_jaxpr"], [a.uniform for a in fixed[:middle]] + marks)
    slots = _Slots(code, first, [together and mark for mark in marks])

    def holds(values: Values) -> Value:
        going = evaluate(code, p["cond_jaxpr"], fixed[:middle] + slots.read(values))[0].read(())
        if together:
            return going
        code.mask = code.mask & going
        return code.mask.any()

    def body(values: Values) -> Values:
        new = evaluate(code, p["body_jaxpr"], fixed[middle:] + slots.read(values))
        return slots.write(new, values, None if together else code.mask)

    return slots.read(code.loop(slots.write(first), holds, body))


@rule("cond", plain=False)
def _cond(code: Code, equation: JaxprEqn, which: Array, *operands: Array) -> list[Array]:
    branches, number = equation.params["branches"], which.read(())
    if number.known is not None:
        return evaluate(code, branches[number.known], operands)
    inputs = [arrays.cheap(code, a) for a in operands]
    types = [variable.aval for variable in equation.outvars]
    slots = _Slots(code, types, [code.lanes == 1] * len(types))
    values = slots.blank()
    for k, branch in enumerate(branches):
        chosen = number.eq(k) if which.uniform else code.mask & number.eq(k)

        def take(k: int = k, branch: Any = branch, chosen: Value = chosen) -> Values:
            code.mask = code.mask if which.uniform else chosen
            mask = None if which.uniform or k == 0 else chosen
            return slots.write(evaluate(code, branch, inputs), values, mask)  # noqa: B023

        values = code.when(chosen.any(), take, values)
    return slots.read(values)


@rule("platform_index")
def _platform(code: Code, equation: JaxprEqn) -> Array:
    own = [names is None or "cpu" in names for names in equation.params["platforms"]]
    return arrays.constant(code, own.index(True), aval(equation).dtype)


def _scanned(outer: Sequence[Any], inner: Sequence[Any]) -> list[bool]:
    """The parameters that say so differ between versions of JAX."""
    return [a.aval.ndim > b.aval.ndim for a, b in zip(outer, inner, strict=False)]


def _is_in_order(equation: JaxprEqn) -> bool:
    body = bare(equation.params["jaxpr"])
    sides = (equation.invars, body.invars), (equation.outvars, body.outvars)
    return all(len(a) == len(b) and sorted(m := _scanned(a, b)) == m for a, b in sides)


@rule("scan", _is_in_order, plain=False)
def _scan(code: Code, equation: JaxprEqn, *operands: Array) -> list[Array]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    end = _scanned(equation.invars, bare(body).invars).count(False)
    carried = _scanned(equation.outvars, bare(body).outvars).count(False)
    fixed = [arrays.cheap(code, a) for a in operands[: end - carried]]
    first, rows = operands[end - carried : end], operands[end:]
    marks = _uniform_carry(body, fixed, first, rows) if code.lanes > 1 else [True] * carried
    types = [aval(equation, k) for k in range(carried, len(equation.outvars))]
    slots = _Slots(code, first, marks)
    stacks = [Scratch(code, t.size, t.dtype, code.lanes == 1) for t in types]

    def step(count: Value, values: Values) -> Values:
        i = length - 1 - count if equation.params["reverse"] else count
        own = [arrays.view(lambda at, a=a: a.read((i, *at)), a.shape[1:], a) for a in rows]
        new = evaluate(code, body, [*fixed, *slots.read(values), *own])
        for stack, t, row in zip(stacks, types, new[carried:], strict=True):

            def put(at: arrays.Place, stack: Scratch = stack, t: Any = t, row: Array = row) -> None:
                stack.store(arrays.flat((i, *at), t.shape), row.read(at))

            arrays.each(code, row.shape, put)
        return slots.write(new)

    last = code.count(length, step, slots.write(first)) if length else slots.write(first)
    return slots.read(last) + [
        arrays.in_memory(s, t.shape) for s, t in zip(stacks, types, strict=True)
    ]


@rule("custom_linear_solve", plain=False)
def _linear_solve(code: Code, equation: JaxprEqn, *operands: Array) -> list[Array]:
    ends = np.cumsum(equation.params["const_lengths"])
    own = operands[ends[1] : ends[2]] + operands[ends[3] :]
    return evaluate(code, equation.params["jaxprs"].solve, own)
