"""Translates PTX into C, instruction by instruction, so that the very text that a GPU would get can run on the CPU.

Every register is 64 bits of raw storage. An instruction that is not known here is an error, and so is an access that
a GPU would refuse for its alignment.
"""

import re

PRELUDE = """
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
typedef uint64_t u64; typedef int64_t s64; typedef uint32_t u32; typedef int32_t s32; typedef uint16_t u16;
typedef int16_t s16; typedef double f64; typedef float f32;
static inline f64 as_f64(u64 x) { f64 y; memcpy(&y, &x, 8); return y; }
static inline f32 as_f32(u64 x) { f32 y; memcpy(&y, &x, 4); return y; }
static inline u64 of_f32(f32 x) { u32 y; memcpy(&y, &x, 4); return y; }
static void *at(u64 address, u64 size) { if (address % size) abort(); return (void *)address; }
static int length(u64 x) { return x ? 1 + length(x >> 1) : 0; }
static u64 high_half(u64 a, u64 b) {
  u64 one = (a >> 32) * (u32)b + ((u64)(u32)a * (u32)b >> 32), other = (b >> 32) * (u32)a + (u32)one;
  return (a >> 32) * (b >> 32) + (one >> 32) + (other >> 32);
}
static u64 ctaid_x, ntid_x, tid_x, carry;
"""
RUNNER = """
void run(unsigned blocks, unsigned threads, void **parameters) {
  copy_tables();
  for (ntid_x = threads, ctaid_x = blocks; ctaid_x--;)
    for (tid_x = 0; tid_x < threads; tid_x++) kernel(parameters[0], parameters[1]);
}
"""
REGISTER = re.compile(r"[a-z]+\d+")
OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|", "xor": "^"}
COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
ROUNDINGS = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}


def translate(ptx):
    text = re.sub(r"//.*|(?m:^\s*\.(version|target|address_size|pragma).*)", "", ptx)
    text = re.sub(r"\.func[^;{]*;", "", text).replace("$", "S").replace("%", "")
    text = re.sub(r"\b(ctaid|ntid|tid)\.x", r"\1_x", text)
    tables = re.findall(r"\.global \.align \d+ \.b8 (\w+)\[(\d+)\] = (\{[^}]*\});", text)
    lines = [f"static unsigned char {x}_given[{n}] = {given}, {x}_room[{n} + 15], *{x};" for x, n, given in tables]
    copies = "".join(f"memcpy({_aligned(name)}, {name}_given, {size});" for name, size, _ in tables)
    lines.append(f"static void copy_tables(void) {{ {copies} }}")
    heads = list(re.finditer(r"\.(?:visible \.entry|func)\s*(\([^)]*\))?\s*(\w+)\s*\(([^)]*)\)[^{]*", text))
    bodies = []
    for head, end in zip(heads, [*(each.start() for each in heads[1:]), len(text)], strict=True):
        names = re.findall(r"(\w+)(?:\[\d+\])?\s*(?:,|\)|$)", f"{head[1] or ''} {head[3].strip()}")
        signature = f"static void {head[2]}({', '.join(f'void *{name}' for name in names)})"
        lines.append(f"{signature};")
        bodies += [signature, *_body(text[head.end() : end])]
    return "\n".join([PRELUDE, *lines, *bodies, RUNNER])


def _aligned(name):
    """Not every compiler aligns an array when it is asked to."""
    return f"{name} = {name}_room + -(u64){name}_room % 16"


def _body(text):
    for piece in re.findall(r"[{}]|\w+:|[@.\w][^;]*;", text):
        if not piece.endswith(";"):
            yield piece + ";" * piece.endswith(":")
        elif piece.startswith(".reg"):
            names = piece[:-1].split(None, 2)[2]
            many = re.fullmatch(r"(\w+)<(\d+)>", names)
            yield f"u64 {', '.join(f'{many[1]}{k}' for k in range(int(many[2]))) if many else names};"
        elif piece.startswith((".local", ".param")):
            name, size = re.search(r"(\w+)(?:\[(\d+)\])?;", piece).groups()
            yield f"char {name}_room[{size or 8} + 15], *{_aligned(name)};"
        else:
            guard, opcode, rest = re.fullmatch(r"(?:@(!?\w+)\s+)?([\w.]+)\s*(.*);", piece, re.DOTALL).groups()
            operands = re.findall(r"\{[^}]*\}|\([^)]*\)|[^,\s]+", rest)
            yield f"if ({guard or 1}) {{ {_instruction(opcode.split('.'), operands)}; }}"


def _read(operand, kind):
    operand = re.sub(r"^0[df]([0-9A-F]+)$", r"0x\1ull", operand)
    operand += "ull" * bool(re.fullmatch(r"-?\d+", operand))
    if kind == "pred":
        return f"({operand} != 0)"
    if kind[0] == "f" and REGISTER.fullmatch(operand):  # a call for each would double the compiler's time
        return f"(*({kind} *)&{operand})"
    return f"as_{kind}({operand})" if kind[0] == "f" else f"({kind.replace('b', 'u')})(u64){operand}"


def _write(target, value, kind):
    if kind == "pred":
        return f"{target} = ({value}) != 0"
    if kind == "f64":
        return f"*(f64 *)&{target} = {value}"
    return f"{target} = of_{kind}({value})" if kind[0] == "f" else f"{target} = ({kind.replace('b', 'u')})({value})"


def _listed(operand):
    return re.findall(r"[^\s,{}()]+", operand)


