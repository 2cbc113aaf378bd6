"""An objective traced for given shapes, dtypes and settings."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from .._backend import jaxprs, on_jax, xp
from .._data.inputs import Skeleton, Split
from .._method.box import Box
from .._method.run import Leaf, Linear, PyTree, Settings, Task, Tuning
from .._method.vectors import Vector
from . import constraints, fitting, gradient, inspection, integers, tracing
from .bounds import make_box
from .explaining import explaining
from .layout import Layout, cast, conjugate, working_dtype
from .settings import Numbers, check_bytes, choose_method, complete_settings, complete_tuning
from .tracing import Traced

Function = Callable[..., Any]
"""A function of the user's."""


class Signature(NamedTuple):
    """All that a compiled solver depends on, besides the user's functions."""

    settings: Settings
    x: Skeleton
    args: Skeleton
    variables: tuple[Leaf, ...]  # This and the next two hold JAX types.
    fixed: tuple[Leaf, ...]
    data: tuple[Leaf, ...]
    sharded: bool


class Data(NamedTuple):
    """The arrays that the objective reads besides the variables."""

    closure: Sequence[Leaf]
    precondition_closure: Sequence[Leaf]
    fixed: Sequence[Leaf]  # Integer arrays inside x.
    args: Sequence[Leaf]
    box: Box | None = None


