"""Compiling each program once, and yet answering for the objective as it is now.

Programs are kept by what was traced, with the closed-over arrays as arguments. Every call traces,
unless `snapshot` knows the function to be safe and finds it unchanged.
"""

import contextlib
import functools
import inspect
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._backend.hints import Output
from .._data.arrays import owned
from .._data.inputs import Split, Static, is_key, is_traced
from .._method.box import Box
from .._method.run import Leaf, PyTree, Settings
from .._objective import snapshot
from .._objective.constraints import Constraint, limits
from .._objective.fingerprint import fingerprint, lift
from .._objective.objective import Data, Function, Objective, Signature, trace_objective
from .._objective.tracing import current_context, is_live, slots
from . import devices, pacing
from .devices import spans_devices


class Entry(NamedTuple):
    objective: Objective
    programs: dict[Hashable, Any]  # What the entry points have compiled for it.
    closures: Data
    source: Hashable = None  # All that the trace holds but for `constants`, whatever came before.
    constants: Sequence[Leaf] = ()

    def data(self, fixed: Sequence[Leaf], args: Sequence[Leaf], box: Box | None = None) -> Data:
        return Data(*self.closures[:2], *owned((fixed, args, box)))  # pyright: ignore[reportCallIssue]

    def with_sound_indices(self, starts: list[Leaf], shared: list[Leaf], *own: Leaf) -> list[Leaf]:
        """Refuses an index that JAX would clamp. If it is traced, that run's start becomes NaN."""
        if (check := self.objective.index_check) is None:
            return starts
        shared = [*self.closures.closure, *shared]
        rows = [*itertools.compress(own, check.reads[len(shared) :])]
        shared = [*itertools.compress(shared, check.reads)]
        traced, function = is_traced((shared, rows)), functools.partial(check.function, *shared)
        with contextlib.nullcontext() if traced else jax.ensure_compile_time_eval():
            found = jax.vmap(function)(*rows) if rows else function()
        if traced:
            wrong = found[..., 0] != 0
            return [
                jnp.where(wrong[..., *[None] * (a.ndim - wrong.ndim)], np.nan, a) for a in starts
            ]
        found = np.asarray(found).reshape(-1, 2)
        for index, size in found[found[:, 0] != 0][:1]:
            raise IndexError(
                f"The index {index} is out of bounds for an axis of size {size}, and JAX would "
                "take the nearest entry. Indices count from 0: for levels numbered otherwise, "
                'pass pd.factorize(levels)[0]. To clamp, write a.at[i].get(mode="clip").'
            )
        return starts

    def program(self, key: Hashable, build: Callable[[], Output]) -> Output:
        if key not in self.programs:
            with pacing.compiling():
                self.programs[key] = build()
        return self.programs[key]

    def call(
        self, key: Hashable, build: Callable[[], Callable[..., Output]], *inputs: PyTree
    ) -> Output:
        """Runs a program that compiles in its first call."""
        if key in self.programs:
            return self.programs[key](*inputs)
        with pacing.compiling():
            output = (program := build())(*inputs)
        self.programs[key] = program
        return output


class _Compiled(NamedTuple):
    objective: Objective
    programs: dict[Hashable, Any]
    literals: tuple[Hashable, ...]
    lifted: frozenset[int]  # The positions of those that have become arguments.


class _Trace(NamedTuple):
    entry: Entry
    snapshot: snapshot.Snapshot
    owners: list[object]


_compiled = slots()
_traces = slots()  # Of functions that stay alive.


class Joined:
    """A function with its gradient, or with its constraints, known to the cache by its parts."""

    def __init__(self, *parts: Function) -> None:
        self.parts = parts

    def __call__(self, *args: PyTree) -> tuple[PyTree, ...]:
        return tuple(part(*args) for part in self.parts)


def constrained(
    fun: Function, x: Split, constraints: list[Constraint], batch: tuple[int, ...] | None = None
) -> tuple[Function, Split]:
    """The constraints' functions join `fun`, and their limits the data in x."""
    if not constraints:
        return fun, x
    functions = Joined(fun, *(constraint.fun for constraint in constraints))
    return functions, x._replace(data=[*x.data, *limits(constraints, batch)])


