"""What a minimization returns."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.lib.array_utils import normalize_axis_index

from .._data.each import each, marks
from .._data.inputs import ARRAYS, is_key, is_traced
from .._data.labels import align
from .._engine import devices
from .._method.run import Leaf, PyTree
from .._method.status import STATUS_BITS, Detail, Status, explain
from .._method.stopping import ROUNDINGS
from .._stored.records import FORMAT, check_format
from . import derived, labels, printing
from .labels import attached, attributes, by_name

Index = Any
"""Whatever NumPy can index with."""

AnyResult = TypeVar("AnyResult", bound="Result")


class History(NamedTuple):
    """The recorded iterations. Row 0 is the start, and rows past `nit` are NaN.

    Attributes:
        fun: The value.
        grad_norm: The norm of the gradient.
        step: The accepted multiple α of the direction.
        x: The iterates with `history_x=True`, else None.

    Examples:
        >>> result = mp.minimize(lambda x: (x - 3) ** 2, 0.0, history=20)
        >>> float(result.history.fun[0]), result.history.fun.shape
        (9.0, (21,))
    """

    fun: Array
    grad_norm: Array
    step: Array
    x: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The end of one run, or of a batch of runs along leading axes. A pytree.

    Attributes:
        x: The best point, with the structure and dtypes of the start.
        fun: The value at `x`.
        jac: The gradient at `x`, as `jax.grad` gives it.
        grad_norm: Its norm, as `gtol` measures it. With bounds, that of the projected gradient.
        nit: Iterations made.
        nfev: Points evaluated.
        status: Why the run ended, a `Status` as an integer.
        success: The test of `gtol` or `ftol` holds at a finite value; or, with `gtol=None`, `x` is
            a minimum in every variable.
        aux: What `fun` returned beside the value at `x`, with `has_aux=True`.
        history: A `History`, with `history=N`.
        stderr: With `errors=`, the standard errors, shaped like `x`. A fixed variable has 0, one on
            a bound NaN, and one that `fun` does not determine inf. A failed run has NaN.
        covariance: With `errors=`, an n × n matrix in the order of `ravel_pytree(x)`.
        at_bound: With bounds, whether each variable lies on one, shaped like `x`.
        interval: With `intervals=`, `(low, high)`, each shaped like `x`: where the profile has
            risen to that level. Infinite where it never does, or the bound if that comes first.
        dof: The points that count, less the free variables; for `fit`, or with `observations`.
        multipliers: With constraints, an array for each: the slope of the minimum in its limit.
        violation: With constraints, the most by which one of them misses its limit.

    Examples:
        >>> result = mp.minimize(lambda x: (x - 3) ** 2, 0.0)
        >>> bool(result.success), round(float(result.x), 4)
        (True, 3.0)
    """

    x: PyTree
    fun: Array
    jac: PyTree
    grad_norm: Array
    nit: Array
    nfev: Array
    status: Array
    success: Array
    aux: PyTree
    history: History | None
    _note: str = dataclasses.field(default="", metadata={"static": True})
    _detail: Array | None = None  # The bits of `Detail`.
    stderr: PyTree = dataclasses.field(default=None, kw_only=True)
    covariance: Any = dataclasses.field(default=None, kw_only=True)
    at_bound: PyTree = dataclasses.field(default=None, kw_only=True)
    interval: PyTree = dataclasses.field(default=None, kw_only=True)
    dof: Any = dataclasses.field(default=None, kw_only=True)
    multipliers: Any = dataclasses.field(default=None, kw_only=True)
    violation: Any = dataclasses.field(default=None, kw_only=True)
    _root: Array | None = dataclasses.field(default=None, kw_only=True)  # See `Covariance`.
    _named: Array | None = dataclasses.field(default=None, kw_only=True)  # See `Run.named`.
    # The places of the variables that all runs share, in the order of `ravel_pytree`.
    _shared: tuple[int, ...] = dataclasses.field(
        default=(), kw_only=True, metadata={"static": True}
    )

    @property
    def njev(self) -> Array:
        """Gradients evaluated: every evaluation yields one."""
        return self.nfev

    @property
    def message(self) -> str:
        """What happened and what to try. For a batch, a line for each status that occurs."""
        if is_traced(self.status):
            return "The status is traced: read the message outside jit, vmap and grad."
        codes, lines = np.asarray(self.status) | details(self), []
        for code, count in zip(*np.unique(codes, return_counts=True), strict=True):
            name = Status(code & STATUS_BITS).name
            text = explain(
                int(code), "".join(self._names(codes == code)), self._ends(codes == code)
            )
            lines.append(f"{count:,} {name}: {text}" if codes.ndim else text)
        return "\n".join([*lines, self._note]).strip()

    def _names(self, runs: np.ndarray) -> list[str]:
        """The variables or constraints that the message of these runs speaks of, if known."""
        if np.any(np.asarray(self.status)[runs] == Status.INFEASIBLE):
            return printing.unmet([np.isnan(np.asarray(a)[runs]).any(0) for a in self.multipliers])
        codes = np.unique(np.asarray(0 * self.status if self._named is None else self._named)[runs])
        return printing.named(by_name(self).jac, self.status.ndim, codes[codes > 0].tolist())

    def _ends(self, runs: np.ndarray) -> str:
        """Those of the intervals that are NaN in any of these runs."""
        if self.interval is None:
            return ""
        return printing.missing_ends(by_name(self).interval, runs)

    def best(self, axis: int | None = None) -> "Result":
        """The run of a batch with the lowest value, or those along one `axis` of it.

        Of values that are equal to rounding, a success wins. A run that ended NONFINITE,
        UNBOUNDED or INTERRUPTED is chosen only if there is no other. So is one that does not meet
        its constraints, and then by the least violation.
        """
        if axis is not None:
            axis = normalize_axis_index(axis, self.status.ndim, "Result.best")
        if self.status.ndim == 0:
            return self
        if not self.status.size:
            raise ValueError("This selection holds no runs, so none is the best.")
        index = best_index(self, axis)
        if axis is None or is_traced(index):
            return self._take(index)
        first = self[(slice(None),) * axis + (0,)] if self.status.ndim > 1 else self
        return attached(
            self._take(index), _keys=vars(first).get("_keys") if first is not self else None
        )

    def derive(self, fn: Callable[..., PyTree], *args: PyTree) -> tuple[PyTree, PyTree]:
        """The value of `fn(x, *args)` and its standard error, for one run or each of a batch.

        `fn` is written in JAX, and may return an array, such as a curve for a band. The error is
        NaN if it depends on a variable on a bound. A complex one holds the errors of both parts.
        In a batch, an argument may hold an `each`.

        Examples:
            >>> result = mp.minimize(lambda x: ((x - 3) / 0.1) ** 2, 0.0, errors="chi2")
            >>> [round(float(number), 3) for number in result.derive(lambda x: x**2)]
            [9.0, 0.6]
        """
        if self.covariance is None:
            raise ValueError("derive needs a covariance. Use fit, or pass errors=.")
        root = self.covariance * np.nan if self._root is None else self._root
        with jax.enable_x64(jax.enable_x64.value or is_wide(self.covariance)):
            if self.status.ndim == 1 and labels.keys_of(self) and any(marks(args=args)):
                runs = labels.import_pandas().Series(
                    0.0, labels.index(self.status.shape, labels.keys_of(self))
                )
                args = align(y=each(runs), others=args)[0]["others"]
            found = derived.derive(fn, args, self.x, self.stderr, root, self.covariance)
        return found if jax.enable_x64.value else jax.tree.map(_wide_as_numpy, found)

    def to_pandas(self, table: Literal["runs", "covariance", "correlation"] = "runs") -> Any:
        """A DataFrame with a row for each run, and the axes or the groups' keys as its index.

        `"covariance"` and `"correlation"` give that matrix instead, with the variables' names.

        Each variable has a column by its name, such as `rate` or `w[0]`, and where the result has
        them `rate_stderr`, `rate_low`, `rate_high` and `rate_at_bound`. `fun`, `success`, `status`
        by name, `nit`, `nfev` and `grad_norm` follow. A variable with one of those names becomes
        `x.fun`, and so on.

        Examples:
            >>> frame = mp.multistart(lambda p: (p["a"] - 3) ** 2, {"a": [0.0, 1.0]}).to_pandas()
            >>> list(frame)[:4], frame["status"].tolist()
            (['a', 'fun', 'success', 'status'], ['CONVERGED', 'CONVERGED'])
        """
        if is_traced(self):
            raise TypeError("A traced result has no values: call to_pandas outside jit.")
        index, named = labels.index(np.shape(self.status), labels.keys_of(self)), by_name(self)
        if table in ("covariance", "correlation"):
            if self.covariance is None:
                raise ValueError(f"This result has no {table}. Use fit, or pass errors=.")
            matrix = (
                self.covariance if table == "covariance" else printing.correlation(self.covariance)
            )
            return printing.matrix_frame(matrix, named.jac, index)
        if table != "runs":
            raise ValueError(f'table must be "runs", "covariance" or "correlation", got {table!r}.')
        names = np.array([status.name for status in sorted(Status)], object)
        fields = {"fun": self.fun, "success": self.success, "status": names[np.ravel(self.status)]}
        fields |= {"nit": self.nit, "nfev": self.nfev, "grad_norm": self.grad_norm}
        low, high = named.interval or (None, None)
        beside = {"_stderr": named.stderr, "_low": low, "_high": high, "_at_bound": named.at_bound}
        fields |= {k: v for k in ("dof", "violation") if (v := getattr(self, k)) is not None}
        fields |= printing.of_constraints(self.multipliers or (), self.status.ndim)
        return printing.frame(np.shape(self.status), named.x, beside, fields, index)

    def __getitem__(self, index: Index) -> Self:
        """Runs of a batch, by integer, slice, mask or array of indices."""
        if self.status.ndim == 0:
            raise TypeError("This is the result of one run. Only a batch can be indexed.")
        shape = self.status.shape
        # NumPy refuses an index that JAX would clamp. It also compiles nothing.
        xp: Any = jnp if is_traced(index) else np
        numbers = xp.arange(math.prod(shape)).reshape(shape)[index]
        places = xp.unravel_index(numbers, shape)
        picked = None if xp is jnp else labels.picked(labels.keys_of(self), places)
        return attached(self._take(places), _keys=picked or None)

    def _take(self, index: tuple[Leaf, ...]) -> Self:
        on_host = not is_traced((self, index)) and getattr(
            self.status, "is_fully_addressable", True
        )

        device = devices.home(self.fun) if on_host else None

        def take(leaf: Leaf) -> Leaf:
            if not isinstance(leaf, ARRAYS):
                return leaf
            if on_host and is_key(leaf):
                return leaf[index]
            if not on_host:
                return jnp.asarray(leaf)[index]
            part = np.asarray(leaf)[index]
            return (
                part if is_wide(part) and not jax.enable_x64.value else jax.device_put(part, device)
            )

        return attached(jax.tree.map(take, self), **attributes(self) | {"_keys": None})

    def __getstate__(self) -> dict[str, PyTree]:
        return {**jax.tree.map(_wide_as_numpy, vars(self)), "format": FORMAT}

    def __setstate__(self, stored: dict[str, PyTree]) -> None:
        fields: dict[str, PyTree] = blank_codes(stored["status"])
        fields |= {"stderr": None, "covariance": None, "at_bound": None, **stored}
        check_format(fields.pop("format", 1))
        kept = {name: fields.pop(name) for name in ("_keys", "_labels") if name in fields}
        fields = jax.tree.map(_wide_as_jax, fields) if jax.enable_x64.value else fields
        vars(self).update(fields, **kept)

    def __repr__(self) -> str:
        return printing.of_a_result(self)


