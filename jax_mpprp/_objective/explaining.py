"""Giving the cause and the remedy for the common errors in tracing the user's functions."""

import contextlib
import traceback
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._data.arrays import FOR_MASKED, FOR_SPARSE, Withheld, is_sparse, named_leaves, no_type
from .._data.each import is_each
from .._data.inputs import Skeleton
from .._method.run import Leaf, PyTree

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
