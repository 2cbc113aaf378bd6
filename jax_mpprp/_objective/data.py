"""Reading the user's data as its owner means it, or refusing it by name."""

import itertools
import sys
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .._method.run import Leaf, PyTree

Pandas = Any  # pandas is not a dependency.

_INT32 = range(-(2**31), 2**31)
_TINY = float(np.finfo(np.float32).tiny)

FOR_SPARSE = "Pass jax.experimental.sparse.BCOO.from_scipy_sparse(A), or A.toarray()."
FOR_MASKED = (
    "Pass only the entries that count: a.compressed(), and b[~a.mask] for an array b that goes "
    "with it. Or pass a.filled(0) and the weights ~a.mask, and multiply each term by its weight."
)


class Refused(Exception):
    """Says what is wrong with a leaf. The caller knows its name."""


class Withheld(NDArrayOperatorsMixin):
    """Stands in for rows that JAX has no type for, such as labels. They may ride along unread."""

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(self.reason)

    __array_ufunc__ = __array_function__ = __getitem__ = __len__ = __float__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_") and name not in ("__jax_array__", "__array_struct__"):
            raise AttributeError(name)
        self._refuse()

    def __eq__(self, other: object) -> bool:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.reason == other.reason if isinstance(other, Withheld) else self._refuse()

    def __hash__(self) -> int:
        return hash(self.reason)


def read(leaf: Leaf, keep_frames: bool = False, as_floats: bool = False) -> Leaf:
    """A leaf as JAX can take it. What is no array stays as it is."""
    narrowed = not (as_floats or jax.enable_x64.value)
    if narrowed and type(leaf) is int and leaf not in _INT32:
        raise _too_large(leaf)
    if isinstance(leaf, jax.Ref):
        raise Refused("is a jax.Ref. Pass its value, ref[...].")
    if isinstance(leaf, jax.Array | type) or not hasattr(leaf, "__array__"):
        return leaf
    if keep_frames and is_frame(leaf):
        return leaf
    if type(leaf) is not np.ndarray and np.ma.is_masked(leaf):
        raise Refused(f"is a masked array, and JAX would read the masked entries. {FOR_MASKED}")
    if is_table(leaf) and type(leaf) not in (np.ndarray, np.recarray):
        return leaf  # Its class may scale the columns as they are read, as that of FITS does.
    array = leaf if isinstance(leaf, np.generic | np.recarray) else np.asarray(leaf)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.type in (np.longdouble, np.clongdouble):
        array = array.astype(float if array.dtype.kind == "f" else complex)
    if narrowed and array.dtype.kind in "iu" and array.itemsize == 8 and array.size:
        limits = np.iinfo(array.dtype.kind + "4")
        for extreme in (array.min(), array.max()):
            if not limits.min <= extreme <= limits.max:
                raise _too_large(extreme)
    return array


def vanishes(leaf: Leaf) -> bool:
    """Whether it is an array that is not all 0, but will be in float32."""
    if jax.enable_x64.value or not isinstance(leaf, np.ndarray) or leaf.dtype != np.float64:
        return False
    # A single tiny number is often meant to be negligible. One entry clears nearly all data.
    return leaf.size > 1 and abs(leaf.item(-1)) < _TINY and 0 < np.abs(leaf).max() < _TINY


def no_type(name: str, leaf: Leaf) -> str:
    kind = f"{type(leaf).__name__}, dtype {leaf.dtype}"
    return f"JAX cannot compute with {name} ({kind}). {_remedy_for(leaf)}"


def _remedy_for(leaf: Leaf) -> str:
    """How to make numbers of an array that JAX has no type for."""
    if is_sparse(leaf):
        return FOR_SPARSE
    if is_table(leaf):
        return "Pass its columns, as in {name: a[name].astype(float) for name in a.dtype.names}."
    if leaf.dtype.kind in "Mm":
        return 'Pass times as numbers, as in (t - t[0]) / np.timedelta64(1, "s").'
    return "Convert it, as with .astype(float)."


def check_alignment(options: Mapping[str, object], **trees: PyTree) -> None:
    """pandas pairs by label and JAX by position. Where that differs, only the owner can choose."""
    if "pandas" not in sys.modules:
        return
    pandas = sys.modules["pandas"]
    trees.update(lower=options.get("lower"), upper=options.get("upper"))
    if not any(
        isinstance(leaf, pandas.Series | pandas.DataFrame)
        for leaf in jax.tree.leaves([*trees.values()])
    ):
        return
    tables = [
        (name, leaf)
        for name, leaf in named_leaves(**trees)
        if isinstance(leaf, pandas.Series | pandas.DataFrame)
    ]
    for (name, table), (other_name, other) in itertools.combinations(tables, 2):
        differ = any(_disagree(*axes) for axes in itertools.product(table.axes, other.axes))
        if differ and not (_lags(table, other) or _lags(other, table)):
            raise ValueError(
                f"{name} and {other_name} have different indexes, and they would be "
                "paired by position. Align them first, as in b.reindex(a.index), or pass "
                ".to_numpy() if position is what you mean."
            )


def _disagree(axis: Pandas, other: Pandas) -> bool:
    comparable = len(axis) == len(other) and axis.nlevels == other.nlevels
    return comparable and not axis.equals(other) and axis.isin(other).any()


def _lags(early: Pandas, late: Pandas) -> bool:
    """Whether they are y[:-k] and y[k:] of one column, which are only ever paired by position."""
    lag = len(early) - early.index.isin(late.index).sum()
    if not 0 < lag < len(early) or not early.index[lag:].equals(late.index[:-lag]):
        return False
    ours, theirs = (np.asarray(t).reshape(len(t), -1).T for t in (early, late))
    return any(np.array_equal(a[lag:], b[:-lag]) for a in ours for b in theirs)


def named_leaves(**trees: PyTree) -> Iterator[tuple[str, PyTree]]:
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            yield name + jax.tree_util.keystr(path), leaf


def is_frame(leaf: object) -> bool:
    return "pandas" in sys.modules and isinstance(leaf, sys.modules["pandas"].DataFrame)


def is_table(leaf: object) -> bool:
    """Whether it is a structured array."""
    return isinstance(leaf, np.ndarray | np.void) and leaf.dtype.names is not None


def is_sparse(leaf: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(leaf)


def _too_large(value: object) -> Refused:
    return Refused(
        f"holds the integer {value}, which does not fit JAX's 32 bits. Turn on jax_enable_x64, "
        "or subtract an offset and pass floats."
    )
