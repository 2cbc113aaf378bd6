"""Constrained problems, and an efficient frontier: `python -m bench.constrained`.

The problems are those of Hock and Schittkowski and of Boggs and Tolle, as sif2jax carries them.
The rest of both sets is kept out of all tuning.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jax_mpprp as mp

from . import report
from .cutest_problems import in_processes, module
from .first import fresh
from .timing import best_of, clock

# The lowest f that any solver has found at a feasible point.
BEST = {
    "BT1": -1.0000011, "BT3": 4.0930233, "BT5": 961.71517, "BT7": 306.5, "BT9": -1,
    "BT11": 0.82489177, "BT13": 0, "HS7": -1.7320508, "HS9": -0.5, "HS11": -8.4984643,
    "HS13": 1, "HS15": 306.5, "HS17": 1, "HS19": -6961.8139, "HS21": -99.96, "HS23": 2,
    "HS26": 0, "HS28": 0, "HS30": 1, "HS32": 1, "HS34": -0.83403245, "HS36": -3300, "HS39": -1,
    "HS41": 1.9259259, "HS43": -44, "HS46": 0, "HS48": 0, "HS50": 0, "HS52": 5.3266476,
    "HS54": -0.90354572, "HS56": -3.4560001, "HS60": 0.0325682, "HS62": -26272.515, "HS64": 5800,
    "HS66": 0.51816327, "HS69": -956.71289, "HS72": 727.67936, "HS76": -5.2307692,
    "HS78": -2.9197004, "HS80": 0.053949844, "HS83": -31026.428, "HS87": 8996.881,
    "HS95": 0.015619525, "HS97": 3.1358091, "HS100": 680.63006, "HS104": 1, "HS107": 5055.0115,
    "HS111": -47.761091, "HS113": 24.306209, "HS116": 97.58751, "HS119": 244.8997,
}  # fmt: skip
TOLERANCE, DECADES, POINTS, ASSETS = 1e-5, 3, 1000, 20


def load(name):
    """f, the constraints c, the upper limit of each (the lower is 0), the start and the bounds."""
    problem = getattr(module(f"_constrained_minimisation.{name.lower()}"), name)()
    x0 = np.asarray(problem.y0, float)

    def parts(x):
        return [jnp.ravel(jnp.array([] if c is None else c)) for c in problem.constraint(x)]

    upper = np.repeat([0, np.inf], [len(c) for c in parts(x0)])
    bounds = np.broadcast_arrays(*(problem.bounds or (-np.inf, np.inf)), x0)[:2]

    def fun(x):
        return problem.objective(x, problem.args)

    return fun, lambda x: jnp.concatenate(parts(x)), upper, x0, np.array(bounds, float)


def ours(f, c, upper):
    def solve(x0, bounds, units):
        constraints = mp.Constraint(c, lower=0, upper=upper)
        options = {"lower": bounds[0], "upper": bounds[1]} if np.isfinite(bounds).any() else {}
        end = mp.minimize(f, x0, (units,), constraints=constraints, engine="numpy", **options)
        return end.x, end.success, end.nfev

    return solve


def by_scipy(method):
    def make(f, c, upper):
        both, values, slopes = map(jax.jit, (jax.value_and_grad(f), c, jax.jacfwd(c)))

        def solve(x0, bounds, units):
            def bound(function):
                return lambda x: jax.tree.map(np.array, function(x, units))

            constraint = scipy.optimize.NonlinearConstraint(bound(values), 0, upper, bound(slopes))
            try:
                end = scipy.optimize.minimize(
                    bound(both),
                    np.clip(x0, *bounds),
                    jac=True,
                    method=method,
                    bounds=scipy.optimize.Bounds(*bounds),
                    constraints=constraint,
                    tol=1e-10,
                    options={"maxiter": 1000},
                )
            except ValueError:  # It has met a NaN.
                return x0, False, 1
            return end.x, end.success, end.nfev

        return solve

    return make


SOLVERS = {"ours": ours, "SLSQP": by_scipy("SLSQP"), "trust-constr": by_scipy("trust-constr")}


def measure(number, name, solvers=tuple(SOLVERS), draws=1):
    """(right, success, infeasible, evaluations) of each solver, as given and in other units."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    (f, c, upper, x0, bounds), rng = load(name), np.random.default_rng(number)
    shapes, rows = (len(x0), (), len(upper)), []
    cases = [
        [10.0 ** (rng.integers(-DECADES, DECADES + 1, shape) * (k > 0)) for shape in shapes]
        for k in range(1 + draws)
    ]
    for label in solvers:
        solve = SOLVERS[label](
            lambda x, u: u[1] * f(x / u[0]), lambda x, u: u[2] * c(x / u[0]), upper
        )
        for units in cases:
            x, success, count = solve(x0 * units[0], bounds * units[0], units)
            values = c(x := np.asarray(x) / units[0])
            misses = np.concatenate([-values, values - upper, bounds[0] - x, x - bounds[1]])
            feasible = misses.max() <= TOLERANCE
            low = f(x) <= BEST[name] + TOLERANCE * max(abs(BEST[name]), 1)
            rows.append([feasible & low, success, ~feasible, count])
    return np.reshape(np.array(rows, int), (len(solvers), -1, 4))


