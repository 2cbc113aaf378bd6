"""How often the default's status is wrong on hard families: `python -m bench.verdict`."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

import jax_mpprp as mp

from . import linear, report

# A run of many variables costs more, so there are fewer.
FEW_RUNS, MANY_RUNS = 50, 1000
# An end is right within this share of the lowest f, or this distance of the minimizer.
LEFT, DISTANCE = 1e-3, 0.1


class Family(NamedTuple):
    fun: Callable
    is_right: Callable | None = None  # Of the ends. None: there is no minimum to find.


def _logistic(n, covariate):
    """Random labels y, an intercept, and a covariate made of y and `some`, a fifth of the rows."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(10 * n + 30, n)), rng.integers(0, 2, 10 * n + 30)
    x[:, 0], x[:, n // 2] = 1, covariate(y, rng.uniform(size=len(y)) < 0.2)
    return Family(lambda w: jnp.sum(jax.nn.softplus((x * (1 - 2 * y[:, None])) @ w)))


def separable(n):
    return _logistic(n, lambda y, some: y - 0.5)


def separating_level(n):
    return _logistic(n, lambda y, some: y & some)


def separating_baseline(n):
    return _logistic(n, lambda y, some: 1 - (y & some))


def dispersion(n):
    """Counts that vary less than Poisson's, with the logarithms of the mean and the size."""
    counts = np.random.default_rng(0).binomial(10, 0.4, 60)

    def fun(p):
        size, total = jnp.exp(p[1]), jnp.logaddexp(p[0], p[1])
        terms = gammaln(counts + size) - gammaln(size) + counts * (p[0] - total)
        return -jnp.sum(terms + size * (p[1] - total))

    return Family(fun)


def collapsing(n):
    return Family(
        lambda x: (1 - x[0]) ** 2 * jnp.exp(-2 * x[1]) / 2 + x[1] + jnp.sum((x[2:] - 1) ** 2)
    )


def slow_tail(n):
    return Family(lambda x: 1 / (1 + x[0] ** 2) + jnp.sum((x[1:] - 1) ** 2))


def decay(n):
    time = np.linspace(0, 20, 30)
    return Family(
        lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * time) - 2 * np.exp(-time / 5)) ** 2),
        lambda ends: ends.fun < LEFT,
    )


def ill_conditioned(n):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    root = np.geomspace(1, 1e4, n)[:, None] * rotation
    return Family(
        lambda x: jnp.sum((root @ (x - 1)) ** 2),
        lambda ends: np.abs(ends.x - 1).max(axis=1) < DISTANCE,
    )


def at_zero(n):
    weights = np.geomspace(1, 1e4, n)
    return Family(lambda x: jnp.sum(weights * x**2 + x**4), lambda ends: ends.fun < LEFT)


def rayleigh(n):
    return Family(
        lambda x: jnp.sum(np.arange(1, n + 1) * x**2) / jnp.sum(x**2),
        lambda ends: ends.fun < 1 + LEFT,
    )


def cluster(n):
    """A dimer's, a triangle's and a tetrahedron's energy is −1 for each pair."""
    atoms = n // 3
    return Family(
        lambda x: mp.problems.lennard_jones(np.eye(atoms, 3) + x.reshape(atoms, 3) / 10),
        lambda ends: ends.fun < LEFT - atoms * (atoms - 1) / 2,
    )


