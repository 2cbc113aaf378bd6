"""Constraints and intervals on seeded families with a known truth: `python -m bench.families`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats

import jax_mpprp as mp

from . import report

VARIABLES, ROWS = 4, 6


class Programs(NamedTuple):
    """Quadratic programs, each built from its solution and multipliers, in the variables u."""

    root: np.ndarray  # f = ½‖root·(u − solution)‖² + slope·(u − solution)
    slope: np.ndarray
    rows: np.ndarray  # lower ≤ rows·u ≤ upper
    lower: np.ndarray
    upper: np.ndarray
    solution: np.ndarray
    multipliers: np.ndarray
    start: np.ndarray
    unique: np.ndarray  # The multipliers are.


def programs(count, kind, seed=0):
    """`kind` is "plain", "degenerate" (a multiplier of 0, a repeated row) or "infeasible"."""
    rng = np.random.default_rng(seed)
    rows, root = rng.normal(size=(count, ROWS, VARIABLES)), rng.normal(size=(count, 8, VARIABLES))
    solution = rng.normal(size=(count, VARIABLES)) * (rng.uniform(size=(count, 1)) < 0.7)
    active = np.arange(ROWS) < rng.integers(1, VARIABLES + 1, (count, 1))
    multipliers = active * rng.uniform(0.3, 3, (count, ROWS))
    if kind != "plain":
        rows[:, -1], active[:, -1] = rows[:, 0] * (2 if kind == "degenerate" else -2), True
        multipliers[:, 1] = 0
    values = np.einsum("bij,bj->bi", rows, solution)
    lower = values - ~active * rng.uniform(0.3, 3, (count, ROWS))
    lower[:, -1] += (kind == "infeasible") * rng.uniform(0.1, 3, count)
    upper = np.full_like(lower, np.inf)
    upper[:, 0] = np.where(rng.uniform(size=count) < 0.3, lower[:, 0], np.inf)
    slope = np.einsum("bi,bij->bj", multipliers, rows)
    start = rng.normal(0, 3, (count, VARIABLES)) * (rng.uniform(size=(count, 1)) < 0.7)
    unique = np.full(count, kind == "plain")
    return Programs(root, slope, rows, lower, upper, solution, multipliers, start, unique)


def judge_programs(count, kind, dtype=np.float64, **options):
    """For each program: whether its status is right, whether x is wrong, and its multipliers."""
    p, rng = programs(count, kind), np.random.default_rng(1)
    decades, far = (6, 9) if dtype == np.float64 else (3, 2)

    def units(*shape):
        return 10.0 ** rng.integers(-decades, decades + 1, (count, *shape))

    def offsets(*shape):
        return 10 ** rng.uniform(0, far, (count, *shape)) * (rng.uniform(size=(count, 1)) < 0.5)

    unit, weight, row_unit = units(VARIABLES), units(1), units(ROWS)
    origin, level, shift = (offsets(VARIABLES) * unit).astype(dtype), offsets(1), offsets(ROWS)
    data = dict(p._asdict(), unit=unit, origin=origin, weight=weight[:, 0], row_unit=row_unit)
    data |= {"level": level[:, 0] ** 0.5, "shift": shift}
    data = {name: v.astype(dtype) for name, v in data.items() if name not in ("lower", "upper")}

    def fun(x, d):
        away = (x - d["origin"]) / d["unit"] - d["solution"]
        return d["weight"] * (jnp.sum((d["root"] @ away) ** 2) / 2 + d["slope"] @ away + d["level"])

    def values(x, d):
        return d["row_unit"] * (d["rows"] @ ((x - d["origin"]) / d["unit"]) + d["shift"])

    lower, upper = (
        mp.each((row_unit * (side + shift)).astype(dtype)) for side in (p.lower, p.upper)
    )
    ends = mp.minimize_each(
        fun,
        mp.each((origin + unit * p.start).astype(dtype)),
        (mp.each(data),),
        constraints=mp.Constraint(values, lower=lower, upper=upper),
        **options,
    )
    success, tolerance = np.asarray(ends.success), 1e-3 if dtype == np.float64 else 2e-2
    if kind == "infeasible":
        return np.asarray(ends.status) == mp.Status.INFEASIBLE, success, success & False
    astray = abs((np.asarray(ends.x, float) - origin) / unit - p.solution).max(axis=1) > tolerance
    found = np.asarray(ends.multipliers[0], float) * row_unit / weight
    missed = np.einsum("bi,bij->bj", found, p.rows) - p.slope
    error = np.where(p.unique, abs(found - p.multipliers).max(axis=1), abs(missed).max(axis=1))
    return success, success & astray, success & (error > 30 * tolerance)


class Curve(NamedTuple):
    """height · shape(rate, t), with the truth (1, `rate`)."""

    shape: object
    t: np.ndarray
    rate: float
    least: float  # The rate's lower bound.
    noise: float | None  # None for counts.


CURVES = {
    "decay": Curve(lambda xp, k, t: xp.exp(-k * t), np.linspace(0.2, 4, 8), 1, 0, 0.2),
    "saturation": Curve(lambda xp, k, t: t / (k + t), np.linspace(0.2, 4, 8), 3, 1e-3, 0.07),
    "peak": Curve(lambda xp, k, t: 1 / (1 + (t / k) ** 2), np.linspace(-3, 4, 7), 1.5, 0.2, 0.2),
    "counts": Curve(lambda xp, k, t: 6 * xp.exp(-k * t), np.linspace(0, 3, 6), 0.7, 0, None),
}
LEVEL = scipy.stats.chi2.ppf(0.95, 1)


def scanned(curve, y, best):
    """The ends of both intervals, from a plain scan of the profile. The height is linear."""

    def loss(mean):
        if curve.noise:
            return np.sum(((mean - y) / curve.noise) ** 2, axis=-1)
        return 2 * np.sum(mean - scipy.special.xlogy(y, np.maximum(mean, 1e-300)), axis=-1)

    def of_rate(k):
        shape = curve.shape(np, np.asarray(k)[..., None], curve.t)
        shape = shape / shape.max(axis=-1, keepdims=True)
        height = shape @ y / np.sum(shape**2, -1) if curve.noise else y.sum() / shape.sum(-1)
        return loss(height[..., None] * shape)

    rates = curve.least + np.append(0, np.geomspace(1e-4, 1e9, 500))
    shapes = curve.shape(np, rates[:, None], curve.t)

    def of_height(h):
        i = np.argmin(loss(h * shapes))
        ends = rates[max(i - 1, 0)], rates[min(i + 1, len(rates) - 1)]
        for _ in range(3):
            fine = np.linspace(*ends, 21)
            i = np.argmin(values := loss(h * curve.shape(np, fine[:, None], curve.t)))
            ends = fine[max(i - 1, 0)], fine[min(i + 1, 20)]
        return values[i]

    level, found = of_rate(best[1]) + LEVEL, np.zeros((2, 2))
    limits = [(-np.inf if curve.noise else 0, np.inf), (curve.least, np.inf)]
    for (i, profile), side in (
        (pair, s) for pair in enumerate([of_height, of_rate]) for s in (0, 1)
    ):
        way = best[i] + (2 * side - 1) * np.geomspace(1e-3, 1e7, 90)
        way, found[side, i] = np.clip(way, *limits[i]), limits[i][side]
        for last, at in zip([best[i], *way], way, strict=False):
            if not np.isfinite(value := profile(at)):  # The shape has underflowed.
                break
            if value > level:
                found[side, i] = scipy.optimize.brentq(lambda v, f=profile: f(v) - level, last, at)
                break
    return found


def judge_intervals(name, count, dtype=np.float64, **options):
    """Of the fits that succeed, the ends that were found and the true ones."""
    curve, rng = CURVES[name], np.random.default_rng(0)
    mean = np.tile(curve.shape(np, curve.rate, curve.t), (count, 1))
    y = (rng.normal(mean, curve.noise) if curve.noise else rng.poisson(mean)).astype(dtype)
    fits = mp.fit(
        lambda p, t: p[0] * curve.shape(jnp, p[1], t),
        [1, curve.rate],
        curve.t.astype(dtype),
        mp.each(y),
        sigma=curve.noise,
        loss="squares" if curve.noise else "poisson",
        lower=[None if curve.noise else 0, curve.least],
        intervals=0.95,
        **options,
    )
    good = np.flatnonzero(fits.success)
    with np.errstate(all="ignore"):
        true = [scanned(curve, y[i].astype(float), np.asarray(fits.x[i], float)) for i in good]
    return np.stack(fits.interval, axis=1)[good], np.array(true)


def wrong_ends(found, true):
    """NaN is no wrong end: it claims nothing."""
    with np.errstate(invalid="ignore"):
        return ~(np.isnan(found) | (found == true) | np.isclose(found, true, 2e-2, 2e-3))


def main(count=1000):
    programs, intervals = {}, {}
    for dtype in np.float64, np.float32:
        with jax.enable_x64(dtype == np.float64):
            for kind in "plain", "degenerate", "infeasible":
                right, false, wrong = judge_programs(count, kind, dtype)
                programs.setdefault(kind, []).extend([false, wrong, ~right])
            for name in CURVES:
                found, true = judge_intervals(name, count, dtype)
                shares = [np.isinf(true), wrong_ends(found, true), np.isnan(found)]
                intervals.setdefault(name, []).extend(shares[dtype == np.float32 :])

    def table(first, columns, shares):
        rows = [[name, *(f"{np.mean(a):.1%}" for a in row)] for name, row in shares.items()]
        return report.table([*first, *columns, *(f"{c}, float32" for c in columns)], rows)

    tables = [
        table(["programs"], ["false successes", "wrong multipliers", "false failures"], programs),
        table(["intervals", "open ends"], ["wrong ends", "NaN ends"], intervals),
    ]
    report.publish("benchmarks.md", "families", "\n\n".join(tables))


if __name__ == "__main__":
    main()