def frontier(solver):
    """The first and the warm time, and the variances."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.1, (ASSETS, 4))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.04, ASSETS))
    gains, x0 = rng.uniform(0.02, 0.15, ASSETS), np.full(ASSETS, 1 / ASSETS)
    targets = np.linspace(gains.mean(), 0.98 * gains.max(), POINTS)

    def risk(w):
        return w @ covariance @ w

    def gain(w):
        return gains @ w

    def batch():
        limits = [mp.Constraint(jnp.sum, equal=1), mp.Constraint(gain, equal=mp.each(targets))]
        return mp.minimize_each(risk, x0, lower=0, constraints=limits).fun

    def one(target):
        rows = np.stack([np.ones(ASSETS), gains])
        limits = {"type": "eq", "fun": lambda w: rows @ w - [1, target], "jac": lambda w: rows}
        options = {"bounds": scipy.optimize.Bounds(0, np.inf), "constraints": limits, "tol": 1e-12}
        return scipy.optimize.minimize(
            risk, x0, jac=lambda w: 2 * covariance @ w, method="SLSQP", **options
        ).fun

    call = batch if solver == "ours" else lambda: np.array([*map(one, targets)])
    first, (seconds, variances) = clock(call)[0], best_of(call, 15)
    return first, seconds, np.asarray(variances)


def main():
    results = np.stack(in_processes(measure, range(len(BEST)), BEST), axis=2)

    def cells(runs):
        right, success, infeasible, count = runs.T
        mean = np.exp(np.mean(np.log(count[right > 0])))
        return [right @ success, infeasible @ success, f"{mean:.0f}"]

    rows = [[name, *cells(a), *cells(b)] for name, (a, b) in zip(SOLVERS, results, strict=True)]
    columns = ["infeasible successes", "evaluations"]
    header = ["solver", f"right with a success, of {len(BEST)}", *columns, "in other units"]
    tables = [report.table(header + columns, rows)]
    batch, loop = fresh(frontier, "ours"), fresh(frontier, "SLSQP")
    np.testing.assert_allclose(batch[2], loop[2], 1e-6)
    rows = [
        [name, report.rounded(first), report.rounded(warm), report.times(warm / batch[1])]
        for name, (first, warm, _) in {"ours, one call": batch, "a loop over SLSQP": loop}.items()
    ]
    tables.append(report.table(["frontier", "first call, s", "warm, s", "time ÷ ours"], rows))
    machine = report.machine("scipy", "sif2jax")
    report.publish("benchmarks.md", "constrained", "\n\n".join([*tables, machine]))


if __name__ == "__main__":
    main()
