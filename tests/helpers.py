import contextlib
import os
import subprocess
import sys
import textwrap

import jax
import jax.numpy as jnp
import numpy as np


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x):
    return x[0] ** 2 + 10 * x[1] ** 2


START = np.array([-1.2, 1.0])


def spd_matrix(rng, n, condition):
    rotation = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return rotation * np.geomspace(1, condition, n) @ rotation.T


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each XLA compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def counting(fun):
    """`fun`, and a list that gains an entry each time it really runs."""
    calls = []

    def counted(x, *args):
        jax.debug.callback(lambda _: calls.append(None), x)
        return fun(x, *args)

    return counted, calls


def start_python(code, *args, **env):
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *args],
        env=os.environ | env,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out
