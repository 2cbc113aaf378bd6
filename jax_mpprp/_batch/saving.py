"""A result as one `.npz` file, which NumPy opens without pickle."""

import contextlib
import json
import os
import re
import secrets
import shutil
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.inputs import ARRAYS, is_key, is_traced
from .._method.run import Leaf, PyTree
from .._solver.labels import ATTRIBUTES
from .._solver.result import History, Result, blank_codes
from .._solver.stepping import State
from .._stored.journal import sync_folder
from .minima import Minima

FORMAT = 3
_CLASSES = {"Result": Result, "Minima": Minima}
_PLAIN = (bool, int, float, str)
# The fields that have the structure of x.
_LIKE_X = ("x", "jac", "stderr", "at_bound", "history/x", "interval/0", "interval/1")

Node = dict[str, Any]
"""The structure of a pytree, as JSON."""


def save(path: str | os.PathLike[str], result: Result | Minima) -> None:
    """Writes a `Result` or a `Minima` to one `.npz` file, under exactly this name.

    An earlier file is replaced only once the new one is whole. `np.load` opens it too: the keys
    are `fun`, `x` or `x/rate`, and so on.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mp.save(f"{folder}/fit.npz", mp.minimize(lambda x: (x - 3) ** 2, 0.0))
        ...     round(float(mp.load(f"{folder}/fit.npz").x), 3)
        3.0
    """
    if not isinstance(path, str | os.PathLike) or type(result) not in _CLASSES.values():
        hint = " A State holds a run under way: pickle it." * isinstance(result, State)
        raise TypeError(
            "save(path, result) takes a path and a Result or a Minima, got "
            f"{type(path).__name__} and {type(result).__name__}.{hint}"
        )
    if is_traced(vars(result)):
        raise TypeError("A traced result has no values: call save outside jit.")
    arrays: dict[str, Any] = {"format": np.array(FORMAT), "structure": None}
    fields = {name: _take_apart(v, name.lstrip("_"), arrays) for name, v in vars(result).items()}
    arrays["structure"] = np.array(json.dumps({"jax_mpprp": type(result).__name__, **fields}))

    path = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(path), f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as file:
            _like(path, draft)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
        sync_folder(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, path) from None
    finally:
        with contextlib.suppress(OSError):
            os.unlink(draft)


def load(path: str | os.PathLike[str], like: PyTree = None) -> Any:
    """Reads what `save` wrote. Its arrays are NumPy's. No code from the file is run.

    Args:
        path: The file.
        like: Where x holds classes of yours: an x of that structure, such as the start. Where
            `aux` does: a result of that structure.

    Examples:
        >>> import collections, tempfile
        >>> start = collections.namedtuple("Point", "u v")(1.0, 2.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     mp.save(f"{folder}/fit.npz", mp.minimize(lambda p: p.u**2 + p.v**2, start))
        ...     type(mp.load(f"{folder}/fit.npz", like=start).x).__name__
        'Point'
    """
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                fields = json.loads(str(archive["structure"]))
                cls, number = _CLASSES[fields.pop("jax_mpprp")], int(archive["format"])
                if number > FORMAT:
                    raise _Unfit(
                        f"has format {number}, and this release of jax_mpprp reads formats up to "
                        f"{FORMAT}. Upgrade jax_mpprp."
                    )
                return _assemble(cls, fields, archive.__getitem__, like)
        except _Unfit as reason:
            raise ValueError(f"{path} {reason}") from None
        except MemoryError:
            raise
        except Exception as error:  # A damaged archive can fail anywhere in zipfile or NumPy.
            raise ValueError(
                f"{path} is damaged, or is not a file that jax_mpprp.save wrote."
            ) from error


def _like(old: str, new: str) -> None:
    """A file keeps its permissions and its group when it is saved over."""
    if os.path.exists(old):
        if hasattr(os, "chown"):
            with contextlib.suppress(OSError):
                os.chown(new, -1, os.stat(old).st_gid)
                os.chown(new, os.stat(old).st_uid, -1)
        shutil.copymode(old, new)


class _Unfit(Exception):
    """The file is sound, but cannot be read like this."""


