"""From the user's functions to an `Objective`."""

from collections.abc import Sequence

import jax

from .._backend import on_jax
from .._method.run import Leaf
from . import gradient, integers, penalty, tracing
from .explaining import explaining
from .objective import Data, Function, Objective, Signature, as_specs
from .tracing import Traced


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
            return penalty.trace(parts, x, args, signature.settings, joined, *specs)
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
