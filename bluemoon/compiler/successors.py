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
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bluemoon.compiler.emitter import Emitter, double
from bluemoon.compiler.faults import sum_tolerance
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.model.checked import CheckedModel, Command, Synchronisation, Update
from bluemoon.model.expressions import Literal, Operation, Reading, Type, conjuncts
from bluemoon.support.resources import collection_paused

NO_ROOM = -1
_MOST_ROWS = 2**17
_COMMANDS_PER_FUNCTION = 64  # LLVM's time grows faster than the size of a function
_PARAMETERS = "ptr noalias %state, ptr noalias %rows, i64 %capacity"
_ARGUMENTS = "ptr %state, ptr %rows, i64 %capacity"


class SuccessorFunction:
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
        """Room for all that synchronisation can make, within reason."""
        sizes = ([sum(len(c.updates) for c in part) for part in way.parts] for way in self.model.synchronisations)
        return self._capacity + min(2 * sum(map(math.prod, sizes)), _MOST_ROWS)

    def buffer(self) -> np.ndarray:
        """Room for the rows of one state, unless synchronisation multiplies them."""
        return np.empty((self._capacity, self.layout.words + 2), np.int64)

    def ample_buffer(self) -> np.ndarray:
        return np.empty((self.most_rows, self.layout.words + 2), np.int64)


class _Firing(NamedTuple):
    """Commands that fire together, written out as one."""

    action: int
    commands: tuple[Command, ...]


class _Row(NamedTuple):
    weight: str
    changes: dict[int, str]


