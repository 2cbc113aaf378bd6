"""Keeping each traced objective, and what was compiled for it, as long as its functions live."""

import collections
import inspect
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core

from .._method.run import Settings
from .._objective.inputs import Split, is_traced
from .._objective.objective import Data, Objective, Signature, trace_objective
from . import kernel
from .kernel import Output

# Bounds what functions that stay alive, or new static arguments, can hold.
CAPACITY = 64


class Entry(NamedTuple):
    objective: Objective
    closures: Data
    programs: dict[Any, Any]  # What the entry points have compiled.
    owners: list[Any]

    def data(self, fixed: Sequence[Any], args: Sequence[Any]) -> Data:
        return Data(*self.closures[:2], fixed, args)  # pyright: ignore[reportCallIssue]

    def call(
        self, name: str, on_cpu: bool, build: Callable[[bool], Callable[..., Output]], *inputs: Any
    ) -> Output:
        """Runs a program for one run. `build(use_kernel)` makes it, the first time."""
        if (name, on_cpu) in self.programs:
            return self.programs[name, on_cpu](*inputs)

        def first_call(use_kernel: bool) -> Output:
            output = (program := build(use_kernel))(*inputs)
            self.programs[name, on_cpu] = program
            return output

        return kernel.attempt(first_call, on_cpu and kernel.most_lanes(self.objective) > 0)


_entries: collections.OrderedDict[Any, Entry] = collections.OrderedDict()
_lock = threading.RLock()


class Joined:
    """A value function and its gradient as one function, cached for as long as both live."""

    def __init__(self, *parts: Callable[..., Any]) -> None:
        self.parts = parts

    def __call__(self, *args: Any) -> tuple[Any, ...]:
        return tuple(part(*args) for part in self.parts)


def get_entry(
    fun: Callable[..., Any],
    precondition: Callable[..., Any] | None,
    settings: Settings,
    x: Split,
    args: Split,
    rows: Sequence[bool] = (),
) -> Entry:
    """The entry for these inputs. `rows` marks the arrays that carry a leading batch axis."""
    arrays = (*x.variables, *x.data, *args.data)
    types = [jax.typeof(array) for array in arrays]
    if rows:
        types = [_row_type(t) if row else t for t, row in zip(types, rows, strict=True)]
    sharded = not rows and any(map(spans_devices, x.variables))
    v, f = len(x.variables), len(x.variables) + len(x.data)
    groups = tuple(types[:v]), tuple(types[v:f]), tuple(types[f:])
    signature = Signature(settings, x.skeleton, args.skeleton, *groups, sharded)

    owners = _owners(fun) if precondition is None else _owners(fun) + _owners(precondition)
    key = (*map(id, owners), signature, jax.enable_x64.value, jax.default_matmul_precision.value)
    with _lock:
        if (entry := _entries.get(key)) is not None:
            _entries.move_to_end(key)
            return entry

    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {type(fun).__name__}.")
    objective, closures = trace_objective(fun, precondition, signature)
    if is_traced(closures):  # A tracer must not outlive its trace.
        return Entry(objective, closures, {}, [])
    with jax.ensure_compile_time_eval():
        closures = jax.tree.map(jax.numpy.asarray, closures)
    entry = Entry(objective, closures, {}, [_watch(owner, key) for owner in owners])
    with _lock:
        _entries[key] = entry
        if len(_entries) > CAPACITY:
            _entries.popitem(last=False)
    return entry


def spans_devices(array: Any) -> bool:
    if isinstance(array, jax.core.Tracer):
        return jax.typeof(array).sharding.mesh.size > 1
    return isinstance(array, jax.Array) and array.sharding.num_devices > 1


def _row_type(batch: Any) -> Any:
    return jax.core.ShapedArray(batch.shape[1:], batch.dtype)


def _owners(function: Any) -> tuple[Any, ...]:
    """The objects whose identity stands for the function. A bound method is new at each use."""
    if isinstance(function, Joined):
        return sum(map(_owners, function.parts), ())
    return (function.__self__, function.__func__) if inspect.ismethod(function) else (function,)


def _watch(owner: Any, key: Any) -> Any:
    """A reference that drops the entry when `owner` dies, or else keeps its id in use."""
    entries = _entries  # At exit the module's globals may be gone.
    try:
        return weakref.ref(owner, lambda _: entries.pop(key, None))
    except TypeError:
        return owner
