"""The successor function of a model, as machine code.

`entry(state, rows, capacity)` writes a row for each update that can fire, and returns their number, or NO_ROOM. A row
holds the words to XOR into the state, then the weight, then the action's number. Synchronised updates write different
variables, so their rows combine by XOR and multiplication. A faulty update has the weight NaN: that way a fault in a
blocked action vanishes with its row, and one that can really happen reaches the caller.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.balancing import groups_of
from bluemoon.compiler.emitter import Emitter, Value, double, is_constant
from bluemoon.compiler.faults import allowed_sums, underflow_substitute
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.spans import span_of_sum
from bluemoon.model.checked import Assignment, CheckedModel, Command, Synchronisation, Update
from bluemoon.model.expressions import Expression, Literal, Operation, Reading, Type, conjuncts
from bluemoon.support.resources import collection_paused

NO_ROOM = -1  # returned in place of a number of rows
_MOST_PRODUCT_ROWS = 2**17  # set aside beforehand, which is a few megabytes for each thread
_COMMANDS_PER_FUNCTION = 64  # LLVM's time grows faster than the size of a function
_PARAMETERS = "ptr noalias %state, ptr noalias %rows, i64 %capacity"
_ARGUMENTS = "ptr %state, ptr %rows, i64 %capacity"

_Flips = dict[int, str]  # for some words of the state, the operand with the bits to XOR into it


class SuccessorFunction:
    """A model's successor function, compiled for states of this layout. Kernels call it by its `address`."""

    def __init__(self, model: CheckedModel, layout: Layout) -> None:
        self.model = model
        self.layout = layout
        with collection_paused():
            program = _Program(model, layout)
        self.code = MachineCode(program.functions)
        self.address = self.code.address
        self._capacity = 2 * program.written_rows + 16

    @property
    def most_rows(self) -> int:
        """A number of rows that has room for all that synchronisation can make, within reason."""
        outcomes = sum(math.prod(way.update_counts) for way in self.model.synchronisations)
        return self._capacity + min(2 * outcomes, _MOST_PRODUCT_ROWS)

    def buffer(self) -> np.ndarray:
        """An array with room for the rows of one state, unless synchronisation multiplies them."""
        return np.empty((self._capacity, self.layout.words + 2), np.int64)

    def ample_buffer(self) -> np.ndarray:
        """An array with room for `most_rows`."""
        return np.empty((self.most_rows, self.layout.words + 2), np.int64)


class _Firing(NamedTuple):
    """Commands that fire together, written out as one, with the number of their action."""

    action: int
    commands: tuple[Command, ...]


class _Row(NamedTuple):
    """The operands that describe one update."""

    weight: str
    flips: _Flips


class _Body(Emitter):
    """Writes a function that appends rows. `count` is the operand with their number so far."""

    def __init__(self, layout: Layout, count: str = "%count") -> None:
        super().__init__(layout)
        self.count = count
        self._known_nonzero = set[str]()
        self.begin("entry")

    @contextmanager
    def when(self, flag: str) -> Iterator[None]:
        """Let the code that is written inside the `with` run only if the flag is set."""
        inside = self.fresh()
        after = self.fresh()
        count_if_skipped = f"[{self.count}, %{self.block}]"
        self.jump_if(flag, inside, after)
        self.begin(inside)
        with self.branch():
            yield
        count_if_taken = f"[{self.count}, %{self.block}]"
        self.jump(after)
        self.begin(after)
        self.count = self.effect(f"phi i64 {count_if_skipped}, {count_if_taken}")

    def is_nonzero(self, weight: str) -> str:
        """The flag that a weight is not 0."""
        if weight in (double(0.0), double(-0.0)):
            return "false"
        if is_constant(weight) or weight in self._known_nonzero:
            return "true"
        return self.pure(f"fcmp une double {weight}, 0.0")

    def replaced(self, weight: str, flag: str, substitute: str, nonzero: str) -> str:
        """The weight or, where the flag is set, the `substitute`, which is not 0.

        `nonzero` is a flag that says the result is not 0. Knowing that beforehand lets the next row's place be worked
        out without waiting for this weight.
        """
        result = self.select(flag, "double", substitute, weight)
        if nonzero == "true":
            self._known_nonzero.add(result)
        return result

    def xor(self, first: str, second: str) -> str:
        return self.pure(f"xor i64 {first}, {second}")

    def call(self, function: str, *extra: str) -> None:
        """Call another function that changes the rows, and return at once if it finds no room."""
        arguments = "".join(f", i64 {argument}" for argument in (self.count, *extra))
        self.count = self.effect(f"call i64 @{function}({_ARGUMENTS}{arguments})")
        after = self.fresh()
        is_full = self.effect(f"icmp slt i64 {self.count}, 0")
        self.jump_if(is_full, "full", after)
        self.begin(after)

    def finish(self, header: str) -> str:
        """End the function by returning the number of rows, and give its text."""
        self.lines.append(f"ret i64 {self.count}")
        self.begin("full")
        return self.function(header, str(NO_ROOM))