def _instruction(parts, operands):
    name, kind = parts[0], parts[-1]
    if name in ("ret", "bra"):
        return "return" if name == "ret" else f"goto {operands[0]}"
    if name == "call":
        return f"{operands[1]}({', '.join(_listed(operands[0]) + _listed(operands[2]))})"
    bits = 1 if kind == "pred" else int(kind[1:])
    if name in ("ld", "st"):
        registers, address = (
            (_listed(operands[0]), operands[1]) if name == "ld" else (_listed(operands[1]), operands[0])
        )
        start, cell = (
            f"at((u64){address[1:-1]}, {bits // 8 * len(registers)})",
            f"{'s' if kind[0] == 's' else 'u'}{bits}",
        )
        cells = [f"(({cell} *){start})[{k}]" for k in range(len(registers))]
        if name == "st":
            return "; ".join(f"{place} = {_read(x, cell)}" for place, x in zip(cells, registers, strict=True))
        return f"u64 got[] = {{{', '.join(cells)}}}; " + "; ".join(f"{x} = got[{k}]" for k, x in enumerate(registers))
    if name == "mov" and operands[0][0] == "{":
        low, high = _listed(operands[0])
        return f"u64 _, whole = {_read(operands[1], 'u64')}; {low} = (u32)whole; {high} = whole >> 32"
    if name == "mov" and operands[1][0] == "{":
        low, high = (_read(x, "u32") for x in _listed(operands[1]))
        return f"{operands[0]} = {low} | (u64){high} << 32"
    target, values = operands[0], [_read(x, kind) for x in operands[1:]]
    if name == "setp":
        return _write(target, _comparison(parts[1], *values, floating=kind[0] == "f"), "pred")
    if name == "cvt":
        value = f"{ROUNDINGS[parts[1]]}({values[0]})" if parts[1] in ROUNDINGS else values[0]
        return _write(target, f"fmin(fmax({value}, 0), 1)" if "sat" in parts else value, parts[-2])
    if name == "selp":
        return _write(target, f"{operands[3]} ? {values[0]} : {values[1]}", kind)
    if kind[0] == "f":
        return _write(target, _floating(parts, values, "f" * (bits == 32)), kind)
    return _integer(parts, target, values, operands, bits)


def _comparison(test, a, b, *, floating):
    if test in ("nan", "num"):
        return f"{'!' * (test == 'num')}isunordered({a}, {b})"
    plain = f"{a} {COMPARISONS[test[:2]]} {b}"
    if not floating:
        return plain
    return f"isunordered({a}, {b}) || {plain}" if test[2:] == "u" else f"!isunordered({a}, {b}) && {plain}"


def _floating(parts, values, suffix):
    name = parts[0]
    assert not {"rm", "rp", "rz"} & set(parts), parts
    if name in OPERATORS:
        return f" {OPERATORS[name]} ".join(values)
    if name in ("mov", "neg", "rcp"):
        return {"mov": "", "neg": "-", "rcp": "1 / "}[name] + values[0]
    if name == "copysign":  # the sign comes first
        return f"copysign{suffix}({values[1]}, {values[0]})"
    function = {"fma": "fma", "sqrt": "sqrt", "abs": "fabs", "min": "fmin", "max": "fmax", "ex2": "exp2"}[name]
    return f"{function}{suffix}({', '.join(values)})"


def _integer(parts, target, values, operands, bits):
    name, kind, a, b = parts[0], parts[-1], values[0], values[min(1, len(values) - 1)]
    wide = f"{'s' if kind[0] == 's' else 'u'}{min(2 * bits, 64)}"
    if name in ("mul", "mad", "madc"):
        if "hi" in parts and bits == 64:
            a = f"(high_half({a}, {b}) - ({a} < 0) * {b} - ({b} < 0) * {a})"
        else:
            a = f"(({wide}){a} * {b}{f' >> {bits}' if 'hi' in parts else ''})"
        if "wide" in parts:
            return _write(target, a + (f" + {_read(operands[3], wide)}" if name == "mad" else ""), wide)
        if name == "mul":
            return _write(target, a, kind)
        name, a, b = name.replace("mad", "add"), f"({kind}){a}", values[2]
    if name in ("addc", "subc") or "cc" in parts:
        sign = OPERATORS[name[:3]]
        total = f"u{bits} a = {a}, part = a {sign} {b}, sum = part {sign} {'carry' if len(name) == 4 else 0}; "
        carried = "carry = part < a || sum < part; " if sign == "+" else "carry = part > a || sum > part; "
        return total + carried * ("cc" in parts) + _write(target, "sum", kind)
    if name in OPERATORS:
        return _write(target, f"{a} {OPERATORS[name]} {b}", kind)
    count = _read(operands[-1], "u32")
    formulas = {
        "mov": a,
        "cvta": a,
        "neg": f"-{a}",
        "not": f"!{a}" if kind == "pred" else f"~{a}",
        "abs": f"{a} < 0 ? -{a} : {a}",
        "min": f"{a} < {b} ? {a} : {b}",
        "max": f"{a} > {b} ? {a} : {b}",
        "shl": f"{count} < {bits} ? {a} << {count} : 0",
        "shr": f"{count} < {bits} ? {a} >> {count} : -({a} < 0)",
        "clz": f"{bits} - length({a})",
    }
    if kind[0] == "u":
        formulas["bfe"] = f"{a} >> {b} & ((1ull << {count}) - 1)"
    if parts[1:3] == ["l", "wrap"]:
        formulas["shf"] = f"((u64){b} << 32 | {a}) << ({count} & 31) >> 32"
    return _write(target, formulas[name], kind)
