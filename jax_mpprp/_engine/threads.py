"""Our threads, and those of BLAS."""

import contextlib
import functools
import threading
from collections.abc import Iterator

import joblib
import threadpoolctl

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
