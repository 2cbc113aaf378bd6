"""Which parts of a trace are JAX's own, and so can be rewritten and differentiated again."""

import os

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, primitives

from . import cost

_FOLDER = os.path.dirname(jax.__file__) + os.sep
_FORMULAS = tuple(
    os.path.join(_FOLDER, "_src", part) for part in ("lax", "nn", "numpy", "ops", "scipy")
)
_EXPORTED = (p for module in (primitives, jax.lax, jax.lax.linalg) for p in vars(module).values())
_OPERATIONS = {p.name for p in _EXPORTED if isinstance(p, Primitive)} | cost.LAPACK
_OPERATIONS |= {"closed_call", "empty2", "platform_index", "random_unwrap", "random_wrap"}


def is_foreign(equation: JaxprEqn) -> bool:
    """Whether it is a callback or a library's operation, whose rules the trace does not show."""
    return equation.primitive.name not in _OPERATIONS


def has_own_slopes(jaxpr: Jaxpr) -> bool:
    """Whether someone besides JAX has a say in its gradient, which may then have a wrong slope."""
    return any(is_foreign(e) or _is_users_rule(e) for e in cost.equations(jaxpr))


def is_of_jax(closed: Jaxpr) -> bool:
    """Whether this is the trace of one of JAX's own formulas."""
    source = getattr(closed, "jaxpr", closed).debug_info.func_src_info
    return source.partition(" at ")[2].startswith(_FORMULAS)


def is_formula(equation: JaxprEqn) -> bool:
    """Whether the function and its rule are JAX's own, and take no function of the user's."""
    return all(s.startswith(_FORMULAS) and "control_flow" not in s for s in _sources(equation))


def _sources(equation: JaxprEqn) -> list[str]:
    """The files of a function with a custom rule, and of that rule. Empty if unknown."""
    parts = equation.params["call_jaxpr"].jaxpr, equation.params.get("jvp_jaxpr_fun")
    return [part.debug_info.func_src_info.partition(" at ")[2] if part else "" for part in parts]


def _is_users_rule(equation: JaxprEqn) -> bool:
    """Where the origin cannot be told, it is the user's."""
    name = equation.primitive.name
    if name in ("custom_jvp_call", "custom_vjp_call"):
        return not all(source.startswith(_FOLDER) for source in _sources(equation))
    if name != "stop_gradient":
        return False
    frames = iter(getattr(equation.source_info.traceback, "frames", ()))
    found = any(frame.function_name == "stop_gradient" for frame in frames)
    caller = next(frames, None) if found else None
    # `jax.tree.map(stop_gradient, ...)` is called by JAX too, but not by one of its formulas.
    return caller is None or not caller.file_name.startswith(_FORMULAS)
