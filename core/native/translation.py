"""From the instruction list of an SX function to LLVM's assembly language, one instruction at a time.

The result has the interpreter's bits. Nothing is marked as fast-math, so nothing is reordered or fused, and the C
library's functions go by other names, so that LLVM cannot replace them with what it takes to be the same. Only the
sign and the payload of a NaN may differ.

Pointers are written with their types. The LLVM of llvmlite up to 0.44 needs that, and later ones read it as `ptr`.
"""

import math
import struct
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca

ENTRY = "loop"
PREFIX = "etmpc_"
_BLOCK = 2000  # instructions


def _truth(test: str) -> str:
    return f"{{z}}.t = fcmp {test}\n{{z}} = select i1 {{z}}.t, double 1.0, double 0.0"


def _logic(operation: str) -> str:
    return (
        "{z}.x = fcmp une double {x}, 0.0\n{z}.y = fcmp une double {y}, 0.0\n"
        f"{{z}}.t = {operation} i1 {{z}}.x, {{z}}.y\n{{z}} = select i1 {{z}}.t, double 1.0, double 0.0"
    )


def _extreme(operation: int, test: str) -> str:
    """C leaves open which of 0 and −0 is the lesser, so the interpreter is asked what it makes of them."""
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    probe = ca.Function("probe", [x, y], [ca.SX.binary(operation, x, y)])
    first, second = (math.copysign(1, float(probe(zero, -zero))) < 0 for zero in (0.0, -0.0))
    if first == second:  # always the same zero
        tie = (
            "{z}.x = bitcast double {x} to i64\n{z}.y = bitcast double {y} to i64\n"
            f"{{z}}.bits = {'or' if first else 'and'} i64 {{z}}.x, {{z}}.y\n"
            "{z}.tie = bitcast i64 {z}.bits to double"
        )
    else:
        tie = f"{{z}}.tie = bitcast double {'{y}' if first else '{x}'} to double"
    return tie + (
        f"\n{{z}}.wins = fcmp {test} double {{x}}, {{y}}\n{{z}}.t = select i1 {{z}}.wins, double {{x}}, double {{y}}\n"
        "{z}.nan = fcmp uno double {y}, 0.0\n{z}.u = select i1 {z}.nan, double {x}, double {z}.t\n"
        "{z}.same = fcmp oeq double {x}, {y}\n{z} = select i1 {z}.same, double {z}.tie, double {z}.u"
    )


# z is the result, and x and y are the operands.
_INLINE = {
    ca.OP_ADD: "{z} = fadd double {x}, {y}",
    ca.OP_SUB: "{z} = fsub double {x}, {y}",
    ca.OP_MUL: "{z} = fmul double {x}, {y}",
    ca.OP_DIV: "{z} = fdiv double {x}, {y}",
    ca.OP_NEG: "{z} = fneg double {x}",
    ca.OP_SQ: "{z} = fmul double {x}, {x}",
    ca.OP_TWICE: "{z} = fmul double {x}, 2.0",
    ca.OP_INV: "{z} = fdiv double 1.0, {x}",
    ca.OP_SQRT: "{z} = call double @llvm.sqrt.f64(double {x})",
    ca.OP_FABS: "{z} = call double @llvm.fabs.f64(double {x})",
    ca.OP_FMIN: _extreme(ca.OP_FMIN, "olt"),
    ca.OP_FMAX: _extreme(ca.OP_FMAX, "ogt"),
    ca.OP_LT: _truth("olt double {x}, {y}"),
    ca.OP_LE: _truth("ole double {x}, {y}"),
    ca.OP_EQ: _truth("oeq double {x}, {y}"),
    ca.OP_NE: _truth("une double {x}, {y}"),
    ca.OP_NOT: _truth("oeq double {x}, 0.0"),
    ca.OP_AND: _logic("and"),
    ca.OP_OR: _logic("or"),
    ca.OP_IF_ELSE_ZERO: "{z}.t = fcmp une double {x}, 0.0\n{z} = select i1 {z}.t, double {y}, double 0.0",
    ca.OP_SIGN: (
        "{z}.above = fcmp ogt double {x}, 0.0\n{z}.below = fcmp olt double {x}, 0.0\n"
        "{z}.t = select i1 {z}.above, double 1.0, double {x}\n{z} = select i1 {z}.below, double -1.0, double {z}.t"
    ),
}

