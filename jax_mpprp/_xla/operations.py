"""What a kernel can compile, and so how many runs of an objective it can step together."""

import collections
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .._backend.hints import LIBRARY_SIZE, Output
from .._objective.cost import LAPACK, shapes
from .._objective.objective import Objective
from .indexing import SCATTERS

# These can be rewritten to stay in the kernel. Each has its operation and its neutral element.
REDUCTIONS = {
    "reduce_sum": (jax.lax.add, 0),
    "reduce_max": (jax.lax.max, -math.inf),
    "reduce_min": (jax.lax.min, math.inf),
}
# Beyond this many elements in any array, XLA's threads and libraries are faster than a kernel.
MOST_ELEMENTS = 16_384
# Lanes pay while their largest array, and their history, have no more elements than these.
MOST_IN_LANES, MOST_HISTORY = 2**18, 256
# Products of matrices beat the library up to the first size, and gain from lanes up to the second.
MOST_MULTIPLICATIONS, MULTIPLICATIONS_IN_LANES = 2**16, 2**12
# An axis longer than this fills the vector registers better than lanes do.
LONGEST_AXIS = 1024

# Under a caller's jit a failure to compile cannot be caught, so only what is known to work passes.
_KNOWN_TO_WORK = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bessel_i0e bessel_i1e
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj
    convert_element_type copy cos cosh cospi cumsum custom_jvp_call custom_vjp_call digamma div
    dot_general dynamic_slice dynamic_update_slice empty2 eq erf erf_inv erfc exp exp2 expm1 floor
    gather ge gt igamma igamma_grad_a igammac imag integer_pow iota is_finite jit le le_to lgamma
    log log1p log2 logistic lt lt_to max min mul ne neg not one_minus_square or pad platform_index
    polygamma polynomial pow real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum
    rem remat2 reshape rev round rsqrt scan select_n shift_right_arithmetic sign sin sinh sinpi
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xor
    """.split()  # noqa: SIM905
)

# These work from JAX 0.12 on, as does a product of real matrices.
_NEWER = frozenset(["cholesky", "fft", "scatter", "scatter-add", "sort", "triangular_solve"])
_IS_NEWER = jax.__version_info__ >= (0, 12)

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def per_objective(function: Callable[[Objective], Output]) -> Callable[[Objective], Output]:
    """Remembers the answers of a function that reads the whole jaxpr, while the objective lives."""
    answers: weakref.WeakKeyDictionary[Objective, Output] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def remembered(objective: Objective) -> Output:
        if objective not in answers:
            answers[objective] = function(objective)
        return answers[objective]

    return remembered


@per_objective
def most_lanes(objective: Objective) -> int:
    """0 if a kernel cannot take even one run."""
    equations, settings = list(objective.equations()), objective.settings
    if settings.errors and not settings.factored:  # The matrix may be of any size.
        return 0
    # One inner jaxpr may be called both inside a loop and outside it.
    out_of_reach = collections.Counter(map(id, equations))
    if objective.rewritable:
        product = objective.product if objective.second_order else None
        for traced in filter(None, (objective.function, objective.linear, product)):
            out_of_reach.subtract(map(id, inlined(traced.jaxpr)))
    rewritten = [e for e in equations if not out_of_reach[id(e)] and _has_rewriting(e)]
    rest = [e for e in equations if out_of_reach[id(e)] or not _has_rewriting(e)]
    if not all(map(_compiles, rest)):
        return 0

    n, reducing = objective.layout.size, ("reduce", "arg", "dot")
    rigid = max(n, _largest([e for e in rest if e.primitive.name.startswith(reducing)]))
    if objective.linear:  # The method sums over its columns.
        rigid = max(rigid, n * n)
    largest = max(n * n if settings.has_matrix else n, _largest(equations))
    if largest > MOST_ELEMENTS:
        return 0
    lanes = min((LIBRARY_SIZE - 1) // rigid, MOST_IN_LANES // largest)

    recorded = settings.history * (n if settings.history_x else 1)
    longest = max((max(shape, default=1) for shape in _shapes(equations)), default=1)
    single = recorded > MOST_HISTORY or longest > LONGEST_AXIS
    single = single or any(
        _multiplications(e) > max(_largest([e]), MULTIPLICATIONS_IN_LANES)
        for e in filter(is_small_product, rewritten)
    )
    if not objective.broadcasts:  # vmap would hide a reduction's size, and scatter into a ring.
        lanes = min(lanes, max((LIBRARY_SIZE - 1) // largest, 1))
        single, rest = single or recorded or settings.pairs, rest + rewritten
    # Under vmap these become matrix products and scatters, or stay one run at a time.
    single = single or any(
        e.primitive.name in ("dot_general", "dynamic_update_slice", *_NEWER) for e in rest
    )
    return min(lanes, 1) if single else lanes


def inner_call(equation: JaxprEqn) -> Any:
    """The jaxpr that can stand in the place of a plain call, or of a known branch; else None."""
    params = equation.params
    if params.get("branches_platforms") == (("mosaic",), None):  # `jnp.diag` has one for Pallas.
        return params["branches"][-1]
    shardings = [*params.get("in_shardings", ()), *params.get("out_shardings", ())]
    placed = any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)
    return None if placed else params.get(_CALLS.get(equation.primitive.name, ""))


def inlined(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The operations that `rewrite` reaches: not those inside loops and branches."""
    for equation in jaxpr.eqns:
        inner = inner_call(equation)
        yield from [equation] if inner is None else inlined(getattr(inner, "jaxpr", inner))


