"""Writing expressions as LLVM IR. Only numbers and generated names reach the text, never a user's words.

The code has no branches. Beside its value, each expression yields a flag that says whether it is undefined (overflow,
`mod` by zero...), and lazy operators mask the flag of the operand that they skip.
"""

import functools
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import ANYTHING, Span, span_of
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Literal, Lookup, Operation, Reading, Type, fold
from bluemoon.model.operators import COMPARISONS, LAZY, ROUNDINGS

DECLARATIONS = """
declare double @llvm.floor.f64(double)
declare double @llvm.ceil.f64(double)
declare double @llvm.log.f64(double)
declare double @llvm.pow.f64(double, double)
"""
MACHINE_TYPE: dict[Type | None, str] = {Type.BOOL: "i1", Type.INT: "i64", Type.DOUBLE: "double"}
_INT_TEST = {"<": "slt", "<=": "sle", ">": "sgt", ">=": "sge", "=": "eq", "!=": "ne"}
_DOUBLE_TEST = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "=": "oeq", "!=": "une"}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}


class Value(NamedTuple):
    text: str
    type: Type | None
    span: Span = ANYTHING
    fault: str = "false"


def double(number: float) -> str:
    return f"0x{struct.pack('>d', number).hex().upper()}"


class Emitter:
    """The body of one function, in which the pointer `%state` is in scope."""

    def __init__(self, layout: Layout, block: str = "entry") -> None:
        self.layout = layout
        self.block = block
        self.lines: list[str] = []
        self.tables: list[str] = []  # definitions that belong beside the function
        self.values: dict[Expression, Value] = {}
        self._registers: dict[str, str] = {}
        self._names = 0
        self._words: Sequence[str] = ()

    def fresh(self) -> str:
        self._names += 1
        return f"n{self._names}"

    def effect(self, instruction: str) -> str:
        """Emit an instruction that has a result and must not be shared."""
        register = f"%{self.fresh()}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def pure(self, instruction: str) -> str:
        if instruction not in self._registers:
            self._registers[instruction] = self.effect(instruction)
        return self._registers[instruction]

    def begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    @contextmanager
    def branch(self) -> Iterator[None]:
        """Forget afterwards what this block computed, since later code may be reached without it."""
        values = len(self.values)
        registers = len(self._registers)
        yield
        while len(self.values) > values:
            self.values.popitem()
        while len(self._registers) > registers:
            self._registers.popitem()

    def either(self, *flags: str) -> str:
        flags = tuple(flag for flag in flags if flag != "false")
        if flags:
            return functools.reduce(lambda a, b: self.pure(f"or i1 {a}, {b}"), flags)
        return "false"

    def both(self, first: str, second: str) -> str:
        if "false" in (first, second):
            return "false"
        if first == "true":
            return second
        if second == "true":
            return first
        return self.pure(f"and i1 {first}, {second}")

    def negated(self, flag: str) -> str:
        return self.pure(f"xor i1 {flag}, true")

    def select(self, flag: str, kind: str, chosen: str, otherwise: str) -> str:
        if flag == "false" or chosen == otherwise:
            return otherwise
        return self.pure(f"select i1 {flag}, {kind} {chosen}, {kind} {otherwise}")

    def word(self, base: str, offset: int | str) -> str:
        return self.pure(f"getelementptr i64, ptr {base}, i64 {offset}")

    def field(self, variable: int) -> str:
        """The variable's bits: its value less its lower bound."""
        field = self.layout.fields[variable]
        return self.pure(f"and i64 {self.pure(f'lshr i64 {self.state_word(field.word)}, {field.shift}')}, {field.mask}")

    def state_word(self, word: int) -> str:
        if self._words:
            return self._words[word]
        return self.pure(f"load i64, ptr {self.word('%state', word)}")

    def enter(self, words: Sequence[str]) -> None:
        """Make these the state, for all expressions from here on."""
        self.lines += [f"store i64 {word}, ptr {self.word('%state', number)}" for number, word in enumerate(words)]
        self._words = words
        self.values.clear()

    def entry(self, table: Sequence[int], position: str, kind: str = "i32") -> str:
        name = f"@table{len(self.tables)}"
        entries = ", ".join(f"{kind} {number}" for number in table)
        self.tables.append(f"{name} = private constant [{len(table)} x {kind}] [{entries}]")
        entry = self.pure(f"load {kind}, ptr {self.pure(f'getelementptr {kind}, ptr {name}, i64 {position}')}")
        if kind == "i64":
            return entry
        return self.pure(f"sext {kind} {entry} to i64")

    def bits(self, value: Value) -> str:
        """The value as one word."""
        cast = {Type.BOOL: "zext i1", Type.DOUBLE: "bitcast double"}.get(value.type or Type.INT)
        if cast:
            return self.pure(f"{cast} {value.text} to i64")
        return value.text

    def outside(self, value: Value, low: int, high: int) -> str:
        if low <= value.span[0] and value.span[1] <= high:
            return "false"
        return self.pure(f"icmp ugt i64 {self.pure(f'sub i64 {value.text}, {low}')}, {high - low}")

    def as_double(self, value: Value) -> str:
        if value.type is Type.DOUBLE:
            return value.text
        if value.type is Type.BOOL:
            return self.pure(f"uitofp i1 {value.text} to double")
        if "%" in value.text:
            return self.pure(f"sitofp i64 {value.text} to double")
        return double(int(value.text))

    def expression(self, expression: Expression) -> Value:
        return fold(expression, self._combine, done=self.values)

    def _combine(self, node: Expression, operands: list[Value]) -> Value:
        if isinstance(node, Reading):
            return self._reading(node)
        span = span_of(node, [operand.span for operand in operands])
        if isinstance(node, Literal):
            return Value(double(node.value) if node.type is Type.DOUBLE else str(node.value).lower(), node.type, span)
        if isinstance(node, Lookup):
            return Value(self.entry(node.table, operands[0].text), Type.INT, span)
        assert isinstance(node, Operation)
        if node.operator in LAZY:
            text, fault = self._lazy(node, operands)
            return Value(text, node.type, span, fault)
        fault = self.either(*(operand.fault for operand in operands))
        if node.operator == "number":
            text = self.select(fault, "double", double(math.nan), self.as_double(operands[0]))
            return Value(text, node.type, operands[0].span if fault == "false" else ANYTHING)
        if node.type is Type.BOOL:
            return Value(self._test(node.operator, operands), node.type, span, fault)
        if node.type is Type.DOUBLE:
            numbers = all(math.isfinite(end) for operand in operands for end in operand.span)
            text = self._real(node.operator, [self.as_double(v) for v in operands], numbers)
            return Value(text, node.type, span, fault)
        text, undefined = self._integer(node.operator, operands)
        overflow = self.outside(Value(text, Type.INT, span), INT_MIN, INT_MAX)
        span = max(span[0], INT_MIN), min(span[1], INT_MAX)
        return Value(text, Type.INT, span, self.either(fault, undefined, overflow))

    def _reading(self, node: Reading) -> Value:
        variable = self.layout.variables[node.variable]
        bits = self.field(node.variable)
        if variable.type is Type.BOOL:
            return Value(self.pure(f"trunc i64 {bits} to i1"), Type.BOOL, (0, 1))
        text = self.pure(f"add i64 {bits}, {variable.low}") if variable.low else bits
        return Value(text, Type.INT, (variable.low, variable.high))

    def _lazy(self, node: Operation, operands: Sequence[Value]) -> tuple[str, str]:
        first, second, *_ = operands
        if node.operator == "?":
            sides = [self.as_double(v) if node.type is Type.DOUBLE else v.text for v in operands[1:]]
            text = self.select(first.text, MACHINE_TYPE[node.type], *sides)
            return text, self.either(first.fault, self.select(first.text, "i1", second.fault, operands[2].fault))
        if node.operator == "&":
            return self.both(first.text, second.text), self.either(first.fault, self.both(first.text, second.fault))
        decided = self.negated(first.text) if node.operator == "=>" else first.text
        return self.either(decided, second.text), self.either(
            first.fault, self.select(decided, "i1", "false", second.fault)
        )

    def _test(self, operator: str, operands: Sequence[Value]) -> str:
        if operator == "!":
            return self.negated(operands[0].text)
        left, right = operands
        operator = operator if operator in COMPARISONS else "="
        if Type.DOUBLE in (left.type, right.type):
            return self.pure(f"fcmp {_DOUBLE_TEST[operator]} double {self.as_double(left)}, {self.as_double(right)}")
        return self.pure(f"icmp {_INT_TEST[operator]} {MACHINE_TYPE[left.type]} {left.text}, {right.text}")

    def _call(self, function: str, *arguments: str) -> str:
        return self.pure(f"call double @llvm.{function}.f64({', '.join(f'double {a}' for a in arguments)})")

    def _real(self, operator: str, operands: Sequence[str], numbers: bool = False) -> str:
        """With `numbers`, no operand is NaN."""
        if operator == "*" and operands[1] == double(1.0):
            return operands[0]
        if operator == "-" and operands[1] == double(0.0):
            return operands[0]
        if operator in _ARITHMETIC:
            return self.pure(f"f{_ARITHMETIC[operator]} double {operands[0]}, {operands[1]}")
        if operator == "neg":
            return self.pure(f"fneg double {operands[0]}")
        if operator == "pow":
            return self._call("pow", *operands)
        if operator == "log":
            return self._real("/", [self._call("log", operand) for operand in operands])
        best = operands[0]
        for operand in operands[1:]:
            better = self.pure(f"fcmp {'olt' if operator == 'min' else 'ogt'} double {operand}, {best}")
            undefined = "false" if numbers else self.pure(f"fcmp uno double {operand}, 0.0")
            best = self.select(self.either(better, undefined), "double", operand, best)
        return best

    def _integer(self, operator: str, operands: Sequence[Value]) -> tuple[str, str]:
        left = operands[0].text
        right = operands[-1].text
        if operator in _ARITHMETIC:
            return self.pure(f"{_ARITHMETIC[operator]} i64 {left}, {right}"), "false"
        if operator == "neg":
            return self.pure(f"sub i64 0, {left}"), "false"
        if operator in ROUNDINGS:
            return self._truncated(self._rounded(operator, self.as_double(operands[0])))
        if operator == "pow":
            # Powers that fit in 32 bits are exact as doubles.
            power = self._call("pow", *map(self.as_double, operands))
            text, overflow = self._truncated(self._rounded("round", power))
            return text, self.either(overflow, self.pure(f"icmp slt i64 {right}, 0"))
        if operator == "within":
            return left, self.outside(operands[0], 0, int(right) - 1)
        if operator == "mod":
            # Test the value itself, not its span: after an overflow it can be anything, and must not trap.
            if right.isdigit() and right != "0":
                undefined = "false"
            else:
                undefined = self.pure(f"icmp sle i64 {right}, 0")
            modulus = self.select(undefined, "i64", "1", right)
            remainder = self.pure(f"srem i64 {left}, {modulus}")
            wrapped = self.pure(f"add i64 {remainder}, {modulus}")
            return self.select(self.pure(f"icmp slt i64 {remainder}, 0"), "i64", wrapped, remainder), undefined
        for operand in operands[1:]:
            better = self.pure(f"icmp {'slt' if operator == 'min' else 'sgt'} i64 {operand.text}, {left}")
            left = self.select(better, "i64", operand.text, left)
        return left, "false"

    def _rounded(self, operator: str, number: str) -> str:
        if operator != "round":
            return self._call(operator, number)
        floor = self._call("floor", number)
        upwards = self.pure(f"fcmp oge double {self._real('-', [number, floor])}, 0.5")
        return self.select(upwards, "double", self._real("+", [floor, "1.0"]), floor)

    def _truncated(self, number: str) -> tuple[str, str]:
        too_low = self.pure(f"fcmp ult double {number}, {double(INT_MIN)}")
        overflow = self.either(too_low, self.pure(f"fcmp ugt double {number}, {double(INT_MAX)}"))
        return self.pure(f"fptosi double {self.select(overflow, 'double', '0.0', number)} to i64"), overflow