class Objective:
    """Holds jaxprs only. It ends up in JAX's caches, where it must keep nothing else alive."""

    def __init__(self, signature: Signature, function: Traced, precondition: Traced | None) -> None:
        self.source, self.precondition, settings = function, precondition, signature.settings
        self._is_fit = bool(settings.loss)
        if self._is_fit:
            function = self.function
            auto = settings.memory == "auto" and not (precondition or signature.sharded)
            if auto and fitting.steers(self.source, settings):
                settings = settings._replace(memory="jacobian")
        value, _, self.aux = function.outputs
        self.value_dtype = value.dtype
        variables = as_specs(signature.variables, weak=False)
        dtype = working_dtype([value.dtype, *(leaf.dtype for leaf in variables)])
        self.layout = Layout(variables, dtype, not signature.sharded)
        self.work = math.inf if function.live else inspection.work(function.jaxpr)
        self.settings = complete_settings(
            settings, self.layout, value.dtype, self.work, precondition is not None
        )
        self.method = choose_method(self.settings)
        names = {equation.primitive.name for equation in self.equations(products=False)}
        self._data_inputs = len(signature.data)
        self._other_inputs = len(signature.fixed) + len(signature.data) + bool(settings.constraints)
        # Only a callback can raise at run time.
        self.may_raise = bool(function.live) or any(name.endswith("_callback") for name in names)
        self.open_ended = self.may_raise or "while" in names
        self.settings = self.settings._replace(
            open_ended=self.open_ended, own_slopes=function.own_slopes
        )
        self.mutates = "new_ref" in names
        self.foreign = any(map(inspection.is_foreign, self.equations(products=False)))
        # The axes of a caller's shard_map along which the runs differ.
        self.varying = frozenset().union(
            *map(
                on_jax.varying_axes,
                (*signature.variables, *(v.aval for v in function.jaxpr.outvars)),
            )
        )
        # With the jaxprs, all that a compiled program depends on.
        inputs = signature.variables, signature.fixed, signature.data
        self.description = self.settings, inputs, signature.sharded, jax.tree.structure(self.aux)

    @functools.cached_property
    def function(self) -> Traced:
        """(value, gradient, aux). A fit's `source` has a `Linear` in the place of aux."""
        return fitting.without_jacobian(self.source) if self._is_fit else self.source

    @property
    def linear(self) -> Traced | None:
        return self.source if self._is_fit and self.source.outputs[2].columns is not None else None

    @property
    def jacobian_size(self) -> int:
        return self.source.outputs[2].columns.size if self.linear else 0

    def replace_source(self, source: Traced) -> None:
        """By one that takes more of its numbers as arguments."""
        self.source = source
        vars(self).pop("function", None)

    @functools.cached_property
    def index_check(self) -> integers.IndexCheck | None:
        """Its inputs are the closure, and then the data in args."""
        begin, count = self._variables.start, len(self.source.jaxpr.invars)
        known = [i < begin or i >= count - self._data_inputs for i in range(count)]
        return integers.index_check(self.source.jaxpr, known)

    @functools.cached_property
    def visible_work(self) -> float:
        return inspection.work(self.function.jaxpr, unseen=0)

    @property
    def broadcasts(self) -> bool:
        """Whether a pass is elementwise in its scalars, so that trailing lane axes need no vmap."""
        return not (self.settings.published or self.precondition)

    @property
    def judged(self) -> bool:
        """Whether a run may need a verdict, or another round."""
        return bool(self.method.doubts(self.settings) or self.settings.constraints)

    @property
    def second_order(self) -> bool:
        """Whether a run may need products with the Hessian."""
        return bool(self.method.doubts(self.settings)) or self.settings.errors and not self._is_fit

    @functools.cached_property
    def batchable(self) -> bool:
        """Whether `vmap` takes it. A callback must say how, for one."""
        if self.foreign:
            begin = self._variables.start  # What comes before is shared by all runs.
            types = [v.aval for v in self.function.jaxpr.invars]

            def in_two_lanes(shared: list[Leaf], own: list[Leaf]) -> PyTree:
                own = [jnp.stack([leaf, leaf]) for leaf in own]
                return jax.vmap(functools.partial(self.function, shared))(own)

            try:
                jax.make_jaxpr(in_two_lanes)(types[:begin], types[begin:])
            except Exception:  # Any rule may be missing, or raise.
                return False
        return not self.function.live

    @functools.cached_property
    def product(self) -> Traced | None:
        """The function's outputs and H·v, of its arguments and v. None if JAX cannot make it."""
        # A callback should see each evaluation as a point. Differences take the least memory.
        if self.may_raise or self.mutates or self.settings.lean:
            return None
        return gradient.trace_product(self.function, self._variables)

    @functools.cached_property
    def unsaturated(self) -> Traced | None:
        """The function with its saturation undone, if a verdict may need that."""
        needed = self.method.doubts(self.settings) and not (self.may_raise or self.settings.lean)
        return gradient.unsaturated(self.function, self._variables) if needed else None

    @property
    def _variables(self) -> slice:
        """Their place among the function's inputs."""
        end = len(self.source.jaxpr.invars) - self._other_inputs
        return slice(end - len(self.layout.leaves), end)

    def equations(self, products: bool = True) -> Iterator[JaxprEqn]:
        """Every operation of the function, its derivatives and the preconditioner."""
        product = self.product if products and self.second_order else None
        unsaturated = self.unsaturated if products else None
        for traced in (self.function, self.linear, self.precondition, product, unsaturated):
            if traced is not None:
                yield from jaxprs.equations(traced.jaxpr)

    def evaluate(
        self, x: Vector, data: Data, function: Traced | None = None
    ) -> tuple[jax.Array, Vector, PyTree]:
        """By `function`, which may be another form of the traced one."""
        return self._point(*(function or self.function)(*self._inputs(xp.vary(x), data)))

    def _point(
        self, value: Leaf, grad: list[Leaf], aux: PyTree
    ) -> tuple[jax.Array, Vector, PyTree]:
        value = cast(jnp.asarray(value), self.layout.dtype)
        return value, self._ascent(grad), jax.tree.map(jnp.asarray, aux)

    def _inputs(self, x: Vector, data: Data) -> tuple[PyTree, ...]:
        """With constraints, the last block of x holds their weights."""
        end = len(x) - bool(self.settings.constraints)
        return data.closure, self.layout.unpack(x[:end]), [*data.fixed, *x[end:]], data.args

    def plain_weights(self) -> Vector:
        """What follows x for the user's function alone."""
        if not self.settings.constraints:
            return ()
        return (np.eye(1, 1 + 2 * self.aux.gap.size, dtype=self.layout.dtype)[0],)  # pyright: ignore

    def linearize(self, x: Vector, data: Data) -> tuple[jax.Array, Vector, Linear]:
        return self.evaluate(x, data, self.linear)

    def unsaturate(self, x: Vector, data: Data) -> tuple[jax.Array, Vector, PyTree]:
        """What `evaluate` gives, if nothing had saturated."""
        return self.evaluate(x, data, self.unsaturated)

    def differentiate(self, x: Vector, v: Vector, data: Data) -> tuple[Vector, Vector]:
        """The gradient and H·v."""
        (_, grad, _), change = self.evaluate_with_product(x, v, data)
        return grad, change

    def evaluate_with_product(self, x: Vector, v: Vector, data: Data) -> tuple[PyTree, Vector]:
        assert self.product is not None
        inputs = *self._inputs(xp.vary(x), data), self.layout.unpack(xp.vary(v))
        outputs, change = self.product(*inputs)
        return self._point(*outputs), self._ascent(change)

    def preconditioned(self, x: Vector, g: Vector, data: Data) -> Vector:
        assert self.precondition is not None
        at, slope = self.layout.unpack(x), self.layout.unpack(g)
        return self.layout.pack(self.precondition(data.precondition_closure, at, data.fixed, slope))

    def _ascent(self, grad: Sequence[Leaf]) -> Vector:
        return conjugate(self.layout.pack([jnp.asarray(leaf) for leaf in grad]))

    def task(self, data: Data, tuning: Tuning) -> Task:
        def given(function: Function, exists: object) -> Any:
            return functools.partial(function, data=data) if exists else None

        return Task(
            given(self.evaluate, True),
            given(self.preconditioned, self.precondition),
            self.settings,
            tuning,
            data.box,
            given(self.differentiate, self.second_order and self.product),
            given(self.linearize, self.linear),
            given(self.unsaturate, self.unsaturated),
        )

    def box(self, x: Split, given: Numbers, batch: tuple[int, ...] = ()) -> Box | None:
        """With the shape of a `batch`, it has a row for each run."""
        if not self.settings.bounded:
            return None
        return make_box(given, x, self.layout, batch)

    def tuning(self, given: Numbers) -> Tuning:
        return complete_tuning(given, self.settings, self.layout)

    def check_size(self, runs: int) -> None:
        """Refuses a result that would be too large."""
        settings, n = self.settings, self.layout.size
        if settings.errors:
            what = f"The covariances of {runs:,} runs of {n:,} variables"
            remedy = "Ask for errors in parts of the batch."
            check_bytes(what, runs * n * n * self.layout.dtype.itemsize, remedy)
        if settings.history:
            row = (3 + settings.history_x * self.layout.size) * self.layout.dtype.itemsize
            what = f"history={settings.history:,} for a batch of {runs:,}"
            remedy = "Record fewer iterations, or rerun the best starts with a history."
            check_bytes(what, runs * (settings.history + 1) * row, remedy)