def is_small_product(equation: JaxprEqn) -> bool:
    """Whether `products` can take it."""
    if equation.primitive.name != "dot_general" or not _is_real_product(equation):
        return False
    return _multiplications(equation) <= (
        MOST_ELEMENTS if _has_batch(equation) else MOST_MULTIPLICATIONS
    )


def is_plain_scatter(equation: JaxprEqn) -> bool:
    """Whether `indexing` can take it."""
    if equation.primitive.name not in SCATTERS:
        return False
    operand = equation.invars[0]
    # `.at[].apply` is a "scatter" with a function of its own.
    applies = equation.primitive.name == "scatter" and equation.params["update_jaxpr"] is not None
    signed = np.can_cast(_dtype(equation.invars[1]), jax.dtypes.canonicalize_dtype(np.int64))
    return (_is_real(operand) or _dtype(operand).kind == "i") and signed and not applies


def _is_real(atom: Var | Literal) -> bool:
    return _dtype(atom) in ("float32", "float64")


def _multiplications(equation: JaxprEqn) -> int:
    (summed, _), _ = equation.params["dimension_numbers"]
    lengths = [shapes(equation.invars)[0][axis] for axis in summed]
    return math.prod([*lengths, *shapes(equation.outvars)[0]])


def _has_batch(equation: JaxprEqn) -> bool:
    return bool(equation.params["dimension_numbers"][1][0])


def _is_real_product(equation: JaxprEqn) -> bool:
    atoms = [*equation.invars, *equation.outvars]
    # An algorithm such as BF16_BF16_F32 rounds the factors, and is left to XLA.
    rounds = not isinstance(equation.params["precision"], tuple | jax.lax.Precision | None)
    return _is_real(atoms[0]) and len(set(map(_dtype, atoms))) == 1 and not rounds


def _dtype(atom: Var | Literal) -> np.dtype:
    return getattr(atom.aval, "dtype", np.dtype(object))


def _compiles(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if any(_dtype(v) in ("bfloat16", "float16") for v in equation.invars):
        return False
    if name == "dot_general":
        low, high = sorted(map(len, shapes(equation.invars)))
        plain = _is_real_product(equation) and not _has_batch(equation) and high <= 2
        return plain and (low <= 1 or _IS_NEWER)
    batched = name in LAPACK and len(shapes(equation.invars)[0]) > 2  # Threads could deadlock.
    return name in _KNOWN_TO_WORK or (_IS_NEWER and name in _NEWER and not batched)


def _has_rewriting(equation: JaxprEqn) -> bool:
    if equation.primitive.name in REDUCTIONS:
        return _is_real(equation.invars[0])
    return is_small_product(equation) or is_plain_scatter(equation)


def _shapes(equations: list[JaxprEqn]) -> list[tuple[int, ...]]:
    return [shape for e in equations for shape in shapes([*e.invars, *e.outvars])]


def _largest(equations: list[JaxprEqn]) -> int:
    return max(map(math.prod, _shapes(equations)), default=1)
