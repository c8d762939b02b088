"""Writing expressions as LLVM IR. Only numbers and generated names reach the text, never a user's words.

The code has no branches. Beside its value, each expression yields a flag that says whether it is undefined (overflow,
`mod` by zero...), and lazy operators mask the flag of the operand that they skip.

Operands are passed around as their text in the IR, which is a register such as `%n7` or a constant. A *flag* is an
operand of the type `i1`. Where it is the constant "true" or "false", code that it makes needless is not written.
"""

import functools
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from bluemoon.compiler.layout import Layout
from bluemoon.compiler.spans import ANYTHING, Span, are_finite, span_of
from bluemoon.model.expressions import INT_MAX, INT_MIN, Expression, Literal, Lookup, Operation, Reading, Type, fold
from bluemoon.model.operators import LAZY, ROUNDINGS

DECLARATIONS = """
declare double @llvm.floor.f64(double)
declare double @llvm.ceil.f64(double)
declare double @llvm.log.f64(double)
declare double @llvm.pow.f64(double, double)
"""
_MACHINE_TYPE: dict[Type | None, str] = {Type.BOOL: "i1", Type.INT: "i64", Type.DOUBLE: "double"}
_INT_TEST = {"<": "slt", "<=": "sle", ">": "sgt", ">=": "sge", "=": "eq", "<=>": "eq", "!=": "ne"}
_DOUBLE_TEST = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "=": "oeq", "!=": "une"}
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_BETTER = {"min": "<", "max": ">"}  # the relation in which an operand beats the best so far


class Value(NamedTuple):
    """The result of an expression in the IR: its operand, what is known of it, and the flag that it is undefined."""

    text: str
    type: Type | None
    span: Span = ANYTHING
    fault: str = "false"

    @property
    def may_fail(self) -> bool:
        return self.fault != "false"


def double(number: float) -> str:
    """The constant for a double, in the hexadecimal form that keeps every bit."""
    return f"0x{struct.pack('>d', number).hex().upper()}"


def is_constant(operand: str) -> bool:
    return "%" not in operand


