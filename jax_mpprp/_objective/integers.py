"""The user's integers in a trace: arithmetic on them never wraps, and no index is clamped."""

import functools
import weakref
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn
from jax.interpreters import partial_eval

from .._backend import jaxprs
from .._backend.jaxprs import apply, method_of, pruned, walk, with_inner
from .._method.run import Leaf
from . import inspection, tracing

_ARITHMETIC = frozenset(
    """
    abs add convert_element_type cumprod cumsum div dot_general integer_pow mul neg reduce_prod
    reduce_sum square sub
    """.split()  # noqa: SIM905
)
# These cannot leave the range. With each, the operands that are values and not places.
_KEEPING = dict.fromkeys(
    """
    broadcast_in_dim clamp concatenate copy max min reduce_max reduce_min rem reshape rev sign slice
    split squeeze stack transpose unstack
    """.split(),  # noqa: SIM905
    slice(None),
) | {"select_n": slice(1, None), "gather": slice(1), "dynamic_slice": slice(1)}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")

_rewritten: weakref.WeakKeyDictionary[Jaxpr, Jaxpr | None] = weakref.WeakKeyDictionary()


class _Whole(NamedTuple):
    """Integers that come from the user's, and the same computed in floats."""

    value: Leaf
    twin: Leaf
    wrapped: Leaf = None  # Whether the value is wrong. None if it cannot be.


def unwrapping(jaxpr: Jaxpr, data: int) -> Jaxpr:
    """Where integers from its last `data` inputs become floats, they have their true value."""
    given = jaxpr.invars[len(jaxpr.invars) - data :]
    if not any(_is_integer(variable.aval) for variable in given):
        return jaxpr
    if jaxpr not in _rewritten:
        closed, needed = _with_twins(jaxpr, len(jaxpr.invars) - data)
        _rewritten[jaxpr] = pruned(closed.jaxpr) if needed else None
    return _rewritten[jaxpr] or jaxpr


def _with_twins(jaxpr: Jaxpr, first: int = 0) -> tuple[Leaf, bool]:
    needed = False

    def in_loop(body: Jaxpr) -> Jaxpr:
        nonlocal needed
        closed, changed = _with_twins(body)
        needed |= changed
        return closed if changed else body

    def rule(equation: JaxprEqn, *operands: Leaf) -> Sequence[Leaf]:
        nonlocal needed
        name, wholes = equation.primitive.name, [a for a in operands if isinstance(a, _Whole)]
        if not wholes:
            return apply(equation, *operands)
        if name == "jit":
            return walk(equation.params["jaxpr"], operands, rule)
        if name in ("scan", "while", "cond"):
            equation = with_inner(equation, in_loop)
        values = [a.value if isinstance(a, _Whole) else a for a in operands]
        results = apply(equation, *values)
        wrapped = [a.wrapped for a in wholes if a.wrapped is not None]
        if results and _is_integer(results[0]) and (name in _ARITHMETIC or name in _KEEPING):
            places = range(len(operands))[_KEEPING.get(name, slice(None))]
            twins = [_twin(a) if i in places else values[i] for i, a in enumerate(operands)]
            twins = _in_floats(equation, *twins)
            if name in _ARITHMETIC:
                limits = jnp.iinfo(results[0].dtype)
                wrapped += [
                    jnp.any((twins[0] < float(limits.min)) | (twins[0] > float(limits.max)))
                ]
            flag = functools.reduce(jnp.logical_or, wrapped) if wrapped else None
            return [_Whole(*pair, flag) for pair in zip(results, twins, strict=True)]
        if wrapped and (name in _COMPARISONS or name == "convert_element_type"):
            needed, true = True, apply(equation, *map(_twin, operands))[0]
            return [lax.select(functools.reduce(jnp.logical_or, wrapped), true, results[0])]
        return [*map(_as_given, results)]

    def call(*inputs: Leaf) -> list[Leaf]:
        outputs = walk(jaxpr, [*inputs[:first], *map(_as_given, inputs[first:])], rule)
        return [a.value if isinstance(a, _Whole) else a for a in outputs]

    return jax.make_jaxpr(call)(*(v.aval for v in jaxprs.bare(jaxpr).invars)), needed


def _as_given(array: Leaf) -> Leaf:
    return _Whole(array, _twin(array)) if _is_integer(array) else array


def _twin(array: Leaf) -> Leaf:
    return array.twin if isinstance(array, _Whole) else jnp.asarray(array, jnp.result_type(float))


