"""A result's variables by name: as the columns of a table, and as text within 100 columns."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data.arrays import Pandas
from .._data.inputs import ARRAYS, is_key, is_traced
from .._data.labels import name_of
from .._method.run import Leaf, PyTree
from .._method.status import Status
from .._method.verdict.findings import MOST_NAMED
from .labels import by_name, import_pandas

MOST_UNMET = 6


def columns(x: PyTree, axes: int) -> Iterator[tuple[tuple[Any, ...], str, np.ndarray]]:
    """The place, the name and the values of each number, where the first `axes` run over runs."""
    for path, leaf in jax.tree.leaves_with_path(x):
        if isinstance(leaf, ARRAYS) and not is_key(leaf):
            array, shape = np.asarray(leaf), leaf.shape[axes:]
            array = array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16
            array = array.reshape(math.prod(leaf.shape[:axes]), math.prod(shape))
            for i, index in enumerate(np.ndindex(*shape)):
                suffix = f"[{','.join(map(str, index))}]" if index else ""
                yield (*path, index), name_of(path) + suffix, array[:, i]


def named(variables: PyTree, axes: int, codes: list[int]) -> list[str]:
    """The variables with these codes of the verdict's, in words. Empty if that cannot be told."""
    if not codes:
        return []
    names = [name for _, name, _ in columns(variables, axes)]
    if len(names) > MOST_NAMED:
        return [f"{names[-max(codes)]}, and perhaps later variables"]
    return _listed([name for i, name in enumerate(names) if any(code >> i & 1 for code in codes)])


def unmet(marks: Sequence[np.ndarray]) -> list[str]:
    """The marked entries of the constraints, in words."""
    names = [name.replace("x", "constraints") for _, name, marked in columns(marks, 0) if marked[0]]
    return _few(names)


def missing_ends(interval: tuple[PyTree, PyTree], runs: np.ndarray) -> str:
    """The ends that are NaN in any of the marked runs, in words."""
    names = [
        f"the {side} end of {name}"
        for side, end in zip(("low", "high"), interval, strict=True)
        for _, name, values in columns(end, runs.ndim)
        if np.isnan(values[runs.ravel()]).any()
    ]
    return "".join(_few(names))


def _few(names: list[str]) -> list[str]:
    left = len(names) - MOST_UNMET
    return _listed(names[:MOST_UNMET] + [f"{left:,} more"] * (left > 0)) if names else []


def of_constraints(multipliers: Sequence[Leaf], axes: int) -> dict[str, np.ndarray]:
    return {name: v for _, name, v in columns({"multipliers": multipliers}, axes)}


def _listed(names: list[str]) -> list[str]:
    return [f"{', '.join(names[:-1])} and {names[-1]}" if names[1:] else names[0]]


@np.errstate(all="ignore")
def correlation(covariance: Leaf) -> np.ndarray:
    covariance = np.asarray(covariance)
    stderr = np.sqrt(np.diagonal(covariance, 0, -2, -1))
    return covariance / stderr[..., None] / stderr[..., None, :]


def matrix_frame(matrix: Leaf, variables: PyTree, runs: Pandas) -> Pandas:
    """A row for each variable, and in a batch for each run too."""
    pandas, n = import_pandas(), matrix.shape[-1]
    rows = names = [name for _, name, _ in columns(variables, matrix.ndim - 2)]
    if matrix.ndim > 2:
        levels = [runs.get_level_values(i).repeat(n) for i in range(runs.nlevels)]
        rows = pandas.MultiIndex.from_arrays([*levels, names * len(runs)])
    return pandas.DataFrame(np.reshape(matrix, (-1, n)), rows, names)


def frame(
    shape: tuple[int, ...],
    x: PyTree,
    beside: Mapping[str, PyTree],
    fields: Mapping[str, Leaf],
    runs: Pandas = None,
) -> Pandas:
    """A DataFrame of the variables, of the trees `beside` them by suffix, and of the `fields`."""
    table, names, suffixes = {}, {}, ["", *beside]
    taken = set(fields)
    for place, name, values in columns(x, len(shape)):
        while any(name + suffix in taken for suffix in suffixes):
            name = f"x.{name}"
        taken.update(name + suffix for suffix in suffixes if beside.get(suffix, x) is not None)
        table[name], names[place] = values, name
    for suffix, tree in beside.items():
        table |= {names[place] + suffix: v for place, _, v in columns(tree, len(shape))}
    table |= {name: np.ravel(values) for name, values in fields.items()}
    return import_pandas().DataFrame(table, index=runs)


