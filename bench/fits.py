"""Real fits, as published and in other units, against peers: `python -m bench.fits`.

The regressions are from NIST's Statistical Reference Datasets, as sif2jax carries them. NIST's
other problems, and the other data sets of statsmodels, are kept out of all tuning.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import scipy.optimize
from jax.scipy.special import gammaln, log_ndtr

import jax_mpprp as mp

from . import peers, regressions, report
from .cutest_problems import in_processes, module

# The module and class in sif2jax, NIST's two starts, and its certified sum of squares.
# Its ENSO is left out, as it does not reach the certified value.
NIST = {
    "bennett.BENNETT5LS": ([-2000, 50, 0.8], [-1500, 45, 0.85], 5.2404744073e-4),
    "boxbodls.BOXBODLS": ([1, 1], [100, 0.75], 1168.0088766),
    "eckerle4ls.ECKERLE4LS": ([1, 10, 500], [1.5, 5, 450], 1.4635887487e-3),
    "kirby.KIRBY2LS": (
        [2, -0.1, 3e-3, -1e-3, 1e-5],
        [1.5, -0.15, 25e-4, -15e-4, 2e-5],
        3.9050739624,
    ),
    "mgh10ls.MGH10LS": ([2, 4e5, 25e3], [0.02, 4000, 250], 87.945855171),
    "mgh17ls.MGH17LS": ([50, 150, -100, 1, 2], [0.5, 1.5, -1, 0.01, 0.02], 5.4648946975e-5),
    "misra1als.MISRA1ALS": ([500, 1e-4], [250, 5e-4], 0.12455138894),
    "misra1bls.MISRA1BLS": ([500, 1e-4], [300, 2e-4], 0.075464681533),
    "misra1cls.MISRA1CLS": ([500, 1e-4], [600, 2e-4], 0.040966836971),
    "misra1dls.MISRA1DLS": ([500, 1e-4], [450, 3e-4], 0.056419295283),
}
# A data set of statsmodels, its model there, and the same loss of the linear predictor z.
LIKELIHOODS = {
    "longley": ("OLS", lambda z, y: (z - y) ** 2),
    "cpunish": ("Poisson", lambda z, y: jnp.exp(z) - y * z + gammaln(y + 1)),
    "modechoice": ("Logit", lambda z, y: jax.nn.softplus(z) - y * z),
    "spector": ("Probit", lambda z, y: -log_ndtr((2 * y - 1) * z)),
}
# An end is right if f is within this share of the best, and false if f can still fall by this one.
RIGHT, IMPROVABLE = 1e-6, 1e-4
DECADES, BUDGET = 6, 10_000


def load(name):
    """The objective, its starts, and its least value."""
    if name in NIST:
        path, cls = name.split(".")
        problem = getattr(module(f"_unconstrained_minimisation.{path}"), cls)()
        *starts, least = NIST[name]
        return lambda x: problem.objective(x, problem.args), np.array(starts, float), least
    import statsmodels.api as sm

    data, (model, loss) = getattr(sm.datasets, name).load_pandas(), LIKELIHOODS[name]
    x, y = sm.add_constant(data.exog.to_numpy(float)), data.endog.to_numpy(float).ravel()
    best = getattr(sm, model)(y, x).fit(disp=0, maxiter=200).params

    def fun(b):
        return jnp.sum(loss(jnp.asarray(x) @ b, jnp.asarray(y)))

    return fun, np.zeros((1, x.shape[1])), float(fun(best))


def load_residuals(name):
    stem = name.split(".")[1].removesuffix("LS")
    problem = getattr(module(f"_nonlinear_equations.{stem.lower()}"), stem)()
    return lambda x: problem.constraint(x)[0]


def ours(fun):
    def solve(x0, *args):
        result = mp.minimize(fun, x0, args)
        return result.x, result.success, result.nfev

    return solve


def by_scipy(method):
    def make(fun):
        both = jax.jit(jax.value_and_grad(fun))

        def solve(x0, *args):
            end = scipy.optimize.minimize(
                lambda x: jax.device_get(both(x, *args)), x0, jac=True, method=method
            )
            return end.x, end.success, end.nfev

        return solve

    return make


def optimistix_bfgs(fun):
    @jax.jit
    def solve(x0, *args):
        solver = optx.BFGS(rtol=1e-8, atol=1e-8)
        end = optx.minimise(
            lambda x, a: fun(x, *a), solver, x0, args, max_steps=BUDGET, throw=False
        )
        return end.value, end.result == optx.RESULTS.successful, end.stats["num_steps"]

    return solve


def optax_lbfgs(fun):
    @jax.jit
    def solve(x0, *args):
        opt = optax.lbfgs()
        step = peers.optax_step(opt, lambda x: fun(x, *args))

        def converged(state):
            return jnp.max(jnp.abs(optax.tree.get(state, "grad"))) <= 1e-6

        def counted(carry):
            x, state = step(carry[:2])
            return x, state, carry[2] + optax.tree.get(state, "num_linesearch_steps")

        x, state, count = jax.lax.while_loop(
            lambda c: (c[2] == 1) | ~converged(c[1]) & (c[2] < BUDGET),
            counted,
            (x0, opt.init(x0), 1),
        )
        return x, converged(state), count

    return solve


SOLVERS = {
    "`minimize`": ours,
    "SciPy BFGS": by_scipy("BFGS"),
    "SciPy L-BFGS-B": by_scipy("L-BFGS-B"),
    "optimistix BFGS": optimistix_bfgs,
    "optax.lbfgs": optax_lbfgs,
    "`minimize` in float32": ours,
}


def can_fall(both, x):
    """Whether SciPy's BFGS gets clearly lower from x, with each variable scaled by its size."""
    size, value = np.where(x == 0, 1, np.abs(x)), float(both(x)[0])

    def scaled(z):
        f, grad = jax.device_get(both(z * size))
        return f / abs(value), grad * size / abs(value)

    end = scipy.optimize.minimize(
        scaled, x / size, jac=True, options={"gtol": 1e-14, "maxiter": 2000}
    )
    return not end.fun >= np.sign(value) - IMPROVABLE


