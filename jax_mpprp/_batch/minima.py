"""Telling apart the minima that a multistart has found."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from .._data.inputs import ARRAYS, is_float_array, is_traced
from .._engine import switches
from .._method.run import Leaf, PyTree
from .._method.status import Detail
from .._solver import printing
from .._solver.printing import brief, hanging
from .._solver.result import Index, Result, details, is_wide, sampled_starts
from .._stored.records import FORMAT, check_format

# The default tol, in float32 and in float64, as a share of a variable or of the value.
TOLERANCES = {"position": (1e-2, 1e-3), "value": (1e-5, 1e-8)}
# A variable near 0 has no size of its own. It counts as having this share of its starts' size.
ZERO_SHARE = 3e-2
# Unless this share of the runs that end so near 0 agree with others on where.
AGREEING = 0.8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Minima:
    """The K distinct minima of a batch, lowest first. Fields are NumPy arrays; `len` gives K.

    Attributes:
        x: The best point of each, with a leading axis K.
        fun: Its value.
        count: How many runs reached it.
        labels: For each run of the batch, the index of its minimum, or −1 if it reached none.

    Examples:
        >>> minima = mp.distinct_minima(mp.multistart(jnp.cos, [2.0, 4.0, 9.0]), by="value")
        >>> len(minima), minima.labels.tolist()
        (1, [0, 0, 0])
    """

    x: PyTree
    fun: np.ndarray
    count: np.ndarray
    labels: np.ndarray
    _unconfirmed: np.ndarray | None = None  # Only runs that never moved are there.
    _saddles: int = 0  # Successful runs that are left out.
    _tiny: float = 0.0  # The size of what was compared, if the default tol took it all for 0.

    def __getstate__(self) -> dict[str, PyTree]:
        return {**vars(self), "format": FORMAT}

    def __setstate__(self, stored: dict[str, PyTree]) -> None:
        fields = dict(stored)
        check_format(fields.pop("format", 1))
        vars(self).update(fields)

    def __len__(self) -> int:
        return np.size(self.fun)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each minimum: its variables by name, `fun` and `count`."""
        return printing.frame(
            np.shape(self.fun), self.x, {}, {"fun": self.fun, "count": self.count}
        )

    def __getitem__(self, index: Index) -> "Minima":
        """Minima by integer, slice or mask. The labels of runs that reached others become −1."""
        if np.ndim(self.fun) == 0:
            raise TypeError("This is one minimum, and cannot be indexed.")
        kept = np.arange(len(self))[index]
        labels = np.full(len(self) + 1, -1)
        labels[np.ravel(kept)] = np.arange(np.size(kept))
        x, fun, count, unconfirmed = _rows((self.x, self.fun, self.count, self._unconfirmed), kept)
        return dataclasses.replace(
            self, x=x, fun=fun, count=count, labels=labels[self.labels], _unconfirmed=unconfirmed
        )

    def __repr__(self) -> str:
        if np.ndim(self.fun) == 0:
            return hanging(f"{self.fun:.9g}, from {self.count:,} runs, at ", brief(self.x))
        noun = "minimum" if len(self) == 1 else "minima"
        lines = [f"{len(self):,} {noun} from {self.count.sum():,} of {self.labels.size:,} runs"]
        lines.append(f"{'fun':>16} {'count':>8}  x")
        doubtful = np.zeros(len(self), bool) if self._unconfirmed is None else self._unconfirmed
        for i in range(min(len(self), 10)):
            point = brief(_rows(self.x, i)) + " ?" * int(doubtful[i])
            lines.append(hanging(f"{self.fun[i]:16.9g} {self.count[i]:8,}  ", point))
        lines += ["..."] * (len(self) > 10)
        if doubtful.any():
            lines.append(
                f"? {doubtful.sum():,} may be a saddle or a maximum: only runs that never "
                "left their start are there.\n  With gtol=None the solver checks."
            )
        if len(self) > 1 and np.any(_same_values(np.sort(self.fun))):
            lines.append('Some share one value. If a symmetry is the cause, group by="value".')
        if len(self):
            lines.append(self._on_the_lowest())
        if self._tiny:
            lines.append(
                f"All runs are within {self._tiny:.2g} of 0, and count as one. "
                "If that is not small in your units, pass tol."
            )
        if self._saddles:
            lines.append(f"Left out: {self._saddles:,} that started on a saddle or a maximum.")
        return "\n".join(lines)

    def _on_the_lowest(self) -> str:
        count = int(self.count[np.argmin(self.fun)])
        if count > 1:
            return f"{count:,} runs reached the lowest minimum."
        return (
            "Only 1 run reached the lowest minimum, so there may be a lower one. Try more starts."
        )


