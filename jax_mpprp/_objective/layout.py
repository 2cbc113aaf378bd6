"""Packing the leaves of a pytree into the few blocks that the method works on."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._backend.on_jax import is_sharded
from .._method.run import Leaf
from .._method.vectors import Vector

# A leaf this large stays a block of its own: joining it would cost a copy, or gather its shards.
OWN_BLOCK_SIZE = 16_384


class Layout:
    """Small leaves share one real and one complex block, so that many cost what one does.

    Blocks have the precision of `dtype`; each leaf gets its own dtype back. Both directions
    take NumPy or JAX arrays, with any number of leading batch axes.
    """

    def __init__(
        self, leaves: Sequence[jax.ShapeDtypeStruct], dtype: DTypeLike, joined: bool
    ) -> None:
        self.leaves = tuple(leaves)
        self.dtype, self.joined = np.dtype(dtype), joined
        self.size = sum(leaf.size for leaf in leaves)
        groups: dict[str | int, list[int]] = {}
        for i, leaf in enumerate(leaves):
            shares = joined and leaf.size < OWN_BLOCK_SIZE
            groups.setdefault(self._block_dtype(leaf).name if shares else i, []).append(i)
        self._groups = [group for group in groups.values() if any(leaves[i].size for i in group)]

    @classmethod
    def of(cls, arrays: Sequence[jax.Array], dtype: DTypeLike | None = None) -> "Layout":
        leaves = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        dtype = dtype or working_dtype([leaf.dtype for leaf in leaves])
        return cls(leaves, dtype, joined=not any(map(is_sharded, arrays)))

    def zeros(self) -> Vector:
        return self.pack([np.zeros(leaf.shape, leaf.dtype) for leaf in self.leaves])

    def pack(self, leaves: Sequence[Leaf]) -> Vector:
        xp = np if all(isinstance(leaf, np.ndarray | np.generic) for leaf in leaves) else jnp
        batch = leaves[0].shape[: leaves[0].ndim - self.leaves[0].ndim]

        def block(group: list[int]) -> Leaf:
            dtype = self._block_dtype(self.leaves[group[0]])
            if len(group) == 1:
                return xp.asarray(leaves[group[0]], dtype)
            parts = [
                xp.asarray(leaves[i], dtype).reshape(*batch, self.leaves[i].size) for i in group
            ]
            return xp.concatenate(parts, len(batch))

        return tuple(block(group) for group in self._groups)

    def unpack(self, blocks: Sequence[Leaf], dtype: DTypeLike | None = None) -> list[Leaf]:
        first = self._groups[0]
        rank = self.leaves[first[0]].ndim if len(first) == 1 else 1
        batch = blocks[0].shape[: blocks[0].ndim - rank]
        across = (slice(None),) * len(batch)
        parts = {}
        for group, block in zip(self._groups, blocks, strict=True):
            offset = 0
            for i in group:
                shape = self.leaves[i].shape
                end = offset + math.prod(shape)
                parts[i] = (
                    block if len(group) == 1 else block[*across, offset:end].reshape(batch + shape)
                )
                offset = end
        return [
            cast(parts[i], dtype or leaf.dtype)
            if i in parts
            else np.zeros(batch + leaf.shape, dtype or leaf.dtype)
            for i, leaf in enumerate(self.leaves)
        ]

    def _block_dtype(self, leaf: jax.ShapeDtypeStruct) -> np.dtype:
        is_complex = jnp.issubdtype(leaf.dtype, jnp.complexfloating)
        return np.result_type(self.dtype, np.complex64) if is_complex else self.dtype


def cast(array: Leaf, dtype: DTypeLike) -> Leaf:
    return array if array.dtype == dtype else array.astype(dtype)


def working_dtype(dtypes: Sequence[Leaf]) -> np.dtype:
    """float64 if anything has that precision, else float32: half precision is too coarse."""
    return np.dtype(np.float64 if any(jnp.finfo(d).bits == 64 for d in dtypes) else np.float32)


def conjugate(v: Sequence[Leaf]) -> Vector:
    """Turns JAX's complex gradient into the direction of steepest ascent, and back."""
    return tuple(block.conj() if block.dtype.kind == "c" else block for block in v)
