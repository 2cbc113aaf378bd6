"""What a trace shows: its cost, for which no clock is asked, and which parts are JAX's own."""

import inspect
import math
import os
import sys
from collections.abc import Callable, Mapping

import jax
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, jaxprs_in_params, primitives

from .._backend import jaxprs
from .._backend.jaxprs import shapes

LAPACK = frozenset(
    """
    cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve
    """.split()  # noqa: SIM905
)
_FREE = frozenset(
    """
    broadcast_in_dim concatenate convert_element_type copy iota pad reshape slice split squeeze
    stop_gradient transpose
    """.split()  # noqa: SIM905
)
TRANSCENDENTAL = frozenset(
    """
    acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh cospi digamma erf
    erf_inv erfc exp exp2 expm1 fft igamma igamma_grad_a igammac lgamma log log1p log2 logistic
    polygamma pow sin sinh sinpi sort tan tanh
    """.split()  # noqa: SIM905
)
# The cost of one of those, and the trips of a loop of unknown length.
TRANSCENDENTAL_COST, ASSUMED_TRIPS = 16, 32


def work(jaxpr: Jaxpr, unseen: float = math.inf) -> float:
    """About how many arithmetic operations one evaluation takes. A callback counts as `unseen`."""
    return sum(_work(equation, unseen) for equation in jaxpr.eqns)


def _work(equation: JaxprEqn, unseen: float) -> float:
    name, inputs = equation.primitive.name, shapes(equation.invars)
    if inner := list(jaxprs_in_params(equation.params)):
        trips = equation.params.get("length", ASSUMED_TRIPS if name == "while" else 1)
        return trips * sum(work(j, unseen) for j in inner) + math.prod(inputs[-1] if inputs else ())
    if name.endswith(("_callback", "ffi_call")):
        return unseen
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return math.prod(shapes(equation.outvars)[0]) * math.prod(inputs[0][i] for i in summed)
    size = max(map(math.prod, inputs + shapes(equation.outvars)), default=0)
    if name in LAPACK:
        return size * inputs[0][-1]
    return size * (TRANSCENDENTAL_COST if name in TRANSCENDENTAL else name not in _FREE)


_FOLDER = os.path.dirname(jax.__file__) + os.sep
_FORMULAS = tuple(
    os.path.join(_FOLDER, "_src", part) for part in ("lax", "nn", "numpy", "ops", "scipy")
)
_EXPORTED = (p for module in (primitives, jax.lax, jax.lax.linalg) for p in vars(module).values())
_OPERATIONS = {p.name for p in _EXPORTED if isinstance(p, Primitive)} | LAPACK
_OPERATIONS |= {"closed_call", "empty2", "platform_index", "random_unwrap", "random_wrap"}


def is_foreign(equation: JaxprEqn) -> bool:
    """Whether it is a callback or a library's operation, whose rules the trace does not show."""
    return equation.primitive.name not in _OPERATIONS


def has_own_slopes(jaxpr: Jaxpr) -> bool:
    """Whether someone besides JAX has a say in its gradient, which may then have a wrong slope."""
    return any(is_foreign(e) or _is_users_rule(e) for e in jaxprs.equations(jaxpr))


def is_of_jax(closed: Jaxpr) -> bool:
    """Whether this is the trace of one of JAX's own formulas."""
    source = jaxprs.bare(closed).debug_info.func_src_info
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


def parameters_of(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    """Without evaluating its annotations, which may name what only a type checker imports."""
    if sys.version_info >= (3, 14):
        import annotationlib

        return inspect.signature(function, annotation_format=annotationlib.Format.STRING).parameters
    return inspect.signature(function).parameters