class _Program:
    """Writes the `functions` that make up a successor function. `written_rows` counts the places that store a row."""

    def __init__(self, model: CheckedModel, layout: Layout) -> None:
        self._kind = model.kind
        self._layout = layout
        self._action_numbers = {action: number for number, action in enumerate(model.actions)}
        self._underflow = double(underflow_substitute(model.kind))
        self.functions: list[str] = []
        self.written_rows = 0

        # A way is written out if its combinations are hardly more than its updates. Others are multiplied as they run.
        firings = []
        products = []
        for way in model.synchronisations:
            if math.prod(way.update_counts) <= sum(way.update_counts) + 4:
                action = self._action_numbers[way.action]
                firings += [_Firing(action, commands) for commands in itertools.product(*way.parts)]
            else:
                products.append(way)
        main = _Body(layout, count="0")
        self._write_firings(main, firings)
        for way in products:
            with self._subroutine(main) as body:
                self._write_product(body, way)
        self.functions.append(main.finish(f"i64 @entry({_PARAMETERS})"))
        if products:
            self.functions.append(_multiplication(layout.words, self.written_rows, self._underflow))

    @contextmanager
    def _subroutine(self, caller: _Body) -> Iterator[_Body]:
        """The body of a new function, which the `caller` calls once it is written."""
        body = _Body(self._layout)
        yield body
        name = f"part{len(self.functions)}"
        self.functions.append(body.finish(f"internal i64 @{name}({_PARAMETERS}, i64 %count)"))
        caller.call(name)

    def _write_product(self, body: _Body, way: Synchronisation) -> None:
        """List the rows of each part in turn, and then multiply the lists. A part without rows blocks the way."""
        action = self._action_numbers[way.action]
        starts = []
        for part in way.parts:
            start = body.count
            starts.append(start)
            self._write_firings(body, [_Firing(action, (command,)) for command in part])
            enabled = body.fresh()
            has_no_rows = body.pure(f"icmp eq i64 {body.count}, {start}")
            body.jump_if(has_no_rows, "blocked", enabled)
            body.begin(enabled)
        for first, second in reversed(list(itertools.pairwise(starts))):
            body.call("multiply", first, second)
        body.jump("done")
        body.begin("blocked")
        body.lines.append("ret i64 %count")  # as it was at the start, which drops the rows of earlier parts
        body.begin("done")

    def _write_firings(self, body: _Body, firings: Sequence[_Firing]) -> None:
        if len(firings) > _COMMANDS_PER_FUNCTION:
            self._write_in_groups(body, firings)
            return
        for firing in firings:
            self._write_firing(body, firing)

    def _write_in_groups(self, body: _Body, firings: Sequence[_Firing]) -> None:
        """Write many firings as several functions, each of which is called only if a firing in it may be enabled.

        Generated models test one variable against a constant in most guards. Sorting by that constant lets a state skip
        nearly all groups, where testing every guard would make building quadratic.
        """
        pins = {firing: _pinned_values(firing) for firing in firings}
        selector = _most_telling_variable(pins.values())
        value_for = {firing: values[selector] for firing, values in pins.items() if selector in values}
        pinned = [firing for firing in firings if firing in value_for]
        pinned.sort(key=value_for.__getitem__)
        for group in groups_of(_COMMANDS_PER_FUNCTION, pinned):
            low = value_for[group[0]]
            high = value_for[group[-1]]
            low_bits = low - self._layout.variables[selector].low
            offset = body.pure(f"sub i64 {body.field(selector)}, {low_bits}")
            is_in_range = body.pure(f"icmp ule i64 {offset}, {high - low}")
            self._write_group(body, group, is_in_range)
        others = [firing for firing in firings if firing not in value_for]
        for group in groups_of(_COMMANDS_PER_FUNCTION, others):
            self._write_group(body, group, "true")

    def _write_group(self, body: _Body, group: Sequence[_Firing], may_be_enabled: str) -> None:
        with body.when(may_be_enabled), self._subroutine(body) as inner:
            self._write_firings(inner, group)

    def _write_firing(self, body: _Body, firing: _Firing) -> None:
        """Where the guards hold, append a row for each combination of the commands' updates."""
        guards = [body.expression(command.guard) for command in firing.commands]
        # An undefined guard counts as true here, and makes its command's weights NaN.
        true_or_undefined = [body.either(guard.text, guard.fault) for guard in guards]
        with body.when(functools.reduce(body.both, true_or_undefined)):
            rows_by_command = [self._rows_of(body, command) for command in firing.commands]
            for rows in itertools.product(*rows_by_command):
                weight = rows[0].weight
                for row in rows[1:]:
                    weight = self._times(body, weight, row.weight)
                self._append_row(body, weight, [row.flips for row in rows], firing.action)

    def _times(self, body: _Body, first: str, second: str) -> str:
        """The product of two weights, which underflow must not turn into 0, or its transition would vanish."""
        if first == double(1.0):
            return second
        if second == double(1.0):
            return first
        product = body.pure(f"fmul double {first}, {second}")
        are_nonzero = body.both(body.is_nonzero(first), body.is_nonzero(second))
        is_zero = body.pure(f"fcmp oeq double {product}, 0.0")
        has_underflowed = body.both(are_nonzero, is_zero)
        return body.replaced(product, has_underflowed, self._underflow, nonzero=are_nonzero)

    def _append_row(self, body: _Body, weight: str, all_flips: Sequence[_Flips], action: int) -> None:
        """Store a row with the flips of several updates. It is counted only if its weight is not 0."""
        words = self._layout.words
        row = body.pure(f"getelementptr [{words + 2} x i64], ptr %rows, i64 {body.count}")
        for word in range(words):
            in_word = [flips[word] for flips in all_flips if word in flips]
            merged = functools.reduce(body.xor, in_word) if in_word else "0"
            body.store("i64", merged, body.word(row, word))
        body.store("double", weight, body.word(row, words))
        body.store("i64", str(action), body.word(row, words + 1))
        is_kept = body.is_nonzero(weight)
        if is_constant(is_kept):
            increment = "1" if is_kept == "true" else "0"
        else:
            increment = body.to_word(is_kept, Type.BOOL)
        body.count = body.pure(f"add i64 {body.count}, {increment}")
        self.written_rows += 1

    def _rows_of(self, body: _Body, command: Command) -> list[_Row]:
        """A row for each update of the command. Its weight is NaN where the command or the update has a fault."""
        values = [body.expression(weight) for weight in command.weights]
        weights = [body.as_double(value) for value in values]
        faults = [body.expression(command.guard).fault]
        faults += [value.fault for value in values]
        for value, weight in zip(values, weights, strict=True):
            faults += _faults_of_weight(body, value, weight)
        faults += self._faults_of_sum(body, command, values, weights)
        fault_of_command = body.either(*faults)

        rows = []
        for update, weight in zip(command.updates, weights, strict=True):
            flips, fault_of_update = self._flips_of(body, update)
            if fault_of_update != "false":  # it does not matter in an update that cannot happen
                fault_of_update = body.both(body.is_nonzero(weight), fault_of_update)
            fault = body.either(fault_of_command, fault_of_update)
            checked_weight = body.replaced(weight, fault, double(math.nan), nonzero=body.is_nonzero(weight))
            rows.append(_Row(checked_weight, flips))
        return rows

    def _faults_of_sum(self, body: _Body, command: Command, values: list[Value], weights: list[str]) -> list[str]:
        """The flags that probabilities do not sum to 1, or that rates sum to 0, unless their spans rule that out."""
        least_sum, most_sum = span_of_sum([value.span for value in values])
        if self._kind == "dtmc":
            least_allowed, most_allowed = allowed_sums(command)
            if least_allowed <= least_sum and most_sum <= most_allowed:
                return []
            total = functools.reduce(body.add_doubles, weights)
            is_too_small = body.pure(f"fcmp ult double {total}, {double(least_allowed)}")
            is_too_large = body.pure(f"fcmp ugt double {total}, {double(most_allowed)}")
            return [is_too_small, is_too_large]
        if least_sum > 0:
            return []
        total = functools.reduce(body.add_doubles, weights)
        return [body.pure(f"fcmp oeq double {total}, {double(0.0)}")]

    def _flips_of(self, body: _Body, update: Update) -> tuple[_Flips, str]:
        """The bits that the update flips, and the flag that one of its values is undefined or out of range."""
        flips: _Flips = {}
        faults = []
        for assignment in update.assignments:
            variable = self._layout.variables[assignment.variable]
            value = body.expression(assignment.value)
            faults += [value.fault, body.outside(value, variable.low, variable.high)]
            flipped = self._flipped_bits(body, assignment, value)
            word = self._layout.fields[assignment.variable].word
            if word in flips:
                flips[word] = body.xor(flips[word], flipped)
            else:
                flips[word] = flipped
        return flips, body.either(*faults)

    def _flipped_bits(self, body: _Body, assignment: Assignment, value: Value) -> str:
        """The bits of its word that change when the variable is given this value."""
        variable = self._layout.variables[assignment.variable]
        new_bits = body.to_word(value.text, variable.type)
        if variable.low != 0:
            new_bits = body.pure(f"sub i64 {new_bits}, {variable.low}")
        difference = body.xor(new_bits, body.field(assignment.variable))
        return body.pure(f"shl i64 {difference}, {self._layout.fields[assignment.variable].shift}")


