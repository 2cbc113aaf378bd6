"""The ways in which an objective may read a pandas DataFrame. Tracing tries them in turn."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._method.run import Leaf
from .data import Pandas, read


def readings(frames: list[Pandas]) -> list[Callable[[Pandas], Pandas | jax.Array]]:
    """With numbers for column names, frame[0] could be either, and is a row of the matrix."""
    by_name = [lambda frame: frame.copy(), _with_array_columns]
    named = all(frame.columns.dtype.kind not in "iu" for frame in frames)
    return [*by_name, _matrix] if named else [_matrix, *by_name]


def _matrix(frame: Pandas) -> jax.Array:
    return jnp.asarray(read(frame))


def _with_array_columns(frame: Pandas) -> Pandas:
    """pandas cannot hold a traced value, so a column that meets one must be an array."""
    return _frame_class()(frame.copy())


class _Column(np.ndarray):
    """An array that answers to the methods of its Series, as long as it is that Series."""

    series: Pandas = None

    def __getattribute__(self, name: str) -> Any:
        series = super().__getattribute__("series")
        own = name in ("std", "var", "mean", "sum", "min", "max") or not hasattr(np.ndarray, name)
        if series is not None and own and not name.startswith("_"):
            return getattr(series, name)
        return super().__getattribute__(name)


@functools.cache
def _frame_class() -> type:
    import pandas

    class ArrayColumns(pandas.DataFrame):
        def __getitem__(self, key: object) -> Pandas:
            part = pandas.DataFrame(self)[key]
            if isinstance(part, pandas.DataFrame):
                return ArrayColumns(part)
            column = read(part).view(_Column)
            column.series = part
            return column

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
