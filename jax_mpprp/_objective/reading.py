"""From the user's functions to an `Objective`."""

from collections.abc import Callable, Sequence

import jax

from .._backend import on_jax
from .._method.run import Leaf
from . import frames, gradient, penalty, tracing
from .data import is_frame
from .explaining import explaining
from .inputs import Skeleton, Static
from .objective import Data, Function, Objective, Signature, as_specs
from .tracing import Traced


def trace_objective(
    fun: Function, precondition: Function | None, signature: Signature, sample: Sequence[Leaf] = ()
) -> tuple[Objective, Data]:
    """The objective, and the values that the user's functions close over.

    Given a `sample` of the variables and data, the functions are called and not traced.
    """
    x, trace = signature.x, tracing.untraced if sample else tracing.trace
    specs = [
        as_specs(signature.variables, weak=False),
        as_specs(signature.fixed),
        as_specs(signature.data),
    ]
    if sample:
        arrays = iter(sample)
        specs = [[next(arrays) for _ in group] for group in specs]

    def attempt(args: Skeleton) -> tuple[Traced, list[Leaf]]:
        if signature.settings.constraints:
            joined, parts = not signature.sharded, fun.parts  # pyright: ignore
            return penalty.trace(parts, x, args, signature.settings, joined, *specs)
        return gradient.trace(fun, x, args, signature.settings, *specs)

    def apply(at: list[Leaf], fixed: list[Leaf], g: list[Leaf]) -> list[Leaf]:
        assert precondition is not None
        h = precondition(x.fill(at, fixed), x.gradient(g))
        return tracing.like_variables(h, x, at, "The result of precondition")

    with explaining("model" if signature.settings.loss else "fun", signature.args, signature.data):
        function, closure = _first_that_works(attempt, signature.args)
        if not sample and (varying := _varying_like(specs[0], function)) != specs[0]:
            specs[0] = varying
            function, closure = _first_that_works(attempt, signature.args)
    traced, its_closure = None, []
    if precondition is not None:
        with explaining("precondition", signature.args, signature.data):
            traced, its_closure = trace(apply, specs[0], specs[1], specs[0])
    return Objective(signature, function, traced), Data(closure, its_closure, [], [])


def _first_that_works(
    attempt: Callable[[Skeleton], tuple[Traced, list[Leaf]]], args: Skeleton
) -> tuple[Traced, list[Leaf]]:
    """Tries each way of reading the DataFrames in `args`. If none works, the first error stands."""
    tables = [
        role.value for role in args.roles if isinstance(role, Static) and is_frame(role.value)
    ]
    if not tables:
        return attempt(args)
    errors = []
    for read in frames.readings(tables):
        try:
            roles = [
                Static(read(role.value))
                if isinstance(role, Static) and is_frame(role.value)
                else role
                for role in args.roles
            ]
            return attempt(args._replace(roles=tuple(roles)))
        except Exception as error:
            errors.append(error)
    raise errors[0]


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