@switches.exempt
def distinct_minima(
    result: Result,
    by: Literal["position", "value"] | Callable[[PyTree], PyTree] = "position",
    tol: float | None = None,
) -> Minima:
    """Groups the successful runs of a batch by the minimum that they reached.

    The lowest run not yet in a group founds the next one, and takes all within `tol` of it. With a
    number for `gtol` a run may stay on a saddle that it started on, and the printed summary marks
    that as doubtful.

    Args:
        result: From `multistart`.
        by: `"position"`, or `"value"` where symmetry gives one minimum many positions; or a
            function of x that is the same for points that should count as one, such as `jnp.sort`.
        tol: The largest difference within a group, in any variable or in the value. By default
            1e-3 of each variable's own size (1e-2 in float32), where a variable near 0 takes its
            size from the starts. For values, 1e-8 of |f| or of 1 (1e-5 in float32).

    Returns:
        A `Minima`.

    Examples:
        >>> result = mp.multistart(lambda x: (x**2 - 1) ** 2 + x / 10, [-2.0, -0.5, 2.0])
        >>> minima = mp.distinct_minima(result)
        >>> minima.x.astype(float).round(2).tolist(), minima.count.tolist()
        ([-1.01, 0.99], [2, 1])
    """
    if not callable(by) and by not in ("position", "value"):
        raise ValueError(f'by must be "position", "value" or a function of x, got {by!r}.')
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol must not be negative, got {tol}.")
    if is_traced(result):
        raise TypeError(
            "The number of minima depends on the data: call distinct_minima outside jit."
        )

    success, axes = np.asarray(result.success), result.success.ndim

    def flat(leaf: Leaf) -> Leaf:
        return (
            np.asarray(leaf).reshape(success.size, *leaf.shape[axes:])
            if isinstance(leaf, ARRAYS)
            else leaf
        )

    x, values = jax.tree.map(flat, result.x), flat(result.fun)
    detail = details(result).ravel()
    saddle = detail & Detail.SADDLE > 0
    runs = np.flatnonzero(success.ravel() & ~saddle)
    runs = runs[np.argsort(values[runs], kind="stable")]
    labels, tiny = np.full(success.size, -1), 0.0
    if len(runs):
        points, double = _points(_rows(values if by == "value" else x, runs), by)
        if tol is not None:
            labels[runs] = _group(points, tol)
        else:
            sizes = None if by == "value" else _sizes_of_starts(result, x, by)
            least = 1.0 if sizes is None else np.where(sizes > 0, sizes, 1)
            if by != "value":
                # An end that only passed gtol is no nearer than that, in the user's own units.
                rough = result._detail is not None and not np.all(detail[runs] & Detail.VERIFIED)
                least = np.maximum(ZERO_SHARE * least, rough * np.minimum(least, 1))
                if not rough:
                    least = _above_zero(points, np.ravel(result.nfev)[runs], least, double)
            radius = TOLERANCES["value" if by == "value" else "position"][double]
            # This is x / least near 0, and its logarithm far from it.
            labels[runs] = _group(np.arcsinh(points / least), radius)
            blind = (sizes is None or not sizes.any()) and np.all(np.abs(points) < radius * least)
            if blind and labels.max() == 0 and (points != points[0]).any():
                tiny = float(np.abs(points).max())
    _, founders, count = np.unique(labels[runs], return_index=True, return_counts=True)
    confirmed = (np.ravel(result.nit) > 0) | (detail & Detail.VERIFIED > 0)
    unconfirmed = np.bincount(labels[runs], confirmed[runs], len(count)) == 0
    lowest, labels = runs[founders], labels.reshape(success.shape)
    remarks = unconfirmed, int(saddle.sum()), tiny
    return Minima(_rows(x, lowest), values[lowest], count, labels, *remarks)


def _points(x: PyTree, by: str | Callable[[PyTree], PyTree]) -> tuple[np.ndarray, bool]:
    """What is compared, as a row for each run; and whether it is in float64."""
    with jax.enable_x64(jax.enable_x64.value or any(map(is_wide, jax.tree.leaves(x)))):
        leaves = _keys(x, by) if callable(by) else [*filter(is_float_array, jax.tree.leaves(x))]
    double = all(jnp.finfo(leaf.dtype).bits == 64 for leaf in leaves)
    return np.concatenate([_coordinates(leaf) for leaf in leaves], axis=1), double


