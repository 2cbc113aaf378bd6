"""Keeping the finished runs of a batch on disk, so that the same call goes on from them.

The first record of the file describes the call in JSON. Each later one holds some finished runs,
or in JSON the trace of another version of JAX that has gone on with the batch.
"""

import contextlib
import itertools
import json
import math
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import Mesh

from .._engine import devices
from .._engine.batch import Ledger
from .._method.status import STATUS_BITS, Status
from .._stored.journal import Journal, first_record
from .._stored.records import STORED_NAMES
from . import identity
from .identity import Call, Evaluator

# The names and the order of the columns are part of it.
FORMAT = 3
SAVE_SECONDS = 1.0
# A record holds about this much at most, so that writing needs little memory.
RECORD_BYTES = 2**22
_LATER = ("named", "spread.root", "spread.scatter", "spread.nullity")
# No run has a number that begins with these bytes.
_TRACES = b'{"traces"'


class CheckpointError(OSError):
    """The file could not be opened or written."""


def begun(path: object) -> dict[str, Any] | None:
    """The description of the call that has begun this checkpoint, if one has."""
    record = isinstance(path, str | os.PathLike) and first_record(os.fspath(path))
    return json.loads(record) if record else None


class Checkpoint:
    """While open, it writes what the ledger gains. Without a path it does nothing.

    Of several processes, the first one has the file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str] | None,
        call: Call,
        ledger: Ledger,
        mesh: Mesh | None,
        on_numpy: bool,
    ) -> None:
        self.on_numpy = on_numpy  # Once it is open: whether the batch began on NumPy.
        self._path, self._call, self._ledger = path, call, ledger
        self._shared = path is not None and mesh is not None and mesh.is_multi_process
        self._journal: Journal | None = None
        self._failure: CheckpointError | None = None
        self._due, self._kept = 0.0, [True] * len(jax.tree.leaves(ledger.outcomes))

    def __enter__(self) -> Self:
        if self._path is None:
            return self
        description = {
            "format": FORMAT,
            **identity.describe(self._call),
            "columns": self._columns(),
            "on NumPy": self.on_numpy,
        }
        try:
            with self._agreeing():
                if not self._shared or jax.process_index() == 0:
                    with self._writing():
                        self._journal = Journal(os.fspath(self._path))
                        self._resume(self._journal, description)
        except BaseException:
            self._close()
            raise
        if self._shared:
            self._share()
        self._ledger.news = None if self._journal is None else []
        return self

    def __exit__(self, raised: type | None, *_: object) -> None:
        try:
            # The other processes may not be here to agree, if this one alone has an error.
            with self._agreeing() if raised is None else contextlib.nullcontext():
                self._save()
                if self._failure:
                    raise self._failure
        finally:
            self._close()

    def save_if_due(self) -> None:
        if time.perf_counter() >= self._due:
            self._save()
            self._due = time.perf_counter() + SAVE_SECONDS
        # One process cannot leave a batch that others are in, so it reports at the end.
        if self._failure and not self._shared:
            raise self._failure

    def _resume(self, journal: Journal, description: dict[str, Any]) -> None:
        evaluator = Evaluator(self._call)
        with contextlib.closing(journal.read()) as records:
            if (first := next(records, None)) is None:
                description["objective"] = evaluator.at_starts()
                return journal.append(json.dumps(description).encode())
            stored = {"traces": {}} | json.loads(first)
            if stored["format"] > FORMAT:
                raise ValueError(
                    f"The checkpoint {self._path} has format {stored['format']}, and this release "
                    f"of jax_mpprp reads formats up to {FORMAT}. Upgrade jax_mpprp."
                )
            identity.migrate(stored, description)
            self._refuse([*identity.differences(stored, description)])
            # An older file lacks the later columns, and goes on without them.
            self._kept = [column in stored["columns"] for column in description["columns"]]
            ours = [
                c for c in description["columns"] if c in stored["columns"] or c[0] not in _LATER
            ]
            self._refuse(["the objective's aux"] * (stored["columns"] != ours))
            self.on_numpy = stored.get("on NumPy", False)
            for record in records:
                if record.startswith(_TRACES):
                    stored["traces"] |= json.loads(record)["traces"]
                else:
                    self._ledger.store(*self._decode(record))
        self._refuse([*identity.differences(stored, description)])
        if not set(description["traces"].values()) <= set(stored["traces"].values()):
            self._compare_values(stored, evaluator, "It is of another version")
            if stored["traces"] and not description["traces"].keys() <= stored["traces"].keys():
                journal.append(json.dumps({"traces": description["traces"]}).encode())
        elif self._call.entry.objective.foreign:
            self._compare_values(stored, evaluator, "The objective calls code that JAX cannot see")

    def _compare_values(self, stored: dict[str, Any], evaluator: Evaluator, cause: str) -> None:
        """Keeps the runs whose ends the objective confirms. Unless that is most, it is another."""
        finished = self._ledger.finished()
        same = identity.closes_over_the_same(stored, self._call)
        self._refuse(
            [identity.OBJECTIVE] * (not (same and evaluator.agrees_at_starts(stored["objective"])))
        )
        refuted = evaluator.refuted(self._ledger.outcomes.point, finished).astype(int)
        self._refuse([identity.OBJECTIVE] * (2 * len(refuted) > len(finished)))
        self._ledger.forget(refuted)
        warnings.warn(
            f"The checkpoint {self._path} could be matched to this objective only by its values. "
            f"{cause}. {len(finished) - len(refuted):,} of {len(finished):,} stored ends agree, "
            "and are kept. If the objective has changed elsewhere, delete the file.",
            stacklevel=2,
        )

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise ValueError(
                f"The checkpoint {self._path} is of another call, and is left as it is. What "
                f"differs: {'; '.join(differences)}. Choose another path, or delete the file."
            )

    def _save(self) -> None:
        news, outcomes = self._ledger.news, self._ledger.outcomes
        if not news or self._journal is None or self._failure:
            return
        count = len(news)  # Other threads may be adding to it.
        numbers = np.concatenate(news[:count])
        # A run that was cut short starts over, and so ends as if it never had been.
        status = outcomes.status[numbers] & STATUS_BITS
        numbers = numbers[(status != Status.TIME_LIMIT) & (status != Status.INTERRUPTED)]
        leaves = [*itertools.compress(jax.tree.leaves(outcomes), self._kept)]
        step = max(RECORD_BYTES // sum(leaf[:1].nbytes for leaf in leaves), 1)
        try:
            with self._writing():
                for begin in range(0, len(numbers), step):
                    some = numbers[begin : begin + step]
                    columns = [some.astype(np.int64), *(leaf.take(some, 0) for leaf in leaves)]
                    self._journal.append(b"".join(column.tobytes() for column in columns))
        except CheckpointError as error:
            self._failure = error
        del news[:count]

    def _columns(self) -> list[list[Any]]:
        """The name, dtype and shape of what a record holds for each run, after its number."""
        return [
            [_column_name(path), a.dtype.name, [*a.shape[1:]]]
            for path, a in jax.tree.leaves_with_path(self._ledger.outcomes)
        ]

    def _decode(self, record: bytes) -> tuple[np.ndarray, Any]:
        leaves, tree = jax.tree.flatten(self._ledger.outcomes)
        stored = [np.zeros(1, np.int64), *itertools.compress(leaves, self._kept)]
        count, at, columns = len(record) // sum(leaf[:1].nbytes for leaf in stored), 0, []
        for like in stored:
            shape = count, *like.shape[1:]
            columns.append(np.frombuffer(record, like.dtype, math.prod(shape), at).reshape(shape))
            at += columns[-1].nbytes
        numbers, source = columns[0], iter(columns[1:])
        pairs = zip(leaves, self._kept, strict=True)
        return numbers, tree.unflatten(next(source) if kept else a[numbers] for a, kept in pairs)

    def _share(self) -> None:
        """Gives every process the runs that the first has read."""
        ledger = self._ledger
        ended = np.zeros(self._call.batch.runs, bool)
        ended[ledger.finished()] = True
        numbers = np.flatnonzero(devices.from_first_process(ended))
        if len(numbers):
            outcomes = jax.tree.map(
                lambda a: devices.from_first_process(a[numbers]), ledger.outcomes
            )
            if self._journal is None:
                ledger.store(numbers, outcomes)

    @contextlib.contextmanager
    def _agreeing(self) -> Iterator[None]:
        """An error of the first process is raised by all, lest the others wait for it."""
        if not self._shared:
            yield
            return
        kinds, message = (CheckpointError, ValueError, RuntimeError), np.zeros(2000, np.uint8)
        try:
            yield
        except Exception as error:
            kind = next((i for i, k in enumerate(kinds) if isinstance(error, k)), len(kinds) - 1)
            text = bytes([1 + kind]) + str(error).encode()[: len(message) - 1]
            message[: len(text)] = list(text)
            devices.from_first_process(message)
            raise
        if (message := devices.from_first_process(message))[0]:
            raise kinds[message[0] - 1](bytes(message[1:]).rstrip(b"\0").decode(errors="replace"))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            text = f"The checkpoint {self._path} cannot be written: {error.strerror or error}."
            raise CheckpointError(*[error.errno] * bool(error.errno), text) from error

    def _close(self) -> None:
        if self._journal is not None:
            self._journal.close()


def _column_name(path: tuple[Any, ...]) -> str:
    first, dot, rest = jax.tree_util.keystr(path, simple=True, separator=".").partition(".")
    return STORED_NAMES.get(first, first) + dot + rest
