"""Telling when two traces are the same program, so that a function made anew compiles nothing.

A jaxpr does not show all that it does. So a derivative rule is traced too, and a callback must be
the same function.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Collection, Hashable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._backend.jaxprs import ClosedJaxpr, apply, bare
from .._data.inputs import Static, is_key
from .._method.run import Leaf, PyTree
from .inspection import is_formula
from .snapshot import digest

# Rules are traced this deep, which decides the first three derivatives of a solution.
RULE_DEPTH = 3

# JAX traces a jitted function once, so its fingerprint lasts as long as its jaxpr.
_of_jitted: weakref.WeakKeyDictionary[Any, dict[int, Hashable]] = weakref.WeakKeyDictionary()
_of_whole: weakref.WeakKeyDictionary[Jaxpr, "Fingerprint"] = weakref.WeakKeyDictionary()


class Fingerprint(NamedTuple):
    structure: Hashable
    literals: tuple[Hashable, ...]  # The numbers written into the outermost operations.


def fingerprint(jaxpr: Jaxpr) -> Fingerprint:
    if jaxpr not in _of_whole:
        _of_whole[jaxpr] = _of_jaxpr(jaxpr, RULE_DEPTH)
    return _of_whole[jaxpr]


def lift(jaxpr: Jaxpr, positions: Collection[int]) -> tuple[Jaxpr, list[np.ndarray]]:
    """The jaxpr with the literals at these positions as its first arguments, and their values."""
    variables, values, count = [], [], -1

    def lifted(atom: Var | Literal) -> Var | Literal:
        nonlocal count
        count += isinstance(atom, Literal)
        if not isinstance(atom, Literal) or count not in positions:
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, atom.aval.dtype))  # pyright: ignore[reportAttributeAccessIssue]
        return variables[-1]

    equations = [e.replace(invars=[lifted(atom) for atom in e.invars]) for e in jaxpr.eqns]
    info = jaxpr.debug_info._replace(arg_names=None)
    invars = [*variables, *jaxpr.invars]
    return Jaxpr([], invars, jaxpr.outvars, equations, jaxpr.effects, info), values


def _of_jaxpr(jaxpr: Jaxpr, depth: int) -> Fingerprint:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers, literals, steps = {v: i for i, v in enumerate(inputs)}, [], []
    for equation in jaxpr.eqns:
        literals += [_of(atom.val, depth) for atom in equation.invars if isinstance(atom, Literal)]
        reads = tuple(a.aval if isinstance(a, Literal) else numbers[a] for a in equation.invars)
        steps.append((equation.primitive, reads, _of_parameters(equation, depth), _bits(equation)))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    outputs = [
        (a.aval, _of(a.val, depth)) if isinstance(a, Literal) else numbers[a] for a in jaxpr.outvars
    ]
    structure = tuple(v.aval for v in inputs), tuple(steps), tuple(outputs)
    return Fingerprint(structure, tuple(literals))


def _bits(equation: JaxprEqn) -> bool | None:
    """An operation remembers the switch that decides which random bits a key gives."""
    if not equation.primitive.name.startswith(("random_", "threefry")):
        return None
    with equation.ctx.manager:
        return jax.threefry_partitionable.value


def _of_parameters(equation: JaxprEqn, depth: int) -> Hashable:
    name, params = equation.primitive.name, dict(equation.params)
    if name == "jit":
        known = _of_jitted.setdefault(inner := params.pop("jaxpr"), {})
        if depth not in known:
            known[depth] = _of(inner, depth)
        return known[depth], _of(params, depth)
    if name in ("custom_jvp_call", "custom_vjp_call"):  # Their rules are wrapped anew each time.
        hidden = depth and not is_formula(equation)
        return _of(params["call_jaxpr"], 0), hidden and _of_rule(equation, depth - 1)
    return _of(params, depth)


def _of_rule(equation: JaxprEqn, depth: int) -> Hashable:
    """The trace of the operation's derivative."""
    primitive, constants = equation.primitive, equation.params["num_consts"]

    def derivative(*inputs: Leaf) -> PyTree:
        def call(*varied: Leaf) -> PyTree:
            source = iter(varied)
            return apply(equation, *(next(source) if m else a for m, a in marked))

        marked = [
            (i >= constants and jnp.issubdtype(a.dtype, jnp.inexact), a)
            for i, a in enumerate(inputs)
        ]
        varied = [a for mark, a in marked if mark]
        if primitive.name == "custom_jvp_call":
            return jax.jvp(call, varied, varied)
        outputs, pull = jax.vjp(call, *varied)
        return outputs, pull(outputs)

    try:
        with equation.ctx.manager:
            return _of(jax.make_jaxpr(derivative)(*(a.aval for a in equation.invars)), depth)
    except Exception as error:  # A rule may refuse, as that of a counter does.
        return type(error)


def _of(value: Any, depth: int) -> Hashable:
    """A parameter of an operation, by content."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inner = _of_jaxpr(bare(value), depth)
        return inner, _of(list(getattr(value, "consts", ())), depth)
    if isinstance(value, dict):
        return tuple((key, _of(item, depth)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(_of(item, depth) for item in value)
    if isinstance(value, jax.core.Tracer) or (isinstance(value, jax.Array) and is_key(value)):
        return Static(value, by_identity=True)
    if isinstance(value, float | complex | np.generic | np.ndarray | jax.Array):
        return digest(np.asarray(value))
    return _of_callback(value) if callable(value) else Static(value)


def _of_callback(value: Any) -> Hashable:
    """Without JAX's wrappers. A function made anew is the same if it reads the same cells."""
    if isinstance(value, types.FunctionType):
        cells, named = value.__closure__ or (), value.__kwdefaults__ or {}
        held = [*(value.__defaults__ or ()), *named.values()]
        if value.__globals__.get("__name__", "").startswith("jax."):
            # A callback's arguments that are no arrays are in a dict, which is made anew.
            for item in (cell.cell_contents for cell in cells):
                held += [*item, *item.values()] if type(item) is dict else [item]
            cells = ()
        places = (Static(place, by_identity=True) for place in (value.__globals__, *cells))
        label = _unplaced(value.__code__), *places
    elif isinstance(value, functools.partial):
        label, held = tuple(value.keywords), [value.func, *value.args, *value.keywords.values()]
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax."):
        label, held = type(value), [getattr(value, f.name) for f in dataclasses.fields(value)]
    elif isinstance(value, types.MethodType):
        label, held = Static(value.__self__, by_identity=True), [value.__func__]
    else:
        return Static(value)
    return label, tuple(map(_of_callback, held))


def _unplaced(code: types.CodeType) -> types.CodeType:
    """The same code wherever it stands in its file."""
    inner = (_unplaced(c) if isinstance(c, types.CodeType) else c for c in code.co_consts)
    return code.replace(co_firstlineno=1, co_linetable=b"", co_consts=tuple(inner))