class Emitter:
    """Writes the body of one function, in which the pointer `%state` is in scope.

    Most methods append instructions to `lines`, and return the operand that holds their result.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.block = "entry"  # the label of the block that is being written
        self.lines: list[str] = []
        self.tables: list[str] = []  # definitions that belong beside the function
        self.values: dict[Expression, Value] = {}  # of the nodes that have been written
        self._registers: dict[str, str] = {}  # of the pure instructions that have been written
        self._names_used = 0
        self._new_state: Sequence[str] = ()

    # Instructions and blocks

    @property
    def code(self) -> str:
        return "\n".join(self.lines)

    def function(self, header: str, result: str) -> str:
        """The text of the whole function, which ends by returning the word `result`."""
        return f"define {header} nounwind {{\n{self.code}\nret i64 {result}\n}}"

    def fresh(self) -> str:
        """A new name for a register or a block."""
        self._names_used += 1
        return f"n{self._names_used}"

    def effect(self, instruction: str) -> str:
        """Emit an instruction that has a result and must not be shared."""
        register = f"%{self.fresh()}"
        self.lines.append(f"{register} = {instruction}")
        return register

    def pure(self, instruction: str) -> str:
        """Emit an instruction whose result depends on its text alone, unless it has been emitted before."""
        if instruction not in self._registers:
            self._registers[instruction] = self.effect(instruction)
        return self._registers[instruction]

    def begin(self, block: str) -> None:
        self.block = block
        self.lines.append(f"{block}:")

    def jump(self, block: str) -> None:
        self.lines.append(f"br label %{block}")

    def jump_if(self, flag: str, block: str, otherwise: str) -> None:
        self.lines.append(f"br i1 {flag}, label %{block}, label %{otherwise}")

    @contextmanager
    def branch(self) -> Iterator[None]:
        """Forget afterwards what this block computed, since later code may be reached without it."""
        values_before = len(self.values)
        registers_before = len(self._registers)
        yield
        while len(self.values) > values_before:
            self.values.popitem()
        while len(self._registers) > registers_before:
            self._registers.popitem()

    # Flags

    def either(self, *flags: str) -> str:
        """The flag that any of these is set."""
        possible = [flag for flag in flags if flag != "false"]
        if not possible:
            return "false"
        return functools.reduce(lambda left, right: self.pure(f"or i1 {left}, {right}"), possible)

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
        """`chosen` if the flag is set, and else `otherwise`. `kind` is the machine type of both."""
        if flag == "false" or chosen == otherwise:
            return otherwise
        return self.pure(f"select i1 {flag}, {kind} {chosen}, {kind} {otherwise}")

    def outside(self, value: Value, low: int, high: int) -> str:
        """The flag that an int lies outside `low..high`."""
        least, most = value.span
        if low <= least and most <= high:
            return "false"
        # Read without a sign, an offset below 0 is vast, so one comparison tests both ends.
        offset = self.pure(f"sub i64 {value.text}, {low}")
        return self.pure(f"icmp ugt i64 {offset}, {high - low}")

    # Memory

    def word(self, base: str, offset: int | str) -> str:
        """The pointer to the word at this offset from `base`."""
        return self.pure(f"getelementptr i64, ptr {base}, i64 {offset}")

    def load(self, kind: str, base: str, offset: int | str) -> str:
        """The content of a word that this function does not change."""
        return self.pure(f"load {kind}, ptr {self.word(base, offset)}")

    def store(self, kind: str, operand: str, pointer: str) -> None:
        self.lines.append(f"store {kind} {operand}, ptr {pointer}")

    def state_word(self, word: int) -> str:
        if self._new_state:
            return self._new_state[word]
        return self.load("i64", "%state", word)

    def field(self, variable: int) -> str:
        """The variable's bits in the state, which are its value less its lower bound."""
        field = self.layout.fields[variable]
        shifted = self.pure(f"lshr i64 {self.state_word(field.word)}, {field.shift}")
        return self.pure(f"and i64 {shifted}, {field.mask}")

    def enter(self, words: Sequence[str]) -> None:
        """Store these words as the state, which all expressions from here on will read."""
        pointers = [self.word("%state", offset) for offset in range(len(words))]
        for word, pointer in zip(words, pointers, strict=True):
            self.store("i64", word, pointer)
        self._new_state = words
        self.values.clear()

    def table_entry(self, table: Sequence[int], position: str, kind: str = "i32") -> str:
        """The entry at this position, as a word. The table becomes a constant array of ints of this `kind`."""
        name = f"@table{len(self.tables)}"
        entries = ", ".join(f"{kind} {number}" for number in table)
        self.tables.append(f"{name} = private constant [{len(table)} x {kind}] [{entries}]")
        pointer = self.pure(f"getelementptr {kind}, ptr {name}, i64 {position}")
        entry = self.pure(f"load {kind}, ptr {pointer}")
        if kind == "i64":
            return entry
        return self.pure(f"sext {kind} {entry} to i64")

    # Conversions

    def to_word(self, operand: str, kind: Type | None) -> str:
        """The bits of an operand of this type as one word. A flag becomes 0 or 1."""
        if kind is Type.BOOL:
            return self.pure(f"zext i1 {operand} to i64")
        if kind is Type.DOUBLE:
            return self.pure(f"bitcast double {operand} to i64")
        return operand

    def from_word(self, word: str, kind: Type | None) -> str:
        """The operand of this type whose bits the word holds."""
        if kind is Type.BOOL:
            return self.pure(f"trunc i64 {word} to i1")
        if kind is Type.DOUBLE:
            return self.pure(f"bitcast i64 {word} to double")
        return word

    def as_double(self, value: Value) -> str:
        """The double that is equal to the value."""
        if value.type is Type.DOUBLE:
            return value.text
        if value.type is Type.BOOL:
            return self.pure(f"uitofp i1 {value.text} to double")
        if is_constant(value.text):
            return double(int(value.text))
        return self.pure(f"sitofp i64 {value.text} to double")

    def add_doubles(self, first: str, second: str) -> str:
        return self.pure(f"fadd double {first}, {second}")

    # Expressions

    def expression(self, expression: Expression) -> Value:
        """Emit the code of an expression over the state. Nodes that are in `values` already cost nothing."""
        return fold(expression, self._node, done=self.values)

    def _node(self, node: Expression, operands: list[Value]) -> Value:
        if isinstance(node, Reading):
            return self._reading(node)
        span = span_of(node, [operand.span for operand in operands])
        if isinstance(node, Literal):
            if node.type is Type.DOUBLE:
                return Value(double(node.value), node.type, span)
            return Value(str(node.value).lower(), node.type, span)
        if isinstance(node, Lookup):
            (position,) = operands
            return Value(self.table_entry(node.table, position.text), Type.INT, span)
        assert isinstance(node, Operation)
        if node.operator == "?":
            return self._conditional(node, operands, span)
        if node.operator in LAZY:
            return self._connective(node.operator, operands, span)
        if node.operator == "number":
            return self._number(operands[0])
        return self._eager(node, operands, span)

    def _reading(self, node: Reading) -> Value:
        variable = self.layout.variables[node.variable]
        bits = self.field(node.variable)
        if variable.type is Type.BOOL:
            return Value(self.from_word(bits, Type.BOOL), Type.BOOL, (0, 1))
        if variable.low == 0:
            return Value(bits, Type.INT, variable.bounds)
        return Value(self.pure(f"add i64 {bits}, {variable.low}"), Type.INT, variable.bounds)

    def _conditional(self, node: Operation, operands: Sequence[Value], span: Span) -> Value:
        """`condition ? if_true : if_false`, where only the side that is chosen can be at fault."""
        condition, if_true, if_false = operands
        if node.type is Type.DOUBLE:
            sides = [self.as_double(if_true), self.as_double(if_false)]
        else:
            sides = [if_true.text, if_false.text]
        text = self.select(condition.text, _MACHINE_TYPE[node.type], *sides)
        fault_of_side = self.select(condition.text, "i1", if_true.fault, if_false.fault)
        return Value(text, node.type, span, self.either(condition.fault, fault_of_side))

    def _connective(self, operator: str, operands: Sequence[Value], span: Span) -> Value:
        """`&`, `|` or `=>`, where the second operand is at fault only if the first does not settle the result."""
        first, second = operands
        if operator == "&":
            text = self.both(first.text, second.text)
            fault_of_second = self.both(first.text, second.fault)
        else:
            is_settled = self.negated(first.text) if operator == "=>" else first.text
            text = self.either(is_settled, second.text)
            fault_of_second = self.select(is_settled, "i1", "false", second.fault)
        return Value(text, Type.BOOL, span, self.either(first.fault, fault_of_second))

    def _number(self, operand: Value) -> Value:
        """The operator `number`: a double that has no fault, but is NaN where its operand has one."""
        text = self.select(operand.fault, "double", double(math.nan), self.as_double(operand))
        span = ANYTHING if operand.may_fail else operand.span
        return Value(text, Type.DOUBLE, span)

    def _eager(self, node: Operation, operands: Sequence[Value], span: Span) -> Value:
        """An operation that needs all its operands, and so has all their faults."""
        fault = self.either(*[operand.fault for operand in operands])
        if node.type is Type.BOOL:
            return Value(self._test(node.operator, operands), Type.BOOL, span, fault)
        if node.type is Type.DOUBLE:
            return Value(self._double_operation(node.operator, operands), Type.DOUBLE, span, fault)
        text, is_undefined = self._int_operation(node.operator, operands)
        overflows = self.outside(Value(text, Type.INT, span), INT_MIN, INT_MAX)
        low, high = span
        span_without_overflow = (max(low, INT_MIN), min(high, INT_MAX))
        return Value(text, Type.INT, span_without_overflow, self.either(fault, is_undefined, overflows))

    def _test(self, operator: str, operands: Sequence[Value]) -> str:
        """The flag of a negation or a comparison."""
        if operator == "!":
            return self.negated(operands[0].text)
        left, right = operands
        if Type.DOUBLE in (left.type, right.type):
            return self.pure(f"fcmp {_DOUBLE_TEST[operator]} double {self.as_double(left)}, {self.as_double(right)}")
        return self.pure(f"icmp {_INT_TEST[operator]} {_MACHINE_TYPE[left.type]} {left.text}, {right.text}")

    def _intrinsic(self, function: str, *arguments: str) -> str:
        """Call one of the functions of doubles in DECLARATIONS."""
        listed = ", ".join(f"double {argument}" for argument in arguments)
        return self.pure(f"call double @llvm.{function}.f64({listed})")

    def _double_operation(self, operator: str, operands: Sequence[Value]) -> str:
        numbers = [self.as_double(operand) for operand in operands]
        if operator in _ARITHMETIC:
            return self._double_arithmetic(operator, *numbers)
        if operator == "neg":
            return self.pure(f"fneg double {numbers[0]}")
        if operator == "pow":
            return self._power(*numbers)
        if operator == "log":
            logarithms = [self._intrinsic("log", number) for number in numbers]
            return self._double_arithmetic("/", *logarithms)
        may_be_nan = not are_finite([operand.span for operand in operands])
        return self._double_extreme(operator, numbers, may_be_nan=may_be_nan)

    def _power(self, base: str, exponent: str) -> str:
        """A power of doubles. A square is a product, which is exactly rounded and far quicker than the library."""
        square = self._double_arithmetic("*", base, base)
        if exponent == double(2.0):
            return square
        is_square = self.pure(f"fcmp oeq double {exponent}, {double(2.0)}")
        return self.select(is_square, "double", square, self._intrinsic("pow", base, exponent))

    def _double_arithmetic(self, operator: str, left: str, right: str) -> str:
        if operator == "*" and right == double(1.0):
            return left
        if operator == "-" and right == double(0.0):
            return left
        return self.pure(f"f{_ARITHMETIC[operator]} double {left}, {right}")

    def _double_extreme(self, operator: str, numbers: Sequence[str], *, may_be_nan: bool) -> str:
        """The `min` or `max` of doubles, which is NaN if any of them is."""
        best, *others = numbers
        for number in others:
            wins = self.pure(f"fcmp {_DOUBLE_TEST[_BETTER[operator]]} double {number}, {best}")
            if may_be_nan:
                is_nan = self.pure(f"fcmp uno double {number}, 0.0")
                wins = self.either(wins, is_nan)
            best = self.select(wins, "double", number, best)
        return best

    def _int_operation(self, operator: str, operands: Sequence[Value]) -> tuple[str, str]:
        """The result in 64 bits, and the flag that it is undefined. The caller tests whether it fits in 32."""
        left = operands[0]
        right = operands[-1]
        if operator in _ARITHMETIC:
            return self.pure(f"{_ARITHMETIC[operator]} i64 {left.text}, {right.text}"), "false"
        if operator == "neg":
            return self.pure(f"sub i64 0, {left.text}"), "false"
        if operator in ROUNDINGS:
            return self._rounded_to_int(operator, self.as_double(left))
        if operator == "pow":
            return self._int_power(left, right)
        if operator == "within":
            size = int(right.text)
            return left.text, self.outside(left, 0, size - 1)
        if operator == "mod":
            return self._modulo(left.text, right.text)
        return self._int_extreme(operator, [operand.text for operand in operands]), "false"

    def _int_power(self, base: Value, exponent: Value) -> tuple[str, str]:
        # Powers that fit in 32 bits are exact as doubles.
        power = self._power(self.as_double(base), self.as_double(exponent))
        text, overflows = self._rounded_to_int("round", power)
        is_exponent_negative = self.pure(f"icmp slt i64 {exponent.text}, 0")
        return text, self.either(overflows, is_exponent_negative)

    def _modulo(self, number: str, modulus: str) -> tuple[str, str]:
        """A remainder that is never negative, and the flag that the modulus is not positive."""
        # Test the value itself, not its span: after an overflow it can be anything, and must not trap.
        is_positive_constant = modulus.isdigit() and modulus != "0"
        if is_positive_constant:
            is_undefined = "false"
        else:
            is_undefined = self.pure(f"icmp sle i64 {modulus}, 0")
        safe_modulus = self.select(is_undefined, "i64", "1", modulus)
        remainder = self.pure(f"srem i64 {number}, {safe_modulus}")
        wrapped = self.pure(f"add i64 {remainder}, {safe_modulus}")
        is_negative = self.pure(f"icmp slt i64 {remainder}, 0")
        return self.select(is_negative, "i64", wrapped, remainder), is_undefined

    def _int_extreme(self, operator: str, numbers: Sequence[str]) -> str:
        best, *others = numbers
        for number in others:
            wins = self.pure(f"icmp {_INT_TEST[_BETTER[operator]]} i64 {number}, {best}")
            best = self.select(wins, "i64", number, best)
        return best

    def _rounded_to_int(self, rounding: str, number: str) -> tuple[str, str]:
        """A double as an int, and the flag that it is NaN or does not fit in 32 bits."""
        if rounding == "round":
            whole = self._rounded_half_up(number)
        else:
            whole = self._intrinsic(rounding, number)
        is_too_low = self.pure(f"fcmp ult double {whole}, {double(INT_MIN)}")
        is_too_high = self.pure(f"fcmp ugt double {whole}, {double(INT_MAX)}")
        overflows = self.either(is_too_low, is_too_high)
        convertible = self.select(overflows, "double", "0.0", whole)
        return self.pure(f"fptosi double {convertible} to i64"), overflows

    def _rounded_half_up(self, number: str) -> str:
        floor = self._intrinsic("floor", number)
        fraction = self._double_arithmetic("-", number, floor)
        goes_up = self.pure(f"fcmp oge double {fraction}, 0.5")
        return self.select(goes_up, "double", self.add_doubles(floor, "1.0"), floor)
