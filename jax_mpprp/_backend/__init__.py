"""The operations that the method is written in: `xp`, which traces them or runs them on NumPy.

`on_jax` says what each one does. Arrays may have trailing axes of lanes, with a run in each.
"""

import contextlib
import threading
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from jax import Array

from . import on_jax, on_numpy
from .hints import Tree

__all__ = ["Array", "Tree", "running_on_numpy", "tracing", "xp"]

_NAMES = [name for name, f in vars(on_numpy).items() if callable(f) and name[0].islower()]
_FORMS = {form: {name: getattr(form, name) for name in _NAMES} for form in (on_jax, on_numpy)}


class _Chosen(threading.local):
    def __init__(self) -> None:
        vars(self).update(_FORMS[on_jax])


if TYPE_CHECKING:
    xp = on_jax
else:
    xp = _Chosen()


@contextlib.contextmanager
def _using(form: types.ModuleType) -> Iterator[None]:
    chosen = xp.__dict__
    before = chosen.copy()
    chosen.update(_FORMS[form])
    try:
        yield
    finally:
        chosen.update(before)


def tracing() -> contextlib.AbstractContextManager[None]:
    """JAX's form, which is each thread's default."""
    return _using(on_jax)


@contextlib.contextmanager
def running_on_numpy(listen: Callable[[], None] = lambda: None) -> Iterator[None]:
    """The method counts on infinity and NaN, as XLA gives them without a word."""
    token = on_numpy.listener.set(listen)
    try:
        with _using(on_numpy), np.errstate(all="ignore"):
            yield
    finally:
        on_numpy.listener.reset(token)