def is_wide(leaf: Leaf) -> bool:
    return isinstance(leaf, ARRAYS) and str(leaf.dtype) in (
        "float64",
        "complex128",
        "int64",
        "uint64",
    )


def _wide_as_numpy(leaf: Leaf) -> Leaf:
    """Unpickled with x64 off, an array of JAX's would lose half its digits."""
    return np.asarray(leaf)[()] if is_wide(leaf) and not is_traced(leaf) else leaf


def keeping_digits(result: AnyResult) -> AnyResult:
    """With NumPy's arrays for those that JAX, with x64 off, would round at their first use."""
    return attached(jax.tree.map(_wide_as_numpy, result), **attributes(result))


def _wide_as_jax(leaf: Leaf) -> Leaf:
    return jax.device_put(leaf) if is_wide(leaf) else leaf


def blank_codes(status: Leaf) -> dict[str, np.ndarray]:
    """The private fields that older releases did not store."""
    return {name: np.zeros(np.shape(status), np.int32) for name in ("_detail", "_named")}


def details(result: Result) -> np.ndarray:
    """The bits of `Detail` for each run. A result made by hand has none."""
    given = result._detail
    return np.zeros(np.shape(result.status), np.int32) if given is None else np.asarray(given)


def sampled_starts(result: Result) -> list[np.ndarray] | None:
    """Some starts of the batch, as leaves with a row for each. They give a variable at 0 a scale.

    They are no field, so that every result of one problem is the same pytree.
    """
    return vars(result).get("_starts")


