"""What pandas objects and integers become inside the user's function. Tracing tries the ways."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf, PyTree
from .arrays import Pandas, is_frame, is_labelled, read
from .each import is_each

Output = TypeVar("Output")


class _NoKey:
    """Keeps a `Labelled` out of the paths in messages."""

    def __str__(self) -> str:
        return ""


@jax.tree_util.register_pytree_with_keys_class
class Labelled:
    """An array or a mark that was pandas data, with what the trace must know of its labels."""

    def __init__(self, array: PyTree, misplaced: bytes, whole: bytes, *columns: object) -> None:
        self.array = array
        self.misplaced = misplaced  # For each position, whether it is the label of another row.
        self.whole, self.columns = whole, columns  # Whether each holds integers, and its name.

    @classmethod
    def around(cls, node: PyTree) -> PyTree:
        """A DataFrame that all runs share stays what it is."""
        tables = [*filter(is_labelled, node.source.tables if is_each(node) else [node])]
        if not tables or is_frame(node):
            return node
        misplaced = np.zeros(max(map(len, tables)), bool)
        for labels in (np.asarray(t.index) for t in tables if t.index.dtype.kind in "iu"):
            moved = (labels != np.arange(len(labels))) & (labels >= 0) & (labels < len(labels))
            misplaced[labels[moved].astype(int)] = True
        first, places = tables[0], misplaced.tobytes().rstrip(b"\0")
        if is_frame(first) and all(first.columns.equals(t.axes[-1]) for t in tables):
            whole = bytes(dtype.kind in "iu" for dtype in first.dtypes)
            return cls(node, places, whole, *first.columns)
        if is_each(node) and len(tables) == 1 and first.index.inferred_type == "string":
            return cls(node, places, bytes(len(first)), *first.index)
        return cls(node, places, b"")

    @classmethod
    def instead_of(cls, leaf: Leaf) -> PyTree:
        """The numbers of a DataFrame as one array, which a trace can follow."""
        if not is_frame(leaf):
            return leaf
        numbers = leaf.select_dtypes(["number", "bool"])
        whole = bytes(dtype.kind in "iu" for dtype in numbers.dtypes)
        return cls(numbers.to_numpy(float, na_value=np.nan), b"", whole, *numbers.columns)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[object, PyTree]], tuple[Any, ...]]:
        return [(_NoKey(), self.array)], (self.misplaced, self.whole, *self.columns)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], children: Sequence[PyTree]) -> "Labelled":
        return cls(*children, *static)


def is_wrapped(node: PyTree) -> bool:
    return isinstance(node, Labelled)


def first_that_works(
    attempt: Callable[[PyTree], Output], args: PyTree, as_floats: bool = False
) -> Output:
    """Calls `attempt` with each reading of `args`. If none works, the first error stands.

    With `as_floats`, arrays of integers are first read as floats. Those of a frame always are.
    """
    errors = []
    for reading in _readings(jax.tree.leaves(args, is_wrapped), as_floats):
        try:
            return attempt(jax.tree.map(reading, args, is_leaf=is_wrapped))
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _readings(leaves: list[Leaf], as_floats: bool) -> Iterator[Callable[[Leaf], PyTree]]:
    frames = [*filter(is_frame, leaves)]
    ways = ["plain", "columns", "matrix"] if frames else ["matrix"]
    if any(frame.columns.dtype.kind in "iu" for frame in frames):  # Then frame[0] is a row.
        ways = ["matrix", "plain", "columns"]
    if tables := [leaf for leaf in leaves if is_wrapped(leaf) and leaf.columns]:
        ways += ["named"]
    if any(len(table.columns) == 1 for table in frames + tables):
        ways += ["column"]
    arrays = [leaf.array if is_wrapped(leaf) else leaf for leaf in leaves]
    whole = any(dtype.kind in "iu" for frame in frames for dtype in frame.dtypes)
    whole |= any(any(table.whole) for table in tables) or as_floats and any(map(_is_whole, arrays))
    yield from (functools.partial(_read, way, "floats" if as_floats else "columns") for way in ways)
    ways.sort(key=lambda way: way == "plain")  # NumPy's integers wrap on their way into JAX.
    for integers, differs in ("signed", whole), ("own", any(map(_is_unsigned, arrays))):
        yield from (functools.partial(_read, way, integers) for way in ways * differs)


def _read(way: str, integers: str, leaf: Leaf) -> PyTree:
    """`integers` become "floats", or only the "columns" of frames do, or none: they are then
    "signed", or keep their "own" types."""
    float_columns = integers in ("floats", "columns")
    if is_frame(leaf):
        whole = [name for name, dtype in leaf.dtypes.items() if dtype.kind in "iu"]
        frame = leaf.astype(dict.fromkeys(whole * float_columns, float))
        if way in ("columns", "named"):
            return _frame_class()(frame)
        if way == "plain":
            return frame
        matrix = _matrix(frame)
        return matrix[:, 0] if way == "column" and len(frame.columns) == 1 else matrix
    array = leaf.array if is_wrapped(leaf) else leaf
    if integers == "floats" and _is_whole(array):
        array = array.astype(float)
    elif integers != "own" and _is_unsigned(array):
        array = array.astype(int)
    if not (is_wrapped(leaf) and leaf.columns and way in ("named", "column")):
        return array
    columns = [
        array[..., i].astype(int) if whole and not float_columns else array[..., i]
        for i, whole in enumerate(leaf.whole)
    ]
    if way == "column":
        return columns[0] if len(columns) == 1 else array
    return _Columns(zip(leaf.columns, columns, strict=True))


def _is_whole(leaf: Leaf) -> bool:
    """A single integer may be a count or a power."""
    return isinstance(leaf, jax.Array) and leaf.ndim > 0 and jnp.issubdtype(leaf.dtype, jnp.integer)


def _is_unsigned(leaf: Leaf) -> bool:
    """To JAX its `abs` is itself, whatever was subtracted. One of 32 bits may be a random key."""
    return isinstance(leaf, jax.Array) and leaf.dtype in (np.uint8, np.uint16)


def _matrix(frame: Pandas) -> jax.Array:
    return jnp.asarray(read(frame))


class _Columns(dict[Any, Leaf]):
    """One run's part of a frame, by name."""

    def __getitem__(self, key: Any) -> Leaf:
        if isinstance(key, list):
            return jnp.stack([self[name] for name in key], axis=-1)
        return super().__getitem__(key)

    def __getattr__(self, name: str) -> Leaf:
        if name not in self:
            raise AttributeError(f"A run's frame has only its columns, {list(self)}: no {name}.")
        return self[name]


