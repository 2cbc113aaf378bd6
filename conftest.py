"""Shared by the tests and by the doctests in the package."""

import gc
import os
import signal

import jax
import jax.numpy as jnp
import pytest
from hypothesis import settings

import jax_mpprp as mp
from jax_mpprp._engine import choice

os.environ["MPLBACKEND"] = "Agg"

# A background job inherits an ignored SIGINT, and would hand that on to the tests of Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Compiling is nearly all of the tests' time, and this halves it. Subprocesses inherit the flags.
_QUICK = " --xla_backend_optimization_level=0"
_QUICK += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + _QUICK

# Tracing makes millions of objects, and the collector would keep walking all that are cached.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def _doctest_names(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, mp=mp)


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help='engine="auto" compiles at once')


@pytest.fixture(autouse=True)
def _engine(request):
    """No test's engine depends on the tests before it."""
    choice.account.cache_clear()
    if request.config.getoption("--compiled"):
        request.getfixturevalue("compiled")


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setattr(choice, "COMPILING", -1)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield jnp.dtype(request.param)
