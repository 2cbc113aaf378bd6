"""The switches of JAX and BLAS while the solver runs, on the caller's thread and on its own.

JAX's are about the user's code, and the solver's is exempt.
"""

import concurrent.futures
import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec

import jax
import joblib
import threadpoolctl

from .._backend import on_jax, tracing
from .._backend.hints import Output
from .._objective.objective import Objective

Arguments = ParamSpec("Arguments")

_WAYS = "host_to_device", "device_to_device", "device_to_host"
_GUARDS = [f"jax_transfer_guard_{way}" for way in _WAYS]


@contextlib.contextmanager
def solver_code(objective: Objective) -> Iterator[None]:
    """For tracing a program. Its lanes broadcast, and the objective is traced already."""
    with (
        tracing(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        on_jax.varying_over(objective.varying),
    ):
        yield


def exempt(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For a call of ours. NaN marks unused rows and failed trials, which `jax_debug_nans` would
    take for faults; and options and results must cross between the host and the device."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        guards = (getattr(jax.config, name) for name in _GUARDS)
        if not (jax.debug_nans.value or jax.debug_infs.value or any(guards)):
            return function(*args, **kwargs)
        with jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow"):
            return function(*args, **kwargs)

    return call


def in_a_thread(function: Callable[[], Output]) -> concurrent.futures.Future[Output]:
    """Starts it. An executor would refuse that once the main thread has ended."""
    future: concurrent.futures.Future[Output] = concurrent.futures.Future()
    function = _with_our_settings(function)

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="jax_mpprp").start()
    return future


def _with_our_settings(function: Callable[[], Output]) -> Callable[[], Output]:
    """With this thread's settings, as far as they matter to compiling and to a compiled call."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call() -> Output:
        with jax.enable_x64(x64), jax.default_device(device):
            return exempt(function)()

    return call


# It heeds the affinity, and a container's quota.
available_cores = functools.cache(joblib.cpu_count)


_lock = threading.Lock()
_limit = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """The setting is the whole process's, so the last of several batches restores it."""
    global _users
    with _lock:
        if _users == 0:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limit.close()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Those loaded by now, when a factorization has been compiled."""
    return threadpoolctl.ThreadpoolController()
