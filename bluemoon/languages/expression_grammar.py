"""Expressions, as one pyparsing element that reads `operand (operator operand)*` in a loop.

This is the shunting-yard algorithm. Pending operators and open parentheses wait on a stack, so neither length nor depth
costs any recursion.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import pyparsing as pp

from bluemoon.errors import ParseError, Place, Source
from bluemoon.languages.syntax_errors import AN_EXPRESSION, syntax_error
from bluemoon.languages.words import IDENTIFIER, INT_DIGITS, RESERVED, WORD_END, double_of
from bluemoon.model.expressions import INT_MAX, Expression, Label, Name, Operation, Temporal, TimeBound, literal
from bluemoon.model.operators import FUNCTIONS

_OPERAND = re.compile(
    rf"""\s*(?:(?P<word>{IDENTIFIER})(?P<call>\s*\()?
    |(?P<number>(?:[0-9]*\.)?[0-9]+(?:[eE][-+]?[0-9]+)?)
    |(?P<prefix>\(|!|-(?!>))
    |(?P<label>"[^"\s]+"))""",  # a fault tree's names may hold any sign
    re.VERBOSE,
)
_BRACKET = re.compile(r"\s*\[")
_OLD_CALL = re.compile(rf"\s*(?P<function>{IDENTIFIER})\s*,")  # the rest of `func(max, 1, 2)`, up to its arguments
# These words are not reserved, so only what follows tells the operators from names.
_MEASURE_OF_STORM = re.compile(r"(?:LRA|T)(?:min|max)?\s*(?:=\s*\?|[<>]=?\s*[\w.+-]+\s*\[)")
_MEASURE = re.compile(r"[PR](?:min|max)?|[SEA]|filter")

_RIGHT_TO_LEFT = frozenset({"^", "=>", "?"})
_TEMPORAL = frozenset("XFGUWR")
_OPENING = 0  # the precedence of a parenthesis, a call, an index, or a `?` that still waits for its `:`
_AWAITED_MARK = {"(": ")", "?": ":", "index": "]"}  # every other opening is a call, which takes commas too


@dataclass(frozen=True)
class Dialect:
    """How one language spells its expressions."""

    operators: re.Pattern[str]  # finds, as its one group, an infix operator or a mark such as `)` or `,`
    loosest_first: tuple[str, ...]  # each entry lists the operators of one precedence; `neg` is the unary minus
    reserved: frozenset[str]  # the words that cannot be names
    meanings: Mapping[str, str]  # what a checked model calls an operator, if not by its spelling
    has_arrays: bool = False  # whether `a[i]` is an element
    prefix_functions: frozenset[str] = frozenset()  # those that need no parentheses, as in `floor x`

    @cached_property
    def precedence(self) -> dict[str, int]:
        """A number for each operator, which is higher the tighter it binds, and always above that of an opening."""
        ranked = enumerate(self.loosest_first, start=_OPENING + 1)
        return {operator: rank for rank, operators in ranked for operator in operators.split()}


_PRISM = Dialect(
    operators=re.compile(rf"\s*(<=>|=>|<=|>=|!=|-(?!>)|[+*/^<>=&|?:,)]|[UWR]{WORD_END})"),
    loosest_first=("U W R", "X F G", "?", "=>", "<=>", "|", "&", "!", "= !=", "< <= > >=", "+ -", "* /", "^", "neg"),
    reserved=RESERVED,
    meanings={"^": "pow"},
)


@dataclass(slots=True)
class _Pending:
    """An operator or an opening whose last operand is still to come. `arity` counts its operands, that one included."""

    operator: str
    precedence: int
    arity: int
    place: Place
    bound: TimeBound | None = None


class ExpressionRule(pp.Token):
    """A rule that matches the longest expression, or raises a ParseError.

    `measure` reads the operators of properties (`P`, `S`, `filter`...), and `time_bound` what may follow a temporal
    operator; without them, those are not allowed. With `juxtaposed`, an operand follows directly, as in `F<=T (x=1)`,
    so a parenthesis after a name begins no call.

    The two rules are entered in the middle of the text through their `parseImpl`. That runs the actions of the rules
    within them, but not their own, so they must have none.
    """

    def __init__(
        self,
        measure: pp.Forward | None = None,
        time_bound: pp.Opt | None = None,
        *,
        juxtaposed: bool = False,
        dialect: Dialect = _PRISM,
    ) -> None:
        super().__init__()
        self.measure = measure
        self.time_bound = time_bound
        self.juxtaposed = juxtaposed
        self.dialect = dialect
        self.set_name(AN_EXPRESSION)

    def parseImpl(self, instring: str, loc: int, do_actions: bool = True) -> tuple[int, Any]:
        """Read an expression from the offset `loc` on, and give pyparsing its end and its one token."""
        reader = _Reader(self, cast(Source, instring), loc)
        reader.read_operand()
        while reader.read_operator():
            reader.read_operand()
        return reader.offset, [reader.finish()]


class _Reader:
    """The state of reading one expression: the `offset` reached, and the two stacks."""

    def __init__(self, rule: ExpressionRule, source: Source, offset: int) -> None:
        self.rule = rule
        self.source = source
        self.offset = offset
        self.dialect = rule.dialect
        self.precedence = rule.dialect.precedence
        self.operands: list[Expression] = []
        self.pending: list[_Pending] = []

    def read_operand(self) -> None:
        """Read prefix operators and openings, up to and including an operand."""
        operand = None
        while operand is None:
            match = _OPERAND.match(self.source, self.offset)
            if not match:
                raise syntax_error(self.source, self.offset, AN_EXPRESSION)
            kind = "word" if match["word"] else str(match.lastgroup)
            text = match[kind]
            place = Place(self.source, match.start(kind))
            self.offset = match.end(kind)
            if kind == "number":
                operand = _number(text, place)
            elif kind == "label":
                operand = Label(place, None, (), text[1:-1])
            elif kind == "prefix":
                operator = "neg" if text == "-" else text
                self.pending.append(_Pending(operator, self.precedence.get(operator, _OPENING), 1, place))
            elif match["call"] and self._can_be_called(text):
                self.offset = match.end()
                self._open_call(text, place)
            else:
                operand = self._read_word(text, place)
        self.operands.append(operand)

    def read_operator(self) -> bool:
        """Read closing marks, up to and including an infix operator, a comma or a colon.

        Return whether an operand must follow. If not, the expression has ended.
        """
        while True:
            match = self.dialect.operators.match(self.source, self.offset)
            if not match:
                return False
            text = match[1]
            if text in _TEMPORAL and not self.rule.time_bound:
                return False
            if text in self.precedence:
                self.offset = match.end()
                self._push_infix(text, Place(self.source, match.start(1)))
                return True
            self._apply_tighter_than(_OPENING)
            if not self.pending or not _belongs_to(text, self.pending[-1]):
                return False  # the mark is that of the rule around this expression
            self.offset = match.end()
            if text in (",", ":"):
                self._await_another_operand(self.pending[-1])
                return True
            self._apply(self.pending.pop())

    def finish(self) -> Expression:
        """Apply the operators that are left, and return the whole expression."""
        self._apply_tighter_than(_OPENING)
        if self.pending:
            missing = _AWAITED_MARK.get(self.pending[-1].operator, ")")
            raise syntax_error(self.source, self.offset, f"'{missing}'")
        return self.operands[0]

    def _can_be_called(self, word: str) -> bool:
        """Tell whether a parenthesis after this word begins a call. An unknown function is refused only later."""
        if word in FUNCTIONS or word == "func":
            return True
        return word not in self.dialect.reserved and not self.rule.juxtaposed

    def _open_call(self, function: str, place: Place) -> None:
        """Begin a call, whose opening parenthesis has been read."""
        if function == "func":
            old_style = _OLD_CALL.match(self.source, self.offset)
            if not old_style:
                raise syntax_error(self.source, self.offset, "a function's name and a comma")
            function = old_style["function"]
            self.offset = old_style.end()
        self.pending.append(_Pending(function, _OPENING, 1, place))

    def _read_word(self, word: str, place: Place) -> Expression | None:
        """Return the operand that a word begins, or None if it only opens something whose operand is still to come."""
        if self.dialect.has_arrays and self._open_index(word, place):
            return None
        if word in self.dialect.prefix_functions:
            self.pending.append(_Pending(word, self.precedence[word], 1, place))
            return None
        is_storms_operator = self.rule.measure and _MEASURE_OF_STORM.match(self.source, place.offset)
        if word not in self.dialect.reserved and not is_storms_operator:
            return Name(place, None, (), word)
        if word in ("true", "false"):
            return literal(word == "true", place)
        if self.rule.time_bound and word in ("X", "F", "G"):
            self.pending.append(_Pending(word, self.precedence[word], 1, place, self._read_time_bound(word)))
            return None
        if self.rule.measure and (is_storms_operator or _MEASURE.fullmatch(word)):
            self.offset, (measure,) = self.rule.measure.parseImpl(self.source, place.offset)
            return cast(Expression, measure)
        raise syntax_error(self.source, place.offset, AN_EXPRESSION)

    def _open_index(self, array: str, place: Place) -> bool:
        """Begin an element of the array if a bracket follows, and return whether one does."""
        bracket = _BRACKET.match(self.source, self.offset)
        if not bracket:
            return False
        self.offset = bracket.end()
        self.operands.append(Name(place, None, (), array))
        self.pending.append(_Pending("index", _OPENING, 2, place))
        return True

    def _read_time_bound(self, operator: str) -> TimeBound | None:
        """Read the bound after a temporal operator, if it has one."""
        if operator == "X" or not self.rule.time_bound:
            return None
        self.offset, bounds = self.rule.time_bound.parseImpl(self.source, self.offset)
        return bounds[0] if bounds else None

    def _push_infix(self, operator: str, place: Place) -> None:
        """Complete the operator's left operand, and let it wait for its right one."""
        precedence = self.precedence[operator]
        if operator == "=" and self.pending and self.pending[-1].operator == "!":
            # An automaton's `!` binds tightly, but this spelling is PRISM's, where `!x=1` is `!(x=1)`.
            self.pending[-1].precedence = min(self.pending[-1].precedence, precedence - 1)
        if operator in _RIGHT_TO_LEFT:
            self._apply_tighter_than(precedence)
        else:
            self._apply_tighter_than(precedence - 1)  # so its equals to the left come first
        if operator == "?":
            precedence = _OPENING
        bound = self._read_time_bound(operator) if operator in _TEMPORAL else None
        self.pending.append(_Pending(operator, precedence, 2, place, bound))

    def _await_another_operand(self, opening: _Pending) -> None:
        """Pass the comma of a call, or the colon that turns a `?` into an ordinary operator."""
        opening.arity += 1
        if opening.operator == "?":
            opening.precedence = self.precedence["?"]

    def _apply_tighter_than(self, precedence: int) -> None:
        while self.pending and self.pending[-1].precedence > precedence:
            self._apply(self.pending.pop())

    def _apply(self, pending: _Pending) -> None:
        """Replace the operator's operands, at the top of their stack, with its node."""
        if pending.operator == "(":
            return
        operands = tuple(self.operands[-pending.arity :])
        del self.operands[-pending.arity :]
        if pending.operator in _TEMPORAL and pending.precedence != _OPENING:  # and so is no call of that name
            self.operands.append(Temporal(pending.place, None, operands, pending.operator, pending.bound))
        else:
            operator = self.dialect.meanings.get(pending.operator, pending.operator)
            self.operands.append(Operation(pending.place, None, operands, operator))


def _belongs_to(mark: str, opening: _Pending) -> bool:
    """Tell whether a mark such as `)` or `,` closes or continues this opening."""
    if opening.operator in _AWAITED_MARK:
        return mark == _AWAITED_MARK[opening.operator]
    return mark in (",", ")")


def _number(text: str, place: Place) -> Expression:
    """Make the literal for a number. Digits with a leading zero, such as 007, are a double."""
    is_int = text.isdigit() and (text == "0" or text[0] != "0")
    if not is_int:
        return literal(double_of(text, place), place)
    if len(text) > INT_DIGITS or int(text) > INT_MAX:
        raise ParseError("32-bit integer overflow: this number is too large for an int; add .0 for a double", place)
    return literal(int(text), place)
