"""A small model's whole step as one function without branches, so that the steps of several trials overlap."""

import itertools
import math
from collections.abc import Sequence

from bluemoon.compiler.balancing import groups_of
from bluemoon.compiler.emitter import Emitter, Value, double, is_constant
from bluemoon.compiler.layout import Layout
from bluemoon.compiler.machine import MachineCode
from bluemoon.compiler.outcomes import Outcome, Outcomes
from bluemoon.compiler.probe import write_probe
from bluemoon.compiler.routine import StraightRoutine
from bluemoon.model.expressions import Expression, Literal, Type

_BITS_OF_ONE = 0x3FF << 52  # the double 1.0, read as a word
_BITS_OF_INFINITY = 0x7FF << 52  # likewise


class _BranchFreeEmitter(Emitter):
    """An emitter that chooses between doubles by way of their bits.

    Most processors need a branch to choose between doubles by a test of ints, but none to choose between words.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._tests_of_doubles: set[str] = set()

    def pure(self, instruction: str) -> str:
        register = super().pure(instruction)
        if instruction.startswith("fcmp"):
            self._tests_of_doubles.add(register)
        return register

    def select(self, flag: str, kind: str, chosen: str, otherwise: str) -> str:
        if kind != "double" or flag == "false" or flag in self._tests_of_doubles:
            return super().select(flag, kind, chosen, otherwise)
        chosen_word = self.to_word(chosen, Type.DOUBLE)
        other_word = self.to_word(otherwise, Type.DOUBLE)
        word = super().select(flag, "i64", chosen_word, other_word)
        return self.from_word(word, Type.DOUBLE)

    def as_double(self, value: Value) -> str:
        if value.type is Type.DOUBLE or is_constant(value.text) or value.span != (0, 1):
            return super().as_double(value)
        zero_or_one = self.to_word(value.text, value.type)
        bits = self.pure(f"mul i64 {zero_or_one}, {_BITS_OF_ONE}")
        return self.from_word(bits, Type.DOUBLE)


class FusedStep(StraightRoutine):
    """A step, as `stepping.py` describes it, that works out every rate, draws an outcome and probes the new state."""

    def __init__(self, outcomes: Outcomes, probed: Sequence[Expression], valid: Expression, layout: Layout) -> None:
        body = _BranchFreeEmitter(layout)
        rates = [body.expression(outcome.rate).text for outcome in outcomes.listed]
        *partial_sums, total = _running_sums(body, rates)
        result = body.to_word(_exit_rate(body, total, outcomes.choices), Type.DOUBLE)

        # Positive doubles are ordered as their bits are, so one test of words rules out 0, infinity and NaN.
        bits_below_total = body.pure(f"sub i64 {body.to_word(total, Type.DOUBLE)}, 1")
        can_move = body.pure(f"icmp ult i64 {bits_below_total}, {_BITS_OF_INFINITY - 1}")
        body.jump_if(can_move, "move", "done")

        body.begin("move")
        mark = _random_mark(body, total, bits_below_total)
        chosen = _count_passed(body, mark, partial_sums)
        new_state = [_word_after(body, outcomes.listed, chosen, word) for word in range(layout.words)]
        operations_to_move = len(body.values) + 2 * len(rates)  # each rate is also added up and compared
        body.enter(new_state)
        fault = write_probe(body, probed, valid)
        first_value = body.word("%state", layout.words)
        body.jump_if(fault, "fault", "done")

        body.begin("fault")
        body.store("double", double(math.nan), first_value)
        body.jump("done")

        body.begin("done")
        function = body.function("i64 @entry(ptr %state, i64 %bits, i64 %unused)", result)
        super().__init__(MachineCode([*body.tables, function]), operations_to_move + len(body.values))


def _running_sums(body: Emitter, terms: list[str]) -> list[str]:
    """The sum of the first term, of the first two, and so on.

    They are added in groups, so that few additions wait for each other. A term of 0 still leaves the sum exactly as it
    was.
    """
    first_group, *later_groups = groups_of(math.isqrt(len(terms)) + 1, terms)
    sums = list(itertools.accumulate(first_group, body.add_doubles))
    for group in later_groups:
        before_group = sums[-1]
        for within_group in itertools.accumulate(group, body.add_doubles):
            sums.append(body.add_doubles(before_group, within_group))
    return sums


def _exit_rate(body: Emitter, total: str, choices: Expression) -> str:
    """The total of the rates, divided by the number of a DTMC's choices unless that leaves nothing positive."""
    count = body.expression(choices)
    if count.span == (1, 1):
        return total
    share = body.pure(f"fdiv double {total}, {count.text}")
    is_positive = body.pure(f"fcmp ogt double {share}, 0.0")
    return body.select(is_positive, "double", share, total)


