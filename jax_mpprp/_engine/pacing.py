"""Long work in short slices, between which a bar is drawn, and Ctrl-C and the clock are heard."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

SLICE_SECONDS = 0.2
# A slice is at most this many times the last: one quick call says little of the next.
MOST_GROWTH = 8
# A run that is over sooner shows no bar, unless one was asked for.
BAR_DELAY_SECONDS = 2.0


def next_slice(planned: float, made: float, seconds: float) -> float:
    """The passes for the next slice, after one that `made` some of the `planned` ones."""
    fitting = round(made * SLICE_SECONDS / seconds) if made else planned
    # float32 counts exactly up to 2**24.
    return float(max(min(fitting, max(MOST_GROWTH * made, planned), 2**24), 1))


@contextlib.contextmanager
def deferred_interrupt() -> Iterator[list[bool]]:
    """Yields a list that Ctrl-C appends to. A second Ctrl-C raises at once.

    Python would raise wherever it happens to be, and drops the exception if that is a finalizer or
    the garbage collector's callback, of which JAX has one. A handler of the user's is left alone.
    """
    pressed: list[bool] = []

    def note(*_: object) -> None:
        if pressed:
            raise KeyboardInterrupt
        pressed.append(True)

    main = threading.current_thread() is threading.main_thread()
    if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def bar(progress: bool | None, **style: Any) -> Iterator[Callable[..., None]]:
    """Yields a function that shows a count, and a line of text beside it."""
    watched = getattr(sys.stderr, "isatty", bool)() or "ipykernel" in sys.modules
    if not (watched if progress is None else progress):
        yield lambda count, text="": None
        return
    from tqdm import tqdm

    with tqdm(delay=0 if progress else BAR_DELAY_SECONDS, leave=bool(progress), **style) as meter:

        def show(count: int, text: str = "") -> None:
            meter.set_postfix_str(text, refresh=False)
            meter.update(count - meter.n)

        yield show
