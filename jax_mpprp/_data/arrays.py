"""Reading one array as its owner means it, or refusing it by name."""

import math
import sys
from collections.abc import Iterator
from typing import Any, NoReturn

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, DTypeLike

from .._backend import Tree
from .._method.run import Leaf, PyTree

Pandas = Any  # pandas is not a dependency.

_INT32 = range(-(2**31), 2**31)
_TINY = float(np.finfo(np.float32).tiny)
# Rounding may take this share of an array's spread. A spread of a few float64 roundings is none.
MOST_LOST, NO_SPREAD = 0.01, 64 * float(np.finfo(float).eps)
# Numbers that differ by this share of their size are safe from it.
_WELL_SPREAD = 1e-4
# JAX takes over a NumPy array that is aligned to this many bytes, and copies any other.
ALIGNMENT = 64
# Below this many bytes, a second copy costs less than aligning the first.
_WORTH_ALIGNING = 2**16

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
    if (pandas := sys.modules.get("pandas")) and isinstance(
        leaf, pandas.api.extensions.ExtensionArray | pandas.Index
    ):
        leaf = pandas.Series(leaf)
    if type(leaf) is not np.ndarray and np.ma.is_masked(leaf):
        raise Refused(f"is a masked array, and JAX would read the masked entries. {FOR_MASKED}")
    if is_table(leaf) and type(leaf) not in (np.ndarray, np.recarray):
        return leaf  # Its class may scale the columns as they are read, as that of FITS does.
    array = leaf if isinstance(leaf, np.generic | np.recarray) else np.asarray(leaf)
    if array.dtype == object and is_labelled(leaf):
        array = _from_nullable(leaf, array)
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


def _from_nullable(table: Pandas, boxed: Leaf) -> np.ndarray:
    """Columns such as Float64 and Int64 as plain numbers, with NaN for what is missing."""
    dtypes = [
        getattr(d, "numpy_dtype", d) for d in (table.dtypes if is_frame(table) else [table.dtype])
    ]
    if not all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
        return boxed
    if np.any(np.asarray(table.isna())):
        return table.astype(float).to_numpy()
    return boxed.astype(np.result_type(*dtypes))


def owned(tree: Tree) -> Tree:
    """With copies of its NumPy arrays. JAX may still be reading one after a call has returned."""

    def copy(leaf: Leaf) -> Leaf:
        if type(leaf) is not np.ndarray:
            return leaf
        if leaf.nbytes < _WORTH_ALIGNING:
            return leaf.copy()
        return aligned(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), leaf)

    return jax.tree.map(copy, tree)


def aligned(shape: tuple[int, ...], dtype: DTypeLike, content: ArrayLike) -> np.ndarray:
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + ALIGNMENT, np.uint8)
    array = np.ndarray(shape, dtype, memory, -memory.ctypes.data % ALIGNMENT)
    array[...] = content
    return array


def check_rounding(leaf: Leaf) -> None:
    """Refuses data that JAX is about to round to float32, if that would blur them."""
    if jax.enable_x64.value or type(leaf) is not np.ndarray or leaf.size < 2:
        return
    if leaf.dtype == np.complex128:
        check_rounding(leaf.real)
        check_rounding(leaf.imag)
    elif leaf.dtype == np.float64 and not _is_well_spread(leaf) and (found := _blurred(leaf)):
        raise Refused(
            "spans {1:.3g}, and rounding it to float32 would move it by up to {0:.3g}. Turn on "
            "jax_enable_x64, or subtract an offset, or use other units.".format(*found)
        )


def _is_well_spread(array: np.ndarray) -> bool:
    """By the two ends of each axis, which clears nearly all data."""
    first = array.item(0)
    size = abs(first) if array.ndim == 1 else max(array.max(), -array.min())
    ends = [array.item(math.prod(array.shape[i:]) - 1) for i in range(array.ndim)]
    ways = zip(ends, [*ends[1:], first], array.shape, strict=True)
    return all(n == 1 or abs(a - b) > _WELL_SPREAD * size + 1e4 * _TINY for a, b, n in ways)


@np.errstate(all="ignore")
def _blurred(array: np.ndarray) -> tuple[float, float] | None:
    """The loss and the spread, along an axis on which even the widest line loses too much."""
    array = np.where(np.isfinite(array), array, np.nan)
    rounded = np.where(abs(array) < _TINY, 0, array.astype(np.float32))  # XLA drops subnormals.
    loss, size = (np.fmax.reduce(abs(a), None) for a in (array - rounded, array))
    for axis in range(array.ndim):
        spread = np.fmax.reduce(np.fmax.reduce(array, axis) - np.fmin.reduce(array, axis), None)
        if spread > NO_SPREAD * size and loss > MOST_LOST * spread:
            return loss, spread
    return (loss, 0) if 0 < size < _TINY else None


def precision(data: PyTree) -> np.dtype:
    """By NumPy's promotion. Python's numbers and JAX's integers take that of the others."""
    dtypes = []
    for leaf in jax.tree.leaves(data):
        for dtype in leaf.dtypes if is_frame(leaf) else [getattr(leaf, "dtype", None)]:
            dtype = getattr(dtype, "numpy_dtype", dtype)
            if not isinstance(dtype, np.dtype) or dtype.names:
                continue
            if dtype.kind == "c":
                dtypes.append(np.finfo(dtype).dtype)
            elif jnp.issubdtype(dtype, np.floating):
                dtypes.append(np.float32 if dtype.itemsize <= 4 else np.float64)
            elif dtype.kind in "iu" and not isinstance(leaf, jax.Array):
                dtypes.append(dtype)
    return np.result_type(*dtypes, 1.0)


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


def named_leaves(**trees: PyTree) -> Iterator[tuple[str, PyTree]]:
    for name, tree in trees.items():
        for path, leaf in jax.tree.leaves_with_path(tree):
            yield name + jax.tree_util.keystr(path), leaf


def is_cpu(device: Any) -> bool:
    return device.platform == "cpu"


def is_remote(leaf: object) -> bool:
    """Whether NumPy could not read it, or only by a copy from an accelerator."""
    if isinstance(leaf, jax.core.Tracer):
        return True
    return isinstance(leaf, jax.Array) and not is_cpu(next(iter(leaf.devices())))


def is_labelled(leaf: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(leaf, pandas.Series | pandas.DataFrame)


def is_masked(leaf: object) -> bool:
    return isinstance(leaf, np.ma.MaskedArray) and bool(np.ma.is_masked(leaf))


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
