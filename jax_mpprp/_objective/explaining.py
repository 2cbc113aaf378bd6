"""Naming the cause where a function cannot be traced, or its trace misreads pandas data."""

import contextlib
import traceback
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from .._backend import jaxprs
from .._backend.jaxprs import method_of, walk
from .._data.arrays import (
    FOR_MASKED,
    FOR_SPARSE,
    Refused,
    Withheld,
    check_rounding,
    is_frame,
    is_sparse,
    named_leaves,
    no_type,
)
from .._data.each import is_each
from .._data.frames import is_wrapped
from .._data.inputs import Skeleton
from .._method.run import Leaf, PyTree
from . import inspection

# How JAX says that it has no type for a value.
_NO_TYPE = ("valid JAX", "problematic value is of type <class 'numpy.")
# What went wrong if a traced value was converted inside one of these packages.
_FOREIGN = {
    "scipy.sparse": f"a SciPy sparse matrix, which JAX cannot compute with. {FOR_SPARSE}",
    "numpy.ma": f"a masked array, which JAX cannot compute with. {FOR_MASKED}",
    "pandas": "pandas data, which cannot hold a JAX value. Pass it in args, or use .to_numpy().",
}


@contextlib.contextmanager
def explaining(name: str, args: Skeleton, types: Sequence[Leaf]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        clearer = _in_data(error, name, args, types) or _in_code(error, name, types)
        if clearer is None:
            raise
        raise clearer from error


@contextlib.contextmanager
def explaining_marks(x0: PyTree, args: tuple[PyTree, ...]) -> Iterator[None]:
    """For what `each` reads otherwise than its user may have meant."""
    try:
        yield
    except (TypeError, IndexError, AttributeError) as error:
        text, nodes = str(error), jax.tree.leaves([x0, *args], _is_marked)
        if hasattr(error, "result"):  # The objective was traced, and failed later.
            raise
        spread = _is_tuple_of_marks(args) and "positional argument" in text
        if spread or any(map(_is_tuple_of_marks, nodes)) and "tuple" in text:
            raise TypeError(
                "Of a tuple, each marks every array, and a run gets a part of each. If they are "
                f"the rows of the batch, pass a list: mp.each(list(rows)).\n{text}"
            ) from error
        raise


def _is_marked(node: PyTree) -> bool:
    return is_each(node) or _is_tuple_of_marks(node)


def _is_tuple_of_marks(node: PyTree) -> bool:
    return type(node) is tuple and len(node) > 1 and all(map(is_each, node))


def _in_data(
    error: Exception, name: str, args: Skeleton, types: Sequence[Leaf]
) -> Exception | None:
    """For data that JAX cannot compute with, in `args` or closed over."""
    text = str(error)
    bad_dtype = isinstance(error, TypeError) and any(words in text for words in _NO_TYPE)
    for path, leaf in named_leaves(args=args.fill(data=types)):
        if isinstance(leaf, Withheld) and Withheld.__name__ in text:
            return TypeError(leaf.reason)
        if is_sparse(leaf) or bad_dtype and isinstance(leaf, np.ndarray):
            return TypeError(f"{name} may have failed on its data. {no_type(path, leaf)}\n{text}")
    if "masked arrays are not supported" in text:  # JAX's own advice would fit the masked entries.
        return TypeError(f"{name} failed on {_FOREIGN['numpy.ma']}")
    if bad_dtype:
        return TypeError(
            f"{name} may be using data that JAX has no type for, such as a Series or a big-endian "
            f"array. If so, pass it in args, or convert it with np.asarray(a, float).\n{text}"
        )
    if isinstance(error, jax.errors.TracerArrayConversionError):
        for frame, _ in traceback.walk_tb(error.__traceback__):
            for package, cause in _FOREIGN.items():
                if frame.f_globals.get("__name__", "").startswith(package + "."):
                    return TypeError(f"{name} failed on {cause}")
    return None


def _in_code(error: Exception, name: str, types: Sequence[Leaf]) -> Exception | None:
    text, errors = str(error), jax.errors
    has_integers = any(t.shape == () and jnp.issubdtype(t.dtype, jnp.integer) for t in types)
    as_size = "bind sizes with functools.partial: numbers in args are traced."
    if isinstance(error, errors.TracerArrayConversionError):
        return TypeError(
            f"{name} hands a JAX value to NumPy, SciPy or another library that cannot be traced. "
            "Write it with jax.numpy (jnp) in place of numpy (np)."
        )
    if isinstance(error, errors.ConcretizationTypeError | errors.TracerIntegerConversionError):
        return TypeError(
            f"{name} needs a Python value where it has a traced one (in an if, float(), math.* or "
            f"a shape). Use jax.numpy and jnp.where, and {as_size}"
        )
    if "string indexing" in text:
        return TypeError(
            f"{name} reads an array by name. A Series, as a start or as data, becomes an array: "
            "for names, pass dict(series), or for a row of a DataFrame mp.each(dict(frame))."
        )
    if "Reverse-mode differentiation" in text or "reverse-mode" in text:
        return ValueError(
            f"{name} has a loop of unknown length, which JAX cannot differentiate in reverse. Pass "
            'autodiff="forward"' + (f", or {as_size}" if has_integers else ".")
        )
    if (
        has_integers
        and isinstance(error, IndexError | TypeError | ValueError)
        and ("Trace" in text or "~" in text)
    ):
        return TypeError(
            f"{name} may be using an integer from args as a size. If so, {as_size}\n{text}"
        )
    return None


_REDUCTIONS = ("_sum", "_mean", "_min", "_max", "_prod", "_std", "_var")


class _Series(NamedTuple):
    """What would be a Series or a frame if the function had got the user's own object."""

    name: str
    misplaced: bytes


# What depends on the variables cannot be a Series, and means what it does to JAX.
_VARIABLE = object()


def check_pandas(jaxpr: Jaxpr, closure: Sequence[Leaf], args: Skeleton, data: int) -> None:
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
