"""Reading and writing windows at places that are known only at run time.

Every start is clamped, so that no data can lead outside an array. Lanes whose starts differ take
turns, which costs one turn where they agree.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from . import arrays
from .arrays import Array, Memory, Place, Scratch, Shape
from .code import Code, Values
from .interpreter import aval, evaluate, rule
from .values import INDEX, Index, Value, where


def _window(
    code: Code, whole: Shape, sizes: Sequence[int], starts: Mapping[int, Value]
) -> tuple[Index, Value]:
    """The flat offset of its corner, and whether it lay inside before it was clamped."""
    offset: Index = 0
    inside = code.number(True, bool)
    for axis, start in starts.items():
        room, stride = whole[axis] - sizes[axis], math.prod(whole[axis + 1 :])
        if start.known is not None:
            clamped: Index = min(max(start.known, 0), room)
            inside = inside & (clamped == start.known)
        else:
            start = start if start.dtype.itemsize >= 4 else start.astype(np.dtype(np.int32))
            within = where(start < 0, 0, where(start > room, room, start))
            inside, clamped = inside & within.eq(start), within.astype(INDEX) if room else 0
        offset = offset + clamped * stride
    return offset, inside


def _in_turns(code: Code, offset: Index, mask: Value, body: Callable[[Index, Value], None]) -> None:
    """Calls `body(offset, lanes)` for each offset that a lane of the mask has."""
    if not isinstance(offset, Value) or offset.lanes == 1:
        return body(offset, mask)

    def turn(left: Values) -> Values:
        own = offset.lane(left[0].bits().lowest_bit())
        lanes = left[0] & offset.eq(own)
        body(own, lanes)
        return [left[0] & ~lanes]

    code.loop([mask.spread(code.lanes)], lambda left: left[0].any(), turn)


def _in_place(axes: Sequence[int], at: Place, rank: int) -> list[Index]:
    own = dict(zip(axes, at, strict=True))
    return [own.get(axis, 0) for axis in range(rank)]


def _read_windows(
    code: Code,
    x: Array,
    shape: Shape,
    window_axes: Mapping[int, int],
    locate: Callable[[Place], tuple[Index, Value]],
    indices: Sequence[Array],
    fill: Any = None,
) -> Array:
    """`window_axes` maps axes of the result to those of x. The others say which window it is."""
    x = arrays.kept(code, x)
    item, others = x.item, [k for k in range(len(shape)) if k not in window_axes]
    assert item is not None

    def entry(corner: Index, inside: Value, within: Place) -> Value:
        place = _in_place([*window_axes.values()], within, len(x.shape))
        value = item(corner + arrays.flat(place, x.shape))
        return value if fill is None else where(inside, value, fill)

    if all(a.uniform for a in indices):
        return arrays.view(
            lambda at: entry(*locate([at[k] for k in others]), [at[k] for k in window_axes]),
            shape,
            x,
            *indices,
            cost=1,
        )
    memory = Scratch(code, math.prod(shape), x.dtype, False)

    def copy(which: Place) -> None:
        offset, inside = locate(which)

        def turn(corner: Index, lanes: Value) -> None:
            def put(within: Place) -> None:
                place = _in_place([*others, *window_axes], [*which, *within], len(shape))
                memory.store(arrays.flat(place, shape), entry(corner, inside, within), lanes)

            arrays.each(code, tuple(shape[k] for k in window_axes), put)

        _in_turns(code, offset, code.mask, turn)

    arrays.each(code, tuple(shape[k] for k in others), copy, 1)
    return arrays.in_memory(memory, shape)


def _corner(code: Code, x: Array, sizes: Shape, starts: Sequence[Array]) -> tuple[Index, Value]:
    return _window(code, x.shape, sizes, {k: start.read(()) for k, start in enumerate(starts)})


@rule("dynamic_slice")
def _slice(code: Code, equation: JaxprEqn, x: Array, *starts: Array) -> Array:
    shape = aval(equation).shape
    corner, axes = _corner(code, x, shape, starts), {k: k for k in range(len(shape))}
    found = _read_windows(code, x, shape, axes, lambda _: corner, starts)
    return found._replace(cost=0)


@rule("dynamic_update_slice")
def _update(code: Code, equation: JaxprEqn, x: Array, new: Array, *starts: Array) -> Array:
    offset, new = _corner(code, x, new.shape, starts)[0], arrays.cheap(code, new)
    uniform = all(a.uniform for a in (x, new, *starts))

    def patch(memory: Memory, mask: Value | None) -> None:
        def turn(corner: Index, lanes: Value) -> None:
            def put(at: Place) -> None:
                memory.store(corner + arrays.flat(at, x.shape), new.read(at), lanes)

            arrays.each(code, new.shape, put)

        _in_turns(code, offset, code.number(True, bool) if mask is None else mask, turn)

    if all(n in (1, whole) for n, whole in zip(new.shape, x.shape, strict=True)):
        # A row can be chosen as it is read; and if it goes where x was, only it is written.
        def read(at: Place) -> Value:
            pairs = [(0, i) if n == 1 else (i, 0) for i, n in zip(at, new.shape, strict=True)]
            within, corner = [a for a, _ in pairs], arrays.flat([b for _, b in pairs], x.shape)
            return where(code.index(offset).eq(corner), new.read(within), x.read(at))

        array = arrays.view(read, x.shape, x, new, cost=1)._replace(uniform=uniform)
        own = x.memory and (x.memory, lambda mask: patch(x.memory, mask))  # pyright: ignore
        return array._replace(shifted=x.shifted | new.sources, patch=own)
    arrays.write(code, memory := Scratch(code, x.size, x.dtype, uniform), x)
    patch(memory, None)
    return arrays.in_memory(memory, x.shape)


def _locator(
    code: Code, whole: Shape, sizes: Sequence[int], indices: Array, *axes: Sequence[int]
) -> Callable[[Place], tuple[Index, Value]]:
    """The axes are those that an index addresses; then those of x and of `indices` that pair up."""
    addressed, paired, partners = axes

    def locate(which: Place) -> tuple[Index, Value]:
        starts = {axis: indices.read([*which, k]) for k, axis in enumerate(addressed)}
        offset, inside = _window(code, whole, sizes, starts)
        own = _in_place(paired, [which[k] for k in partners], len(whole))
        return offset + arrays.flat(own, whole), inside

    return locate


def _has_numbers(equation: JaxprEqn) -> bool:
    return 0 not in equation.invars[0].aval.shape or 0 in aval(equation).shape  # pyright: ignore


@rule("gather", _has_numbers)
def _gather(code: Code, equation: JaxprEqn, x: Array, indices: Array) -> Array:
    p, d = equation.params, equation.params["dimension_numbers"]
    dropped = *d.collapsed_slice_dims, *d.operand_batching_dims
    long = [k for k in range(len(x.shape)) if k not in dropped]
    indices = arrays.cheap(code, indices)
    paired = d.operand_batching_dims, d.start_indices_batching_dims
    locate = _locator(code, x.shape, p["slice_sizes"], indices, d.start_index_map, *paired)
    fill = p["fill_value"] if p["mode"] == lax.GatherScatterMode.FILL_OR_DROP else None
    axes = dict(zip(d.offset_dims, long, strict=True))
    return _read_windows(code, x, aval(equation).shape, axes, locate, [indices], fill)


@rule(
    "scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max",
    lambda e: not e.params["update_consts"],
)
def _scatter(code: Code, equation: JaxprEqn, x: Array, indices: Array, new: Array) -> Array:
    p, d, rank = equation.params, equation.params["dimension_numbers"], len(x.shape)
    long = [k for k in range(rank) if k not in (*d.inserted_window_dims, *d.operand_batching_dims)]
    window = tuple(new.shape[k] for k in d.update_window_dims)
    others = [k for k in range(len(new.shape)) if k not in d.update_window_dims]
    sizes = [dict(zip(long, window, strict=True)).get(k, 1) for k in range(rank)]
    paired = d.operand_batching_dims, d.scatter_indices_batching_dims
    locate = _locator(code, x.shape, sizes, indices, d.scatter_dims_to_operand_dims, *paired)
    memory = Scratch(code, x.size, x.dtype, x.uniform and indices.uniform and new.uniform)
    arrays.write(code, memory, x)

    def add(which: Place) -> None:
        offset, inside = locate(which)

        def turn(corner: Index, lanes: Value) -> None:
            def put(within: Place) -> None:
                place = corner + arrays.flat(_in_place(long, within, rank), x.shape)
                at = _in_place([*others, *d.update_window_dims], [*which, *within], len(new.shape))
                value = new.read(at)
                if p["update_jaxpr"] is not None:
                    pair = map(arrays.scalar, (memory.load(place, final=False), value))
                    value = evaluate(code, p["update_jaxpr"], [*pair])[0].read(())
                memory.store(place, value, lanes)

            arrays.each(code, window, put)

        clips = p["mode"] == lax.GatherScatterMode.CLIP
        _in_turns(code, offset, code.number(True, bool) if clips else inside, turn)

    if new.size:
        arrays.each(code, tuple(new.shape[k] for k in others), add, 1)
    return arrays.in_memory(memory, x.shape)