def _faults_of_weight(body: _Body, value: Value, weight: str) -> list[str]:
    """The flags that a weight is negative or NaN, and that it is infinite, unless its span rules all that out."""
    low, high = value.span
    if low < 0 or math.isinf(high):
        is_negative_or_nan = body.pure(f"fcmp ult double {weight}, 0.0")
        is_infinite = body.pure(f"fcmp oeq double {weight}, {double(math.inf)}")
        return [is_negative_or_nan, is_infinite]
    return []


def _pinned_values(firing: _Firing) -> dict[int, int]:
    """The variables that the guards require to equal an int constant, and those constants."""
    pins: dict[int, int] = {}
    for command in firing.commands:
        for test in conjuncts(command.guard):
            if isinstance(test, Operation) and test.operator == "=":
                left, right = test.operands
                pins |= _pin(left, right) or _pin(right, left)
    return pins


def _pin(reading: Expression, constant: Expression) -> dict[int, int]:
    if isinstance(reading, Reading) and isinstance(constant, Literal) and constant.type is Type.INT:
        return {reading.variable: int(constant.value)}
    return {}


def _most_telling_variable(all_pins: Iterable[dict[int, int]]) -> int:
    """The first of the variables that are pinned to the most different values. If none is pinned, any will do."""
    distinct_pins = {pin for pins in all_pins for pin in pins.items()}
    value_counts = Counter(variable for variable, _ in distinct_pins)
    return max(sorted(value_counts), key=value_counts.__getitem__, default=0)


