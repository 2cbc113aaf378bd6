"""Long work in short slices, between which a bar is drawn, and Ctrl-C and the clock are heard."""

import contextlib
import contextvars
import gc
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

Show = Callable[..., None]

SLICE_SECONDS = 0.2
# So many bytes of runs are copied in and out in a small part of that.
SLICE_BYTES = 2**23
# A slice is at most this many times the last: one quick call says little of the next.
MOST_GROWTH = 8
# A run that is over sooner shows no bar, unless one was asked for.
BAR_DELAY_SECONDS = 2.0


def stretch(copied: int) -> float:
    """How much longer a slice lasts that copies so many bytes. Else that would be all it did."""
    return max(copied / SLICE_BYTES, 1)


def next_slice(planned: float, made: float, seconds: float) -> float:
    """The passes for the next slice, after one that `made` some of the `planned` ones."""
    fitting = round(made * SLICE_SECONDS / seconds) if made else planned
    if seconds < SLICE_SECONDS / MOST_GROWTH:  # That may have been all overhead.
        fitting = max(fitting, planned)
    # float32 counts exactly up to 2**24.
    return float(max(min(fitting, max(MOST_GROWTH * made, planned), 2**24), 1))


class _Handler:
    """Notes Ctrl-C. Python drops the exception if it lands in a finalizer, or in the garbage
    collector's callback, of which JAX has one."""

    def __init__(self) -> None:
        self.pressed: list[bool] = []
        self.deferring = False

    def __call__(self, *_: object) -> None:
        self.pressed.append(True)
        if not self.deferring or len(self.pressed) > 1:
            raise KeyboardInterrupt


@contextlib.contextmanager
def noted_interrupt(defer: bool = False) -> Iterator[list[bool]]:
    """Yields a list that Ctrl-C appends to. A handler of the user's is left alone.

    With `defer`, only a second Ctrl-C raises. That lasts until the outermost of these blocks ends,
    since there is finished work to hand over by then.
    """
    before = signal.getsignal(signal.SIGINT)
    main = threading.current_thread() is threading.main_thread()
    handler = before if main and isinstance(before, _Handler) else _Handler()
    handler.deferring |= defer
    if not main or before is not signal.default_int_handler:
        yield handler.pressed
        return
    signal.signal(signal.SIGINT, handler)
    try:
        yield handler.pressed
    finally:
        signal.signal(signal.SIGINT, before)


def deferred_interrupt() -> contextlib.AbstractContextManager[list[bool]]:
    return noted_interrupt(defer=True)


class _Wait:
    """How long the user has been waiting for one call, and whether to say why."""

    def __init__(self) -> None:
        self.began = time.perf_counter()
        self.progress: bool | None = None
        self.compiled = 0.0  # Seconds spent so.
        self.is_compiling = False


_wait: contextvars.ContextVar[_Wait | None] = contextvars.ContextVar("wait", default=None)


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    token = _wait.set(_Wait())
    try:
        yield
    finally:
        _wait.reset(token)


def watch(progress: bool | None) -> None:
    """Gives the call under way its `progress`."""
    if wait := _wait.get():
        wait.progress = progress


def running_time() -> float:
    """A clock that stands while the call under way compiles."""
    wait = _wait.get()
    return time.perf_counter() - (wait.compiled if wait else 0)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Stops `running_time`. Once the call has taken as long as a bar waits, this says why."""
    wait, began = _wait.get(), time.perf_counter()
    if wait is None or wait.is_compiling:
        yield
        return
    # Tracing makes so many objects that collecting them would be a fifth of a first call.
    wait.is_compiling, collects = True, gc.isenabled()
    gc.disable()
    try:
        delay = wait.began + BAR_DELAY_SECONDS - began
        with _saying_so(delay) if _is_shown(wait.progress) else contextlib.nullcontext():
            yield
    finally:
        if collects:
            gc.enable()
        wait.is_compiling = False
        wait.compiled += time.perf_counter() - began


@contextlib.contextmanager
def _saying_so(delay: float) -> Iterator[None]:
    from tqdm import tqdm

    lines = []
    timer = threading.Timer(delay, lambda: lines.append(tqdm(bar_format="compiling", leave=False)))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()
        for line in lines:
            line.close()


def _is_shown(progress: bool | None) -> bool:
    if progress is not None:
        return progress
    return getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules


@contextlib.contextmanager
def bar(progress: bool | None, **style: Any) -> Iterator[Show]:
    """Yields a function that shows a count, and beside it the text that another gives."""
    if not _is_shown(progress):
        yield lambda count, text=str: None
        return
    from tqdm import tqdm

    with tqdm(delay=0 if progress else BAR_DELAY_SECONDS, leave=bool(progress), **style) as meter:

        def show(count: int, text: Callable[[], str] = str) -> None:
            meter.set_postfix_str(text(), refresh=False)
            meter.update(count - meter.n)

        yield show
