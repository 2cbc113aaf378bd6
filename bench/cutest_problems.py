"""The 114 CUTEst problems of the benchmark. The rest of sif2jax is kept out of all tuning."""

import concurrent.futures
import importlib
import importlib.metadata
import multiprocessing
import pathlib
import sys
import types

import numpy as np

from jax_mpprp._engine.switches import available_cores

NAMES = (pathlib.Path(__file__).parent / "cutest_names.txt").read_text().split()
GTOL, BUDGET = 1e-6, 5000


def module(name):
    """A module of sif2jax.cutest, in the precision that JAX has when it is first imported."""
    root = pathlib.Path(importlib.metadata.distribution("sif2jax").locate_file("sif2jax"))
    parents = ["cutest", *name.split(".")[:-1]]
    # Bare parent packages skip their imports of all other problems, which take minutes.
    for depth in range(len(parents) + 1):
        package = ".".join(["sif2jax", *parents[:depth]])
        bare = sys.modules.setdefault(package, types.ModuleType(package))
        bare.__path__ = [str(root.joinpath(*parents[:depth]))]
    return importlib.import_module(f"sif2jax.cutest.{name}")


def load(name):
    """(fun, x0) of one problem."""
    problem = getattr(module("_unconstrained_minimisation"), name)()
    return (lambda x: problem.objective(x, problem.args)), np.asarray(problem.y0, float)


def in_processes(function, *inputs):
    """`map`, in a new process for each core."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(available_cores(), context) as pool:
        return list(pool.map(function, *inputs))


def ratio(ours, theirs):
    """Geometric mean of the evaluation ratios, over the problems that both solved."""
    both = [(a, b) for a, b in zip(ours, theirs, strict=True) if a and b]
    return float(np.exp(np.mean([np.log(a / b) for a, b in both])))