def sphere(n):
    """Twelve charges settle on an icosahedron, and four on a tetrahedron."""
    i, j = np.triu_indices(n // 3, 1)
    lowest = {12: 3.674234614, 36: 49.165253058}[n]

    def fun(x):
        points = x.reshape(-1, 3) / jnp.linalg.norm(x.reshape(-1, 3), axis=1, keepdims=True)
        return jnp.sum(1 / jnp.linalg.norm(points[i] - points[j], axis=1))

    return Family(fun, lambda ends: ends.fun < lowest + LEFT)


def softmax(n):
    """Five classes, with a ridge on the weights. The intercepts can all shift together."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(200, n // 5 - 1)), np.eye(5)[rng.integers(0, 5, 200)]

    def fun(w):
        weights = w[5:].reshape(-1, 5)
        return jnp.sum(weights**2) / 2 - jnp.sum(y * jax.nn.log_softmax(x @ weights + w[:5]))

    return Family(fun, lambda ends: ends.fun < ends.fun.min() + LEFT)  # It is convex.


def factorization(n):
    rows = n // 4
    matrix = np.random.default_rng(0).normal(size=(rows, rows))
    lowest = np.sum(np.linalg.svd(matrix)[1][2:] ** 2)

    def fun(x):
        left, right = x.reshape(2, rows, 2)
        return jnp.sum((left @ right.T - matrix) ** 2)

    return Family(fun, lambda ends: ends.fun < lowest + LEFT)


FAMILIES = {
    "logistic regression of separable classes": (separable, (3, 300)),
    "logistic regression where one level has one class": (separating_level, (3, 40, 300)),
    "logistic regression whose baseline level has one class": (separating_baseline, (3, 40, 300)),
    "a negative binomial of counts that vary too little": (dispersion, (2,)),
    "a variance that collapses to 0": (collapsing, (3, 300)),
    "the tail of 1/(1 + x²)": (slow_tail, (3, 300)),
    "an exponential decay, from starts that may grow by 20 decades": (decay, (2,)),
    "a quadratic of condition 1e8": (ill_conditioned, (5,)),
    "a bowl of condition 1e4 whose minimum is at 0": (at_zero, (5, 20, 300)),
    "a Rayleigh quotient whose minimum lies on an axis": (rayleigh, (5,)),
    "a Lennard-Jones cluster, which can turn and shift": (cluster, (12,)),
    "charges on a sphere, by normalized variables": (sphere, (12, 36)),
    "softmax regression with free intercepts": (softmax, (15, 85)),
    "a matrix factorization of rank 2": (factorization, (16, 80)),
}


def shares(family, n):
    """Of all runs, the successes that are wrong and the failures that are right."""
    runs = MANY_RUNS if n < 10 else FEW_RUNS
    ends = mp.multistart(family.fun, np.random.default_rng(1).normal(size=(runs, n)))
    success = np.asarray(ends.success)
    if family.is_right is None:
        return f"{success.mean():.1%}", ""
    right = np.asarray(family.is_right(ends))
    return f"{np.mean(success & ~right):.1%}", f"{np.mean(right & ~success):.1%}"


def linear_table():
    rows, marks = [], []
    for model, design in itertools.product(linear.MODELS, linear.DESIGNS):
        marks += [linear.measure(model, design, double) for double in (True, False)]
        rows.append([f"{model}, {design}", *_cells(marks[-2]), *_cells(marks[-1])])
        print(rows[-1], flush=True)
    totals = [linear.Marks(*map(np.concatenate, zip(*marks[i::2], strict=True))) for i in (0, 1)]
    columns = ["false successes", "wrong errors", "missed"]
    header = ["family", *columns, *(f"{column}, float32" for column in columns)]
    return report.table(header, [*rows, ["**all**", *_cells(totals[0]), *_cells(totals[1])]])


def _cells(marks):
    found = marks.false.mean(), marks.wrong_error.mean(), marks.missed.sum() / marks.due.sum()
    return [f"{share:.1%}" for share in found]


def main():
    report.publish("benchmarks.md", "linear", linear_table())
    rows = []
    for name, (build, sizes) in FAMILIES.items():
        cells = [[], [], [], []]
        for n, double in itertools.product(sizes, (True, False)):
            with jax.enable_x64(double):
                for column, share in enumerate(shares(build(n), n), 0 if double else 2):
                    cells[column].append(share)
        rows.append([name, "/".join(map(str, sizes)), *("/".join(filter(None, c)) for c in cells)])
        print(rows[-1], flush=True)
    header = ["family", "variables", "false successes", "false failures"]
    header += ["false successes, float32", "false failures, float32"]
    faulty = [row for row in rows if set("".join(row[2:])) - set("0.%/")]
    others = f"The other {len(rows) - len(faulty)} families have no false end."
    report.publish("benchmarks.md", "verdict", f"{report.table(header, faulty)}\n\n{others}")


if __name__ == "__main__":
    main()
