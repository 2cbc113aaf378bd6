"""The method's operations under a trace, in the forms that XLA compiles well."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import hints
from .hints import LIBRARY_SIZE, Join, Tree

maximum, minimum, clip, sign = jnp.maximum, jnp.minimum, jnp.clip, jnp.sign
sqrt, rsqrt, exp, log = jnp.sqrt, lax.rsqrt, jnp.exp, jnp.log
isfinite, isinf, isnan = jnp.isfinite, jnp.isinf, jnp.isnan
complex, stack, full_like = lax.complex, jnp.stack, lax.full_like
after, hoisted = hints.after, hints.hoisted

# From this size on, a sum's terms would leave the cache.
FOLDED_SIZE = 2**16

# Inside a caller's `jax.shard_map`, a value that differs between devices has another type than a
# constant, and a loop's carry or two branches must agree. So they are cast to vary along these.
_axes: contextvars.ContextVar[frozenset[Hashable]] = contextvars.ContextVar(
    "axes", default=frozenset()
)


def varying_axes(aval: Any) -> frozenset[Hashable]:
    return aval.manual_axis_type.varying


@contextlib.contextmanager
def varying_over(axes: frozenset[Hashable]) -> Iterator[None]:
    token = _axes.set(axes)
    try:
        yield
    finally:
        _axes.reset(token)


def vary(tree: Tree) -> Tree:
    def cast(leaf: Array) -> Array:
        missing = tuple(_axes.get() - varying_axes(jax.typeof(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if _axes.get() else tree


def while_loop(going: Callable[[Tree], Array], body: Callable[[Tree], Tree], first: Tree) -> Tree:
    return lax.while_loop(going, lambda carry: vary(body(carry)), vary(first))


def cond(
    holds: Array, if_true: Callable[..., Tree], if_false: Callable[..., Tree], *operands: Any
) -> Tree:
    return lax.cond(holds, lambda *a: vary(if_true(*a)), lambda *a: vary(if_false(*a)), *operands)


def scan(
    step: Callable[..., tuple[Tree, Any]], first: Tree, *rows: Array, reverse: bool = False
) -> tuple[Tree, Any]:
    """Folds `step(carry, *one_of_each_rows)`, and collects what it returns beside the carry."""
    return lax.scan(lambda carry, row: step(carry, *row), vary(first), rows, reverse=reverse)


def repeat(count: int, body: Callable[[Tree], Tree], first: Tree) -> Tree:
    """A loop whose state begins with its index."""
    return while_loop(lambda state: state[0] < count, body, first)  # pyright: ignore


def unless_needless(needed: Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """A change that does no harm where it is not `needed`. Only NumPy gains by skipping it."""
    return change(tree)


def anywhere(holds: Array) -> Array:
    return lax.reduce_or(holds, range(holds.ndim)) if holds.ndim else holds


def some(marks: Array) -> Array:
    """Whether any along the first axis holds."""
    return lax.reduce_or(marks, (0,))


def where(condition: Any, if_true: Any, if_false: Any) -> Array:
    """`jnp.where` as one operation, not three or four. A number takes the other's type."""
    if if_true is if_false or condition is True or (condition is np.True_ and np.ndim(if_true)):
        return if_true
    if condition is False:
        return if_false
    arrays = [a for a in (if_true, if_false) if hasattr(a, "dtype")]
    if not arrays or any(is_sharded(a) for a in (condition, *arrays)):
        return jnp.where(condition, if_true, if_false)
    if not any(isinstance(a, jax.Array) for a in (condition, *arrays)):
        return np.where(condition, if_true, if_false).astype(np.result_type(*arrays))  # pyright: ignore
    dtype = jnp.result_type(*arrays)
    shape = np.broadcast_shapes(condition.shape, *(a.shape for a in arrays))

    def spread(a: Any) -> Array:
        if a.shape == shape:
            return a
        return lax.broadcast_in_dim(a, shape, range(len(shape) - a.ndim, len(shape)))

    def typed(a: Any) -> Array:
        if not hasattr(a, "dtype"):
            return np.asarray(a, dtype)  # pyright: ignore[reportReturnType]
        return a if a.dtype == dtype else a.astype(dtype)

    cases = (spread(typed(a)) for a in (if_false, if_true))
    return lax.select_n(spread(condition) if condition.ndim else condition, *cases)


def select(condition: Array | bool, if_true: Tree, if_false: Tree) -> Tree:
    """Chooses between two pytrees. Unlike a product with 0, it lets no NaN through."""
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(if_true)]
    if isinstance(condition, jax.Array) and (len(sizes) > 1 or sum(sizes) >= LIBRARY_SIZE):
        condition = hints.once(condition)
    return jax.tree.map(functools.partial(where, condition), if_true, if_false)


def full(like: Any, shape: tuple[int, ...], value: float, dtype: Any = None) -> Any:
    """A constant that costs no operation where it can be NumPy's, and else is placed as `like`."""
    dtype = dtype or like.dtype
    if isinstance(like, np.ndarray | np.generic) or not (shape or is_sharded(like)):
        return np.full(shape, value, dtype)
    if is_sharded(like) and shape in (like.shape, ()):  # Its type must name the mesh.
        return jnp.where(False, like if shape else like.real.sum(), value).astype(dtype)
    return lax.full(shape, value, dtype)


