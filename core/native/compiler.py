"""Just-in-time compilation of a CasADi function by LLVM, in this process's memory."""

import ctypes
import logging
import sys
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .translation import BINARY, ENTRY, PREFIX, translate

_SIGNATURE = ctypes.PYFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)


class Code(NamedTuple):
    run: Callable[[int, int], None]  # see `translate`
    owner: Any  # LLVM's engine, which keeps the code's memory alive


def compiled(function: ca.Function, *, unoptimised: bool = False) -> Code | None:
    """The function as machine code, or None if it must stay interpreted.

    Unoptimised code takes a quarter of the time to compile, and twice the time to run.
    """
    llvm = _llvm()
    if llvm is None or not function.is_a("SXFunction"):
        return None
    try:
        return _machine_code(llvm, function, unoptimised)
    except Exception:  # the interpreter gives the same bits, so no failure here is worth a run
        logging.getLogger(__name__).debug("%s stays in the interpreter", function.name(), exc_info=True)
        return None


def _machine_code(llvm: Any, function: ca.Function, unoptimised: bool) -> Code | None:
    assembly = translate(function)
    if assembly is None or not all(map(_is_linked, assembly.calls)):
        return None
    target = llvm.Target.from_triple(llvm.get_process_triple())
    machine = target.create_target_machine(
        features=llvm.get_host_cpu_features().flatten(), opt=0 if unoptimised else 1, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(assembly.text), machine)
    engine.finalize_object()
    address = engine.get_function_address(ENTRY)
    return Code(_SIGNATURE(address), engine) if address else None


@cache
def _llvm() -> Any:
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except Exception:  # missing, broken, or on a system that forbids executable memory
        logging.getLogger(__name__).debug("llvmlite cannot be used", exc_info=True)
        return None
    return binding


@cache
def _is_linked(name: str) -> bool:
    """Link a function of the C library, and say whether it gives the same bits as CasADi's.

    CasADi may have been built with another C library than this process's.
    """
    function = getattr(ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None), name, None)
    if function is None:
        return False
    count = 2 if name in BINARY else 1
    function.restype, function.argtypes = ctypes.c_double, [ctypes.c_double] * count
    points = np.sinh(np.linspace([-4.0, 2.1], [4.0, -3.3], 201))[:, :count]
    theirs = getattr(ca, "power" if name == "pow" else name)(*map(ca.DM, points.T)).full().ravel()
    _llvm().add_symbol(PREFIX + name, ctypes.cast(function, ctypes.c_void_p).value)
    return np.array_equal([function(*point) for point in points], theirs, equal_nan=True)
