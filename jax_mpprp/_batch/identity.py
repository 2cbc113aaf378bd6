"""Whether two calls are the same batch, though they ran in other processes."""

import enum
import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import Primitive

from .._data.inputs import Static, is_key
from .._data.rows import Problems
from .._engine import devices
from .._engine.batch import Batch
from .._engine.cache import Entry
from .._method.run import Leaf, PyTree, Settings
from .._objective.objective import Data
from .._objective.settings import Numbers

# Raise this when the way that an objective is traced changes.
TRACING = 2
OBJECTIVE = "the objective, or the data that it closes over"
_ARRAYS = ("lower", "upper", "fixed", "constraints")  # These have digests.


class Call(NamedTuple):
    """All that decides the outcomes of a batch."""

    entry: Entry
    problems: Problems
    batch: Batch
    data: Data
    settings: Settings  # As given.
    numbers: Numbers
    engine: str


def describe(call: Call) -> dict[str, Any]:
    """What a later call must share with this one, as plain data."""
    batch, data, x = call.batch, call.data, call.problems.x
    names = [jax.tree_util.keystr(path) for path, _ in _places(call)]
    end = len(batch.fixed) - 2 * call.settings.constraints
    starts = [*batch.starts, *batch.fixed[:end]]
    return {
        "shape": list(call.problems.shape),
        "options": _options(call),
        "digests": {
            "starts": _digest(starts, names, [a.shape for a in x.variables]),
            "data in args": _digest([*data.args, *batch.rows]),
            "bounds": _digest(jax.tree.leaves((data.box, batch.box))),
            "limits of the constraints": _digest(batch.fixed[end:]),
            "observations": _digest(jax.tree.leaves(batch.observations)),
        },
        # A trace changes with JAX, and can be compared only with one of the same version.
        "traces": {
            f"{jax.__version__}/{TRACING}": _digest(call.entry.constants, _plain(call.entry.source))
        },
    }


def migrate(stored: dict[str, Any], ours: dict[str, Any]) -> None:
    """Up to format 2 a fit filled the gaps in x otherwise. Its values must then tell."""
    name, is_fit = "data in args", stored["options"].get("loss")
    if stored["format"] < 3 and is_fit and stored["digests"][name] != ours["digests"][name]:
        del stored["digests"][name]
        stored["traces"] = {}


def differences(stored: dict[str, Any], ours: dict[str, Any]) -> Iterator[str]:
    if stored["shape"] != ours["shape"]:
        yield f"the starts or data: {tuple(stored['shape'])} runs then, {tuple(ours['shape'])} now"
    for name, then in stored["options"].items():
        if then != (now := ours["options"].get(name)):
            yield f"the option {name}: {then} then, {now} now"
    for name, then in stored["digests"].items():
        if then != ours["digests"][name]:
            yield f"the {name}"
    if any(then != ours["traces"].get(name, then) for name, then in stored["traces"].items()):
        yield OBJECTIVE


def closes_over_the_same(stored: dict[str, Any], call: Call) -> bool:
    """Format 1 has no trace, but knows the arrays that one of its version closed over."""
    ours = {_digest([array]) for array in call.entry.constants}
    return ours.issuperset(stored.get("closed over", {}).get(jax.__version__, ()))


def _plain(part: Any) -> object:
    """A part of a fingerprint as data that is the same in every process and on every mesh."""
    part = part.value if isinstance(part, Static) else part
    if isinstance(part, tuple):
        return [*map(_plain, part)]
    if isinstance(part, Primitive):
        return part.name
    if isinstance(part, jax.core.ShapedArray):
        return part.shape, str(part.dtype)
    if isinstance(part, jax.Array):  # A random key.
        return _digest([part])
    if isinstance(part, int | str | bytes | np.dtype | enum.Enum | jax.lax.DotAlgorithm):
        return part
    return None


def _places(call: Call) -> list[tuple[PyTree, int]]:
    skeleton = call.problems.x.skeleton
    return jax.tree.leaves_with_path(skeleton.treedef.unflatten(range(len(skeleton.roles))))


def _options(call: Call) -> dict[str, Any]:
    settings, objective = call.settings, call.entry.objective
    same = ("method", "has_aux", "value_and_grad", "memory", "history", "history_x", "errors")
    numbers = {name: v for name, v in call.numbers.items() if name not in _ARRAYS}
    return {
        **{name: getattr(settings, name) for name in same},
        **{name: np.asarray(value).tolist() for name, value in numbers.items()},
        "loss": settings.loss,
        "constraints": settings.constraints,
        "intervals": settings.intervals and [*settings.intervals],
        "norm": "inf" if settings.max_norm else 2,
        "autodiff": "forward" if settings.forward else "reverse",
        "precondition": objective.precondition is not None,
        "engine": call.engine,
        "precision": objective.layout.dtype.name,
    }


def _digest(arrays: Sequence[Leaf], *labels: object) -> str:
    """Of the numbers as JAX will see them, a megabyte at a time."""
    digest = hashlib.sha256(repr(labels).encode())
    for array in arrays:
        array = devices.to_host(jax.random.key_data(array) if is_key(array) else array)
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
        digest.update(f"{dtype.name}{array.shape}".encode())
        array = np.atleast_1d(array)
        step = max(2**20 * len(array) // max(array.nbytes, 1), 1)
        for begin in range(0, len(array), step):
            digest.update(array[begin : begin + step].astype(dtype).tobytes())
    return digest.hexdigest()