def _random_mark(body: Emitter, total: str, bits_below_total: str) -> str:
    """A double that the random `%bits` spread evenly from 0 to just below the total."""
    mantissa = body.pure("lshr i64 %bits, 12")
    bits_from_one_to_two = body.pure(f"or i64 {mantissa}, {_BITS_OF_ONE}")
    from_one_to_two = body.from_word(bits_from_one_to_two, Type.DOUBLE)
    chance = body.pure(f"fsub double {from_one_to_two}, 1.0")
    mark = body.pure(f"fmul double {chance}, {total}")
    # Rounding must not carry the mark to the end, past the last outcome.
    greatest_mark = body.from_word(bits_below_total, Type.DOUBLE)
    is_below = body.pure(f"fcmp olt double {mark}, {greatest_mark}")
    return body.select(is_below, "double", mark, greatest_mark)


def _count_passed(body: Emitter, mark: str, running_sums: Sequence[str]) -> str:
    """How many of the running sums the mark has reached, which is the number of the outcome that it falls on."""
    passed = []
    for running_sum in running_sums:
        is_passed = body.pure(f"fcmp oge double {mark}, {running_sum}")
        passed.append(body.to_word(is_passed, Type.BOOL))
    return _sum_of_words(body, passed)


def _sum_of_words(body: Emitter, terms: Sequence[str]) -> str:
    """The sum as a balanced tree, so that few additions wait for each other."""
    if not terms:
        return "0"
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    left = _sum_of_words(body, terms[:middle])
    right = _sum_of_words(body, terms[middle:])
    return body.pure(f"add i64 {left}, {right}")


def _word_after(body: Emitter, outcomes: Sequence[Outcome], chosen: str, word: int) -> str:
    """One word of the state after the `chosen` outcome. The changes that never vary are looked up in a table."""
    fixed_changes = [0] * len(outcomes)
    terms = [body.state_word(word)]
    for number, outcome in enumerate(outcomes):
        for variable, amount in outcome.changes:
            field = body.layout.fields[variable]
            if field.word != word:
                continue
            if isinstance(amount, Literal):
                fixed_changes[number] += int(amount.value) << field.shift
            else:
                shifted = body.pure(f"shl i64 {_as_int(body, amount)}, {field.shift}")
                is_chosen = body.pure(f"icmp eq i64 {chosen}, {number}")
                terms.append(body.select(is_chosen, "i64", shifted, "0"))
    # A change that is out of range can exceed a word, but is never chosen.
    table = [_wrapped_to_word(change) for change in fixed_changes]
    if any(table):
        terms.append(body.table_entry(table, chosen, "i64"))
    return _sum_of_words(body, terms)


def _as_int(body: Emitter, amount: Expression) -> str:
    """The amount of a change, which is a whole number even if its type is double."""
    text = body.expression(amount).text
    if amount.type is Type.DOUBLE:
        return body.pure(f"fptosi double {text} to i64")
    return text


def _wrapped_to_word(number: int) -> int:
    return (number + 2**63) % 2**64 - 2**63
