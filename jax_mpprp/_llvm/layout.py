"""Operations that only move numbers."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from . import arrays
from .arrays import Array, Place, view
from .code import Code
from .interpreter import aval, rule
from .values import Value

Move = Callable[[Place], Place]


@rule("iota")
def _iota(code: Code, equation: JaxprEqn) -> Array:
    t, axis = aval(equation), equation.params["dimension"]

    def read(at: Place) -> Value:
        index = at[axis]
        return index.astype(t.dtype) if isinstance(index, Value) else code.number(index, t.dtype)

    return Array(t.shape, t.dtype, read, True)


@rule("empty empty2")
def _empty(code: Code, equation: JaxprEqn) -> Array:
    t = aval(equation)
    return Array(t.shape, t.dtype, lambda _: code.number(0, t.dtype), True)


@rule("broadcast_in_dim")
def _broadcast(code: Code, equation: JaxprEqn, x: Array) -> Array:
    t, axes = aval(equation), equation.params["broadcast_dimensions"]
    x = arrays.cheap(code, x) if t.size > x.size else x
    return view(
        lambda at: x.read([0 if n == 1 else at[k] for k, n in zip(axes, x.shape, strict=True)]),
        t.shape,
        x,
    )


@rule("reshape squeeze")
def _reshape(code: Code, equation: JaxprEqn, x: Array) -> Array:
    shape = aval(equation).shape
    if (order := equation.params["dimensions"]) and equation.primitive.name == "reshape":
        x = transposed(x, order)
    if x.item is None and [n for n in shape if n != 1] == [n for n in x.shape if n != 1]:

        def read(at: Place) -> Value:
            long = (index for index, n in zip(at, shape, strict=True) if n != 1)
            return x.read([0 if n == 1 else next(long) for n in x.shape])

        return x._replace(shape=shape, read=read, patch=None)
    item = (whole := arrays.kept(code, x)).item
    assert item is not None
    return whole._replace(shape=shape, read=lambda at: item(arrays.flat(at, shape)))


def transposed(x: Array, order: Sequence[int]) -> Array:
    back = np.argsort(order).tolist()
    return view(lambda at: x.read([at[k] for k in back]), tuple(x.shape[k] for k in order), x)


@rule("transpose")
def _transpose(code: Code, equation: JaxprEqn, x: Array) -> Array:
    return transposed(x, equation.params["permutation"])


def _strided(x: Array, shape: arrays.Shape, starts: Sequence[int], steps: Sequence[int]) -> Array:
    def read(at: Place) -> Value:
        return x.read([i * int(s) + int(a) for i, a, s in zip(at, starts, steps, strict=True)])

    return view(read, shape, x)


@rule("slice")
def _slice(code: Code, equation: JaxprEqn, x: Array) -> Array:
    starts, steps = equation.params["start_indices"], equation.params["strides"]
    return _strided(x, aval(equation).shape, starts, steps or [1] * len(starts))


@rule("rev")
def _reverse(code: Code, equation: JaxprEqn, x: Array) -> Array:
    turned = np.isin(range(len(x.shape)), equation.params["dimensions"])
    return _strided(x, x.shape, [*turned * np.subtract(x.shape, 1)], (1 - 2 * turned).tolist())


@rule("split")
def _split(code: Code, equation: JaxprEqn, x: Array) -> list[Array]:
    own = np.arange(len(x.shape)) == equation.params["axis"]
    starts = itertools.accumulate(equation.params["sizes"][:-1], initial=0)
    return [
        _strided(x, aval(equation, k).shape, [*own * start], [1] * len(own))
        for k, start in enumerate(starts)
    ]


@rule("unstack")
def _unstack(code: Code, equation: JaxprEqn, x: Array) -> list[Array]:
    axis, shape = equation.params["axis"], aval(equation).shape
    return [
        view(lambda at, k=k: x.read([*at[:axis], k, *at[axis:]]), shape, x)
        for k in range(x.shape[axis])
    ]


def _assembled(code: Code, shape: arrays.Shape, pieces: Sequence[tuple[Array, Move]]) -> Array:
    """Each piece comes with where its numbers go. A later one covers an earlier."""
    size, dtype = math.prod(shape), pieces[0][0].dtype
    if arrays.is_small(shape):
        found = {
            arrays.flat(moved(at), shape): piece.read(at)
            for piece, moved in pieces
            for at in itertools.product(*map(range, piece.shape))
        }
        return arrays.in_registers(code, [found[k] for k in range(size)], shape, dtype)
    memory = arrays.Scratch(code, size, dtype, all(piece.uniform for piece, _ in pieces))

    def put(piece: Array, moved: Move, at: Place) -> None:
        memory.store(arrays.flat(moved(at), shape), piece.read(at))

    for piece, moved in pieces:
        arrays.each(code, piece.shape, functools.partial(put, piece, moved))
    return arrays.in_memory(memory, shape)


@rule("concatenate")
def _concatenate(code: Code, equation: JaxprEqn, *parts: Array) -> Array:
    axis = equation.params["dimension"]
    starts = itertools.accumulate((part.shape[axis] for part in parts), initial=0)
    moves = (lambda at, k=k: [*at[:axis], at[axis] + k, *at[axis + 1 :]] for k in starts)
    return _assembled(code, aval(equation).shape, [*zip(parts, moves, strict=False)])


@rule("stack")
def _stack(code: Code, equation: JaxprEqn, *parts: Array) -> Array:
    axis = equation.params["axis"]
    moves = (lambda at, k=k: [*at[:axis], k, *at[axis:]] for k in range(len(parts)))
    return _assembled(code, aval(equation).shape, [*zip(parts, moves, strict=True)])


@rule("pad")
def _pad(code: Code, equation: JaxprEqn, x: Array, fill: Array) -> Array:
    return padded(code, x, fill, equation.params["padding_config"])


def padded(code: Code, x: Array, fill: Array, widths: Sequence[Sequence[int]]) -> Array:
    """For each axis, the widths before, after and between. A negative one cuts entries off."""
    filling, sizes, skipped, places = fill.read(()), [], [], []
    for (low, high, gap), old in zip(widths, x.shape, strict=True):
        sizes.append(int(low + high + old + gap * max(old - 1, 0)))
        every = range(low, low + old * (gap + 1), gap + 1)
        skipped.append(sum(place < 0 for place in every))
        places.append(every[skipped[-1] : sum(place < sizes[-1] for place in every)])
    pieces = []
    for axis, own in enumerate(places):
        whole, solid = range(sizes[axis]), own and own.step == 1
        for part in [whole[: own.start], whole[own[-1] + 1 :]] if solid else [whole]:
            ranges = [part if k == axis else range(n) for k, n in enumerate(sizes)]
            pieces.append((view(lambda _: filling, tuple(map(len, ranges)), fill), _onto(ranges)))
    inside = _strided(x, tuple(map(len, places)), skipped, [1] * len(sizes))
    return _assembled(code, tuple(sizes), [*pieces, (inside, _onto(places))])


def _onto(ranges: Sequence[range]) -> Move:
    return lambda at: [i * r.step + r.start for i, r in zip(at, ranges, strict=True)]
