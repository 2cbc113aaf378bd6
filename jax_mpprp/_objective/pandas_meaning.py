"""Refusing a trace in which pandas data, now an array, would mean something else to JAX."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .._backend import jaxprs
from .._backend.jaxprs import method_of, walk
from .._data.arrays import Refused, check_rounding, is_frame, named_leaves
from .._data.frames import is_wrapped
from .._data.inputs import Skeleton
from .._method.run import Leaf
from . import inspection

_REDUCTIONS = ("_sum", "_mean", "_min", "_max", "_prod", "_std", "_var")


class _Series(NamedTuple):
    """What would be a Series or a frame if the function had got the user's own object."""

    name: str
    misplaced: bytes


# What depends on the variables cannot be a Series, and means what it does to JAX.
_VARIABLE = object()


def check(jaxpr: Jaxpr, closure: Sequence[Leaf], args: Skeleton, data: int) -> None:
    """The inputs of the jaxpr are the `closure`, the variables, and so many arrays of `data`."""
    inputs: list[object] = [None] * len(closure) + [_VARIABLE] * (len(jaxpr.invars) - len(closure))
    inputs[len(inputs) - data :] = [None] * data
    places = args.fill(data=range(len(inputs) - data, len(inputs)))
    for path, node in jax.tree.leaves_with_path(places, is_wrapped):
        name = "args" + jax.tree_util.keystr(path)
        if is_wrapped(node) and type(node.array) is int:
            inputs[node.array] = _Series(name, node.misplaced)
    for name, frame in named_leaves(args=places):
        if is_frame(frame):
            _check_digits(name, frame, closure)
            for i, constant in enumerate(closure):
                inputs[i] = _Series(name, b"") if np.shape(constant) == frame.shape else inputs[i]
    if any(isinstance(a, _Series) for a in inputs):
        walk(jaxpr, inputs, _rule)


def _rule(equation: JaxprEqn, *operands: Leaf) -> list[object]:
    name, params = equation.primitive.name, equation.params
    if name == "jit" and not inspection.is_of_jax(params["jaxpr"]):
        return walk(params["jaxpr"], operands, _rule)
    series = [a for a in operands if isinstance(a, _Series)]
    if any(a is _VARIABLE for a in operands) or not series:
        return [_VARIABLE if any(a is _VARIABLE for a in operands) else None] * len(
            equation.outvars
        )
    method, own = method_of(equation), operands[0]
    before, after = jaxprs.shapes(equation.invars)[0], jaxprs.shapes(equation.outvars)
    if isinstance(own, _Series) and method in _REDUCTIONS and after[0] != before:
        if method in ("_std", "_var") and type(operands[-1]) is not _Series and operands[-1] == 0:
            raise ValueError(
                f"{own.name} is pandas data, and .{method[1:]}() has ddof=1 in pandas but 0 in "
                f"JAX. Say which you mean: .{method[1:]}(ddof=1), or jnp.{method[1:]}(...)."
            )
        if len(before) == 2 and before[1] > 1 and after[0] == ():
            raise ValueError(
                f"{own.name} is a DataFrame, and .{method[1:]}() is by column in pandas but over "
                f"all in JAX. Say which you mean: .{method[1:]}(axis=0), or jnp.{method[1:]}(...)."
            )
    if isinstance(own, _Series) and method == "_getitem" and len(before) == 1 and own.misplaced:
        place = params["start_indices"][0] if name == "slice" and after[0] == (1,) else -1
        by_label = 0 <= place < before[0] - 1 and any(own.misplaced[place : place + 1])
        if by_label or name in ("gather", "dynamic_slice"):
            raise ValueError(
                f"{own.name} is pandas data whose labels are not its positions, and [...] takes a "
                "label in pandas but a position in JAX. For a position, write jnp.take(x, i)."
            )
    columns = len(before) == 2 and name in ("slice", "squeeze")
    operator = method.startswith("_operator") or not method and name != "jit"
    return [
        series[0] if shape and (columns or operator or method == "_astype") else None
        for shape in after
    ]


def _check_digits(name: str, frame: Leaf, closure: Sequence[Leaf]) -> None:
    """Only of the columns that reach JAX. What pandas computes first has all its digits."""
    if jax.enable_x64.value:
        return
    arrays = [a for a in closure if not isinstance(a, jax.core.Tracer) and a.dtype == np.float32]
    rows = [np.reshape(a, (len(frame), -1)).T for a in arrays if a.shape[:1] == (len(frame),)]
    for label, column in frame.select_dtypes("number").items():
        values = column.to_numpy(float, na_value=np.nan)
        try:
            check_rounding(values)
        except Refused as refusal:
            rounded = values.astype(np.float32)
            if any(np.array_equal(row, rounded, equal_nan=True) for a in rows for row in a):
                raise ValueError(f"{name}[{label!r}] {refusal}") from None