def _sizes_of_starts(
    result: Result, x: PyTree, by: str | Callable[[PyTree], PyTree]
) -> np.ndarray | None:
    """The median size of each coordinate, zeros apart. None if the starts are not known."""
    if (starts := sampled_starts(result)) is None:
        return None
    source, like = iter(starts), _rows(x, np.zeros(len(starts[0]), int))
    starts = jax.tree.map(lambda leaf: next(source) if is_float_array(leaf) else leaf, like)
    try:
        sizes = np.abs(_points(starts, by)[0])
    except Exception:  # The user's `by` need only work at the minima.
        return None
    return np.ma.median(np.ma.masked_where(~((sizes > 0) & (sizes < np.inf)), sizes), 0).filled(0)


def _above_zero(points: np.ndarray, nfev: np.ndarray, least: Leaf, double: bool) -> np.ndarray:
    """`least`, lowered where the ends below it are minima of their own and not a scattered 0.

    Runs that approach 0 stop at any size. Runs that agree in their leading digits have found more.
    """
    least = np.array(np.broadcast_to(least, points.shape[1:]), float)
    small = (np.abs(points) < least) & (points != 0)
    for j in np.flatnonzero(small.any(axis=0)):
        # Runs with one end and one count may be the same run, and are no evidence.
        ends = np.real(np.unique(points[small[:, j], j] + 1j * nfev[small[:, j]]))
        digits = np.round(np.log(np.abs(ends)) / TOLERANCES["position"][double] * 10)
        _, first, count = np.unique(digits, return_index=True, return_counts=True)
        # Rounding leaves the same few multiples of a power of two again and again.
        exact = np.frexp(ends[first])[0] * 2**12 % 1 == 0
        agreed = (count >= max(2, len(ends) / 50)) & ~exact
        if count[agreed].sum() >= AGREEING * len(ends):
            least[j] = ZERO_SHARE * np.abs(ends[first[agreed]]).min()
    return least


def _keys(x: PyTree, by: Callable[[PyTree], PyTree]) -> list[np.ndarray]:
    """`by` of each run: under vmap if it is written in JAX, and else in a loop."""
    leaves, tree = jax.tree.flatten(x)
    arrays = [leaf if isinstance(leaf, ARRAYS) else None for leaf in leaves]

    def key(row: list[Leaf]) -> list[Leaf]:
        whole = [leaf if part is None else part for leaf, part in zip(leaves, row, strict=True)]
        return jax.tree.leaves(by(tree.unflatten(whole)))

    try:
        keys = [np.asarray(column) for column in jax.vmap(key)(arrays)]
    except (TypeError, IndexError):  # JAX's errors for what it cannot trace.
        runs = len(jax.tree.leaves(arrays)[0])
        keys = [
            np.stack(c) for c in zip(*(key(_rows(arrays, i)) for i in range(runs)), strict=True)
        ]
    if not keys or not all(k.dtype.kind in "biufcV" and np.isfinite(k).all() for k in keys):
        raise ValueError("by(x) must return finite numbers: an array or a pytree of arrays.")
    return [k if jnp.issubdtype(k.dtype, jnp.inexact) else k.astype(float) for k in keys]


def _same_values(values: np.ndarray) -> np.ndarray:
    """Whether each of the sorted values is the one before it again."""
    return np.diff(np.arcsinh(values.astype(float))) <= TOLERANCES["value"][values.itemsize == 8]


def _coordinates(leaf: Leaf) -> np.ndarray:
    rows = leaf.reshape(len(leaf), -1)
    return (np.hstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows).astype(float)


def _group(points: np.ndarray, radius: float) -> np.ndarray:
    """A label for each point. One tree query per group, so the cost is about N log N."""
    from scipy.spatial import KDTree  # Slow to import, and few programs need it.

    # A tree prunes well in few dimensions only. Dropping some loses no neighbour in max-norm.
    widest = points[:, np.argsort(points.std(axis=0))[-8:]]
    tree = KDTree(widest, balanced_tree=False)
    labels, groups = np.full(len(points), -1), 0
    for founder in range(len(points)):
        if labels[founder] < 0:
            near = np.array(tree.query_ball_point(widest[founder], radius, p=np.inf))
            near = near[labels[near] < 0]
            labels[near[np.abs(points[near] - points[founder]).max(axis=1) <= radius]] = groups
            groups += 1
    return labels


def _rows(tree: PyTree, index: Index) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index] if isinstance(leaf, ARRAYS) else leaf, tree)
