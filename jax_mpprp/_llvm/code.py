"""LLVM's text for one function: instructions, loops, branches and scratch memory."""

import bisect
import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .machine import Machine
from .values import Index, Value

# Scratch memory is handed out in cache lines.
LINE = 64

Values = Sequence[Value]


class Code:
    """Pure instructions are written once in each scope, however often they are asked for."""

    def __init__(self, lanes: int, machine: Machine) -> None:
        self.lanes, self.machine = lanes, machine
        self.globals: dict[str, str] = {}  # Declarations and constants, by name.
        self.entry: list[str] = []  # Comes before all else.
        self.lines: list[str | list[str]] = []  # A list may be filled in later.
        self.mask = self.number(True, bool)  # The lanes whose results count.
        self.scratch_bytes = 0
        self._known: dict[str, str] = {}
        self._numbers, self._block = itertools.count(), "%entry"
        self._taken: list[tuple[int, int]] = []

    def name(self) -> str:
        return f"%v{next(self._numbers)}"

    def effect(self, text: str) -> str:
        self.lines.append(f"{(name := self.name())} = {text}")
        return name

    def pure(self, text: str) -> str:
        return self._known.get(text) or self._known.setdefault(text, self.effect(text))

    def at_entry(self, text: str) -> str:
        self.entry.append(f"{(name := self.name())} = {text}")
        return name

    def number(self, number: object, dtype: object) -> Value:
        return Value.constant(self, number, np.dtype(dtype))  # pyright: ignore

    def index(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.number(index, np.int64)

    def call(self, function: str, like: Value, *arguments: Value) -> Value:
        """Of a pure function, whose result has the type of `like`."""
        types = ", ".join(argument.type for argument in arguments)
        head = f"{like.type} @{function}"
        self.globals[function] = f"declare {head}({types}) nounwind willreturn memory(none)"
        return like.renamed(self.pure(f"call {head}({', '.join(map(str, arguments))})"))

    def reserve(self, size: int) -> tuple[int, int]:
        """The first gap in the scratch memory that is large enough, until it is released."""
        begin, size = 0, -(-max(size, 1) // LINE) * LINE
        for low, high in [*self._taken]:
            if low - begin >= size:
                break
            begin = high
        bisect.insort(self._taken, span := (begin, begin + size))
        self.scratch_bytes = max(self.scratch_bytes, span[1])
        return span

    def release(self, span: tuple[int, int]) -> None:
        self._taken.remove(span)

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        count, mask = len(self._known), self.mask
        yield
        self.mask = mask
        while len(self._known) > count:
            self._known.popitem()

    @contextlib.contextmanager
    def writing_to(self, lines: list[str]) -> Iterator[None]:
        """At an earlier place, where nothing since is known."""
        now, self.lines, self._known = (self.lines, self._known), lines, {}  # pyright: ignore
        yield
        self.lines, self._known = now

    def _begin(self, label: str, jump: str = "") -> None:
        self.lines += [jump or f"br label {label}", f"{label[1:]}:"]
        self._block = label

    def loop(
        self, first: Values, holds: Callable[[Values], Value], body: Callable[[Values], Values]
    ) -> list[Value]:
        """A while loop. Its values keep the lanes of the `first`."""
        before, test, inside, end = self._block, self.name(), self.name(), self.name()
        values, joins = [value.renamed(self.name()) for value in first], []
        self._begin(test)
        self.lines.append(joins)
        with self._scope():
            self._begin(inside, f"br {holds(values)}, label {inside}, label {end}")
            new = [a.spread(b.lanes) for a, b in zip(body(values), first, strict=True)]
        for value, a, b in zip(values, first, new, strict=True):
            joins.append(_join(value, (a, before), (b, self._block)))
        self._begin(end, f"br label {test}")
        return values

    def count(self, size: int, body: Callable[[Value, Values], Values], first: Values) -> Values:
        def step(values: Values) -> Values:
            rest = body(values[0], values[1:])
            return [values[0] + 1, *rest]

        return self.loop([self.index(0), *first], lambda v: v[0] < size, step)[1:]

    def when(self, holds: Value, body: Callable[[], Values], others: Values = ()) -> list[Value]:
        """What `body` gives if the scalar `holds`, and else the `others`."""
        before, inside, end = self._block, self.name(), self.name()
        self._begin(inside, f"br {holds}, label {inside}, label {end}")
        with self._scope():
            new = [a.spread(b.lanes) for a, b in zip(body(), others, strict=True)]
        last, values = self._block, [value.renamed(self.name()) for value in others]
        self._begin(end)
        for value, a, b in zip(values, others, new, strict=True):
            self.lines.append(_join(value, (a, before), (b, last)))
        return values

    def text(self, head: str) -> str:
        body = (line for part in self.lines for line in ([part] if isinstance(part, str) else part))
        lines = *self.globals.values(), head + " {", "entry:", *self.entry, *body, "ret void", "}"
        return "\n".join(lines)


def _join(value: Value, *sources: tuple[Value, str]) -> str:
    ways = ", ".join(f"[{source.name}, {block}]" for source, block in sources)
    return f"{value.name} = phi {value.type} {ways}"
