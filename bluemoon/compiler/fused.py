"""A small model's whole step as one function without branches, so that the steps of several trials overlap."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from bluemoon.compiler.emitter import Emitter, Value, double
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.outcomes import Outcome, Outcomes
from bluemoon.compiler.probe import write_probe
from bluemoon.model.expressions import Expression, Literal, Type

_BITS_OF_ONE, _BITS_OF_INFINITY = 0x3FF << 52, 0x7FF << 52


class _Body(Emitter):
    """Most processors need a branch to choose between doubles by a test of ints, but none to choose between words."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._tests_of_doubles: set[str] = set()

    def pure(self, instruction: str) -> str:
        register = super().pure(instruction)
        self._tests_of_doubles.update([register] if instruction.startswith("fcmp") else [])
        return register

    def select(self, flag: str, kind: str, chosen: str, otherwise: str) -> str:
        if kind != "double" or flag == "false" or flag in self._tests_of_doubles:
            return super().select(flag, kind, chosen, otherwise)
        words = (self.bits(Value(side, Type.DOUBLE)) for side in (chosen, otherwise))
        return self.pure(f"bitcast i64 {super().select(flag, 'i64', *words)} to double")

    def as_double(self, value: Value) -> str:
        if value.type is Type.DOUBLE or "%" not in value.text or value.span != (0, 1):
            return super().as_double(value)
        return self.pure(f"bitcast i64 {self.pure(f'mul i64 {self.bits(value)}, {_BITS_OF_ONE}')} to double")


class FusedStep:
    """A routine as `stepping.py` describes it."""

    remembers = False

    def __init__(self, outcomes: Outcomes, probed: Sequence[Expression], valid: Expression, layout: Layout) -> None:
        body = _Body(layout)
        rates = [body.expression(outcome.rate).text for outcome in outcomes.listed]
        *sums, total = _running_sums(body, rates)
        leaving = Value(total, Type.DOUBLE)
        choices = body.expression(outcomes.choices)
        if choices.span != (1, 1):
            share = body.pure(f"fdiv double {total}, {choices.text}")
            leaving = Value(
                body.select(body.pure(f"fcmp ogt double {share}, 0.0"), "double", share, total), Type.DOUBLE
            )
        result = body.bits(leaving)
        last = body.pure(f"sub i64 {body.bits(Value(total, Type.DOUBLE))}, 1")
        moves = body.pure(f"icmp ult i64 {last}, {_BITS_OF_INFINITY - 1}")
        body.lines += [f"br i1 {moves}, label %move, label %done", "move:"]
        above_one = body.pure(f"or i64 {body.pure('lshr i64 %bits, 12')}, {_BITS_OF_ONE}")
        chance = body.pure(f"fsub double {body.pure(f'bitcast i64 {above_one} to double')}, 1.0")
        # Rounding must not carry the mark to the end, past the last outcome.
        mark = body.pure(f"fmul double {chance}, {total}")
        most = body.pure(f"bitcast i64 {last} to double")
        mark = body.select(body.pure(f"fcmp olt double {mark}, {most}"), "double", mark, most)
        passed = (body.pure(f"fcmp oge double {mark}, {running}") for running in sums)
        chosen = _sum(body, [body.pure(f"zext i1 {flag} to i64") for flag in passed])
        words = [_moved(body, outcomes.listed, chosen, word) for word in range(layout.words)]
        self.operations = len(body.values) + 2 * len(rates)
        body.enter(words)
        fault = write_probe(body, probed, valid)
        first = body.word("%state", layout.words)
        body.lines += [
            f"br i1 {fault}, label %fault, label %done",
            "fault:",
            f"store double {double(math.nan)}, ptr {first}",
        ]
        self.operations += len(body.values)
        lines = "\n".join(body.lines)
        header = "i64 @entry(ptr %state, i64 %bits, i64 %unused)"
        function = f"define {header} nounwind {{\n{lines}\nbr label %done\ndone:\nret i64 {result}\n}}"
        self._code = MachineCode([*body.tables, function])

    @property
    def address(self) -> int:
        return self._code.address

    def memory(self) -> np.ndarray:
        return np.zeros(1, np.int64)


def _running_sums(body: Emitter, terms: list[str]) -> list[str]:
    """In groups, so that few additions wait for each other. A term of 0 still leaves the sum exactly as it was."""

    def add(first: str, second: str) -> str:
        return body.pure(f"fadd double {first}, {second}")

    sums = list[str]()
    size = math.isqrt(len(terms)) + 1
    for start in range(0, len(terms), size):
        sums += [add(sums[-1], own) if sums else own for own in itertools.accumulate(terms[start : start + size], add)]
    return sums


def _sum(body: Emitter, terms: list[str]) -> str:
    if len(terms) < 2:
        return terms[0] if terms else "0"
    return body.pure(f"add i64 {_sum(body, terms[: len(terms) // 2])}, {_sum(body, terms[len(terms) // 2 :])}")


def _moved(body: Emitter, outcomes: Sequence[Outcome], chosen: str, word: int) -> str:
    """The word after the chosen outcome. The changes that never vary are looked up."""
    fixed = [0] * len(outcomes)
    terms = [body.state_word(word)]
    for number, outcome in enumerate(outcomes):
        for variable, change in outcome.changes:
            field = body.layout.fields[variable]
            if field.word != word:
                continue
            if isinstance(change, Literal):
                fixed[number] += int(change.value) << field.shift
                continue
            amount = body.expression(change).text
            if change.type is Type.DOUBLE:
                amount = body.pure(f"fptosi double {amount} to i64")
            else:
                amount = amount
            shifted = body.pure(f"shl i64 {amount}, {field.shift}")
            terms.append(body.select(body.pure(f"icmp eq i64 {chosen}, {number}"), "i64", shifted, "0"))
    # A change that is out of range can exceed a word, but is never chosen.
    table = [(amount + 2**63) % 2**64 - 2**63 for amount in fixed]
    return _sum(body, [*terms, body.entry(table, chosen, "i64")] if any(table) else terms)