class _Body(Emitter):
    """A function that appends rows. `count` is the register with their number so far."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.count = "%count"
        self._nonzero = set[str]()

    @contextmanager
    def when(self, flag: str) -> Iterator[None]:
        inside = self.fresh()
        after = self.fresh()
        skipped = f"[{self.count}, %{self.block}]"
        self.lines.append(f"br i1 {flag}, label %{inside}, label %{after}")
        self.begin(inside)
        with self.branch():
            yield
        taken = f"[{self.count}, %{self.block}]"
        self.lines.append(f"br label %{after}")
        self.begin(after)
        self.count = self.effect(f"phi i64 {skipped}, {taken}")

    def is_nonzero(self, weight: str) -> str:
        if "%" not in weight:
            if weight in (double(0.0), double(-0.0)):
                return "false"
            return "true"
        if weight in self._nonzero:
            return "true"
        return self.pure(f"fcmp une double {weight}, 0.0")

    def replaced(self, weight: str, flag: str, substitute: str, nonzero: str) -> str:
        """`substitute`, which is not 0, where the flag is set. `nonzero` is a flag that says the result is not 0.

        Knowing that beforehand lets the next row's place be worked out without waiting for this weight.
        """
        result = self.select(flag, "double", substitute, weight)
        if nonzero == "true":
            self._nonzero.add(result)
        return result

    def call(self, function: str, *extra: str) -> None:
        arguments = "".join(f", i64 {argument}" for argument in (self.count, *extra))
        self.count, after = self.effect(f"call i64 @{function}({_ARGUMENTS}{arguments})"), self.fresh()
        self.lines.append(f"br i1 {self.effect(f'icmp slt i64 {self.count}, 0')}, label %full, label %{after}")
        self.begin(after)

    def function(self, header: str) -> str:
        lines = "\n".join(self.lines)
        return f"define {header} nounwind {{\nentry:\n{lines}\nret i64 {self.count}\nfull:\nret i64 {NO_ROOM}\n}}"


class _Program:
    def __init__(self, model: CheckedModel, layout: Layout) -> None:
        self.model = model
        self.layout = layout
        self.functions: list[str] = []
        self.written_rows = 0
        self._actions = {action: number for number, action in enumerate(model.actions)}
        # A product of weights must not vanish, or its transition would. A probability stays positive, as one that is
        # too small to tell; a rate has no scale to be small against, so there it is a fault.
        self._underflow = double(math.ulp(0.0) if model.kind == "dtmc" else math.nan)
        firings = []
        products = []
        for synchronisation in model.synchronisations:
            sizes = [sum(len(command.updates) for command in part) for part in synchronisation.parts]
            if math.prod(sizes) <= sum(sizes) + 4:
                action = self._actions[synchronisation.action]
                firings += [_Firing(action, commands) for commands in itertools.product(*synchronisation.parts)]
            else:
                products.append(synchronisation)
        main = _Body(layout)
        main.count = "0"
        self._firings(main, firings)
        for synchronisation in products:
            with self._subroutine(main) as body:
                self._product(body, synchronisation)
        self.functions.append(main.function(f"i64 @entry({_PARAMETERS})"))
        if products:
            self.functions.append(_multiplication(layout.words, self.written_rows, self._underflow))

    @contextmanager
    def _subroutine(self, caller: _Body) -> Iterator[_Body]:
        body = _Body(self.layout)
        yield body
        name = f"part{len(self.functions)}"
        self.functions.append(body.function(f"internal i64 @{name}({_PARAMETERS}, i64 %count)"))
        caller.call(name)

    def _product(self, body: _Body, synchronisation: Synchronisation) -> None:
        starts = []
        for part in synchronisation.parts:
            starts.append(body.count)
            self._firings(body, [_Firing(self._actions[synchronisation.action], (command,)) for command in part])
            enabled = body.fresh()
            body.lines.append(
                f"br i1 {body.pure(f'icmp eq i64 {body.count}, {starts[-1]}')}, label %blocked, label %{enabled}"
            )
            body.begin(enabled)
        for first, second in reversed(list(itertools.pairwise(starts))):
            body.call("multiply", first, second)
        body.lines += ["br label %done", "blocked:", "ret i64 %count"]
        body.begin("done")

    def _firings(self, body: _Body, firings: Sequence[_Firing]) -> None:
        if len(firings) <= _COMMANDS_PER_FUNCTION:
            for firing in firings:
                self._firing(body, firing)
            return
        # Generated models test one variable against a constant in most guards. Sorting by that constant lets a state
        # skip nearly all groups, where testing every guard would make building quadratic.
        pins = {firing: _pinned_values(firing) for firing in firings}
        spread = Counter(variable for variable, _ in {pin for found in pins.values() for pin in found.items()})
        selector = max(sorted(spread), key=spread.__getitem__, default=0)
        pinned = sorted((f for f in firings if selector in pins[f]), key=lambda firing: pins[firing][selector])
        for selection in (pinned, [firing for firing in firings if selector not in pins[firing]]):
            for start in range(0, len(selection), _COMMANDS_PER_FUNCTION):
                group = selection[start : start + _COMMANDS_PER_FUNCTION]
                possible = "true"
                if selection is pinned:
                    low = pins[group[0]][selector]
                    high = pins[group[-1]][selector]
                    offset = body.pure(f"sub i64 {body.field(selector)}, {low - self.layout.variables[selector].low}")
                    possible = body.pure(f"icmp ule i64 {offset}, {high - low}")
                with body.when(possible), self._subroutine(body) as inner:
                    self._firings(inner, group)

    def _firing(self, body: _Body, firing: _Firing) -> None:
        guards = [body.expression(command.guard) for command in firing.commands]
        enabled = functools.reduce(body.both, [body.either(guard.text, guard.fault) for guard in guards])
        with body.when(enabled):
            choices = [self._rows(body, command) for command in firing.commands]
            for rows in itertools.product(*choices):
                weight = functools.reduce(lambda a, b: self._times(body, a, b), [row.weight for row in rows])
                self._store(body, weight, [row.changes for row in rows], firing.action)

    def _times(self, body: _Body, first: str, second: str) -> str:
        if double(1.0) in (first, second):
            return second if first == double(1.0) else first
        product = body.pure(f"fmul double {first}, {second}")
        possible = body.both(body.is_nonzero(first), body.is_nonzero(second))
        vanished = body.both(possible, body.pure(f"fcmp oeq double {product}, 0.0"))
        return body.replaced(product, vanished, self._underflow, possible)

    def _store(self, body: _Body, weight: str, changes: Sequence[dict[int, str]], action: int) -> None:
        words = self.layout.words
        row = body.pure(f"getelementptr [{words + 2} x i64], ptr %rows, i64 {body.count}")
        for word in range(words):
            parts = [change[word] for change in changes if word in change] or ["0"]
            merged = functools.reduce(lambda a, b: body.pure(f"xor i64 {a}, {b}"), parts)
            body.lines.append(f"store i64 {merged}, ptr {body.word(row, word)}")
        body.lines.append(f"store double {weight}, ptr {body.word(row, words)}")
        body.lines.append(f"store i64 {action}, ptr {body.word(row, words + 1)}")
        nonzero = body.is_nonzero(weight)
        if "%" in nonzero:
            kept = body.pure(f"zext i1 {nonzero} to i64")
        else:
            kept = int(nonzero == "true")
        body.count = body.pure(f"add i64 {body.count}, {kept}")
        self.written_rows += 1

    def _rows(self, body: _Body, command: Command) -> list[_Row]:
        values = [body.expression(update.weight) for update in command.updates]
        weights = [body.as_double(value) for value in values]
        faults = [body.expression(command.guard).fault, *(value.fault for value in values)]
        for value, weight in zip(values, weights, strict=True):
            if value.span[0] < 0 or math.isinf(value.span[1]):
                faults += [
                    body.pure(f"fcmp ult double {weight}, 0.0"),
                    body.pure(f"fcmp oeq double {weight}, {double(math.inf)}"),
                ]
        low, high = (sum(value.span[end] for value in values) for end in (0, 1))
        tolerance = sum_tolerance(command)
        if not (1 - tolerance <= low and high <= 1 + tolerance if self.model.kind == "dtmc" else low > 0):
            total = functools.reduce(lambda a, b: body.pure(f"fadd double {a}, {b}"), weights)
            if self.model.kind == "dtmc":
                tests = [("ult", 1 - tolerance), ("ugt", 1 + tolerance)]
            else:
                tests = [("oeq", 0.0)]
            faults += [body.pure(f"fcmp {test} double {total}, {double(limit)}") for test, limit in tests]
        fault = body.either(*faults)
        rows = []
        for update, weight in zip(command.updates, weights, strict=True):
            changes, out_of_range = self._changes(body, update)
            if out_of_range != "false":
                out_of_range = body.both(body.is_nonzero(weight), out_of_range)
            faulty = body.either(fault, out_of_range)
            rows.append(_Row(body.replaced(weight, faulty, double(math.nan), body.is_nonzero(weight)), changes))
        return rows

    def _changes(self, body: _Body, update: Update) -> tuple[dict[int, str], str]:
        changes: dict[int, str] = {}
        faults = []
        for assignment in update.assignments:
            variable = self.layout.variables[assignment.variable]
            field = self.layout.fields[assignment.variable]
            value = body.expression(assignment.value)
            faults += [value.fault, body.outside(value, variable.low, variable.high)]
            if variable.type is Type.BOOL:
                bits = body.pure(f"zext i1 {value.text} to i64")
            else:
                if variable.low:
                    bits = body.pure(f"sub i64 {value.text}, {variable.low}")
                else:
                    bits = value.text
            change = body.pure(
                f"shl i64 {body.pure(f'xor i64 {bits}, {body.field(assignment.variable)}')}, {field.shift}"
            )
            if field.word in changes:
                changes[field.word] = body.pure(f"xor i64 {changes[field.word]}, {change}")
            else:
                changes[field.word] = change
        return changes, body.either(*faults)


def _pinned_values(firing: _Firing) -> dict[int, int]:
    """The variables that the guards compare with an int constant, and those constants."""
    pins = {}
    for command in firing.commands:
        for test in conjuncts(command.guard):
            if isinstance(test, Operation) and test.operator == "=":
                for variable, value in (test.operands, test.operands[::-1]):
                    if isinstance(variable, Reading) and isinstance(value, Literal) and value.type is Type.INT:
                        pins[variable.variable] = int(value.value)
    return pins


def _multiplication(words: int, spare_rows: int, underflow: str) -> str:
    """Replace the rows first..second and second..count by all their products."""
    row = f"[{words + 2} x i64]"
    columns = "\n".join(
        f"""%a{column} = getelementptr {row}, ptr %rows, i64 %i, i64 {column}
            %b{column} = getelementptr {row}, ptr %rows, i64 %j, i64 {column}
            %c{column} = getelementptr {row}, ptr %rows, i64 %k, i64 {column}
            %x{column} = load {kind}, ptr %a{column}
            %y{column} = load {kind}, ptr %b{column}
            %z{column} = {operation} {kind} %x{column}, %y{column}
            store {kind} %z{column}, ptr %c{column}"""
        for column, (operation, kind) in enumerate([*[("xor", "i64")] * words, ("fmul", "double"), ("and", "i64")])
    )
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
