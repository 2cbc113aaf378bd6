"""The few functions that need not be traced on every call, and all that they can read.

A function is safe if it is wrapped in `jax.jit`, whose rule it then keeps; or if it is plain and
reads only what `_Look.at` lists. Anything else is traced again, which takes milliseconds.
"""

import builtins
import dis
import functools
import hashlib
import math
import sys
import types
import weakref
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from .._data.frames import Labelled
from .tracing import jit_epoch

# Beyond this many objects, tracing is about as quick.
MOST_OBJECTS = 3000

_JITTED = type(jax.jit(abs))
_ATOMS = frozenset([type(None), bool, int, str, bytes, range, type(...)])
_CONTAINERS = (tuple, list, dict, type(None), Labelled)
_BUILTINS = frozenset(
    getattr(builtins, name)
    for name in """
    abs all any bool complex dict divmod enumerate filter float int isinstance len list map max min
    pow range reversed round slice sorted sum tuple zip AssertionError TypeError ValueError
    """.split()  # noqa: SIM905
)
# In JAX, and in an array, these names lead to files, to settings or to other memory.
_IMPURE = ("base", "callback", "config", "fromfile", "load", "prng", "random")
# Of NumPy, a function may use what jax.numpy has too.
_NUMPY_ONLY = frozenset(dir(np)) - frozenset(dir(jnp))


class Snapshot(NamedTuple):
    parts: list[Hashable]
    known_by_id: list[weakref.ref]  # Once one of these has died, its id may be another's.
    epoch: object  # Of the jitted functions, if there are any.

    def holds_for(self, newer: "Snapshot") -> bool:
        same = self.epoch is newer.epoch and self.parts == newer.parts
        return same and all(ref() is not None for ref in self.known_by_id)


def take(roots: Iterable[object]) -> Snapshot | None:
    """None unless all of them are safe."""
    look = _Look()
    try:
        look.each(roots)
    except (_Unsafe, ValueError, RecursionError):  # An empty cell raises ValueError.
        return None
    if look.sees_numpy and look.may_misuse_numpy:
        return None
    return Snapshot(look.parts, look.known_by_id, jit_epoch() if look.sees_jit else None)


def is_jitted(function: object) -> bool:
    return type(function) is _JITTED


def is_built_in(treedef: Any) -> bool:
    """Whether a pytree has no class, nor a key, that could bring code of the user's."""
    kind, keys = treedef.node_data() or (tuple, None)
    plain = kind in _CONTAINERS and _ATOMS.issuperset(map(type, keys or ()))
    return plain and all(map(is_built_in, treedef.children()))


def digest(array: np.ndarray) -> Hashable:
    content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    content = content.tobytes() if content.size < 4096 else hashlib.sha256(content.data).digest()
    return array.shape, array.dtype, content


class _Unsafe(Exception):
    pass


class _Look:
    def __init__(self) -> None:
        self.parts: list[Hashable] = []
        self.known_by_id: list[weakref.ref] = []
        self.seen: dict[int, int] = {}
        # Any of the functions may be handed NumPy by another.
        self.sees_numpy = self.may_misuse_numpy = False
        self.sees_jit = False

    def each(self, things: Iterable[object]) -> None:
        for thing in things:
            self.at(thing)
        self.parts.append(None)

    def at(self, thing: Any) -> None:
        kind = type(thing)
        if len(self.parts) > MOST_OBJECTS:
            raise _Unsafe
        if kind in _ATOMS or isinstance(thing, np.dtype):
            self.parts.append((kind, thing))
        elif kind in (float, complex) or isinstance(thing, np.number | np.bool_):
            self.parts.append((kind, repr(thing)))  # It tells −0 from 0.
        elif kind is types.ModuleType and (thing in (np, math) or _is_of_jax(thing.__name__)):
            self.sees_numpy |= thing is np
            self.parts.append(thing)
        elif id(thing) in self.seen:
            self.parts.append(self.seen[id(thing)])
        elif kind is np.ndarray and not thing.dtype.hasobject:
            self.parts.append(digest(thing))
        elif kind is _JITTED or _is_concrete_array(thing):
            self.sees_jit |= kind is _JITTED
            self.parts.append(id(thing))
            self.known_by_id.append(weakref.ref(thing))
        elif kind in (tuple, list, dict):
            self.parts.append(kind)
            self.each([*thing, *thing.values()] if kind is dict else thing)
        elif kind is functools.partial and not vars(thing):
            self.each((thing.func, thing.args, thing.keywords))
        elif _is_library_function(thing):
            self.parts.append(thing)
        elif kind is types.FunctionType:
            self._function(thing)
        else:
            raise _Unsafe

    def _function(self, function: types.FunctionType) -> None:
        self.seen[id(function)] = len(self.parts)
        self.parts.append(function.__code__)
        scope = function.__globals__
        if not _is_of_jax(scope.get("__name__")):  # As `jax.vmap(f)` is, with f in its closure.
            names, may_misuse_numpy = _read(function.__code__)
            self.may_misuse_numpy |= may_misuse_numpy
            self.each(scope[name] if name in scope else vars(builtins).get(name) for name in names)
        self.each(cell.cell_contents for cell in function.__closure__ or ())
        if function.__defaults__ or function.__kwdefaults__ or function.__dict__:
            self.each((function.__defaults__, function.__kwdefaults__, function.__dict__))


def _is_concrete_array(thing: object) -> bool:
    return isinstance(thing, jax.Array) and not isinstance(thing, jax.core.Tracer)


def _is_of_jax(module: object) -> bool:
    return isinstance(module, str) and f"{module}.".startswith("jax.") and _is_pure(module)


@functools.cache
def _is_pure(name: str) -> bool:
    return not any(part.startswith("__") or part.endswith(_IMPURE) for part in name.split("."))


def _is_library_function(thing: object) -> bool:
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", None)
    if not (isinstance(name, str) and isinstance(module, str) and _is_pure(name)):
        return False
    if getattr(sys.modules.get(module), name, None) is not thing:
        return False
    if module == "builtins":
        return thing in _BUILTINS
    return module == "math" or _is_of_jax(module) or (module == "numpy" and name not in _NUMPY_ONLY)


@functools.lru_cache(1024)
def _read(code: types.CodeType) -> tuple[tuple[str, ...], bool]:
    """The globals of this code and of the functions in it; and whether it may misuse NumPy."""
    steps, codes = [], [code]
    for each in codes:
        steps += dis.get_instructions(each)
        codes += [inner for inner in each.co_consts if isinstance(inner, types.CodeType)]
    attributes = {s.argval for s in steps if s.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    opens = any(s.opname in ("IMPORT_NAME", "LOAD_BUILD_CLASS", "MATCH_CLASS") for s in steps)
    if opens or not all(map(_is_pure, attributes)):
        raise _Unsafe
    names = dict.fromkeys(s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    return tuple(names), not _NUMPY_ONLY.isdisjoint(attributes)