WIDTH = 100
# The most numbers of one array, and the most arrays, that are shown.
MOST_NUMBERS, MOST_LEAVES = 12, 16
# Correlations from this one on are shown: so many, among up to so many variables.
STRONG, MOST_PAIRS, MOST_CORRELATED = 0.7, 4, 200
# A space that no line breaks at.
_UNBROKEN = "\0"


def of_a_result(result: Any) -> str:
    name = type(result).__name__
    if is_traced(result) or not isinstance(result.status, ARRAYS):
        return f"{name}(fun={result.fun!r}, status={result.status!r})"
    if not result.status.size:
        return f"{name} of no runs"
    if result.status.ndim == 0:
        fields = {
            "status": f"{Status(int(result.status)).name}: {result.message}",
            "success": bool(result.success),
            "fun": f"{float(result.fun):.9g}",
            "x": brief((named := by_name(result)).x, named.stderr, named.at_bound),
            **_of_a_fit(named),
            **_of_constraints(result),
            "grad_norm": f"{float(result.grad_norm):.3g}",
            "nit": int(result.nit),
            "nfev": int(result.nfev),
        }
    elif result._shared:
        name += f" of one fit to {result.status.size:,} data sets, shape {result.status.shape}"
        fields = _of_a_global_fit(by_name(result), result._take((0,) * result.status.ndim))
    else:
        best, runs = by_name(result.best()), math.prod(result.status.shape)
        name += f" of {runs:,} runs, shape {result.status.shape}"
        fields = {
            "status": result.message,
            "success": f"{np.asarray(result.success).sum():,} of {runs:,}",
            "best fun": f"{float(best.fun):.9g} ({Status(int(best.status)).name})",
            "best x": brief(best.x, best.stderr, best.at_bound),
            "nfev": f"median {np.median(result.nfev):g}, most {np.asarray(result.nfev).max()}",
        }
    return "\n".join([name, *(hanging(f"{key:>11}: ", str(v)) for key, v in fields.items())])


def _of_a_fit(result: Any) -> dict[str, str]:
    """The lines that one run has if its errors are known."""
    lines = {}
    if result.interval is not None:
        ends = zip(*(columns(end, 0) for end in result.interval), strict=True)
        texts = [f"{name} {_span(low[0], high[0])}" for (_, name, low), (_, _, high) in ends]
        texts = texts[:MOST_LEAVES] + ["..."] * (len(texts) > MOST_LEAVES)
        lines["interval"] = ", ".join(text.replace(" ", _UNBROKEN) for text in texts)
    if result.dof is not None:
        reduced = (
            f", reduced χ² {float(result.fun) / float(result.dof):.4g}" if result.dof > 0 else ""
        )
        lines["dof"] = f"{float(result.dof):,.10g}{reduced}"
    if result.covariance is not None and len(result.covariance) <= MOST_CORRELATED:
        names = [name for _, name, _ in columns(result.jac, 0)]
        matrix = np.nan_to_num(np.triu(correlation(result.covariance), 1))
        pairs = sorted(np.argwhere(abs(matrix) >= STRONG).tolist(), key=lambda p: -abs(matrix[*p]))
        texts = [f"{names[i]} and {names[j]} {matrix[i, j]:+.3f}" for i, j in pairs[:MOST_PAIRS]]
        texts += [f"and {len(pairs) - MOST_PAIRS} more"] * (len(pairs) > MOST_PAIRS)
        if texts:
            lines["correlated"] = ", ".join(text.replace(" ", _UNBROKEN) for text in texts)
    return lines


def _of_constraints(result: Any) -> dict[str, str]:
    if result.violation is None:
        return {}
    slopes = ", ".join(map(brief, result.multipliers[:MOST_LEAVES]))
    return {"violation": f"{float(result.violation):.3g}", "multipliers": slopes}


