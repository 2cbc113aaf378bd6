"""A quick look at all that a function can reach, to tell whether it must be traced again.

Tracing takes milliseconds, and this takes microseconds. Where it cannot see, it gives up.
"""

import dis
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np

# Packages whose globals do not change what a function computes.
_STEADY = frozenset(
    """
    abc builtins chex collections dataclasses diffrax enum equinox flax functools itertools jax
    jax_mpprp jaxlib jaxtyping lineax math numpy numpyro operator optax optimistix reprlib scipy
    types typing
    """.split()  # noqa: SIM905
)
# Names through which a function reads what its code does not show.
_BLIND = frozenset(["__import__", "eval", "genfromtxt", "globals", "load", "loadtxt", "open"])
_ATOMS = frozenset([type(None), bool, int, float, complex, str, bytes, range, type(...)])
_WRAPPERS = (np.ufunc, jnp.ufunc, type(jax.jit(abs)))
_TRANSPARENT = (object, tuple, list, dict, types.SimpleNamespace, functools.partial)
# Beyond this many objects, tracing is about as quick.
MOST_OBJECTS = 3000


class Snapshot(NamedTuple):
    parts: list[Hashable]
    known_by_id: list[weakref.ref]  # Once one of these has died, its id may be another's.

    def holds_for(self, newer: "Snapshot | None") -> bool:
        same = newer is not None and self.parts == newer.parts
        return same and all(ref() is not None for ref in self.known_by_id)


def take(roots: Iterable[object]) -> Snapshot | None:
    """None if something could change unseen."""
    look = _Look()
    try:
        for root in roots:
            look.at(root)
    except (_Unseen, RecursionError):
        return None
    return Snapshot(look.parts, look.known_by_id)


def digest(array: np.ndarray) -> Hashable:
    content = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    content = content.tobytes() if content.size < 4096 else hashlib.sha256(content.data).digest()
    return array.shape, array.dtype, content


class _Unseen(Exception):
    pass


class _Names(NamedTuple):
    globals: tuple[str, ...]
    attributes: tuple[str, ...]
    imports: tuple[str, ...]
    blind: bool


class _Look:
    def __init__(self) -> None:
        self.parts: list[Hashable] = []
        self.known_by_id: list[weakref.ref] = []
        self.seen: dict[int, tuple[int, object]] = {}

    def at(self, thing: object, attributes: tuple[str, ...] | None = None) -> None:
        """`attributes` are the names that the code which holds `thing` may look up on it."""
        kind = type(thing)
        if kind in _ATOMS or isinstance(thing, np.generic | np.dtype):
            self.parts.append((kind, thing))
        elif isinstance(thing, types.ModuleType):
            self._module(thing, attributes)
        elif id(thing) in self.seen:
            self.parts.append(self.seen[id(thing)][0])
        elif len(self.parts) > MOST_OBJECTS or isinstance(thing, jax.core.Tracer):
            raise _Unseen
        else:
            self.seen[id(thing)] = len(self.parts), thing
            self._inside(thing)

    def _inside(self, thing: object) -> None:
        if isinstance(thing, types.FunctionType):
            self._function(thing)
        elif type(thing) is np.ndarray and not thing.dtype.hasobject:
            self.parts.append(digest(thing))
        elif isinstance(thing, np.ufunc):
            self.parts.append(thing)
        elif isinstance(thing, (jax.Array, *_WRAPPERS)):
            self._identity(thing)
        elif isinstance(thing, type):
            self._class(thing)
        elif isinstance(thing, types.MethodType):
            self._each((thing.__func__, thing.__self__))
        elif isinstance(thing, types.BuiltinFunctionType):
            self._each((thing.__name__, thing.__self__))
        elif isinstance(thing, staticmethod | classmethod):
            self.at(thing.__func__)
        elif isinstance(thing, property):
            self.at(thing.fget)
        else:
            self._instance(thing)

    def _each(self, things: Iterable[object]) -> None:
        for thing in things:
            self.at(thing)
        self.parts.append(None)

    def _identity(self, thing: object) -> None:
        self.parts.append(id(thing))
        self.known_by_id.append(weakref.ref(thing))

    def _function(self, function: types.FunctionType) -> None:
        self.parts.append(function.__code__)
        scope = function.__globals__
        steady = _is_steady(scope.get("__name__"))
        names = _Names((), (), (), False) if steady else _names(function.__code__)
        if names.blind:
            raise _Unseen
        for name in names.globals:
            self.at(scope.get(name), names.attributes)
        for name in names.imports:
            self._module(sys.modules.get(name), names.attributes)
        for cell in function.__closure__ or ():
            try:
                content = cell.cell_contents
            except ValueError:  # Not yet assigned.
                content = None
            self.at(content, names.attributes)
        if function.__defaults__ or function.__kwdefaults__ or function.__dict__:
            self._each((function.__defaults__, function.__kwdefaults__))
            self._each(() if steady else function.__dict__.values())

    def _module(self, module: types.ModuleType | None, attributes: tuple[str, ...] | None) -> None:
        if module is not None and _is_steady(module.__name__):
            self.parts.append(module.__name__)
        elif module is None or attributes is None or "getattr" in attributes:
            raise _Unseen
        else:
            for name in attributes:
                member = vars(module).get(name)
                rest = tuple(other for other in attributes if other != name)
                self.at(member, rest)

    def _class(self, cls: type) -> None:
        self._identity(cls)
        for base in cls.__mro__:
            if not _is_steady(base.__module__):
                self._each(v for name, v in vars(base).items() if _may_be_read(name, v))

    def _instance(self, thing: object) -> None:
        kind = type(thing)
        if not _shows_its_state(kind):
            raise _Unseen
        self.at(kind)
        if isinstance(thing, dict):
            self._each((*thing, *thing.values()))
        elif isinstance(thing, tuple | list):
            self._each(thing)
        elif isinstance(thing, functools.partial):
            self._each((thing.func, thing.args, thing.keywords))
        for base in kind.__mro__:
            slots = vars(base).get("__slots__", ())
            for name in [slots] if isinstance(slots, str) else slots:
                self.at(None if name == "__weakref__" else getattr(thing, name, None))
        if hasattr(thing, "__dict__"):
            self._each((*vars(thing), *vars(thing).values()))


def _is_steady(module: object) -> bool:
    return isinstance(module, str) and module.partition(".")[0] in _STEADY


def _may_be_read(name: str, member: object) -> bool:
    if name.startswith(("__", "_abc")):
        return isinstance(member, types.FunctionType) and name not in ("__init__", "__repr__")
    return not type(member).__name__.endswith(("_descriptor", "_tuplegetter"))


def _shows_its_state(kind: type) -> bool:
    """Whether it is written in Python, so that its attributes are all there is to it."""

    def in_python(base: type) -> bool:
        members = vars(base)
        return "__module__" in members and not isinstance(
            members.get("__new__"), types.BuiltinFunctionType
        )

    return all(base in _TRANSPARENT or in_python(base) for base in kind.__mro__)


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> _Names:
    """What this code, and the functions defined in it, look up."""
    steps, codes = [], [code]
    for each in codes:
        steps += dis.get_instructions(each)
        codes += [inner for inner in each.co_consts if isinstance(inner, types.CodeType)]
    every = dict.fromkeys(name for each in codes for name in each.co_names)

    def named_by(*operations: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(step.argval for step in steps if step.opname in operations))

    return _Names(
        named_by("LOAD_GLOBAL", "LOAD_NAME"),
        tuple(every),
        named_by("IMPORT_NAME"),
        not _BLIND.isdisjoint(every),
    )
