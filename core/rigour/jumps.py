"""Where an expression can jump. No derivative shows that, so the mean value theorem must not be used across it."""

import casadi as ca

# The operations that can jump, and in which of their operands.
JUMPS: dict[int, slice] = {
    getattr(ca, f"OP_{name}"): slice(None)
    for name in ["SIGN", "FLOOR", "CEIL", "FMOD", "ATAN2", "LT", "LE", "EQ", "NE", "NOT", "AND", "OR"]
} | {ca.OP_COPYSIGN: slice(1, 2), ca.OP_IF_ELSE_ZERO: slice(1)}


def can_jump(expression: ca.SX, symbols: ca.SX) -> bool:
    """Whether the expression has such an operation on a value that depends on these symbols."""
    f = ca.Function("f", [symbols, ca.vertcat(ca.SX(0, 1), *_others(expression, symbols))], [expression])
    depends: dict[int, bool] = {}  # for each register
    for index in range(f.n_instructions()):
        code, sources = f.instruction_id(index), f.instruction_input(index)
        if code != ca.OP_OUTPUT:
            operands: list[bool] = [sources[0] == 0] if code == ca.OP_INPUT else [depends[each] for each in sources]
            if code in JUMPS and any(operands[JUMPS[code]]):
                return True
            depends[f.instruction_output(index)[0]] = any(operands)
    return False


def _others(expression: ca.SX, symbols: ca.SX) -> list[ca.SX]:
    own = {symbol.element_hash() for symbol in ca.vertsplit(symbols)}
    return [symbol for symbol in ca.symvar(expression) if symbol.element_hash() not in own]