def get_entry(
    fun: Function,
    precondition: Function | None,
    settings: Settings,
    x: Split,
    args: Split,
    rows: Sequence[bool] = (),
) -> Entry:
    """The entry for these inputs. `rows` marks the arrays that carry a leading batch axis."""
    signature = _signature(settings, x, args, rows)
    owners = _owners(fun) if precondition is None else _owners(fun) + _owners(precondition)
    live, key = is_live(), (*map(id, owners), signature, current_context())
    statics = [r.value for r in x.skeleton.roles + args.skeleton.roles if isinstance(r, Static)]
    # It is taken before the trace, which may itself change what the function reads.
    look = None if live else snapshot.take((*owners, *statics))
    for known in (slot := _traces(key) if look else []):
        if known.snapshot.holds_for(look):
            return known.entry

    if not callable(given := fun.parts[0] if isinstance(fun, Joined) else fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {type(given).__name__}.")
    sample = (*x.variables, *x.data, *args.data) if live else ()
    sample = [a[0] if row else a for a, row in zip(sample, rows, strict=False)] if rows else sample
    with pacing.compiling(), devices.full_precision():
        objective, closures = trace_objective(fun, precondition, signature, sample)
    if live:
        return Entry(objective, {}, closures)
    with jax.ensure_compile_time_eval():
        closures = jax.tree.map(_own_copy, closures)
    mesh = jax.sharding.get_abstract_mesh()
    context = jax.enable_x64.value, jax.default_matmul_precision.value, mesh
    entry = _share(objective, closures, (context, *map(_code, owners)))
    trees = x.skeleton.treedef, args.skeleton.treedef
    safe = all(map(snapshot.is_jitted, owners)) or all(map(snapshot.is_built_in, trees))
    if look and safe and not is_traced(closures):  # A tracer must not outlive its own trace.
        slot[:] = [_Trace(entry, look, [_watch(owner, slot) for owner in owners])]
    return entry


def _signature(settings: Settings, x: Split, args: Split, rows: Sequence[bool]) -> Signature:
    types = [jax.typeof(array) for array in (*x.variables, *x.data, *args.data)]
    if rows:
        types = [_in_batch(t, row) for t, row in zip(types, rows, strict=True)]
    sharded = not rows and any(map(spans_devices, x.variables))
    v, f = len(x.variables), len(x.variables) + len(x.data)
    groups = tuple(types[:v]), tuple(types[v:f]), tuple(types[f:])
    return Signature(settings, x.skeleton, args.skeleton, *groups, sharded)


def _share(objective: Objective, closures: Data, origin: Hashable) -> Entry:
    """The entry of an earlier trace that is the same program, or else a new one.

    If the same code comes back with other numbers in it, those become arguments.
    """
    traced, other = objective.source, objective.precondition
    structure, literals = fingerprint(traced.jaxpr)
    source = structure, other and fingerprint(other.jaxpr)
    shape, constants = (objective.description, source, origin), jax.tree.leaves(closures)
    known, lifted = next(iter(slot := _compiled(shape)), None), frozenset()
    if known:
        pairs = enumerate(zip(literals, known.literals, strict=True))
        lifted = known.lifted | {i for i, (new, old) in pairs if new != old}
    if lifted:
        jaxpr, values = lift(traced.jaxpr, lifted)
        objective.replace_source(traced._replace(jaxpr=jaxpr))
        closures = closures._replace(closure=[*values, *closures.closure])
    if not known or lifted != known.lifted:
        known = _Compiled(objective, {}, literals, lifted)
    slot[:] = [known]
    return Entry(known.objective, known.programs, closures, (source, literals), constants)


def _own_copy(constant: Leaf) -> jax.Array:
    """JAX remembers how it converted a NumPy array, changed or not, while the result lives."""
    if isinstance(constant, jax.Array) or is_key(constant):
        return constant
    return jax.device_put(owned(np.asarray(constant)))


def _in_batch(given: Leaf, has_rows: bool) -> Leaf:
    """The type that one run sees. A batch runs under Auto axes, whose types have no placement."""
    shape = given.shape[has_rows:]
    if given.manual_axis_type.varying and has_rows:
        return given.update(shape=shape, sharding=given.sharding.update(spec=jax.P()))
    if has_rows or given.sharding.mesh.explicit_axes:
        return jax.core.ShapedArray(shape, given.dtype, given.weak_type and not has_rows)
    return given


def _owners(function: Function) -> tuple[object, ...]:
    """The objects whose identity stands for the function. A bound method is new at each use."""
    if isinstance(function, Joined):
        return sum(map(_owners, function.parts), ())
    return (function.__self__, function.__func__) if inspect.ismethod(function) else (function,)


def _code(owner: object) -> Hashable:
    """The same wherever the function stands in its file, and whatever numbers it holds."""
    owner = getattr(owner, "func", owner)
    code = getattr(owner, "__code__", None)
    return (code.co_code, code.co_names) if code else type(owner).__qualname__


def _watch(owner: object, slot: list[_Trace]) -> object:
    """A reference that drops the trace when `owner` dies, or else keeps its id in use."""
    try:
        return weakref.ref(owner, lambda _: slot.clear())
    except TypeError:
        return owner
