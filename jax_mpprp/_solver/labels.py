"""The labels of a result's runs and variables: plain data, stored without pandas, and no fields."""

import collections
import dataclasses
import datetime
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from .._backend import Tree
from .._data.arrays import Pandas
from .._data.labels import Labels
from .._method.run import Leaf, PyTree

# What a result may have besides its fields.
ATTRIBUTES = "_starts", "_keys", "_labels"

Plain = dict[str, Any]
"""An index as arrays and strings."""

Keys = list[dict[str, Any]]
"""For some axes of a batch: the `axis`, an `index`, and the `places` in it of the runs."""


def of_axis(axis: int, index: Pandas) -> dict[str, Any]:
    return {"axis": axis, "index": plain(index), "places": np.arange(len(index))}


def migrated(keys: Keys | dict[str, Any] | None) -> Keys:
    """Format 4 has one axis, with an array and a time zone for each level."""
    if not isinstance(keys, dict):
        return keys or []
    parts = zip(keys["names"], keys["levels"], keys["zones"], strict=True)
    index = {"levels": [{"name": n, "values": v, "zone": zone} for n, v, zone in parts]}
    return [{"axis": keys["axis"], "index": index, "places": np.arange(len(keys["levels"][0]))}]


def plain(index: Pandas) -> Plain:
    pandas, dtype, named = import_pandas(), index.dtype, {"name": _item(index.name)}
    if index.nlevels > 1:
        return {"levels": [plain(index.get_level_values(i)) for i in range(index.nlevels)]}
    if isinstance(dtype, pandas.CategoricalDtype):
        order = {"categories": plain(index.categories), "ordered": bool(index.ordered)}
        return named | order | {"values": np.asarray(index.codes)}
    if isinstance(dtype, pandas.IntervalDtype):
        return named | {"ends": [plain(index.left), plain(index.right)], "closed": index.closed}
    if isinstance(dtype, pandas.PeriodDtype):
        return named | {"values": index.asi8, "period": index.freqstr}
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return named | {"values": np.asarray(index.tz_convert(None)), "zone": str(index.tz)}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return named | {"values": np.asarray(index)}
    if index.inferred_type == "string" and not index.hasnans:
        return named | {"values": np.asarray(index, str), "dtype": str(dtype)}
    items = [_item(key) for key in index.astype(object).where(~index.isna(), None)]
    return named | {"items": items, "dtype": str(dtype)}


def items(index: Pandas) -> list[Any]:
    """Labels that serve as a dict's keys, and can be stored."""
    return [key if type(key) in (int, float) else str(key) for key in index.tolist()]


def _item(key: Any) -> Any:
    """Of a class that is not known here, only the text remains."""
    if isinstance(key, tuple):
        return tuple(map(_item, key))
    if type(key) in _TIMES.values():
        return {type(key).__name__: key.isoformat()}
    key = key.item() if isinstance(key, np.number | np.bool_ | np.str_) else key
    return key if key is None or type(key) in (bool, int, float, str) else str(key)


def _key(item: Any) -> Any:
    if isinstance(item, dict):
        ((kind, text),) = item.items()
        return _TIMES[kind].fromisoformat(text)
    return tuple(map(_key, item)) if isinstance(item, tuple) else item


_TIMES: Any = {kind.__name__: kind for kind in (datetime.date, datetime.time, datetime.datetime)}


def _index(stored: Plain) -> Pandas:
    pandas = import_pandas()
    if "levels" in stored:
        levels = [*map(_index, stored["levels"])]
        return pandas.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]
    values = stored.get("values")
    if "categories" in stored:
        categories = _index(stored["categories"])
        values = pandas.Categorical.from_codes(values, categories, stored["ordered"])
    elif "ends" in stored:
        values = pandas.IntervalIndex.from_arrays(*map(_index, stored["ends"]), stored["closed"])
    elif "period" in stored:
        values = pandas.PeriodIndex.from_ordinals(values, freq=stored["period"])
    elif "items" in stored:
        values = [*map(_key, stored["items"])]
    index = pandas.Index(
        values, stored.get("dtype"), name=_key(stored["name"]), tupleize_cols=False
    )
    return index.tz_localize("UTC").tz_convert(stored["zone"]) if stored.get("zone") else index


