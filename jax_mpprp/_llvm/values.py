"""Registers with NumPy's operators. A scalar is the same in all lanes, and spreads when it must."""

import struct
from typing import TYPE_CHECKING, Any, Union

import numpy as np

if TYPE_CHECKING:
    from .code import Code

Index = Union[int, "Value"]
Operand = Union[float, "Value"]

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)
TYPES = {BOOL: "i1", np.dtype(np.float32): "float", np.dtype(np.float64): "double"}
TYPES |= {np.dtype(f"{kind}{size}"): f"i{8 * size}" for kind in "iu" for size in (1, 2, 4, 8)}


def type_of(dtype: np.dtype, lanes: int) -> str:
    return TYPES[dtype] if lanes == 1 else f"<{lanes} x {TYPES[dtype]}>"


class Value:
    __slots__ = "code", "dtype", "known", "lanes", "name", "type"

    def __init__(self, code: "Code", name: str, dtype: np.dtype, lanes: int) -> None:
        self.code, self.name, self.dtype, self.lanes = code, name, dtype, lanes
        self.type = type_of(dtype, lanes)
        self.known: Any = None  # The number, if it is a constant.

    @staticmethod
    def constant(code: "Code", number: Any, dtype: np.dtype) -> "Value":
        known = dtype.type(number).item()
        text = "0x" + struct.pack(">d", known).hex() if dtype.kind == "f" else str(int(known))
        value = Value(code, text, dtype, 1)
        value.known = known
        return value

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("A register has no value while its code is being written.")

    def renamed(self, name: str) -> "Value":
        return Value(self.code, name, self.dtype, self.lanes)

    def like(self, number: Operand) -> "Value":
        return number if isinstance(number, Value) else self.code.number(number, self.dtype)

    @property
    def is_real(self) -> bool:
        return self.dtype.kind == "f"

    @property
    def suffix(self) -> str:
        """By which LLVM tells the forms of an intrinsic apart."""
        element = f"f{8 * self.dtype.itemsize}" if self.is_real else TYPES[self.dtype]
        return element if self.lanes == 1 else f"v{self.lanes}{element}"

    def new(self, text: str, dtype: np.dtype | None = None, lanes: int = 0) -> "Value":
        dtype = self.dtype if dtype is None else dtype
        return Value(self.code, self.code.pure(text), dtype, lanes or self.lanes)

    def spread(self, lanes: int) -> "Value":
        if lanes == self.lanes:
            return self
        assert self.lanes == 1
        if self.known is not None:
            return Value(self.code, f"splat ({self})", self.dtype, lanes)
        empty = f"{type_of(self.dtype, lanes)} poison"
        first = self.new(f"insertelement {empty}, {self}, i32 0", lanes=lanes)
        return first.new(f"shufflevector {first}, {empty}, <{lanes} x i32> zeroinitializer")

    def lane(self, number: Index) -> "Value":
        if self.lanes == 1:
            return self
        return self.new(f"extractelement {self}, {self.code.index(number)}", lanes=1)

    def shuffled(self, other: "Value", lanes: range) -> "Value":
        """These lanes of the two in a row."""
        order = f"<{len(lanes)} x i32> <{', '.join(f'i32 {k}' for k in lanes)}>"
        return self.new(f"shufflevector {self}, {other}, {order}", lanes=len(lanes))

    def bits(self) -> "Value":
        """Of a mask: an integer with a bit for each lane."""
        packed = self.code.pure(f"bitcast {self} to i{self.lanes}")
        return self.new(f"zext i{self.lanes} {packed} to i64", INDEX, 1)

    def any(self) -> "Value":
        return self if self.lanes == 1 else self.bits().ne(0)

    def lowest_bit(self) -> "Value":
        return self.code.call("llvm.cttz.i64", self, self, self.code.number(True, bool))

    def intrinsic(self, name: str, *others: Operand) -> "Value":
        operands = aligned(self, *map(self.like, others))
        return self.code.call(f"llvm.{name}.{operands[0].suffix}", operands[0], *operands)

    def binary(self, instruction: str, other: Operand, dtype: np.dtype | None = None) -> "Value":
        a, b = aligned(self, self.like(other))
        assert a.type == b.type
        return a.new(f"{instruction} {a}, {b.name}", dtype)

    def _arithmetic(self, name: str, other: Operand, neutral: int) -> "Value":
        if self.is_real:
            return self.binary(f"f{name} contract", other)
        return self if self.like(other).known == neutral else self.binary(name, other)

    def _compare(self, how: str, other: Operand) -> "Value":
        if self.is_real:
            return self.binary(f"fcmp {'u' if how == 'ne' else 'o'}{how}", other, BOOL)
        sign = "" if how in ("eq", "ne") else "s" if self.dtype.kind == "i" else "u"
        return self.binary(f"icmp {sign}{how}", other, BOOL)

    def __add__(self, other: Operand) -> "Value":
        return self._arithmetic("add", other, 0)

    def __sub__(self, other: Operand) -> "Value":
        return self._arithmetic("sub", other, 0)

    def __mul__(self, other: Operand) -> "Value":
        return self._arithmetic("mul", other, 1)

    def __truediv__(self, other: Operand) -> "Value":
        return self.binary("fdiv", other)

    def __rsub__(self, other: float) -> "Value":
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> "Value":
        return self.like(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Value":
        return self.new(f"fneg {self}") if self.is_real else 0 - self

    def __abs__(self) -> "Value":
        return self.intrinsic("fabs") if self.is_real else where(self < 0, -self, self)

    def __and__(self, other: Operand) -> "Value":
        return self.like(other) if self.known is True else self.binary("and", other)

    def __or__(self, other: Operand) -> "Value":
        return self.binary("or", other)

    def __invert__(self) -> "Value":
        return self.binary("xor", (~np.zeros((), self.dtype)).item())

    def __lt__(self, other: Operand) -> "Value":
        return self._compare("lt", other)

    def __le__(self, other: Operand) -> "Value":
        return self._compare("le", other)

    def __gt__(self, other: Operand) -> "Value":
        return self._compare("gt", other)

    def __ge__(self, other: Operand) -> "Value":
        return self._compare("ge", other)

    def eq(self, other: Operand) -> "Value":
        return self._compare("eq", other)

    def ne(self, other: Operand) -> "Value":
        return self._compare("ne", other)

    def cast(self, instruction: str, dtype: np.dtype) -> "Value":
        return self.new(f"{instruction} {self} to {type_of(dtype, self.lanes)}", dtype)

    def astype(self, dtype: np.dtype) -> "Value":
        """As in XLA, a float that an integer cannot hold gives the nearest, and NaN gives 0."""
        sign = "s" if self.dtype.kind == "i" else "u"
        wider = self.dtype == BOOL or dtype.itemsize > self.dtype.itemsize
        if dtype == self.dtype:
            return self
        if dtype == BOOL:
            return self.ne(0)
        if dtype.kind == "f":
            how = ("fpext" if wider else "fptrunc") if self.is_real else f"{sign}itofp"
            return self.cast(how, dtype)
        result = Value(self.code, self.name, dtype, self.lanes)
        if self.is_real:
            name = f"llvm.fpto{'s' if dtype.kind == 'i' else 'u'}i.sat"
            return self.code.call(f"{name}.{result.suffix}.{self.suffix}", result, self)
        if result.type == self.type:
            return result
        return self.cast(("sext" if sign == "s" else "zext") if wider else "trunc", dtype)


def aligned(*values: Value) -> list[Value]:
    lanes = max(value.lanes for value in values)
    return [value.spread(lanes) for value in values]


def where(holds: Value, a: Operand, b: Operand) -> Value:
    model = a if isinstance(a, Value) else b
    assert isinstance(model, Value)
    a, b = model.like(a), model.like(b)
    if holds.known is not None or a.name == b.name:
        return a if holds.known else b
    lanes = max(holds.lanes, a.lanes, b.lanes)
    a, b = a.spread(lanes), b.spread(lanes)
    return a.new(f"select {holds}, {a}, {b}")