UNARY = [
    "exp",
    "log",
    "log1p",
    "expm1",
    "sin",
    "cos",
    "tan",
    "asin",
    "acos",
    "atan",
    "sinh",
    "cosh",
    "tanh",
    "asinh",
    "acosh",
    "atanh",
    "erf",
    "floor",
    "ceil",
]
BINARY = ["pow", "atan2", "fmod", "remainder", "copysign", "hypot"]
_CALLED = {getattr(ca, f"OP_{name.upper()}"): name for name in UNARY + BINARY} | {ca.OP_CONSTPOW: "pow"}


class Assembly(NamedTuple):
    text: str
    calls: set[str]  # of the C library


def translate(function: ca.Function) -> Assembly | None:
    """`loop(table, count)` calls the function `count` times. None if it has an operation that is not known here.

    The table has two integers for each input and then for each output: its address, and its stride in bytes.
    """
    inputs, lines, calls = function.n_in(), [], set()
    values: dict[int, str] = {}  # what each of the interpreter's registers holds
    for index in range(function.n_instructions()):
        code, z = function.instruction_id(index), f"%v{index}"
        sources, results = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            store = f"store double {values[sources[0]]}, double* {z}.at"
            lines.append(_entry(z, inputs + results[0], results[1]) + store)
            continue
        if code == ca.OP_CONST:
            z = "0x" + struct.pack(">d", function.instruction_constant(index)).hex()
        elif code == ca.OP_INPUT:
            lines.append(_entry(z, *sources) + f"{z} = load double, double* {z}.at")
        elif code in _INLINE:
            lines.append(_INLINE[code].format(z=z, x=values[sources[0]], y=values[sources[-1]]))
        elif code in _CALLED:
            calls.add(_CALLED[code])
            arguments = ", ".join(f"double {values[source]}" for source in sources)
            lines.append(f"{z} = call double @{PREFIX}{_CALLED[code]}({arguments})")
        else:
            return None
        values[results[0]] = z
    return Assembly(_in_loop(lines, inputs + function.n_out(), calls), calls)


def _entry(z: str, array: int, entry: int) -> str:
    return f"{z}.at = getelementptr double, double* %row{array}, i64 {entry}\n"


def _declaration(name: str) -> str:
    arguments = "double, double" if name in BINARY else "double"
    return f"declare double @{PREFIX}{name}({arguments}) nounwind"


def _in_blocks(body: list[str]) -> Iterator[str]:
    """LLVM's time for a basic block grows with the square of its length."""
    for index, line in enumerate(body):
        if index % _BLOCK == _BLOCK - 1:
            yield f"br label %block{index}\nblock{index}:"
        yield line


def _in_loop(body: list[str], arrays: int, calls: set[str]) -> str:
    rows = [
        f"""%slot{array} = getelementptr [2 x i64], [2 x i64]* %table, i64 {array}, i64 0
        %other{array} = getelementptr [2 x i64], [2 x i64]* %table, i64 {array}, i64 1
        %pointer{array} = bitcast i64* %slot{array} to i8**
        %first{array} = load i8*, i8** %pointer{array}
        %stride{array} = load i64, i64* %other{array}
        %offset{array} = mul i64 %stride{array}, %k
        %bytes{array} = getelementptr i8, i8* %first{array}, i64 %offset{array}
        %row{array} = bitcast i8* %bytes{array} to double*"""
        for array in range(arrays)
    ]
    return "\n".join(
        [
            "declare double @llvm.sqrt.f64(double)\ndeclare double @llvm.fabs.f64(double)",
            *map(_declaration, calls),
            f"define void @{ENTRY}([2 x i64]* %table, i64 %count) nounwind {{",
            "start:\nbr label %again\nagain:\n%k = phi i64 [0, %start], [%next, %end]",
            "%more = icmp slt i64 %k, %count\nbr i1 %more, label %body, label %done\nbody:",
            *rows,
            *_in_blocks(body),
            "br label %end\nend:\n%next = add i64 %k, 1\nbr label %again\ndone:\nret void\n}",
        ]
    )
