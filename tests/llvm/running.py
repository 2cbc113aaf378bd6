"""Any function as a kernel, beside eager JAX."""

import jax
import numpy as np

from jax_mpprp import _llvm


def kernel_of(function, rows, shared=(), lanes=4, machine=None):
    """With the arrays that it takes: the stages, the outputs, the rows and the shared ones."""
    first = [a[0] for a in rows]
    outputs = jax.tree.leaves(jax.eval_shape(function, *first, *shared))
    blank = [np.zeros((len(rows[0]), *t.shape), t.dtype) for t in outputs]
    closed = jax.make_jaxpr(lambda stage, _, *a: (stage + 1, jax.tree.leaves(function(*a))))(
        np.int32(0), [a[0] for a in blank], *first, *shared
    )
    assert all(map(_llvm.accepts, closed.jaxpr.eqns))
    arrays = [np.zeros(len(rows[0]), np.int32), *blank, *map(np.ascontiguousarray, rows)]
    return (
        _llvm.Kernel(closed, len(arrays), lanes, machine),
        [*arrays, *map(np.array, shared)],
        blank,
    )


def natively(function, rows, shared=(), lanes=4, machine=None):
    kernel, arrays, outputs = kernel_of(function, rows, shared, lanes, machine)
    kernel.sweep(kernel.bind(arrays), len(rows[0]), 0, 2**30)
    assert (arrays[0] == 1).all()
    return outputs


def agree(function, *rows, shared=(), lanes=(1, 4), roundings=8, floor=0):
    eager = [
        jax.tree.leaves(function(*map(jax.numpy.asarray, (*row, *shared))))
        for row in zip(*rows, strict=True)
    ]
    for count in lanes:
        for found, *expected in zip(natively(function, rows, shared, count), *eager, strict=True):
            if found.dtype.kind == "f":
                tolerance = roundings * np.finfo(found.dtype).eps
                np.testing.assert_allclose(found, expected, tolerance, tolerance * floor)
            else:
                np.testing.assert_array_equal(found, expected)