def _in_floats(equation: JaxprEqn, *twins: Leaf) -> list[Leaf]:
    name = equation.primitive.name
    if name == "convert_element_type":
        return list(twins)
    typed = {"preferred_element_type", "out_dtype", "fill_value"} & equation.params.keys()
    results = apply(equation.replace(params=equation.params | dict.fromkeys(typed)), *twins)
    return [jnp.trunc(results[0])] if name == "div" else results


def _is_integer(array: Leaf) -> bool:
    return jnp.issubdtype(getattr(array, "dtype", float), jnp.integer)


class IndexCheck(NamedTuple):
    """It gives an index that is out of range and the length of its axis, or two zeros."""

    function: Callable[..., Leaf]
    reads: list[bool]  # Which of the known inputs it takes.


def index_check(jaxpr: Jaxpr, known: Sequence[bool]) -> IndexCheck | None:
    """Of the indices that follow from the `known` inputs alone. None if there is none."""
    if not any(map(_would_clamp, jaxprs.equations(jaxpr))):
        return None
    found: list[Leaf] = []

    def rule(equation: JaxprEqn, *operands: Leaf) -> Sequence[Leaf]:
        name, params = equation.primitive.name, equation.params
        if _would_clamp(equation) and all(a is not None for a in operands[1:]):
            found.extend(_out_of_range(equation, *operands[1:]))
        if name == "jit" and not inspection.is_of_jax(params["jaxpr"]):
            return walk(params["jaxpr"], operands, rule)
        if name == "scan" and any(map(_would_clamp, jaxprs.equations(params["jaxpr"].jaxpr))):
            # Of its inputs, those that it runs over have an axis more outside than inside.
            pairs = zip(equation.invars, params["jaxpr"].jaxpr.invars, operands, strict=True)
            rows = [a if v.aval.ndim > own.aval.ndim else None for v, own, a in pairs]  # pyright: ignore
            steps = jax.vmap(functools.partial(check, params["jaxpr"]), axis_size=params["length"])
            found.extend([_first(steps(rows))] if params["length"] else [])
        if any(a is None for a in operands) or equation.effects or inspection.is_foreign(equation):
            return [None] * len(equation.outvars)
        return apply(equation, *operands)

    def check(jaxpr: Jaxpr, inputs: Sequence[Leaf]) -> Leaf:
        begin = len(found)
        walk(jaxpr, inputs, rule)
        own, found[begin:] = found[begin:], []
        return _first(jnp.stack(own)) if own else np.zeros(2, np.int32)

    def of_known(*given: Leaf) -> Leaf:
        source = iter(given)
        return check(jaxpr, [next(source) if mark else None for mark in known])

    traced, constants = tracing.trace(of_known, *(v.aval for v in compress(jaxpr.invars, known)))
    needed, reads = partial_eval.dce_jaxpr(traced.jaxpr, [True])
    constants, reads = [*compress(constants, reads)], reads[len(constants) :]
    function = jax.jit(lambda *given: jax.core.eval_jaxpr(needed, [], *constants, *given)[0])
    return IndexCheck(function, reads) if needed.eqns else None


def _would_clamp(equation: JaxprEqn) -> bool:
    """Whether it comes from `a[i]`. With a mode, or `lax.dynamic_slice`, the user has chosen."""
    name = equation.primitive.name
    if name == "gather":
        return equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return name == "dynamic_slice" and method_of(equation) == "_getitem"


def _out_of_range(equation: JaxprEqn, *indices: Leaf) -> list[Leaf]:
    shape, sizes = jaxprs.shapes(equation.invars)[0], equation.params["slice_sizes"]
    axes = range(len(shape))
    if equation.primitive.name == "gather":
        axes = equation.params["dimension_numbers"].start_index_map
        indices = jnp.unstack(indices[0], axis=-1)
    found = []
    for axis, index in zip(axes, indices, strict=True):
        index = jnp.asarray(index).astype(int)  # JAX has added the length to a negative one.
        low, high = jnp.min(index, initial=0), jnp.max(index, initial=0)
        wrong = jnp.where(low < 0, low - shape[axis], high * (high > shape[axis] - sizes[axis]))
        found.append(jnp.stack([wrong, shape[axis]]))
    return found


def _first(pairs: Leaf) -> Leaf:
    return pairs[jnp.argmax(pairs[:, 0] != 0)]
