"""Complex data, and errors that are correlated or infinite, as a plain fit of real points."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.each import Each, is_each, module_for, own_shape, parts
from .._data.inputs import is_traced
from .._data.labels import Trees
from .._method.run import Leaf, PyTree
from .._objective.objective import Function


@dataclasses.dataclass(frozen=True)
class _Changed:
    model: Function
    has_aux: bool

    def __call__(self, params: PyTree, x: PyTree) -> PyTree:
        output = self.model(params, self.inputs(x))
        prediction = self.change(jnp.asarray(output[0] if self.has_aux else output), x)
        return (prediction, output[1]) if self.has_aux else prediction

    def inputs(self, x: PyTree) -> PyTree:
        return x

    def change(self, prediction: Leaf, x: PyTree) -> Leaf:
        raise NotImplementedError


class _InParts(_Changed):
    def change(self, prediction: Leaf, x: PyTree) -> Leaf:
        if prediction.dtype.kind != "c":
            raise TypeError("y must be real, unless the model is complex too.")
        return jnp.stack([prediction.real, prediction.imag], axis=-1)


class _Whitened(_Changed):
    """Its x is the user's, and then the inverse of a root of the covariance."""

    def inputs(self, x: PyTree) -> PyTree:
        return x[0]

    def change(self, prediction: Leaf, x: PyTree) -> Leaf:
        return _whitened(jnp, x[1], jnp.broadcast_to(prediction, x[1].shape[:1]))


def is_complex(tree: PyTree) -> bool:
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def as_real(model: Function, trees: Trees, has_aux: bool) -> tuple[Function, Trees]:
    """Two points for each. A real sigma is that of both parts, and a complex one has its own."""

    def in_parts(a: Leaf, otherwise: Leaf) -> Leaf:
        xp = module_for(a)
        both = xp.stack([xp.real(a), xp.imag(a) if np.iscomplexobj(a) else otherwise * a], -1)
        return xp.where(xp.isnan(a)[..., None], np.nan, both)

    if is_covariance(trees["sigma"], trees["y"]):
        raise ValueError(
            "With a complex y, sigma cannot be a covariance. Stack the two parts in y."
        )
    y = jax.tree.map(lambda a: in_parts(a, 0), trees["y"])
    sigma = jax.tree.map(lambda a: in_parts(a, 1), trees["sigma"])
    return _InParts(model, has_aux), trees | {"y": y, "sigma": sigma}


def is_covariance(sigma: PyTree, y: PyTree) -> bool:
    return len(own_shape(y)) == 1 and own_shape(sigma) == 2 * own_shape(y)


def leaving_out(y: PyTree, gone: PyTree) -> PyTree:
    """With NaN at the marked points. Either may be an `each`."""
    (values, axes), (marks, other) = parts(y), parts(gone)
    if not is_traced(marks) and not np.any(marks):
        return y
    rank, own = len(own_shape(y)), own_shape(gone)
    marks = marks.reshape(marks.shape[:other] + (1,) * (rank - len(own)) + own)
    xp, axes = module_for((values, marks)), max(axes, other)
    values = xp.where(*xp.broadcast_arrays(marks, xp.asarray(np.nan, values.dtype), values))
    return Each(values, axes) if axes else values


def whitened(model: Function, trees: Trees, has_aux: bool) -> tuple[Function, Trees]:
    """The inverse of Cholesky's factor makes the points that count independent."""
    (y, axes), (matrix, own) = parts(trees["y"]), parts(trees["sigma"])
    xp: Any = module_for((y, matrix))
    y, matrix = xp.asarray(y), xp.asarray(matrix)
    gone, endless = xp.isnan(y), xp.isposinf(xp.diagonal(matrix, 0, -2, -1))
    if not is_traced(gone) and not gone.any():
        gone, axes = gone[(0,) * axes], 0
    gone, axes = xp.logical_or(*xp.broadcast_arrays(gone, endless)), max(axes, own)
    apart, ones = gone[..., None] | gone[..., None, :], np.eye(y.shape[-1], dtype=y.dtype)
    matrix = xp.where(*xp.broadcast_arrays(apart, ones, matrix))
    units = xp.sqrt(abs(xp.diagonal(matrix, 0, -2, -1)))
    with np.errstate(all="ignore"):
        matrix = matrix / units[..., None] / units[..., None, :]
    if not is_traced(matrix) and not (
        np.allclose(matrix, matrix.mT, 0, 1e-5) and np.all(np.linalg.eigvalsh(matrix) > 0)
    ):
        raise ValueError(
            "sigma has the shape of a covariance, but is not symmetric and positive definite."
        )
    inverse = xp.where(apart, 0, xp.linalg.inv(xp.linalg.cholesky(matrix)) / units[..., None, :])
    new = xp.where(xp.broadcast_to(gone, (white := _whitened(xp, inverse, y)).shape), np.nan, white)
    x = trees["x"], Each(inverse, axes) if axes else inverse
    new = Each(new, new.ndim - 1) if is_each(trees["y"]) or axes else new
    return _Whitened(model, has_aux), trees | {"x": x, "y": new, "sigma": None}


def _whitened(xp: Any, inverse: Leaf, points: Leaf) -> Leaf:
    counts = xp.diagonal(inverse, 0, -2, -1) != 0
    return xp.einsum("...ij,...j->...i", inverse, xp.where(*xp.broadcast_arrays(counts, points, 0)))