def _combined_column(row: str, column: int, operation: str, kind: str) -> str:
    """The IR that combines one column of the rows `%i` and `%j` into the row `%k`. `row` is the type of a row."""
    return f"""%a{column} = getelementptr {row}, ptr %rows, i64 %i, i64 {column}
            %b{column} = getelementptr {row}, ptr %rows, i64 %j, i64 {column}
            %c{column} = getelementptr {row}, ptr %rows, i64 %k, i64 {column}
            %x{column} = load {kind}, ptr %a{column}
            %y{column} = load {kind}, ptr %b{column}
            %z{column} = {operation} {kind} %x{column}, %y{column}
            store {kind} %z{column}, ptr %c{column}"""


def _multiplication(words: int, spare_rows: int, underflow: str) -> str:
    """The IR of `@multiply`, which replaces the rows first..second and second..count by all their products.

    The products are written after the last row, and then moved down. No other code tests for room, so this leaves
    `spare_rows` free for it.
    """
    row = f"[{words + 2} x i64]"
    flips = [_combined_column(row, word, "xor", "i64") for word in range(words)]
    weight = _combined_column(row, words, "fmul", "double")
    action = _combined_column(row, words + 1, "and", "i64")  # both rows have the same, which this keeps
    columns = "\n".join([*flips, weight, action])
    return f"""
        declare void @llvm.memmove.p0.p0.i64(ptr, ptr, i64, i1)
        define internal i64 @multiply({_PARAMETERS}, i64 %count, i64 %first, i64 %second) nounwind {{
        entry:
          %left = sub i64 %second, %first
          %right = sub i64 %count, %second
          %size = mul i64 %left, %right
          %end = add i64 %count, %size
          %needed = add i64 %end, {spare_rows + 1}
          %fits = icmp sle i64 %needed, %capacity
          br i1 %fits, label %loop, label %full
        loop:
          %i = phi i64 [%first, %entry], [%i.next, %loop]
          %j = phi i64 [%second, %entry], [%j.next, %loop]
          %k = phi i64 [%count, %entry], [%k.next, %loop]
          {columns}
          %vanished = fcmp oeq double %z{words}, 0.0
          %weight = select i1 %vanished, double {underflow}, double %z{words}
          store double %weight, ptr %c{words}
          %j.up = add i64 %j, 1
          %wraps = icmp eq i64 %j.up, %count
          %j.next = select i1 %wraps, i64 %second, i64 %j.up
          %carry = zext i1 %wraps to i64
          %i.next = add i64 %i, %carry
          %k.next = add i64 %k, 1
          %more = icmp slt i64 %k.next, %end
          br i1 %more, label %loop, label %done
        done:
          %to = getelementptr {row}, ptr %rows, i64 %first
          %from = getelementptr {row}, ptr %rows, i64 %count
          %bytes = mul i64 %size, {8 * (words + 2)}
          call void @llvm.memmove.p0.p0.i64(ptr %to, ptr %from, i64 %bytes, i1 false)
          %total = add i64 %first, %size
          ret i64 %total
        full:
          ret i64 {NO_ROOM}
        }}"""