def _span(low: float, high: float) -> str:
    """With the digits that tell its ends apart."""
    width, size = float(high) - float(low), max(abs(low), abs(high))
    digits = math.ceil(math.log10(size / width)) + 3 if 0 < width < math.inf else 6
    return f"[{low:.{digits}g}, {high:.{digits}g}]"


def hanging(label: str, text: str) -> str:
    """`text` after `label`, with its further lines indented as far."""
    lines = [
        part.replace(_UNBROKEN, " ")
        for line in text.splitlines()
        for part in textwrap.wrap(line, WIDTH - len(label), break_on_hyphens=False)
    ]
    return label + ("\n" + " " * len(label)).join(lines)


def brief(x: PyTree, stderr: PyTree = None, at_bound: PyTree = None) -> str:
    """The values of a small pytree, by name, each with its error or its bound."""
    leaves = [(path, v) for path, v in jax.tree.leaves_with_path(x) if isinstance(v, ARRAYS)]
    errors, bounded = (dict(jax.tree.leaves_with_path(tree)) for tree in (stderr, at_bound))
    parts = []
    for path, leaf in leaves[:MOST_LEAVES]:
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        numbers = _numbers(leaf, errors.get(path), bounded.get(path))
        part = f"{name}={numbers}" if name else numbers
        parts.append(part.replace(" ", _UNBROKEN) if len(part) < WIDTH // 2 else part)
    rest = len(leaves) - MOST_LEAVES
    return ", ".join(parts + [f"and {rest:,} more arrays"] * (rest > 0))


def _numbers(leaf: Leaf, stderr: Leaf, at_bound: Leaf) -> str:
    held = np.zeros(leaf.size, bool) if at_bound is None else np.ravel(at_bound)
    if leaf.size > MOST_NUMBERS or is_key(leaf):
        return f"{leaf.dtype}{list(leaf.shape)}" + f" ({held.sum():,} at bound)" * bool(held.any())
    values, errors = np.ravel(leaf), None if stderr is None else np.ravel(stderr)

    def entry(i: Leaf) -> str:
        text = f"{values[i].item():.6g}"
        if held[i]:
            text += " (fixed)" if errors is not None and errors[i] == 0 else " (at bound)"
        elif errors is not None:
            # The value needs the digits that its error has.
            value, error = abs(values[i].item()), errors[i].item()
            digits = math.log10(value / error) + 2 if 0 < error < value < math.inf else 0
            most = jnp.finfo(values.dtype).precision + 1
            text = f"{values[i].item():.{max(min(math.ceil(digits), most), 6)}g} ± {error:.3g}"
        return text.replace(" ", _UNBROKEN)

    separator = ", " if held.any() or errors is not None else " "
    places = np.arange(leaf.size).reshape(leaf.shape)
    return " ".join(np.array2string(places, separator=separator, formatter={"all": entry}).split())


def _of_a_global_fit(result: Any, first: Any) -> dict[str, Any]:
    """The shared variables once, and the range of each other one. `first` is any of its runs."""
    axes, shared, own = result.status.ndim, [], []
    errors = [values for *_, values in columns(result.stderr, axes)]
    variables = {place for place, *_ in columns(result.jac, axes)}
    found = (column for column in columns(result.x, axes) if column[0] in variables)
    for k, (_, name, values) in enumerate(found):
        known = values[np.isfinite(values)] if np.isfinite(values).any() else values
        if k in result._shared:
            error = np.fmin.reduce(errors[k]) if errors else None
            shared.append(f"{name}={_numbers(known[0], error, None)}")
        else:
            own.append(
                f"{name} from {known.min():.6g} to {known.max():.6g}".replace(" ", _UNBROKEN)
            )
    return {
        "status": result.message,
        "success": bool(np.any(result.success)),
        "fun": f"{np.fmax.reduce(np.ravel(result.fun)):.9g}",
        "shared": ", ".join(shared),
        **({"own": ", ".join(own[:MOST_LEAVES])} if own else {}),
        **{name: text for name, text in _of_a_fit(first).items() if name == "dof"},
        "nfev": int(first.nfev),
    }
