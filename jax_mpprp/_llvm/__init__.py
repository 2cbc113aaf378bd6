"""From a jaxpr to machine code, in which each number is a vector of independent lanes."""

from . import composite, elementwise, indexing, layout, reductions  # noqa: F401
from .arrays import UNROLLED, is_known
from .interpreter import accepts
from .machine import host
from .native import Kernel

__all__ = ["UNROLLED", "Kernel", "accepts", "host", "is_known"]
