"""Evaluating the objective in a form that XLA:CPU compiles and runs well, by walking its jaxpr.

None of these changes alters more than the rounding:
- Lanes stay on the last axis, where they fill the vector registers. `vmap` would move them first.
- In a kernel, reductions, `products`, `indexing` and `waves` take the forms that suit it.
- Long chains of cheap operations are cut, or XLA would repeat them in every result that needs one.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._backend import hints
from .._backend.hints import bind
from .._data.inputs import is_key
from .._method.run import Leaf, PyTree
from .._objective.cost import TRANSCENDENTAL
from .._objective.objective import Function, Objective
from .._objective.tracing import Traced
from . import indexing, products, waves
from .operations import REDUCTIONS, inner_call, is_plain_scatter, is_small_product

# A value that several operations read is computed once if it takes more cheap operations than this.
LONGEST_REPEATED = 12
# The float64 numbers in a vector register.
FEWEST_COLUMNS = 8

_ELEMENTWISE = (TRANSCENDENTAL - {"fft", "sort"}) | frozenset(
    """
    abs add add_any and ceil clamp complex conj convert_element_type copy div eq floor ge gt imag
    integer_pow is_finite le lt max min mul ne neg not one_minus_square or real rem round rsqrt
    select_n sign sqrt square stop_gradient sub xor
    """.split()  # noqa: SIM905
)
_NEVER_REPEATED = TRANSCENDENTAL | {"div", "rem", "rsqrt", "sqrt"}


class Value(NamedTuple):
    array: Leaf
    in_lanes: bool = False  # Its last axis is that of the lanes.
    chain: int = 0  # Cheap operations that XLA would repeat to compute it.


class Rewriter:
    def __init__(self, lanes: int) -> None:
        self.lanes, self.in_kernel = lanes, hints.in_kernel()

    def run(self, jaxpr: Jaxpr, inputs: Sequence[Value]) -> list[Value]:
        """`inputs` are the jaxpr's constants, then its arguments."""
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
        readers = collections.Counter(
            atom for e in jaxpr.eqns for atom in e.invars if not isinstance(atom, Literal)
        )
        # A gradient finds the largest entry by equality, and a repeat may be rounded differently.
        extremes = [e for e in jaxpr.eqns if e.primitive.name in ("reduce_max", "reduce_min")]
        compared = {id(equation.invars[0]) for equation in extremes}

        def read(atom: Var | Literal) -> Value:
            return Value(atom.val) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, [read(atom) for atom in equation.invars])
            for variable, value in zip(equation.outvars, outputs, strict=True):
                longest = 0 if id(variable) in compared else LONGEST_REPEATED
                repeated = readers[variable] > 1 and value.chain > longest
                known[variable] = _stored(value) if repeated else value
        return [read(atom) for atom in jaxpr.outvars]

    def spread(self, value: Value) -> Array:
        """The value with an axis of lanes."""
        if value.in_lanes:
            return value.array
        shape = jnp.shape(value.array)
        return lax.broadcast_in_dim(value.array, (*shape, self.lanes), range(len(shape)))

    def _apply(self, equation: JaxprEqn, inputs: list[Value]) -> list[Value]:
        name = equation.primitive.name
        if (inner := inner_call(equation)) is not None:
            arguments = inputs[name == "cond" :]  # A branch does not take the index.
            return self.run(getattr(inner, "jaxpr", inner), [*map(Value, inner.consts), *arguments])

        in_lanes, outputs = any(value.in_lanes for value in inputs), self._by_rule(equation, inputs)
        if outputs is None:
            plain = functools.partial(bind, equation)
            axes = tuple(-1 if value.in_lanes else None for value in inputs)
            outputs = (jax.vmap(plain, axes, -1) if in_lanes else plain)(*(v.array for v in inputs))
        cheap = name in _ELEMENTWISE and name not in _NEVER_REPEATED
        chain = 1 + sum(value.chain for value in inputs) if cheap else 0
        outputs = outputs if equation.primitive.multiple_results else [outputs]
        return [Value(array, in_lanes, chain) for array in outputs]

    def _by_rule(self, equation: JaxprEqn, inputs: list[Value]) -> PyTree:
        """The outputs in a better form. None if there is no rule, or it does not apply."""
        in_lanes = any(value.in_lanes for value in inputs)
        try:
            outputs = self._in_kernel(equation, inputs) if self.in_kernel else None
            if outputs is None and in_lanes:
                outputs = self._in_lanes(equation, inputs)
        except (TypeError, ValueError, KeyError, NotImplementedError):
            return None
        if outputs is None:
            return None
        lanes = (self.lanes,) * in_lanes
        types: list[Leaf] = [variable.aval for variable in equation.outvars]
        found = [(a.shape, a.dtype) for a in map(jax.typeof, jax.tree.leaves(outputs))]
        return outputs if found == [((*t.shape, *lanes), t.dtype) for t in types] else None

    def _in_kernel(self, equation: JaxprEqn, inputs: list[Value]) -> Array | None:
        name = equation.primitive.name
        if name in REDUCTIONS and _is_awkward(inputs[0], equation.params["axes"]):
            return _reduce(name, inputs[0], equation.params["axes"])
        if is_small_product(equation):
            return _product(equation, *inputs)
        if is_plain_scatter(equation):
            return self._scatter(equation, inputs)
        if name in ("sin", "cos") and waves.suits(inputs[0].array):
            return waves.wave(name, inputs[0].array)
        return None

    def _scatter(self, equation: JaxprEqn, inputs: list[Value]) -> Array:
        operand, indices, updates = inputs
        scatter = functools.partial(indexing.scatter, equation)
        if indices.in_lanes:  # vmap would make a scatter of it again.
            lanes_first = [jnp.moveaxis(self.spread(value), -1, 0) for value in inputs]
            return jnp.moveaxis(lax.map(lambda one: scatter(*one), lanes_first), 0, -1)
        if operand.in_lanes or updates.in_lanes:
            return scatter(self.spread(operand), indices.array, self.spread(updates))
        return scatter(*(jnp.asarray(value.array) for value in inputs))

    def _in_lanes(self, equation: JaxprEqn, inputs: list[Value]) -> PyTree:
        """The operation on arrays whose last axis is the lanes', or None if it has no rule."""
        name, p, lanes = equation.primitive.name, equation.params, self.lanes
        if not equation.outvars or any(is_key(value.array) for value in inputs):
            return None
        array, shape = inputs[0].array, getattr(equation.outvars[0].aval, "shape", ())
        if name in REDUCTIONS:
            return bind(equation, array)
        if name in _ELEMENTWISE:
            return bind(equation, *(self._filled(value, shape) for value in inputs))
        if name == "broadcast_in_dim":
            axes = (*p["broadcast_dimensions"], len(shape))
            return lax.broadcast_in_dim(array, (*shape, lanes), axes)
        if name == "squeeze" or (name == "reshape" and p["dimensions"] is None):
            return array.reshape(*shape, lanes)
        if name == "transpose":
            return lax.transpose(array, (*p["permutation"], len(shape)))
        if name == "slice":
            strides = p["strides"] and (*p["strides"], 1)
            return lax.slice(array, (*p["start_indices"], 0), (*p["limit_indices"], lanes), strides)
        if name == "gather" and not inputs[1].in_lanes:
            return bind(indexing.gather_in_lanes(equation, lanes), array, inputs[1].array)
        if name == "pad" and not inputs[1].in_lanes:
            return self._pad(array, inputs[1].array, p["padding_config"], shape)
        if name in ("concatenate", "rev", "split", "stack", "unstack"):  # They name one axis.
            return bind(equation, *map(self.spread, inputs))
        return None

    def _pad(
        self,
        array: Array,
        fill: Leaf,
        widths: Sequence[tuple[int, int, int]],
        shape: tuple[int, ...],
    ) -> Array:
        """A kernel leaves a pad scalar, and the gradient of every slice is one."""
        if not self.in_kernel or any(low < 0 or high < 0 or gap for low, high, gap in widths):
            return lax.pad(array, fill, (*widths, (0, 0, 0)))
        corner = [low for low, _, _ in widths]
        padding = lax.full((*shape, self.lanes), fill, array.dtype)
        if array.size > self.lanes or not array.size:
            return lax.dynamic_update_slice(padding, array, (*corner, 0))
        inside = np.zeros((*shape, 1), bool)
        inside[*corner] = True
        return jnp.where(inside, array, padding)

    def _filled(self, value: Value, shape: tuple[int, ...]) -> Array:
        array = self.spread(value)
        axes = [*range(array.ndim - 1), len(shape)]
        return lax.broadcast_in_dim(array, (*shape, self.lanes), axes)


