"""The data sets of a global fit, as arrays with a row for each."""

import copy
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._data import points, rows
from .._data.each import Each, as_rows, module_for, own_shape, parts
from .._data.inputs import is_traced
from .._data.labels import Trees
from .._method.run import Leaf, PyTree
from .._objective import bounds, fitting, integers, tracing
from .._objective.explaining import explaining
from .._objective.fingerprint import fingerprint
from .._objective.objective import Function
from .._solver.options import parse
from .arrow import Places


class Arrays(NamedTuple):
    start: Leaf  # This and the bounds have a column for each variable.
    low: Leaf
    high: Leaf
    y: Leaf
    sigma: Leaf
    fixed: list[Leaf]  # The data in the start...
    own: list[Leaf]  # ...and in x, y and sigma.
    common: list[Leaf]  # What the model closes over, and the data without rows.


def _one_row(rows: Leaf) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(rows.shape[1:], jax.typeof(rows).dtype)


def _predict(
    traced: tracing.Traced, closed: int, x: list[Leaf], fixed: list[Leaf], data: list[Leaf]
) -> PyTree:
    return traced(data[:closed], x, fixed, data[closed:])


class Sets:
    def __init__(self, model: Function, trees: Trees, options: Trees, loss: str) -> None:
        y, sigma = trees["y"], trees["sigma"]
        marked = {name: trees[name] for name in ("lower", "upper")}
        self.shape, self.x, args, common, _ = rows.from_marks(
            trees["p0"], (trees["x"], y, sigma), marked
        )
        dtype = jax.dtypes.canonicalize_dtype(jnp.result_type(*self.x.variables))
        self.types = [jax.ShapeDtypeStruct(a.shape[1:], dtype) for a in self.x.variables]
        marks = self.selected(trees["shared"], "shared")
        self.places, self.loss = Places(np.flatnonzero(~marks), np.flatnonzero(marks)), loss
        self.bounded = any(trees[name] is not None for name in ("lower", "upper", "fixed"))
        has_aux = bool(options.get("has_aux"))
        call = fitting.predicting(model, self.x.skeleton, args.skeleton, has_aux)
        data, own = args.data[:common], args.data[common:]
        fixed, rows_of_one = ([_one_row(a) for a in leaves] for leaves in (self.x.data, own))
        with explaining("model", args.skeleton, [*map(jax.typeof, data), *rows_of_one]):
            traced, closure = tracing.trace(call, self.types, fixed, [*data, *rows_of_one])
        unwrapped = integers.unwrapping(traced.jaxpr, len(args.data))
        self.predict = functools.partial(_predict, traced._replace(jaxpr=unwrapped), len(closure))
        settings = parse({"autodiff": options["autodiff"]})[0]._replace(loss=loss, errors=True)
        self.evaluate = fitting.differentiated(self.predict, settings)
        shapes = self.shape, tuple(self.types), jax.tree.structure(traced.outputs), marks.tobytes()
        # All that a program for these sets depends on, besides their arrays.
        self.identity = fingerprint(traced.jaxpr), shapes, settings, self.bounded

        low, high = map(self.flat, bounds.limits(trees, self.x, self.types, self.shape))
        xp = module_for((low, high))
        low = xp.where(marks[None], low.max(axis=0, keepdims=True), low)
        high = xp.where(marks[None], high.min(axis=0, keepdims=True), high)
        if not is_traced((low, high)) and np.any(low > high):
            raise ValueError(
                "A shared variable needs one value for all data sets, and their bounds leave none."
            )
        if sigma is not None:
            sigma = self._in_rows(points.along_y(sigma, own_shape(y)), parts(sigma)[1])
        start = self.flat(self.x.variables).astype(dtype)
        given = self._in_rows(*parts(y)), sigma, self.x.data, own, [*closure, *data]
        self.arrays = Arrays(start, low, high, *given)

    def without_arrays(self) -> Self:
        bare = copy.copy(self)
        del bare.arrays, bare.x
        return bare

    def _in_rows(self, array: Leaf, axes: int) -> Leaf:
        return as_rows(Each(array if axes else array[None], axes or 1), "y", self.shape)

    def selected(self, given: PyTree, option: str) -> np.ndarray:
        shapes = [t.shape for t in self.types]
        return bounds.flat_marks(bounds.selected(given, option, self.x.skeleton, shapes))

    def flat(self, leaves: list[Leaf]) -> Leaf:
        xp, count = module_for(leaves), math.prod(self.shape)
        return xp.concatenate([xp.asarray(a).reshape(count, -1) for a in leaves], axis=1)

    def leaves(self, flat: Leaf, batch: tuple[int, ...] = ()) -> list[Leaf]:
        pieces = module_for(flat).split(flat, np.cumsum([t.size for t in self.types])[:-1], -1)
        return [a.reshape(batch + t.shape) for a, t in zip(pieces, self.types, strict=True)]

    def like_x(self, flat: Leaf) -> PyTree:
        return self.x.skeleton.gradient(self.leaves(flat, self.shape))

    def map(self, function: Function, x: Leaf, arrays: Arrays) -> PyTree:
        """`predict` or `evaluate` of each."""

        def of_one(x: Leaf, fixed: list[Leaf], own: list[Leaf]) -> PyTree:
            return function(self.leaves(x), fixed, [*arrays.common, *own])

        return jax.vmap(of_one)(x, arrays.fixed, arrays.own)