def repeated(leaf: Any, count: int) -> Any:
    """With a new first axis."""
    if isinstance(leaf, np.ndarray | np.generic):
        return np.broadcast_to(leaf, (count, *leaf.shape))
    return lax.broadcast(leaf, (count,))


def number(like: Sequence[Array], value: float) -> Any:
    """A real scalar in the precision of these arrays."""
    return full(max(like, key=is_sharded), (), value, np.finfo(like[0].dtype).dtype)


def counting(count: int) -> Any:
    """1, 2, … as uint32. A short list is a constant, from which all else is computed at once."""
    return (np if count < LIBRARY_SIZE else jnp).arange(1, count + 1, dtype=np.uint32)


def iota(shape: tuple[int, ...], axis: int) -> Array:
    """Each entry's index along the axis."""
    return lax.broadcasted_iota(np.int32, shape, axis)


def bits(array: Array) -> Array:
    """The integers that have the same bits."""
    return lax.bitcast_convert_type(array, np.dtype(f"int{8 * array.dtype.itemsize}"))


def concatenate(parts: Sequence[Array]) -> Array:
    return lax.concatenate(parts, 0)


def row(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_row(array: Array, new: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_update_index_in_dim(array, new, index, axis, allow_negative_indices=False)


def overwrite_row(array: Array, new: Array, index: Array) -> Array:
    """`with_row`, where nobody reads the old array again."""
    return with_row(array, new, index)


def combine(weights: Array, rows: Array) -> Array:
    """Σ weightᵢ·rowᵢ, or Mᵀw."""
    if weights.ndim == 1 and len(weights) > hints.UNROLLED_TERMS:  # A sweep would stay scalar.
        return hints.product(weights, rows)
    terms = rows * _along(weights, rows.shape, 0)
    return _reduce([terms], [lax.add], (0,))[0]


def times(matrix: Array, v: Array) -> Array:
    """M·v."""
    if v.ndim == 1 and len(v) > hints.UNROLLED_TERMS:
        return hints.product(matrix, v)
    return _reduce([matrix * _along(v, matrix.shape, 1)], [lax.add], (1,))[0]


def outer(u: Array, v: Array) -> Array:
    shape = len(u), *v.shape
    return _along(u, shape, 0) * _along(v, shape, 1)


def add_outer(matrix: Array, *pairs: tuple[Array, Array]) -> Array:
    """M + Σ u·vᵀ, where nobody reads the old M again."""
    pairs = jax.tree.map(hints.stored, pairs)
    return matrix + functools.reduce(lax.add, (outer(u, v) for u, v in pairs))


def gram(rows: Array) -> Array:
    """MᵀM."""
    if rows.ndim == 2:
        return hints.product(rows, rows, 0)

    def add_row(state: tuple[Array, Array]) -> tuple[Array, Array]:
        one = row(rows, state[0])
        return state[0] + 1, state[1] + outer(one, one)

    first = jnp.int32(0), full_like(rows, 0)
    return while_loop(lambda state: state[0] < len(rows), add_row, first)[1]


def library_qr(columns: Array) -> Array | None:
    """The columns of R, where LAPACK can give them and is the faster way."""
    n, m, *lanes = columns.shape
    if lanes or hints.in_kernel() or not hints.UNROLLED_TERMS < n <= m:
        return None
    return jnp.linalg.qr(columns.T, mode="r").T


def diagonal(entries: Array) -> Array:
    shape = len(entries), *entries.shape
    i, j = (iota(shape, axis) for axis in (0, 1))
    return where(i == j, _along(entries, shape, 0), 0)


def _along(v: Array, shape: tuple[int, ...], axis: int) -> Array:
    return lax.broadcast_in_dim(v, shape, (axis, *range(2, len(shape))))


def reduce(
    pairs: Sequence[tuple[Array, Array]], peaks: Sequence[Array], lane_axes: int
) -> Sequence[Array]:
    """The real inner product of each pair, then the max-norm of each of `peaks`, in one pass."""
    joins = [lax.add] * len(pairs) + [lax.max] * len(peaks)
    terms = [*(_real_product(u, v) for u, v in pairs), *map(jnp.abs, peaks)]
    axes = tuple(range(terms[0].ndim - lane_axes))
    threaded = terms[0].size >= LIBRARY_SIZE and not hints.in_kernel()
    if not (threaded or is_sharded(terms[0])):
        return _reduce(terms, joins, axes)
    if terms[0].size >= FOLDED_SIZE and not (lane_axes or is_sharded(terms[0])):
        terms, axes = [*map(hints.folded, terms, joins)], (0,)
    reductions = [jnp.sum] * len(pairs) + [jnp.max] * len(peaks)
    return [reduction(term, axes) for reduction, term in zip(reductions, terms, strict=True)]


def _real_product(a: Array, b: Array) -> Array:
    return (a.conj() * b).real if a.dtype.kind == "c" or b.dtype.kind == "c" else a * b


def _reduce(terms: Sequence[Array], joins: Sequence[Join], axes: Sequence[int]) -> Sequence[Array]:
    """Several reductions of arrays of one shape, each from 0."""
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, functools.partial(_join, joins), axes)


def _join(joins: Sequence[Join], left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    return [join(a, b) for join, a, b in zip(joins, left, right, strict=True)]


def is_sharded(array: Array) -> bool:
    """Whether the array's type ties it to a mesh of devices."""
    if not isinstance(array, jax.Array):
        return False
    mesh = jax.typeof(array).sharding.mesh
    return mesh.size > 1 and not mesh.are_all_axes_manual
