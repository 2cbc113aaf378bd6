"""Runs that something outside them has ended: Ctrl-C, the clock, a callback or an error."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import numpy as np

from .._engine import devices, pacing, switches
from .._method.status import Detail, Status, split_code
from .result import AnyResult, Result, details

Arguments = ParamSpec("Arguments")


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run or a batch. Uncaught, it ends a script as any KeyboardInterrupt does.

    Attributes:
        result: What the call would have returned. A single run holds its best point. Runs that had
            not ended have the status INTERRUPTED.

    Examples:
        >>> try:
        ...     result = mp.multistart(jnp.cos, jnp.arange(1.0, 6.0))
        ... except mp.Interrupted as interrupt:
        ...     result = interrupt.result
    """

    def __init__(self, result: Result) -> None:
        super().__init__(
            "The minimization was interrupted. What it has found is in this exception's .result "
            "(at a prompt: sys.last_value.result)."
        )
        self.result = result

    def __reduce__(self) -> tuple[type, tuple[Result]]:
        return type(self), (self.result,)


def entry_point(function: Callable[Arguments, AnyResult]) -> Callable[Arguments, AnyResult]:
    """A Ctrl-C that nothing has acted on by the end of the call is raised then."""
    function = switches.exempt(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> AnyResult:
        with pacing.noted_interrupt() as pressed, pacing.waiting():
            result = function(*args, **kwargs)
        if pressed:
            raise Interrupted(result)
        return result

    return call


def finishing(call: Callable[[], AnyResult], finish: Callable[[Any], AnyResult]) -> AnyResult:
    """`finish` of the result, also where an exception carries that."""
    try:
        return finish(call())
    except BaseException as error:
        if isinstance(result := getattr(error, "result", None), Result):
            error.result = finish(result)  # pyright: ignore[reportAttributeAccessIssue]
        raise


def with_result(error: Exception, result: Result, note: str) -> Exception:
    error.result = result  # pyright: ignore[reportAttributeAccessIssue]
    error.add_note(f"{note} is in this exception's .result (at a prompt: sys.last_value.result).")
    return error


def cut_short(result: Result, cause: int) -> Result:
    """Of a call that has ended before its last part: what was a success has this status."""
    status = np.asarray(result.status)
    codes = {"status": np.where(result.success, np.int32(cause), status), "success": status < 0}
    return dataclasses.replace(result, **codes, _detail=np.where(result.success, 0, result._detail))


def conclude(
    result: AnyResult, ended: bool, cut_short: int | None, error: Exception | None
) -> AnyResult:
    """Returns or raises the result of one run."""
    if cut_short is not None and not ended:
        status, detail = split_code(np.int32(cut_short))
        detail = detail | details(result) & Detail.VIOLATED
        fields = {"status": status, "_detail": detail, "success": np.False_}
        result = dataclasses.replace(result, **jax.device_put(fields, devices.home(result.fun)))
    if error is not None:
        source = "callback" if cut_short == Status.STOPPED else "fun"
        raise with_result(error, result, f"{source} raised this error. The best point before it")
    if cut_short == Status.INTERRUPTED:
        raise Interrupted(result)
    return result
