"""Solvers for least squares. Each takes the residuals, and returns (x, success, evaluations)."""

import jax
import lmfit
import numpy as np
import optimistix as optx
import scipy.optimize

import jax_mpprp as mp

BUDGET = 10_000


def ours(residuals):
    def model(p, args):
        return residuals(p, *args)

    def solve(x0, *args):
        x0, args = jax.tree.map(jax.numpy.asarray, (x0, args))  # In the precision that is on.
        result = mp.fit(model, x0, args, jax.numpy.zeros(jax.eval_shape(model, x0, args).shape))
        return result.x, result.success, result.nfev

    return solve


def _jitted(residuals):
    def on_host(function):
        return lambda *args: np.array(function(*args))

    return on_host(jax.jit(residuals)), on_host(jax.jit(jax.jacfwd(residuals)))


def by_scipy(**options):
    def make(residuals):
        values, slopes = _jitted(residuals)

        def solve(x0, *args):
            end = scipy.optimize.least_squares(values, x0, slopes, args=args, **options)
            return end.x, end.success, end.nfev

        return solve

    return make


def by_lmfit(residuals):
    values, slopes = _jitted(residuals)

    def solve(x0, *args):
        start = lmfit.create_params(**{f"b{i}": b for i, b in enumerate(x0)})
        end = lmfit.minimize(
            lambda p: values(np.array(p), *args),
            start,
            Dfun=lambda p: slopes(np.array(p), *args),
            nan_policy="propagate",
        )
        return np.array(end.params), end.success, end.nfev

    return solve


def by_optimistix(residuals):
    @jax.jit
    def solve(x0, *args):
        solver = optx.LevenbergMarquardt(rtol=1e-8, atol=1e-8)
        end = optx.least_squares(
            lambda x, a: residuals(x, *a), solver, x0, args, max_steps=BUDGET, throw=False
        )
        return end.value, end.result == optx.RESULTS.successful, end.stats["num_steps"]

    return solve


TIGHT = {"x_scale": "jac", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": BUDGET}
SOLVERS = {
    "`fit`": ours,
    "`curve_fit` (MINPACK)": by_scipy(method="lm"),
    "`least_squares`": by_scipy(),
    '`least_squares`, `x_scale="jac"`, tolerances 1e-15': by_scipy(**TIGHT),
    "lmfit": by_lmfit,
    "optimistix LM": by_optimistix,
    "`fit` in float32": ours,
}
