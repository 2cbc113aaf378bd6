"""Sorting what the user passes into variables, traced data and static leaves."""

import contextlib
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._method.run import Leaf, PyTree
from .arrays import Refused, check_rounding, is_table, named_leaves, no_type, read
from .each import WHERE, is_each

ARRAYS: Any = (jax.Array, np.ndarray, np.generic)

VARIABLE, DATA, ROW = "variable", "data", "row"


class Static:
    """A leaf that is no array, made fit for a cache key: by value if hashable, else by identity."""

    __slots__ = ("_key", "value")

    def __init__(self, value: object, by_identity: bool = False) -> None:
        self.value, self._key = value, id(value)
        with contextlib.suppress(TypeError):
            hash(value)
            self._key = self._key if by_identity else (type(value), value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


class Skeleton(NamedTuple):
    """A pytree with its arrays taken out. Each role is VARIABLE, DATA, ROW or a Static leaf."""

    treedef: Any  # JAX's stubs have no type for it.
    roles: tuple[str | Static, ...]

    def fill(self, variables: Sequence[Leaf] = (), data: Sequence[Leaf] = ()) -> PyTree:
        """`data` holds what all runs share, and then the rows of one."""
        shared = len(data) - sum(role is ROW for role in self.roles)
        sources = {VARIABLE: iter(variables), DATA: iter(data[:shared]), ROW: iter(data[shared:])}
        return self.treedef.unflatten(
            role.value if isinstance(role, Static) else next(sources[role]) for role in self.roles
        )

    def variables(self, tree: PyTree) -> list[Leaf]:
        """The leaves of a tree like this one that stand where its variables do."""
        leaves = self.treedef.flatten_up_to(tree)
        return [leaf for leaf, role in zip(leaves, self.roles, strict=True) if role == VARIABLE]

    def gradient(self, variables: Sequence[Leaf]) -> PyTree:
        """A tree like this one with None for all but the variables."""
        source = iter(variables)
        return self.treedef.unflatten(
            next(source) if role == VARIABLE else None for role in self.roles
        )


class Split(NamedTuple):
    skeleton: Skeleton
    variables: list[Leaf]
    data: list[Leaf]


def as_tuple(args: PyTree) -> tuple[PyTree, ...]:
    """As in SciPy, anything but a plain tuple is one argument."""
    return args if type(args) is tuple else (args,)


def split_data(tree: PyTree, name: str = "args") -> Split:
    """Arrays and numbers are traced. Other leaves, Python's booleans among them, are static."""
    leaves, treedef = jax.tree.flatten(tree, is_each)
    leaves = _read(leaves, tree, name)
    roles = tuple(DATA if is_numeric(leaf) else Static(leaf) for leaf in leaves)
    data = [leaf for leaf, role in zip(leaves, roles, strict=True) if role is DATA]
    return Split(Skeleton(treedef, roles), [], data)


def split_start(x: PyTree, name: str) -> Split:
    """Finds the variables in a start, or in a batch of starts."""
    if isinstance(x, ARRAYS) and x.dtype.kind == "f" and x.size and _is_plain(x):
        return Split(_ONE_ARRAY, [x], [])
    paths, treedef = jax.tree.flatten_with_path(lists_to_arrays(x, name, float), is_each)
    leaves = _read([leaf for _, leaf in paths], treedef.unflatten(leaf for _, leaf in paths), name)
    has_float_arrays = any(is_float_array(leaf) for leaf in leaves)
    roles, variables, data = [], [], []
    for (path, _), leaf in zip(paths, leaves, strict=True):
        if not is_numeric(leaf):
            roles.append(Static(leaf))
        elif has_float_arrays and not is_float_array(leaf) and _inside_object(x, path):
            roles.append(DATA if isinstance(leaf, ARRAYS) else Static(leaf))
            data.extend([leaf] if roles[-1] is DATA else [])
        else:
            roles.append(VARIABLE)
            variables.append(_as_float(leaf, name + jax.tree_util.keystr(path), has_float_arrays))
    if not any(leaf.size for leaf in variables):
        raise ValueError(
            f"{name} is empty or holds no numbers. Pass a number, an array or a pytree of arrays."
        )
    return Split(Skeleton(treedef, tuple(roles)), variables, data)


def join(shared: Split, rows: Split) -> Split:
    """Two tuples of arguments as one."""
    treedef = jax.tree_util.treedef_tuple(
        [*shared.skeleton.treedef.children(), *rows.skeleton.treedef.children()]
    )
    return Split(
        Skeleton(treedef, shared.skeleton.roles + rows.skeleton.roles), [], shared.data + rows.data
    )


def lists_to_arrays(tree: PyTree, name: str, dtype: DTypeLike | None = None) -> PyTree:
    """Makes one array of each list of numbers, or list of such lists. Leaves models alone."""

    def convert(node: PyTree) -> PyTree:
        if not _is_number_list(node):
            return node
        try:
            array = np.asarray(node)
        except ValueError as error:
            raise ValueError(f"{name} is ragged: give all of its rows the same length.") from error
        return array if dtype is None else array.astype(np.result_type(array, dtype))

    def is_leaf(node: PyTree) -> bool:
        return _is_number_list(node) or not isinstance(node, dict | list | tuple)

    return jax.tree.map(convert, tree, is_leaf=is_leaf)


def is_key(leaf: Leaf) -> bool:
    """Whether this is a typed random key, or the shape of one. Those have no NumPy form."""
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def is_traced(tree: PyTree) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in {*map(type, jax.tree.leaves(tree))})


