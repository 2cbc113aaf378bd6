"""The paper's formulas in plain NumPy, sharing nothing with the package."""

import numpy as np


def mpprp_direction(g, g_old, d_old, s, t):
    y = g - g_old
    denominator = g_old @ g_old + (t * (g @ d_old) if y @ d_old >= 0 else 0)
    theta = g @ (y - t * s) / denominator
    return -g + theta * (d_old - (g @ d_old) / (g @ g) * g)


def mprp_direction(g, g_old, d_old):
    y = g - g_old
    return -g + (g @ y) / (g_old @ g_old) * d_old - (g @ d_old) / (g_old @ g_old) * y


def iterates(f, grad, x, t, count, delta=1e-4, rho=0.5, eps0=1e-8):
    """(x, α) after each iteration of Algorithm 2.5, or of MPRP if t is None."""
    g = grad(x)
    d = -g
    for _ in range(count):
        z = (grad(x + eps0 * d) - g) / eps0
        alpha = abs(g @ d / (d @ z))
        if not f(x + alpha * d) < f(x) - delta * alpha**2 * (d @ d):
            alpha = 1.0
        while not f(x + alpha * d) <= f(x) - delta * alpha**2 * (d @ d):
            alpha *= rho
        s, g_old = alpha * d, g
        x = x + s
        g = grad(x)
        d = mprp_direction(g, g_old, d) if t is None else mpprp_direction(g, g_old, d, s, t)
        yield x, alpha


def bfgs_inverse(pairs):
    """The dense BFGS estimate from secant pairs, scaled by the newest."""
    s, y = pairs[-1]
    identity = np.eye(len(s))
    estimate = identity * (s @ y) / (y @ y)
    for s, y in pairs:
        v = identity - np.outer(y, s) / (s @ y)
        estimate = v.T @ estimate @ v + np.outer(s, s) / (s @ y)
    return estimate
