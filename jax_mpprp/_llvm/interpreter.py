"""Writing a jaxpr, with one rule for each primitive. Those that hold a jaxpr are here.

In a loop or a branch all lanes go through whatever one of them needs, and a mask says which.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, jaxprs_in_params

from .._backend.jaxprs import bare, walk
from . import arrays
from .arrays import Array, Scratch
from .code import Code, Values
from .values import Value, where

# A longer chain of fused operations would exhaust Python's stack.
LONGEST_CHAIN = 48
# So many operations are repeated, rather than their result stored and loaded.
REPEATED = 3

Rule = Callable[..., Array | Sequence[Array]]
"""(the code, an equation, its operands) -> its results."""

RULES: dict[str, Rule] = {}
_LIMITS: dict[str, Callable[[JaxprEqn], bool]] = {}
# These keep a value that is the same in all lanes so, whatever it is.
_PLAIN: set[str] = set()
_CALLS = ("jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call")


def rule(
    names: str, only_if: Callable[[JaxprEqn], bool] = lambda _: True, plain: bool = True
) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        for name in names.split():
            RULES[name], _LIMITS[name] = function, only_if
            _PLAIN.update([name] * plain)
        return function

    return register


def accepts(equation: JaxprEqn) -> bool:
    """Whether there is a rule for it, and for all inside it."""
    atoms = *equation.invars, *equation.outvars
    return (
        equation.primitive.name in RULES
        and all(arrays.is_known(getattr(atom.aval, "dtype", None)) for atom in atoms)
        and _LIMITS[equation.primitive.name](equation)
        and all(accepts(e) for inner in jaxprs_in_params(equation.params) for e in inner.eqns)
    )


def aval(equation: JaxprEqn, number: int = 0) -> Any:
    return equation.outvars[number].aval


def evaluate(code: Code, closed: Any, inputs: Sequence[Array]) -> list[Array]:
    """An array is dropped after its last use, which frees its memory."""
    jaxpr, known = bare(closed), dict[Var, Array]()
    atoms = [*(atom for e in jaxpr.eqns for atom in e.invars), *jaxpr.outvars]
    uses = collections.Counter(atom for atom in atoms if not isinstance(atom, Literal))

    def define(variables: Sequence[Var], results: Sequence[Array]) -> None:
        for variable, array in zip(variables, results, strict=True):
            if uses[variable]:
                again = array.cost * (uses[variable] - 1) > REPEATED or arrays.is_small(array.shape)
                now = again or array.cost > LONGEST_CHAIN
                known[variable] = arrays.cheap(code, array) if now else array

    def take(atom: Any) -> Array:
        if isinstance(atom, Literal):
            return arrays.constant(code, atom.val, atom.aval.dtype)  # pyright: ignore
        uses[atom] -= 1
        return known[atom] if uses[atom] else known.pop(atom)

    pairs = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    define(jaxpr.constvars, [arrays.constant(code, c, v.aval.dtype) for v, c in pairs])  # pyright: ignore
    define(jaxpr.invars, inputs)
    for equation in jaxpr.eqns:
        define(equation.outvars, _apply(code, equation, [*map(take, equation.invars)]))
    return [*map(take, jaxpr.outvars)]


def _apply(code: Code, equation: JaxprEqn, operands: list[Array]) -> Sequence[Array]:
    types: list[Any] = [variable.aval for variable in equation.outvars]
    if all(0 in t.shape for t in types):
        return [arrays.in_registers(code, [], t.shape, t.dtype) for t in types]
    results = RULES[equation.primitive.name](code, equation, *operands)
    return [results] if isinstance(results, Array) else results


def stay_uniform(closed: Any, marks: Sequence[bool]) -> list[bool]:
    """Which outputs are sure to be the same in all lanes, if the marked inputs are."""

    def rule(equation: JaxprEqn, *operands: Any) -> list[Any]:
        """None stands for what may differ."""
        if (name := equation.primitive.name) in _CALLS:
            return walk(_called(equation), operands, rule)
        same = name in _PLAIN and all(operand is not None for operand in operands)
        return [same or None] * len(equation.outvars)

    return [found is not None for found in walk(closed, [mark or None for mark in marks], rule)]


def _called(equation: JaxprEqn) -> Any:
    return equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]


@rule(" ".join(_CALLS))
def _call(code: Code, equation: JaxprEqn, *operands: Array) -> list[Array]:
    return evaluate(code, _called(equation), operands)


@rule("copy stop_gradient optimization_barrier name")
def _identity(code: Code, equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
    return operands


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