def measure(number, name, by_residuals=False):
    """(right, success, false success, evaluations) for each solver, start and set of units."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    fun, starts, least = load(name)
    both, rng = jax.jit(jax.value_and_grad(fun)), np.random.default_rng(number)
    n = starts.shape[1]
    powers = 10.0 ** rng.integers(-DECADES, DECADES + 1, (len(starts), n + 1))
    solvers = regressions.SOLVERS if by_residuals else SOLVERS
    rows = np.zeros((len(solvers), len(starts), 2, 4))
    for i, (label, make) in enumerate(solvers.items()):
        with jax.enable_x64("float32" not in label):
            own = load_residuals(name) if by_residuals else load(name)[0]
        solve = make(lambda x, unit, weight, own=own: weight * own(x / unit))
        for j, k in np.ndindex(len(starts), 2):
            unit, weight = np.split(powers[j] ** k, [n])
            with jax.enable_x64("float32" not in label):
                x, success, count = jax.device_get(solve(starts[j] * unit, unit, weight[0]))
            x = np.asarray(x, float) / unit
            right = both(x)[0] <= least * (1 + RIGHT)
            rows[i, j, k] = right, success, success and not right and can_fall(both, x), count
    print(name, rows[0, :, :, 3].ravel(), "false:", rows[[0, -1], :, :, 2].ravel(), flush=True)
    return rows


def table(names, solvers):
    kinds = [solvers is regressions.SOLVERS] * len(names)
    results = np.concatenate(in_processes(measure, range(len(names)), names, kinds), axis=1)

    def cells(runs):
        right, success, false, count = runs.T
        mean = np.exp(np.mean(np.log(count[right > 0])))
        return [int(right.sum()), int(right @ success), int(false.sum()), f"{mean:.0f}"]

    rows = [
        [label, *cells(runs[:, 0]), *cells(runs[:, 1])]
        for label, runs in zip(solvers, results, strict=True)
    ]
    columns = ["with success", "false successes", "evaluations"]
    header = ["solver", f"right of {results.shape[1]}", *columns, "right in other units", *columns]
    return report.table(header, rows)


def main():
    tables = [table([*NIST, *LIKELIHOODS], SOLVERS), table([*NIST], regressions.SOLVERS)]
    machine = report.machine("scipy", "lmfit", "optax", "optimistix", "sif2jax", "statsmodels")
    report.publish("benchmarks.md", "fits", "\n\n".join([*tables, machine]))


if __name__ == "__main__":
    main()