def _take_apart(tree: PyTree, key: str, arrays: dict[str, Any]) -> Node:
    """The structure of the tree. Its arrays go into `arrays`, under keys that begin with `key`."""
    if tree is None or type(tree) in _PLAIN:
        return {"value": tree}
    if isinstance(tree, ARRAYS):
        return _put(tree, key, arrays)
    if type(tree) is dict and all(type(_native(name)) in _PLAIN for name in tree):
        kind, items = "dict", [(_native(name), item) for name, item in tree.items()]
    elif type(tree) in (list, tuple):
        kind, items = type(tree).__name__, list(enumerate(tree))
    elif type(tree) is History:
        kind, items = "history", list(tree._asdict().items())
    else:
        kind, items = "class", _children(tree)[0]
    children = [[name, _take_apart(item, f"{key}/{_plain(name)}", arrays)] for name, item in items]
    return {kind: children}


def _native(name: object) -> Any:
    return name.item() if isinstance(name, np.generic) else name


def _children(tree: PyTree) -> tuple[list[tuple[str, PyTree]], Any]:
    """One level of a class of the user's. A leaf that is no array, such as a function, has none."""
    if jax.tree_util.all_leaves([tree]):
        return [], None
    paths, treedef = jax.tree.flatten_with_path(tree, lambda node: node is not tree)
    return [(jax.tree_util.keystr(path, simple=True), item) for path, item in paths], treedef


def _plain(name: str | int) -> str:
    """Safe as a part of a file's name, should someone unzip the archive."""
    return re.sub(r"[^\w-]", "_", str(name))[:100] or "_"


def _put(array: Leaf, key: str, arrays: dict[str, Any]) -> Node:
    while key in arrays:
        key += "_"
    node = {"array": key}
    if is_key(array):
        array, node["key"] = jax.random.key_data(array), str(jax.random.key_impl(array))
    array = np.asarray(array)
    if array.dtype.kind == "O":
        raise TypeError(f"{key} is an array of objects, which only pickle can store.")
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.type.__module__ != "numpy":
        array, node["dtype"] = array.astype(np.float32), array.dtype.name
    arrays[key] = array
    return node


def _assemble(cls: type, fields: Node, read: Callable[[str], np.ndarray], like: PyTree) -> Any:
    whole = isinstance(like, Result | Minima)
    like_x, like_aux = (like.x, getattr(like, "aux", None)) if whole else (like, None)

    def build(node: Node, like: PyTree, key: str) -> PyTree:
        like = like_x if key in _LIKE_X else like_aux if key == "aux" else like
        if "value" in node:
            return node["value"]
        if "array" in node:
            array = read(node["array"])
            if "key" in node:
                return jax.random.wrap_key_data(jnp.asarray(array), impl=node["key"])
            return array.astype(jnp.dtype(node["dtype"])) if "dtype" in node else array
        ((kind, items),) = node.items()
        if kind == "class":
            children, treedef = _children(like)
            if like is None or [name for name, _ in children] != [name for name, _ in items]:
                example = "a result" if key.startswith("aux") else "an x"
                raise _Unfit(
                    f"holds a class of yours in {key}, with the fields {[n for n, _ in items]}. "
                    f"Pass like=, {example} of that structure."
                )
            likes = [child for _, child in children]
        else:
            likes = [_item(like, name) for name, _ in items]
        parts = [
            build(item, a, f"{key}/{name}") for (name, item), a in zip(items, likes, strict=True)
        ]
        if kind == "class":
            return like if treedef is None else treedef.unflatten(parts)  # pyright: ignore
        named = dict(zip((name for name, _ in items), parts, strict=True))
        if kind == "history":
            return History(**named)
        return {"dict": named, "list": parts, "tuple": tuple(parts)}[kind]

    values: dict[str, PyTree] = {name: build(node, None, name) for name, node in fields.items()}
    attributes = {name: values.pop(name) for name in ATTRIBUTES if name in values}
    values = blank_codes(values["status"]) | values if cls is Result else values
    vars(result := cls(**values)).update(attributes)
    return result


def _item(like: PyTree, name: str | int) -> PyTree:
    try:
        return like[name] if isinstance(like, dict | list | tuple) else None  # pyright: ignore
    except (LookupError, TypeError):
        return None
