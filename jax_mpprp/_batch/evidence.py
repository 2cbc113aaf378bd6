"""Comparing an objective with that of a checkpoint by its values, where the traces cannot tell."""

import math
from typing import Any

import jax
import numpy as np

from .._engine import devices, switches
from .._engine.batch import Job, job_data
from .._method import vectors
from .._method.run import Point, PyTree
from .._method.vectors import Vector
from .._objective.objective import Data
from .identity import Call

# A checkpoint keeps the objective's values at this many starts.
POINTS = 4
# Two machines may differ by eps to this power, of the size of f.
ROUNDING = 0.65
# They may also differ by several times what a move of x by this many roundings causes.
NUDGE, MARGIN = 64, 8
# Ends are evaluated in blocks of about this many bytes.
BLOCK_BYTES = 2**20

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
