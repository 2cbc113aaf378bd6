"""Fitting a model to one data set, or to many."""

import dataclasses
import functools
import inspect
import math
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from .._batch import checkpoint
from .._batch.feeding import Execution, Parts
from .._batch.running import run_batch
from .._batch.starts import best_of
from .._data import arrays, points, rows
from .._data.each import Each, as_rows, batch_shape, is_each, marks, module_for, own_shape, parts
from .._data.inputs import is_float_array, is_traced
from .._data.labels import Trees, align
from .._engine import devices
from .._method.run import Leaf, PyTree
from .._method.status import Detail, Status
from .._objective import fitting
from .._objective.constraints import as_list
from .._objective.fitting import LOSSES, ROBUST
from .._objective.objective import Function
from .._solver.endings import entry_point, finishing
from .._solver.labels import attributes, with_labels
from .._solver.minimize import run_one
from .._solver.options import under_trace
from .._solver.result import Result
from .._solver.unpacking import Errors, check_kind, check_level
from . import forms, groups, precision, robust
from . import shared as together
from .model import as_problems, treats_points_alone
from .sets import Sets

_DATA = "x", "y", "sigma"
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
    shared: PyTree = None,
    starts: int | None = None,
    **options: Any,
) -> Result:
    """Fits `model(params, x)` to `y`, with standard errors.

    Any of `p0`, `x`, `y`, `sigma` and the bounds may hold an `each`, and the result is then a
    batch. It computes in the precision of its data. It works under `jax.jit`, `jax.vmap` and
    `jax.grad`, and then in JAX's precision.

    Args:
        model: A function written in JAX that returns an array shaped like `y`.
        p0: The start: a dict of numbers, a list, or any pytree of arrays.
        x: Any pytree, which the model gets as it is.
        y: The data, real or complex. A NaN or a masked entry is a missing point.
        sigma: The standard deviation of each point, or one for all. Without it, that is estimated
            from the residuals. Infinity leaves a point out. For N points it may be their N × N
            covariance.
        shared: In a batch, the parameters that have one value for all data sets: a name, a list
            of names, or booleans like `p0`.
        starts: So many for each data set, of which the best is kept. The first is `p0`.
        loss: `"huber"` and `"cauchy"` give less weight to residuals beyond `sigma`. Without it,
            that scale comes from the residuals. `"poisson"` is for counts, and `fun` is then
            their deviance.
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
    kind = _kind(options, sigma, loss)
    check_level(options.get("intervals"), kind, options.get("profile"))
    limits = {name: options.pop(name, None) for name in ("lower", "upper", "fixed", "profile")}
    limits["constraints"] = as_list(options.pop("constraints", None))
    trees, labels = align(p0=p0, x=x, y=y, sigma=sigma, shared=shared, **limits)
    options["profile"] = trees.pop("profile")
    dtype = arrays.precision([trees[name] for name in _DATA])
    trees |= {"x": points.as_inputs(trees["x"]), "y": points.as_floats(trees["y"], "y")}
    trees["sigma"] = sigma if sigma is None else points.as_floats(trees["sigma"], "sigma")
    shape = batch_shape({}, **trees) or ()
    if forms.is_complex(trees["y"]) and loss != "poisson":
        model, trees = forms.as_real(model, trees, bool(options.get("has_aux")))
    if forms.is_complex((trees["y"], trees["sigma"])):
        raise TypeError("Counts must be real, and so must the sigma of a real y.")
    if shared is not None:
        if not shape:
            raise ValueError("shared is only for a batch, marked with mp.each.")
        together.check(trees, options)
    size = sum(math.prod(own_shape(leaf)) for leaf in jax.tree.leaves(p0, is_each))
    options.setdefault("autodiff", "forward" if size <= fitting.MOST_VARIABLES else "reverse")
    if callable(options.get("callback")):
        options["callback"] = precision.for_the_user(options["callback"])

    finds_scale = loss in ROBUST and sigma is None
    if begun := checkpoint.begun(options.get("checkpoint")):  # It goes on as it has begun.
        dtype = np.dtype(begun["options"]["precision"])
        finds_scale &= begun["format"] >= 3

    def solve(dtype: np.dtype | None, accept: precision.Accept) -> Result:
        given = dict(trees)
        if dtype is not None:
            given |= {name: points.in_precision(trees[name], dtype) for name in ("p0", *_DATA)}
        points.check_digits(**{name: given[name] for name in _DATA})
        return _Fit(model, loss, kind, finds_scale, accept, starts).of_groups(given, dict(options))

    def in_any_precision() -> Result:
        traced = under_trace(trees, options)
        return solve(None, lambda _: None) if traced else precision.within(dtype, solve)

    return finishing(in_any_precision, lambda result: with_labels(result, labels, shape))


class _Fit(NamedTuple):
    """Each method takes the trees and the options, and hands them on to the next."""

    model: Function
    loss: str
    kind: str | None
    finds_scale: bool
    accept: precision.Accept
    starts: int | None

    def of_groups(self, trees: Trees, options: Trees) -> Result:
        if not any(mark.is_ragged for _, mark in marks(**trees)):
            return self.of_sound_data(trees, options)
        groups.lengths_of(trees)
        alone = treats_points_alone(self.model, trees, bool(options.get("has_aux")))
        if trees["shared"] is not None:
            if not alone:
                raise ValueError(
                    "With shared variables, groups of unequal length need a model that treats each "
                    "point alone. Pass what it reads of a whole group, such as a mean, in x."
                )
            return self.of_sound_data(groups.as_one_batch(trees), options)
        return groups.solve(trees, options, alone, self.of_sound_data)

    def of_sound_data(self, trees: Trees, options: Trees) -> Result:
        """A data set that is not sound fails alone."""
        x, y, sigma, has_aux = *(trees[name] for name in _DATA), bool(options.get("has_aux"))
        correlated, is_global = forms.is_covariance(sigma, y), trees["shared"] is not None
        if correlated and self.loss != "squares":
            raise ValueError(f'A covariance as sigma needs loss="squares", not {self.loss!r}.')
        if sigma is not None and not correlated:
            points.along_y(sigma, own_shape(y))
            y = forms.leaving_out(y, jax.tree.map(lambda a: module_for(a).isposinf(a), sigma))
        faults = points.faults(x, y, None if correlated else sigma, self.loss)
        if is_global:
            y = forms.leaving_out(y, Each(faults != 0, faults.ndim) if faults.ndim else faults != 0)
        trees, filled, fit = trees | {"y": y}, points.filled(x, y), self
        if filled is not None and treats_points_alone(self.model, trees, has_aux):
            trees = trees | {"x": filled}
        if correlated:
            model, trees = forms.whitened(self.model, trees, has_aux)
            fit = self._replace(model=model)
        count = points.count(trees["y"])
        run = functools.partial(fit.from_starts, count=count)

        def solve() -> Result:
            if self.finds_scale:
                return robust.solve(self.model, trees, options, self.loss, run, is_global)
            return run(trees, options)

        empty = (parts(count)[0] == 0) & (not is_global)
        codes = module_for((empty, faults)).where(empty, np.int32(Detail.FEW), faults)
        axes = len(batch_shape({}, **trees) or ())
        return finishing(solve, lambda result: _without_unsound(result, codes, axes))

    def from_starts(self, trees: Trees, options: Trees, count: Leaf) -> Result:
        if trees["shared"] is not None:
            return self.with_shared(trees, options, count)
        if self.starts is None:
            return self.at_one_scale(trees, options, count)

        def search(p0: PyTree, options: Trees) -> Result:
            quiet = options | {"intervals": None, "profile": None}
            return self._replace(kind=None).at_one_scale(trees | {"p0": p0}, quiet, count)

        def last(p0: PyTree, options: Trees) -> Result:
            return self.at_one_scale(trees | {"p0": p0}, options, count)

        return best_of(self.starts, as_problems(trees), trees, options, search, last)

    def with_shared(self, trees: Trees, options: Trees, count: Leaf) -> Result:
        """With `starts`, the data sets are first fitted apart, to start near the best minimum."""
        errors, calls = self._errors(options, count), Parts(options)
        sets = Sets(self.model, trees, options, self.loss)
        if not len(sets.places.shared):
            given = options | {"intervals": errors.level, "profile": errors.profile}
            return self.from_starts(trees | {"shared": None}, given, count)

        def apart(given: Trees) -> Result:
            own = trees | {"shared": None} | given
            return self._replace(kind=None).from_starts(own, calls.last(options), count)

        if self.starts is not None:
            sets.arrays = sets.arrays._replace(start=together.best_start(sets, apart))
        return together.solve(sets, errors, options, self.accept, calls.last)

    def _errors(self, options: Trees, count: Leaf) -> Errors:
        level = check_level(options.pop("intervals", None), self.kind)
        return Errors(self.kind, count, level, options.pop("profile", None))

    def at_one_scale(self, trees: Trees, options: Trees, count: Leaf) -> Result:
        errors = self._errors(options, count)
        data, how = tuple(trees[name] for name in _DATA), (self.loss, self.accept)
        bounds = {name: trees[name] for name in ("lower", "upper", "fixed", "constraints")}
        if not any(marks(**trees)):
            _refuse_for(options, ("mesh", "threads", "checkpoint"), "a batch, marked with mp.each")
            return run_one(self.model, trees["p0"], data, errors, options | bounds, *how)
        _refuse_for(options, ("callback",), "one data set")
        execution = Execution(**{k: options.pop(k) for k in Execution._fields if k in options})
        problems = rows.from_marks(trees["p0"], data, bounds)
        count = as_rows(count, "y", problems.shape) if is_each(count) else count
        errors = errors._replace(observations=count)
        return run_batch(self.model, problems, execution, errors, options | bounds, *how)  # pyright: ignore


def _without_unsound(result: Result, codes: Leaf, axes: int) -> Result:
    """The runs that have a code fail with that `Detail`, and with NaN for all their numbers."""
    if not (is_traced(codes) or codes.any()):
        return result
    xp = module_for((result, codes))
    codes = codes[*[None] * (axes - codes.ndim), ...]

    def where(new: Leaf, old: Leaf) -> Leaf:
        widen = ..., *[None] * (old.ndim - axes)
        found = xp.where(codes[widen] != 0, xp.asarray(new)[widen], old).astype(old.dtype)
        return found if xp is not np else jax.device_put(found, devices.home(old))

    blank = jax.tree.map(lambda a: where(np.nan, a) if is_float_array(a) else a, result)
    status = xp.where(codes == Detail.FEW, int(Status.STALLED), int(Status.NONFINITE))
    fields = {"status": status, "success": False, "_detail": codes}
    blank = dataclasses.replace(
        blank, **{k: where(v, getattr(result, k)) for k, v in fields.items()}
    )
    vars(blank).update(attributes(result))
    return blank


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


def _refuse_for(options: Trees, names: tuple[str, ...], use: str) -> None:
    for name in names:
        if options.pop(name, None) is not None:
            raise ValueError(f"{name} is only for {use}.")