def picked(keys: Keys, places: tuple[np.ndarray, ...]) -> Keys:
    """Those of a selection: each goes to the one axis along which it still varies."""
    found = []
    for key in keys:
        runs = np.asarray(places[key["axis"]])
        for axis in reversed(range(runs.ndim)):
            length = runs.shape[axis]
            rows = np.moveaxis(runs, axis, -1).reshape(runs.size // max(length, 1), length)
            if len(rows) and (rows == rows[0]).all():
                found.append(key | {"axis": axis, "places": key["places"][rows[0]]})
                break
    return found


def index(shape: tuple[int, ...], keys: Keys) -> Pandas:
    """With a row for each run."""
    pandas, levels = import_pandas(), []
    if len(shape) <= 1 and not keys:
        return pandas.RangeIndex(math.prod(shape))
    for axis, places in enumerate(np.indices(shape).reshape(len(shape), -1)):
        own = [_index(k["index"])[k["places"][places]] for k in keys if k["axis"] == axis]
        for whole in own or [pandas.Index(places)]:
            levels += [whole.get_level_values(i) for i in range(whole.nlevels)]
    return pandas.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]


def import_pandas() -> Any:
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from error
    return pandas


def with_labels(result: Tree, labels: Labels | None, batch: tuple[int, ...] = ()) -> Tree:
    """With the keys of its runs and the names of its variables. They too are no fields."""
    if labels is None:
        return result
    axes = [(len(batch) + axis, index) for axis, index in sorted(labels.keys.items())]
    found = [of_axis(a, index) for a, index in axes if a >= 0 and len(index) == batch[a]]
    names = {path: items(index) for path, index in labels.names.items() if index.is_unique}
    return attached(result, _keys=found or None, _labels=names or None)


def attributes(result: Any) -> dict[str, PyTree]:
    return {name: vars(result)[name] for name in ATTRIBUTES if name in vars(result)}


def by_name(result: Any) -> Any:
    """For tables and text: the variables of a Series stand under their labels."""
    if (names := vars(result).get("_labels")) is None:
        return result
    named = {k: _with_names(getattr(result, k), names) for k in ("x", "jac", "stderr", "at_bound")}
    interval = result.interval and tuple(_with_names(end, names) for end in result.interval)
    return dataclasses.replace(result, **named, interval=interval)


def with_series(result: Any) -> PyTree:
    """x, with a Series where the start had one."""
    if (names := vars(result).get("_labels")) is None:
        return result.x

    def leaf(path: tuple[Any, ...], array: Leaf) -> Leaf:
        own = names.get(jax.tree_util.keystr(path))
        return import_pandas().Series(np.asarray(array), own) if own else array

    return jax.tree.map_with_path(leaf, result.x)


def keys_of(result: Any) -> Keys:
    return migrated(vars(result).get("_keys"))


def attached(result: Tree, **attributes: object) -> Tree:
    vars(result).update({name: v for name, v in attributes.items() if v is not None})
    return result


def _with_names(tree: PyTree, names: Mapping[str, list[str]] | None) -> PyTree:
    """A tree like x, with a dict for each leaf that the start had as a Series."""

    def leaf(path: tuple[Any, ...], array: Leaf) -> PyTree:
        own = (names or {}).get(jax.tree_util.keystr(path))
        return (
            collections.OrderedDict(zip(own, np.moveaxis(np.asarray(array), -1, 0), strict=True))
            if own
            else array
        )

    return jax.tree.map_with_path(leaf, tree) if names else tree