jax.tree_util.register_pytree_node(
    _Columns,
    lambda columns: ([*columns.values()], tuple(columns)),
    lambda names, arrays: _Columns(zip(names, arrays, strict=True)),
)


class _Column(np.ndarray):
    """An array, which JAX takes, that means what its Series means. Its integers never wrap."""

    series: Pandas = None

    @classmethod
    def of(cls, value: Pandas) -> Pandas:
        if is_frame(value):
            return _frame_class()(value)
        if not (is_labelled(value) or isinstance(value, np.ndarray)):
            return value
        column = np.asarray(read(value, as_floats=True)).view(cls)
        column.series = value if is_labelled(value) else None
        return column

    def __getattribute__(self, name: str) -> Any:
        series = super().__getattribute__("series")
        own = name in _OF_PANDAS or not hasattr(_Column, name)
        if series is None or not own or name.startswith("_"):
            return super().__getattribute__(name)
        return _returning_columns(getattr(series, name))

    def __getitem__(self, key: Any) -> Any:
        """pandas has no index with an axis more, so that one means what it does to NumPy."""
        if self.series is None or isinstance(key, tuple) or key is None:
            return super().__getitem__(key)
        return self.of(self.series[np.asarray(key) if isinstance(key, _Column) else key])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(a, jax.Array) for a in inputs):
            return NotImplemented
        series = [a.series for a in inputs if isinstance(a, _Column) and a.series is not None]
        plain = [np.asarray(a) if isinstance(a, _Column) else a for a in inputs]
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        found = getattr(ufunc, method)(*plain, **options)
        if ufunc in _ARITHMETIC and method == "__call__" and found.dtype.kind in "iu":
            exact = ufunc(*(np.asarray(a, float) for a in plain))
            found = exact if np.any(abs(exact) >= 2**31) else exact.astype(int)
        if series and np.shape(found) == series[0].shape:
            found = type(series[0])(found, series[0].index)
        return self.of(found)


_OF_PANDAS = ("std", "var", "mean", "sum", "min", "max")
_ARITHMETIC = np.add, np.subtract, np.multiply, np.negative, np.power, np.square


def _returning_columns(attribute: Any) -> Any:
    if callable(attribute) and not hasattr(attribute, "__getitem__"):
        return lambda *args, **options: _Column.of(attribute(*args, **options))
    return _Column.of(attribute)


@functools.cache
def _frame_class() -> type:
    """pandas cannot hold a traced value, so a column that meets one must be an array."""
    import pandas

    class ArrayColumns(pandas.DataFrame):
        def __getitem__(self, key: object) -> Pandas:
            key = np.asarray(key) if isinstance(key, _Column) else key
            return _Column.of(pandas.DataFrame(self)[key])

        def __getattribute__(self, name: str) -> Any:
            # Its own methods expect Series for columns.
            if not name.startswith("_") and hasattr(pandas.DataFrame, name):
                return getattr(pandas.DataFrame(self), name)
            return super().__getattribute__(name)

        def __matmul__(self, other: Leaf) -> Leaf:
            return _matrix(self) @ other

        def __rmatmul__(self, other: Leaf) -> Leaf:
            return other @ _matrix(self)

    return ArrayColumns
