"""Compiling a sweep, and calling it on NumPy's arrays or under a trace."""

import ctypes
import functools
import hashlib
import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._backend.jaxprs import bare, equations, pruned, shapes
from . import sweep
from .arrays import is_known
from .code import LINE, Code
from .machine import Machine, host

# With one lane and an array this large, LLVM's full pipeline pays, as it vectorizes loops.
LONG = 64
PASSES = "sroa", "instruction_combine", "simplify_cfg"

# XLA keeps a target for the life of the process, so its code must stay too.
_registered: dict[str, Any] = {}
_registering = threading.Lock()


class Bound(NamedTuple):
    arrays: list[np.ndarray]
    pointers: np.ndarray


class Kernel:
    """The code is written now, and compiled on first use.

    If so many inputs are `in_rows`, it is a sweep, as `sweep.py` describes. Else it runs once.
    """

    def __init__(
        self, closed: Any, in_rows: int = 0, lanes: int = 1, machine: Machine | None = None
    ) -> None:
        self.machine: Any = machine or host()
        self._inputs, self._outputs = closed.in_avals, closed.out_avals
        self._in_rows, code = in_rows, Code(lanes, self.machine)
        closed = type(closed)(pruned(bare(closed)), closed.consts)
        if in_rows:
            text = sweep.write(code, closed, in_rows) + sweep.handler(1 + len(self._inputs), 0)
        else:
            text = sweep.write_once(code, closed)
            text += sweep.handler(len(self._inputs), len(self._outputs))
        self.text, self.scratch_bytes = text, code.scratch_bytes + LINE
        self._symbols = [name for name in code.globals if name[0] != "@" and "." not in name]
        sizes = (math.prod(s) for e in equations(bare(closed)) for s in shapes(e.outvars))
        self._thorough = lanes == 1 and max(sizes, default=1) >= LONG

    def object_code(self) -> bytes:
        import llvmlite.binding as llvm

        target = self._target()
        module = llvm.parse_assembly(self.text, llvm.create_context())
        module.triple, module.data_layout = self.machine.triple, str(target.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = False
        builder = llvm.create_pass_builder(target, options)
        passes = builder.getModulePassManager() if self._thorough else llvm.ModulePassManager()
        for name in PASSES * (not self._thorough):
            getattr(passes, f"add_{name}_pass")()
        passes.run(module, builder)
        return target.emit_object(module)

    def _target(self) -> Any:
        import llvmlite.binding as llvm

        triple, cpu, features = self.machine[:3]
        target = llvm.Target.from_triple(triple)
        return target.create_target_machine(
            cpu, features, 1 + self._thorough, "pic", "small", jit=False
        )

    @functools.cached_property
    def _library(self) -> Any:
        import llvmlite.binding as llvm

        builder = llvm.JITLibraryBuilder().add_object_img(self.object_code()).add_current_process()
        for symbol in self._symbols:
            if address := self.machine.address(symbol):
                builder.import_symbol(symbol, address)
        builder.export_symbol("sweep").export_symbol("handler")
        # The older linker may put code and constants too far apart, and then ends the process.
        return builder.link(llvm.create_lljit_compiler(use_jit_link=True), "kernel")

    @functools.cached_property
    def _function(self) -> Any:
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(self._library["sweep"])

    def compiled(self) -> "Kernel":
        assert self._function
        return self

    def bind(self, arrays: Sequence[Any]) -> Bound:
        """For any sweep with these inputs. The table is used where it lies."""
        held, rows = [np.zeros(3, np.int32)], len(arrays[0])
        for k, (array, t) in enumerate(zip(arrays, self._inputs, strict=True)):
            own = np.asarray(array, t.dtype, "C") if is_known(t.dtype) else held[0]  # Never read.
            fits = own is held[0] or own.shape == (rows,) * (k < self._in_rows) + t.shape
            if not fits or k < len(self._outputs) and own is not array:
                raise ValueError(f"Input {k} is not the {t} that the kernel was written for.")
            held.append(own)
        return Bound(held, np.array([a.__array_interface__["data"][0] for a in held], np.uintp))

    def sweep(self, bound: Bound, rows: int, stage: int, steps: int) -> int:
        """Returns the steps that are left. Other threads go on meanwhile."""
        control, scratch = bound.arrays[0], np.empty(self.scratch_bytes, np.uint8)
        control[:] = min(rows, len(bound.arrays[1])), stage, steps
        self._function(bound.pointers.ctypes.data, scratch.ctypes.data)
        return int(control[2])

    def traced(self, control: Any, *inputs: Any) -> list[jax.Array]:
        """A sweep as an operation of JAX. It gives the control and the table."""
        changed = [control, *inputs[: len(self._outputs)]]
        return self._call([control, *inputs], changed, {k: k for k in range(len(changed))})

    def once(self, *inputs: Any) -> list[jax.Array]:
        return self._call(inputs, self._outputs, {})

    def _call(self, inputs: Sequence[Any], like: Sequence[Any], aliases: dict[int, int]) -> Any:
        name = "jax_mpprp_" + hashlib.sha256(self.text.encode()).hexdigest()[:32]
        with _registering:
            if name not in _registered:
                address = ctypes.c_void_p(self._library["handler"])
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(address), platform="cpu")
                _registered[name] = self._library
        types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in like]
        types.append(jax.ShapeDtypeStruct((self.scratch_bytes,), np.uint8))
        # An input of another type is never read.
        inputs = [a if is_known(jax.typeof(a).dtype) else np.int32(0) for a in inputs]
        return [*jax.ffi.ffi_call(name, types, input_output_aliases=aliases)(*inputs)][:-1]
