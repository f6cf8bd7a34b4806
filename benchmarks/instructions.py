"""Count the instructions that a compiled kernel executes, and the least time that they allow.

One thread is followed through the PTX. Only its integers are computed, which is enough to count
the loops.
"""

import operator
import re
from collections import Counter
from typing import Any

# From NVIDIA's A100 data sheet: 108 multiprocessors at 1.41 GHz, and 1,555 GB/s.
A100_CYCLES_PER_SECOND, A100_BYTES_PER_SECOND = 108 * 1.41e9, 1555e9
# A multiprocessor's cycles for a warp's instruction, by the CUDA programming guide's throughputs.
# Shuffles, shared memory and the first-level cache share a path of one word for each thread.
_CYCLES = {"float": 1 / 2, "integer": 1 / 2, "special": 2, "memory": 1, "tensor": 2}
# "tensor" is a 16 x 8 x 8 TF32 product, at the data sheet's 156 TFLOP/s.
_ISSUED_AT_ONCE = 4
_ARITHMETIC: dict[str, Any] = {
    **dict.fromkeys(("mov", "cvt"), lambda a: a),
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "xor", "neg")},
    **{"and": operator.and_, "or": operator.or_, "shl": operator.lshift, "shr": operator.rshift},
    **{"div": operator.floordiv, "rem": operator.mod, "min": min, "max": max},
    **{"mad": lambda a, b, c: a * b + c, "selp": lambda a, b, c: a if c else b},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "not": lambda a: not a,
}


def compute_min_cycles(executed: Counter[str]) -> float:
    """Those of the busiest unit, as if all else overlapped with it and nothing ever waited."""
    busiest = max(executed[unit] * cycles for unit, cycles in _CYCLES.items())
    return max(busiest, executed["issued"] / _ISSUED_AT_ONCE)


def count_instructions(ptx: str, arguments: list[int | None], program: int) -> Counter[str]:
    """Return one warp's instructions by unit, and its words for memory.

    ``arguments`` has None for a pointer. A branch may depend only on integer arguments.
    """
    code, labels = _parse(ptx)
    known: dict[str, Any] = {f"param_{index}": value for index, value in enumerate(arguments)}
    known |= {"%tid.x": 0, "%ctaid.x": program}
    visits, at = [0] * len(code), 0
    while at < len(code):
        guard, name, operands = code[at]
        visits[at], at = visits[at] + 1, at + 1
        if name[0] == "bra":
            flag = known.get(guard.lstrip("!"))
            # A logarithm jumps over a few instructions that serve only infinities.
            if guard and flag is None and not 0 <= labels[operands[0]] - at < 8:
                raise ValueError(f"cannot tell whether the kernel branches to {operands[0]}")
            if flag != guard.startswith("!"):
                at = labels[operands[0]]
        elif name[0] == "ret":
            break
        elif operands and operands[0].startswith("%") and name[-1] != "f32":
            known[operands[0]] = _result(name, [known.get(a, _literal(a)) for a in operands[1:]])
    executed: Counter[str] = Counter()
    for count, (_, name, _) in zip(visits, code, strict=True):
        if unit := _unit(name):
            executed[unit] += count * (_words(name) if unit == "memory" else 1)
            executed["issued"] += count
    return executed


def _parse(ptx: str) -> tuple[list[tuple[str, list[str], list[str]]], dict[str, int]]:
    body = re.sub(r"//.*|\.loc\s.*", "", ptx[ptx.index(".entry") :].partition(".section")[0])
    body = re.sub(r"\[\w+_(param_\d+)\]", r"\1", body[body.index("{") :])
    code: list[tuple[str, list[str], list[str]]] = []
    labels = {}
    pattern = r"(\$\w+):|(?:@(\S+)\s+)?(?<![\w.%])([a-z][\w.:]*)\s*([^;]*);|\.\w+[^;]*;"
    for label, guard, name, operands in re.findall(pattern, body):
        if label:
            labels[label] = len(code)
        elif name:
            code.append((guard, name.split("."), re.findall(r"[^\s,{}]+", operands)))
    return code, labels


def _literal(operand: str) -> int | None:
    return int(operand) if operand.lstrip("-").isdigit() else None


def _result(name: list[str], given: list[Any]) -> Any:
    if name[:2] == ["ld", "param"]:
        return given[0]
    function = _ARITHMETIC.get(name[name[0] == "setp"])
    if function is None or None in given or (name[0] == "mov" and len(given) > 1):
        return None
    if "pred" in name:
        return bool(function(*map(bool, given)))
    return function(*given) >> int(name[-1][1:]) if "hi" in name else function(*given)


def _unit(name: list[str]) -> str | None:
    if name[0] == "mov" or "param" in name:  # the assembler needs no instruction for most
        return None
    if name[0] == "mma":
        return "tensor"
    if name[0] in ("ld", "st", "ldmatrix", "stmatrix", "atom", "red", "shfl", "redux"):
        return "memory"
    if name[0] in ("div", "rem", "rcp", "sqrt", "rsqrt", "ex2", "lg2"):
        return "special"
    if name[0] in ("fma", "add", "sub", "mul", "neg") and name[-1] == "f32":
        return "float"
    return "control" if name[0] in ("bra", "bar", "ret") else "integer"


def _words(name: list[str]) -> int:
    count = next((int(part[1]) for part in name if re.fullmatch(r"[vx]\d", part)), 1)
    return count * (2 if name[-1].endswith("64") else 1)
