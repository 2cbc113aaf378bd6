"""What the processor and the system's mathematical library offer."""

import ctypes
import functools
import os
import platform
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Machine(NamedTuple):
    triple: str
    cpu: str
    features: str
    width: int  # Of a vector register, in bytes.
    address: Callable[[str], int]  # Of a function of the library, or 0.

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    def function(self, name: str, dtype: np.dtype, lanes: int, operands: int) -> str:
        """Its symbol by the vector function ABI, or "" if there is none for so many lanes."""
        name, size = name + "f" * (dtype.itemsize == 4), lanes * dtype.itemsize
        if lanes == 1:
            return name
        letter = ({16: "b", 32: "d", 64: "e"} if self.is_x86 else {16: "n"}).get(size)
        symbol = f"_ZGV{letter}N{lanes}{'v' * operands}_{name}"
        return symbol if letter and size <= self.width and self.address(symbol) else ""


@functools.cache
def host() -> Machine | None:
    """None where no code is generated."""
    if os.name != "posix" or platform.machine() not in ("x86_64", "aarch64", "arm64"):
        return None
    import llvmlite.binding as llvm  # It takes a while, and a first answer may not need it.

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        library = ctypes.CDLL("libmvec.so.1")  # glibc's, which brings the scalar functions along.
    except OSError:
        library = ctypes.CDLL(None)

    def address(symbol: str) -> int:
        return ctypes.cast(getattr(library, symbol, None), ctypes.c_void_p).value or 0  # pyright: ignore

    features = llvm.get_host_cpu_features()
    width = 64 if features.get("avx512dq") else 32 if features.get("avx2") else 16
    return Machine(
        llvm.get_process_triple(), llvm.get_host_cpu_name(), features.flatten(), width, address
    )
