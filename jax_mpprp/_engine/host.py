"""The objective for the NumPy engine: it alone is compiled, and is called on NumPy arrays."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend import jaxprs, tracing
from .._method.run import Leaf, PyTree, Task, Tuning
from .._method.vectors import Vector
from .._objective.objective import Data, Function, Objective
from .._objective.tracing import current_context
from . import pacing, switches
from .batch import Job, job_data, take
from .cache import Entry

# Below this much work, a single run gets the Hessian product with every evaluation: a second
# program would take longer to compile than it saves.
CHEAP = 3e5
# An unrolled loop has hundreds of distinct fusions. Without them, XLA takes half the time.
UNFUSED: Any = {"xla_disable_hlo_passes": "fusion"}
UNROLLED_REPEATS, UNROLLED_WORK = 15, 100

Listen = Callable[[], None]
"""Is called before each evaluation, and may raise `Cut`."""


class Cut(Exception):
    """The clock or Ctrl-C has ended the work under way."""


class _Own(NamedTuple):
    """The part of a `Job` that the objective reads."""

    fixed: PyTree
    rows: PyTree


class Functions:
    """The objective, its Hessian product and the preconditioner, for blocks of `width` runs.

    They compile on threads, and the product may go on doing so while the first passes are made.
    """

    def __init__(self, objective: Objective, data: Data, own: _Own | None, width: int) -> None:
        self.objective, self.width = objective, width
        self._pending: dict[str, concurrent.futures.Future[Function]] = {}
        # Most fits never ask for a verdict, so that alone compiles the product.
        self._lazy = objective.settings.memory == "jacobian"
        self._exact = self._lazy or objective.second_order and objective.product is not None
        eager = self._exact and not self._lazy
        self._joined = eager and own is None and objective.visible_work < CHEAP
        wanted = {
            "evaluate": not (self._lazy or self._joined),
            "evaluate_with_product": eager,
            "linearize": objective.linear,
            "preconditioned": objective.precondition,
        }
        for name in filter(wanted.get, wanted):
            self._submit(name, data, own)

    def _submit(self, name: str, data: Data, own: _Own | None) -> None:
        lanes = (self.width,) * (self.width > 1)
        layout = self.objective.layout
        point = (*layout.zeros(), *self.objective.plain_weights() * (name != "preconditioned"))
        like = tuple(np.zeros(lanes + block.shape, block.dtype) for block in point)
        vectors = [like, like[: len(layout.zeros())]][
            : 1 if name in ("evaluate", "linearize", "unsaturate") else 2
        ]
        function = getattr(self.objective, name)
        self._pending[name] = switches.in_a_thread(self._lower(function, data, own, *vectors))

    def wait(self) -> None:
        with pacing.compiling():
            concurrent.futures.wait(self._pending.values())

    def has_failed(self) -> bool:
        return any(future.done() and future.exception() for future in self._pending.values())

    def of_one(self, data: Data, tuning: Tuning, listen: Listen, job: Job | None = None) -> Task:
        own, shared = job and _Own(job.fixed, job.rows), data._replace(box=None)

        def call(function: Function, *vectors: Vector) -> PyTree:
            return jax.tree.map(_fetch, function(shared, own, *vectors))

        box = jax.tree.map(np.asarray, job and job.box or data.box)
        return self._task(call, tuning, box, listen, shared, own)

    def of_lanes(
        self,
        data: Data,
        tuning: Tuning,
        listen: Listen,
        jobs: Job,
        rows: np.ndarray,
        spread: Function,
    ) -> Task:
        """For these `rows` of the `jobs`, on the last axis of each vector. `spread` is a `map`."""
        count, width, shared = len(rows), self.width, data._replace(box=None)
        tuning = take(jobs._replace(fixed=None, rows=None, box=None), rows).tuned(tuning)
        box = jax.tree.map(lambda bound: np.asarray(bound)[..., None], data.box)
        if jobs.box is not None:
            box = jax.tree.map(lambda bound: np.moveaxis(bound[rows], 0, -1).copy(), jobs.box)

        # A block is filled up with a real run, so that the objective never sees other data.
        places = np.pad(np.arange(count), (0, -count % width), "edge")
        parts = [slice(i, i + width) if width > 1 else i for i in range(0, count, width)]
        owns = [take(_Own(jobs.fixed, jobs.rows), rows[places[part]]) for part in parts]

        def joined(*blocks: Leaf) -> np.ndarray:
            whole = (np.concatenate if width > 1 else np.stack)(blocks)
            return np.ascontiguousarray(np.moveaxis(whole[:count], 0, -1))

        def call(function: Function, *vectors: PyTree) -> PyTree:
            points = [[np.moveaxis(block, -1, 0)[places] for block in v] for v in vectors]

            def of_block(own: _Own, part: slice | int) -> PyTree:
                inputs = (tuple([block[part] for block in v]) for v in points)
                return jax.tree.map(np.asarray, function(shared, own, *inputs))

            return jax.tree.map(joined, *spread(of_block, owns, parts))

        return self._task(call, tuning, box, listen, shared, owns[0])

    def _task(
        self, call: Function, tuning: Tuning, box: PyTree, listen: Listen, *sample: PyTree
    ) -> Task:
        objective = self.objective

        def on_host(name: str) -> Function:
            def function(*vectors: Vector) -> PyTree:
                if name != "preconditioned":  # It is called when a pass has begun to write.
                    listen()
                if not (name in self._pending and self._pending[name].done()):
                    with pacing.compiling():
                        self._submit(name, *sample) if name not in self._pending else None
                        self._pending[name].result()
                return call(self._pending[name].result(), *vectors)

            return function

        def evaluate(x: Vector) -> PyTree:
            if self._joined:
                v = x[:-1] if objective.settings.constraints else x
                return on_host("evaluate_with_product")(x, v)[0]
            value, grad, aux = on_host("linearize" if self._lazy else "evaluate")(x)
            return value, grad, aux.aux if self._lazy else aux

        def differentiate(x: Vector, v: Vector) -> PyTree:
            """A product that is NaN makes the verdict take differences."""
            if objective.product is None:
                return evaluate(x)[1], tuple(block * np.nan for block in v)
            (_, grad, _), change = on_host("evaluate_with_product")(x, v)
            return grad, change

        def unsaturate(x: Vector) -> PyTree:
            """Few runs get here, so it is traced only now."""
            with tracing():
                differs = objective.unsaturated is not None
            return (on_host("unsaturate") if differs else evaluate)(x)

        precondition = objective.precondition and on_host("preconditioned")
        linearize = objective.linear and on_host("linearize")
        functions = differentiate if self._exact else None, linearize, unsaturate
        return Task(evaluate, precondition, objective.settings, tuning, box, *functions)

    def _lower(self, function: Function, *inputs: PyTree) -> Callable[[], Function]:
        """Traces now, under the caller's switches, and returns the call that compiles."""

        def of_one(data: Data, own: _Own | None, *vectors: Vector) -> PyTree:
            return function(
                *vectors, data if own is None else job_data(data, Job(None, *own, None))
            )

        def of_block(data: Data, *own: PyTree) -> PyTree:
            return jax.vmap(functools.partial(of_one, data))(*own)

        def live(*inputs: PyTree) -> PyTree:
            with tracing():
                return of_one(*jax.tree.map(jnp.asarray, inputs))

        if self.objective.function.live:
            return lambda: live
        options = UNFUSED if _is_unrolled(self.objective) else None
        with switches.solver_code(self.objective):
            lowered = jax.jit(of_block if self.width > 1 else of_one).lower(*inputs)
        return lambda: lowered.compile(options)


def functions(entry: Entry, data: Data, jobs: Job | None = None, width: int = 1) -> Functions:
    """`jobs` are those of a batch, of which one will do."""
    shared, first = data._replace(box=None), np.zeros(width, int) if width > 1 else 0
    own = jobs and take(_Own(jobs.fixed, jobs.rows), first)
    placement = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(shared)]
    context = jax.default_device.value, current_context(), *placement
    key = "numpy", width, jobs and len(jobs.rows), context
    if key in entry.programs and entry.programs[key].has_failed():
        del entry.programs[key]
    return entry.program(key, lambda: Functions(entry.objective, shared, own, width))


def as_numpy(tree: PyTree) -> PyTree:
    """A copy that the engine may write to, with NumPy's scalars for arrays without an axis."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def _is_unrolled(objective: Objective) -> bool:
    """Whether it repeats a few small operations many times, as a Python loop does."""
    steps = [(e.primitive, *jaxprs.shapes(e.invars)) for e in objective.equations(products=False)]
    small = objective.visible_work < UNROLLED_WORK * len(steps)
    return small and len(steps) > UNROLLED_REPEATS * len(set(steps))


def _fetch(leaf: Leaf) -> Leaf:
    return np.asarray(leaf)[()]
