"""Whether two calls are the same batch: by their digests and traces, or else by values of fun."""

import enum
import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.extend.core import Primitive

from .._data.inputs import Static, is_key
from .._data.rows import Problems
from .._engine import devices, switches
from .._engine.batch import Batch, Job, job_data
from .._engine.cache import Entry
from .._method import vectors
from .._method.run import Leaf, Point, PyTree, Settings
from .._method.vectors import Vector
from .._objective.objective import Data
from .._objective.settings import Numbers

# Raise this when the way that an objective is traced changes.
TRACING = 2
OBJECTIVE = "the objective, or the data that it closes over"
_ARRAYS = ("lower", "upper", "fixed", "constraints")  # These have digests.
# A checkpoint keeps the objective's values at this many starts.
POINTS = 4
# Two machines may differ by eps to this power, of the size of f.
ROUNDING = 0.65
# They may also differ by several times what a move of x by this many roundings causes.
NUDGE, MARGIN = 64, 8
# Ends are evaluated in blocks of about this many bytes.
BLOCK_BYTES = 2**20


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


Reading = list[float] | None
"""f, a slope, and the size of both. None where they are not finite, or `fun` raises."""


class Evaluator:
    def __init__(self, call: Call) -> None:
        objective = call.entry.objective
        self._call, self._data = call, jax.tree.map(devices.to_host, call.data)
        self._objective, self._tolerance = objective, objective.settings.value_eps**ROUNDING

        def of_one(x: Vector, data: Data) -> PyTree:
            value, grad, aux = objective.evaluate((*x, *objective.plain_weights()), data)
            return value, grad, aux.aux if objective.settings.constraints else aux

        def evaluate(x: Vector, jobs: Job, data: Data) -> PyTree:
            return jax.lax.map(lambda a: of_one(a[0], job_data(data, a[1])), (x, jobs))

        self._evaluate = jax.jit(switches.solver_code(objective)(evaluate))

    def at_starts(self) -> list[Reading]:
        runs = self._call.batch.runs
        return [*map(self._reading, np.linspace(0, runs - 1, min(POINTS, runs)).astype(int))]

    def agrees_at_starts(self, readings: list[Reading]) -> bool:
        def close(then: Reading, now: Reading) -> bool:
            if then is None or now is None:
                return then is now
            slack = self._tolerance * max(then[-1], now[-1])
            return all(abs(a - b) <= slack for a, b in zip(then[:-1], now[:-1], strict=True))

        return all(map(close, readings, self.at_starts()))

    def refuted(self, ends: Point, numbers: np.ndarray) -> np.ndarray:
        """Those of these runs whose value, gradient or aux is not what the objective now gives."""
        size = sum(a.nbytes for a in jax.tree.leaves(self._call.batch.jobs(numbers[:1])))
        step = min(max(BLOCK_BYTES // max(size, 1), 1), max(len(numbers), 1))
        blocks = (np.resize(numbers[i : i + step], step) for i in range(0, len(numbers), step))
        return np.unique([n for block in blocks for n in block[~self._holds(ends, block)]])

    @np.errstate(all="ignore")
    def _holds(self, ends: Point, numbers: np.ndarray) -> np.ndarray:
        end, starts = jax.tree.map(lambda a: a[numbers], ends), self._call.batch.jobs(numbers)[0]
        share = NUDGE * self._objective.settings.x_eps
        nudge: Any = tuple(
            share * np.asarray(vectors.irregular(x[0])) * np.fmax(abs(x), abs(x0))
            for x, x0 in zip(end.x, starts, strict=True)
        )
        found = [self._values(numbers, vectors.add(end.x, sign, nudge)) for sign in (0, 1, -1)]
        holds = np.full(len(numbers), found[0] is not None)
        stored = end.value, end.grad, end.aux
        for leaves in zip(*map(jax.tree.leaves, (stored, *filter(None, found))), strict=True):
            then, *now = (leaf.reshape(len(numbers), -1).astype(complex) for leaf in leaves)
            if now:
                slack = self._tolerance * abs(then) + MARGIN * np.ptp(np.abs(now - now[0]), axis=0)
                same = ~(abs(then - now[0]) > slack) & (np.isfinite(then) == np.isfinite(now[0]))
                holds &= same.all(axis=1)
        return holds

    def _values(self, numbers: np.ndarray, x: Vector) -> PyTree:
        """(value, gradient, aux) of these runs, each at its row of x. None if `fun` raises."""
        jobs = self._call.batch.jobs(numbers)[1]
        try:
            return jax.device_get(self._evaluate(self._inside(x, jobs), jobs, self._data))
        except Exception:
            if not self._objective.may_raise:
                raise
            return None

    def _inside(self, x: Vector, jobs: Job) -> Any:
        box = jobs.box or self._data.box
        return x if box is None else jax.tree.map(np.clip, x, *box)

    @np.errstate(all="ignore")
    def _reading(self, number: int) -> Reading:
        start, jobs = self._call.batch.jobs(np.array([number]))
        if (found := self._values(np.array([number]), start)) is None:
            return None
        (value,), grad, at = found[0], found[1], self._inside(start, jobs)
        parts = [np.ravel(g * np.where(a == 0, 1, a)) for g, a in zip(grad, at, strict=True)]
        terms = np.real(np.concatenate(parts)).astype(float)
        terms *= np.cos(np.arange(len(terms)))  # Lest a symmetry cancel them.
        reading = [float(value), terms.sum(), abs(float(value)) + np.abs(terms).sum()]
        return reading if math.isfinite(reading[-1]) else None
