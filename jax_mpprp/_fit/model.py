"""The model apart from a run: whether it treats each point alone, and what it predicts."""

import collections
import itertools
import math
from collections.abc import Callable

import jax
import jax.export
import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .._backend import jaxprs
from .._backend.jaxprs import pruned
from .._data import points, rows
from .._data.each import batch_shape, is_each, own_shape, parts
from .._data.frames import Labelled
from .._data.inputs import DATA, split_data, split_start
from .._data.labels import Trees
from .._method.run import Leaf, PyTree
from .._objective import fitting, inspection, integers, tracing
from .._objective.explaining import explaining
from .._objective.objective import Function

# These compute each entry from the same place in their operands, or only move axes.
_ALONE = inspection.TRANSCENDENTAL - {"fft", "sort"} | frozenset(
    """
    abs add add_any and broadcast_in_dim ceil clamp closed_call complex cond conj
    convert_element_type copy custom_jvp_call custom_vjp_call div dot_general eq floor ge gt imag
    integer_pow iota is_finite jit le le_to lt lt_to max min mul ne neg nextafter not
    one_minus_square or polynomial real reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum argmax argmin rem remat2 round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign slice split sqrt square squeeze stack stop_gradient sub transpose
    unstack while xor zeta
    """.split()  # noqa: SIM905
)
# These do so unless they run along the points. With each, the parameter that says along what.
_ALONG = dict.fromkeys(["cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"], "axis")
_ALONG |= {"concatenate": "dimension", "sort": "dimension", "rev": "dimensions"}


def treats_points_alone(model: Function, trees: Trees, has_aux: bool) -> bool:
    """Whether the trace shows that no prediction and no aux reads another point, or their number.

    The model is traced with symbols for the lengths of the points' axes.
    """
    x, y = jax.tree.map(Labelled.instead_of, trees["x"]), trees["y"]
    nodes = jax.tree.leaves((x, y), is_each)
    ragged = is_each(y) and y.is_ragged
    axes = [points.point_axes(own_shape(y), own_shape(node)) for node in nodes[:-1]]
    sizes = own_shape(y)[: 1 if ragged else max(map(len, axes), default=0)]
    names = jax.export.symbolic_shape(",".join(f"n{size}" for size in sizes))
    symbols = dict(zip(sizes, names, strict=True))

    def shape(node: PyTree) -> tuple[Leaf, ...]:
        own = own_shape(node)
        if ragged:
            return (names[0], *own[1:]) if is_each(node) and node.is_ragged else own
        return tuple(symbols.get(size, size) for size in own)

    try:
        start, data = _first_run((rows.marked_start(trees["p0"]), (x, y, None)))
        start, data = split_start(start, "p0"), split_data(data)
        given = [
            node for node, role in zip(nodes, data.skeleton.roles, strict=True) if role is DATA
        ]
        specs = [
            jax.ShapeDtypeStruct(shape(node), jax.typeof(array).dtype)
            for node, array in zip(given, data.data, strict=True)
        ]
        call = fitting.predicting(model, start.skeleton, data.skeleton, has_aux)
        traced = tracing.trace(call, start.variables, start.data, specs)[0]
    except Exception:  # It needs a length as a number. If it is faulty, that is explained later.
        return False
    aux = jax.tree.leaves(traced.outputs[1][2])
    if ragged and any(_symbolic(leaf.shape) for leaf in aux):
        return False
    return all(map(_keeps_points_apart, jaxprs.equations(pruned(traced.jaxpr))))


def _first_run(tree: PyTree) -> PyTree:
    def first(node: PyTree) -> PyTree:
        array, axes = parts(node)
        return (array[0] if node.is_ragged else array[(0,) * axes]) if axes else node

    return jax.tree.map(first, tree, is_leaf=is_each)


def _symbolic(shape: tuple[int, ...]) -> list[str]:
    return sorted(str(size) for size in shape if jax.export.is_symbolic_dim(size))


def _keeps_points_apart(equation: JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    inputs, outputs = jaxprs.shapes(equation.invars), jaxprs.shapes(equation.outvars)
    if name == "dim_as_value":
        return False
    if not any(map(_symbolic, inputs + outputs)):
        return not equation.effects
    if name == "scan":  # Along the points, it must carry nothing from one to the next.
        inside = jaxprs.shapes(params["jaxpr"].jaxpr.outvars)
        carries = any(len(a) == len(b) for a, b in zip(outputs, inside, strict=True))
        return not (carries and jax.export.is_symbolic_dim(params["length"]))
    if any(True for _ in jaxprs_in_params(params)) and name in _ALONE:  # Its operations tell.
        return True
    counts = [[collections.Counter(_symbolic(s)) for s in shapes] for shapes in (inputs, outputs)]
    if not all(before <= after for before, after in itertools.product(*counts)):
        return False
    if name in _ALONG:
        return not _symbolic(tuple(inputs[0][axis] for axis in np.ravel(params[_ALONG[name]])))
    if any(type(value).__name__ == "SearchSorted" for value in params.values()):
        return not _symbolic(inputs[0])
    if name == "gather":
        return _symbolic(inputs[0]) == _symbolic(params["slice_sizes"])
    if name == "reshape":
        before, after = (
            [math.prod(shape[:i]) for i, size in enumerate(shape) if _symbolic((size,))]
            for shape in (inputs[0], outputs[0])
        )
        return before == after
    return name in _ALONE


def starts(trees: Trees) -> tuple[PyTree, list[Leaf]]:
    """The start of one run, and its variables for all runs, with the axes of the batch."""
    shape, start = as_problems(trees)[:2]
    variables = [a.reshape(shape + a.shape[bool(shape) :]) for a in start.variables]
    variables = [a.astype(jax.dtypes.canonicalize_dtype(a.dtype)) for a in variables]
    return start.skeleton.fill(variables, [a[0] if shape else a for a in start.data]), variables


def residuals(model: Function, trees: Trees, has_aux: bool) -> Leaf:
    """y less the model at `p0`, with the points of each data set along one last axis."""
    shape, start, args, shared, _ = as_problems(trees)
    call = fitting.predicting(model, start.skeleton, args.skeleton, has_aux)

    def of_one(variables: list[Leaf], fixed: list[Leaf], own: list[Leaf]) -> Leaf:
        inputs = variables, fixed, [*args.data[:shared], *own]
        with explaining("model", args.skeleton, [*map(jax.typeof, inputs[2])]):
            traced, closure = (tracing.untraced if tracing.is_live() else tracing.trace)(
                call, *inputs
            )
        if not tracing.is_live():
            traced = traced._replace(jaxpr=integers.unwrapping(traced.jaxpr, len(inputs[2])))
        prediction, (y, *_) = traced(closure, *inputs)
        return (y - prediction).ravel()

    over: Callable[..., Function] = jax.vmap if shape else lambda function: function
    return over(of_one)(start.variables, start.data, args.data[shared:]).reshape(*shape, -1)


def as_problems(trees: Trees) -> rows.Problems:
    data = trees["x"], trees["y"], None
    if batch_shape({}, **trees):
        marked = {name: trees[name] for name in ("lower", "upper", "constraints")}
        return rows.from_marks(trees["p0"], data, marked)
    args = split_data(data)
    return rows.Problems((), split_start(trees["p0"], "p0"), args, len(args.data), [])