def with_starts(result: AnyResult, starts: list[np.ndarray] | None) -> AnyResult:
    return attached(result, _starts=starts)


def best_index(result: Any, axis: int | None) -> tuple[Leaf, ...]:
    """An index into the batch, which leaves all but that axis."""
    on_host = not is_traced(result) and getattr(result.status, "is_fully_addressable", True)
    xp: Any = np if on_host else jnp  # NumPy compiles nothing for a new batch size.

    def along(field: Leaf) -> Leaf:
        field = xp.asarray(field if on_host else jax.lax.stop_gradient(field))
        return field.ravel() if axis is None else xp.moveaxis(field, axis, -1)

    def some(marks: Leaf) -> Leaf:
        return marks.any(axis=-1, keepdims=True)

    value, status, success = map(along, (result.fun, result.status, result.success))
    finite = xp.isfinite(value)
    sound = finite & (status != Status.NONFINITE) & (status != Status.UNBOUNDED)
    if result.violation is not None:
        met = along(result._detail) & Detail.VIOLATED == 0
        value = xp.where(some(sound & met), value, along(result.violation))
        sound &= met | ~some(sound & met)
    value = xp.where(xp.where(some(sound), sound, finite), value, xp.inf)
    lowest = value.min(axis=-1, keepdims=True)
    rounding = 4 * ROUNDINGS * jnp.finfo(result.fun.dtype).eps
    tied = success & (value <= lowest + rounding * abs(lowest))
    place = xp.where(some(tied) & ~tied, xp.inf, value).argmin(axis=-1)
    if axis is None:
        return xp.unravel_index(place, result.status.shape)
    others = tuple(np.indices(place.shape))
    return *others[:axis], place, *others[axis:]
