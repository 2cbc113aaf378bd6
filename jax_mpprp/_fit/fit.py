"""Fitting a model to one data set, or to many."""

import inspect
from typing import Any, Literal

import jax
import numpy as np

from .._batch import rows
from .._batch.feeding import Execution
from .._batch.running import run_batch
from .._method.run import PyTree
from .._objective import fitting
from .._objective.constraints import as_list
from .._objective.each import as_rows, batch_shape, is_each, keys_of, marks
from .._objective.labels import check_alignment
from .._objective.losses import LOSSES, ROBUST
from .._objective.objective import Function
from .._solver.endings import entry_point
from .._solver.errors import Errors, check_kind, check_level
from .._solver.minimize import run_one
from .._solver.result import Result, with_keys
from . import groups, points
from .groups import Trees

_REFUSED = {
    "args": "Pass what else the model needs in x, which may be any pytree.",
    "batched_args": "Mark what differs between the data sets with mp.each.",
    "observations": "It counts the points itself.",
    "value_and_grad": "For a derivative of your own, give the model a jax.custom_jvp.",
    "absolute_sigma": 'A sigma is absolute, unless you pass errors="squares".',
}


@entry_point
def fit(
    model: Function,
    p0: PyTree,
    x: PyTree,
    y: PyTree,
    *,
    sigma: PyTree = None,
    loss: Literal["squares", "huber", "cauchy", "poisson"] = "squares",
    **options: Any,
) -> Result:
    """Fits `model(params, x)` to `y`, with standard errors.

    Any of `p0`, `x`, `y`, `sigma` and the bounds may hold an `each`, and the result is then a
    batch. Works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        model: A function written in JAX that returns an array shaped like `y`.
        p0: The start: a dict of numbers, a list, or any pytree of arrays.
        x: Any pytree, which the model gets as it is.
        y: The data. A NaN or a masked entry is a missing point.
        sigma: The standard deviation of each point, or one for all. Without it, that is estimated
            from the residuals.
        loss: `"huber"` and `"cauchy"` give less weight to residuals beyond `sigma`, or beyond 1
            without it. `"poisson"` is for counts, and `fun` is then their deviance.
        **options: Those of `minimize`, or for a batch those of `minimize_each`. `errors` is
            `"squares"` without `sigma`, and `"chi2"` with it or for counts.

    Returns:
        A `Result`, whose `x` holds the fitted parameters.

    Examples:
        >>> def line(p, t):
        ...     return p["offset"] + p["slope"] * t
        >>> result = mp.fit(line, {"offset": 0, "slope": 0}, [0, 1, 2, 3], [1.1, 2.9, 5.2, 6.8])
        >>> print(f"{result.x['slope']:.2f} ± {result.stderr['slope']:.2f}")
        1.94 ± 0.09
    """
    _check_call(model, sigma, loss, options)
    check_alignment(options, p0=p0, x=x, y=y, sigma=sigma)
    kind = _kind(options, sigma, loss)
    level = check_level(options.pop("intervals", None), kind)
    trees = {"p0": p0, "x": points.as_inputs(x), "y": points.as_floats(y, "y")}
    trees |= {"sigma": sigma if sigma is None else points.as_floats(sigma, "sigma")}
    trees |= {name: options.pop(name, None) for name in ("lower", "upper")}
    trees["constraints"] = as_list(options.pop("constraints", None))
    size = sum(np.prod(_own_shape(leaf)) for leaf in jax.tree.leaves(p0, is_each))
    options.setdefault("autodiff", "forward" if size <= fitting.MOST_VARIABLES else "reverse")

    def run(trees: Trees, options: Trees) -> Result:
        data = points.checked(trees["x"], trees["y"], trees["sigma"], loss)
        bounds = {name: trees[name] for name in ("lower", "upper", "constraints")}
        if not any(marks(**trees)):
            _refuse_for(options, ("mesh", "threads", "checkpoint"), "a batch, marked with mp.each")
            errors = Errors(kind, data.count, level)
            return run_one(model, trees["p0"], data[:3], errors, options | bounds, loss)
        _refuse_for(options, ("callback",), "one data set")
        how = Execution(
            **{name: options.pop(name) for name in Execution._fields if name in options}
        )
        problems = rows.from_marks(trees["p0"], data[:3], bounds)
        count = as_rows(data.count, "y", problems.shape) if is_each(data.count) else data.count
        errors = Errors(kind, count, level)
        return run_batch(model, problems, how, errors, options | bounds, loss)  # pyright: ignore

    shape, keys = batch_shape({}, **trees) or (), keys_of(**trees)
    ragged = any(mark.is_ragged for _, mark in marks(**trees))
    result = groups.solve(model, trees, options, run) if ragged else run(trees, options)
    return with_keys(result, keys, shape)


def _check_call(model: Function, sigma: PyTree, loss: str, options: Trees) -> None:
    if not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(f"loss must be one of {tuple(LOSSES)}, got {loss!r}.")
    if loss == "poisson" and sigma is not None:
        raise ValueError('loss="poisson" takes the variance from the model. Leave sigma out.')
    for name in options.keys() & _REFUSED.keys():
        raise TypeError(f"fit takes no {name}. {_REFUSED[name]}")
    if not callable(model):
        raise TypeError(f"model must be a function model(params, x), got {type(model).__name__}.")
    if inspect.isfunction(model) and not hasattr(model, "__wrapped__"):
        code = model.__code__
        if code.co_argcount - len(model.__defaults__ or ()) > 2:
            raise TypeError(f"model takes {code.co_argcount} arguments. {fitting.ORDER}")


def _kind(options: Trees, sigma: PyTree, loss: str) -> str | None:
    kind = options.pop("errors", "squares" if sigma is None and loss != "poisson" else "chi2")
    check_kind(kind)
    if kind == "nll" and loss != "poisson":
        raise ValueError('The errors of a fit are "squares", "chi2" or None.')
    # A deviance is a χ², and a robust loss measures its own scatter.
    return kind and ("squares" if loss in ROBUST else "chi2" if kind == "nll" else kind)


def _own_shape(leaf: PyTree) -> tuple[int, ...]:
    return np.shape(leaf.array)[leaf.axes :] if is_each(leaf) else getattr(leaf, "shape", ())


def _refuse_for(options: Trees, names: tuple[str, ...], use: str) -> None:
    for name in names:
        if options.pop(name, None) is not None:
            raise ValueError(f"{name} is only for {use}.")