def form(
    objective: Objective, lanes: int = 0, in_lanes: Sequence[bool] = ()
) -> Callable[[Traced], Function]:
    """Rewrites the objective's functions. With `lanes`, all outputs have that axis.

    So do the marked inputs, and any that follow the marks.
    """

    def call(traced: Traced, *arguments: PyTree) -> PyTree:
        leaves, rewriter = jax.tree.leaves(arguments), Rewriter(lanes)
        marks = [*in_lanes, *[lanes > 0] * (len(leaves) - len(in_lanes))]
        outputs = rewriter.run(traced.jaxpr, [Value(*p) for p in zip(leaves, marks, strict=True)])
        if lanes:
            outputs = [_stored(Value(rewriter.spread(value))) for value in outputs]
        return jax.tree.structure(traced.outputs).unflatten(value.array for value in outputs)

    return lambda traced: functools.partial(call, traced) if objective.rewritable else traced


def _is_awkward(value: Value, axes: Sequence[int]) -> bool:
    """Whether a kernel would reduce it one number at a time, or not at all."""
    array = value.array
    return array.dtype.kind == "f" and (
        _has_columns(value, axes) or array.size >= hints.LIBRARY_SIZE
    )


def _has_columns(value: Value, axes: Sequence[int]) -> bool:
    """Whether the last axis is kept, and can fill the vector registers as lanes do."""
    shape = value.array.shape
    return value.in_lanes or (len(shape) - 1 not in axes and shape[-1:] >= (FEWEST_COLUMNS,))


def _reduce(name: str, value: Value, axes: Sequence[int]) -> Array:
    join, neutral = REDUCTIONS[name]
    if _has_columns(value, axes) and value.array.size:
        return hints.lanewise_reduction(value.array, join, tuple(axes))
    return hints.long_reduction(value.array, join, neutral, tuple(axes))


def _product(equation: JaxprEqn, left: Value, right: Value) -> Array:
    a, b = jnp.asarray(left.array), jnp.asarray(right.array)
    dimensions = equation.params["dimension_numbers"]
    if not (left.in_lanes or right.in_lanes):
        return products.of_one_run(a, b, dimensions)
    terms = products.terms(a, b, dimensions, (left.in_lanes, right.in_lanes))
    return _reduce("reduce_sum", Value(terms, in_lanes=True), range(len(dimensions[0][0])))


def _stored(value: Value) -> Value:
    return Value(hints.stored(jnp.asarray(value.array)), value.in_lanes)