_ONE_ARRAY = Skeleton(jax.tree.structure(0), (VARIABLE,))
_NATIVE = (np.dtype(np.float64), np.dtype(np.float32))


def _is_number_list(node: PyTree) -> bool:
    return (
        type(node) in (list, tuple)
        and len(node) > 0
        and all(isinstance(item, numbers.Number) or _is_number_list(item) for item in node)
    )


def _is_plain(array: Leaf) -> bool:
    return isinstance(array, jax.Array) or (type(array) is np.ndarray and array.dtype in _NATIVE)


def _read(leaves: list[Leaf], tree: PyTree, name: str) -> list[Leaf]:
    """Only in `args` is a DataFrame more than a matrix. Integers that are no data are floats."""
    done, as_floats = [], name not in ("args", "batched_args")

    def path() -> str:
        return [path for path, _ in named_leaves(**{name: tree})][len(done)]

    for given in leaves:
        if is_each(given):
            raise TypeError(f"{name} cannot take a mark here. {WHERE}")
        try:
            leaf = read(given, keep_frames=name == "args", as_floats=as_floats)
            if not as_floats:
                check_rounding(leaf)
        except Refused as refusal:
            raise ValueError(f"{path()} {refusal}") from None
        if name != "args" and is_table(leaf):
            raise TypeError(no_type(path(), leaf))
        if as_floats and _is_boxed(leaf):
            warnings.warn(f"{no_type(path(), leaf)} It is left as it is.", stacklevel=2)
        done.append(leaf)
    return done


def _is_boxed(leaf: Leaf) -> bool:
    """Whether it holds numbers as Python objects."""
    objects = isinstance(leaf, np.ndarray) and leaf.dtype == object and leaf.size > 0
    return objects and all(isinstance(item, numbers.Number) for item in leaf.flat)


def is_numeric(leaf: Leaf) -> bool:
    if isinstance(leaf, ARRAYS):
        return isinstance(leaf, jax.Array) or not (leaf.dtype.kind in "OSUMmT" or is_table(leaf))
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def is_float_array(leaf: Leaf) -> bool:
    return isinstance(leaf, ARRAYS) and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _inside_object(tree: PyTree, path: tuple[Any, ...]) -> bool:
    """Whether the path leads through a model, rather than through dicts, lists and tuples."""
    for key in path:
        if not isinstance(tree, dict | list | tuple):
            return True
        if isinstance(key, jax.tree_util.GetAttrKey):
            tree = getattr(tree, key.name)
        else:
            tree = tree[key.key if isinstance(tree, dict) else key.idx]
    return False


def _as_float(leaf: Leaf, name: str, beside_floats: bool) -> Leaf:
    leaf = leaf if isinstance(leaf, ARRAYS) else np.asarray(leaf)
    if is_float_array(leaf):
        return leaf
    if beside_floats or not jnp.issubdtype(leaf.dtype, jnp.integer):
        raise TypeError(
            f"{name} has dtype {leaf.dtype}. To optimize it, make it a float; "
            "to hold it fixed, pass it in args."
        )
    return leaf.astype(float)