def as_specs(types: Sequence[Leaf], weak: bool = True) -> list[jax.ShapeDtypeStruct]:
    def spec(t: Leaf) -> jax.ShapeDtypeStruct:
        sharding = t.sharding if t.sharding.mesh.explicit_axes or on_jax.varying_axes(t) else None
        return jax.ShapeDtypeStruct(
            t.shape,
            t.dtype,
            weak_type=weak and t.weak_type,
            sharding=sharding,
            manual_axis_type=t.manual_axis_type,
        )

    return [spec(t) for t in types]


def trace_objective(
    fun: Function, precondition: Function | None, signature: Signature, sample: Sequence[Leaf] = ()
) -> tuple[Objective, Data]:
    """The objective, and the values that the user's functions close over.

    Given a `sample` of the variables and data, the functions are called and not traced.
    """
    x, args, trace = signature.x, signature.args, tracing.untraced if sample else tracing.trace
    specs = [
        as_specs(signature.variables, weak=False),
        as_specs(signature.fixed),
        as_specs(signature.data),
    ]
    if sample:
        arrays = iter(sample)
        specs = [[next(arrays) for _ in group] for group in specs]

    def attempt() -> tuple[Traced, list[Leaf]]:
        if signature.settings.constraints:
            joined, parts = not signature.sharded, fun.parts  # pyright: ignore
            return constraints.trace(parts, x, args, signature.settings, joined, *specs)
        return gradient.trace(fun, x, args, signature.settings, *specs)

    def apply(at: list[Leaf], fixed: list[Leaf], g: list[Leaf]) -> list[Leaf]:
        assert precondition is not None
        h = precondition(x.fill(at, fixed), x.gradient(g))
        return tracing.like_variables(h, x, at, "The result of precondition")

    with explaining("model" if signature.settings.loss else "fun", args, signature.data):
        function, closure = attempt()
        if not sample and (varying := _varying_like(specs[0], function)) != specs[0]:
            specs[0] = varying
            function, closure = attempt()
    if not sample:
        function = function._replace(jaxpr=integers.unwrapping(function.jaxpr, len(specs[2])))
    traced, its_closure = None, []
    if precondition is not None:
        with explaining("precondition", signature.args, signature.data):
            traced, its_closure = trace(apply, specs[0], specs[1], specs[0])
    return Objective(signature, function, traced), Data(closure, its_closure, [], [])


def _varying_like(variables: list[Leaf], function: Traced) -> list[Leaf]:
    """Inside shard_map, variables will differ between devices wherever the value does."""
    avals = [v.aval for v in function.jaxpr.outvars[:1]]
    if not avals or not on_jax.varying_axes(avals[0]):
        return variables
    mesh = jax.sharding.get_abstract_mesh()
    sharding, varies = jax.NamedSharding(mesh, jax.P()), avals[0].manual_axis_type  # pyright: ignore[reportAttributeAccessIssue]
    return [
        jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=sharding, manual_axis_type=varies)
        for v in variables
    ]
