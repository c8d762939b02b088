"""Expressions, as one pyparsing element that reads `operand (operator operand)*` in a loop.

Pending operators and open parentheses wait on a stack, so neither length nor depth costs any recursion.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import pyparsing as pp

from bluemoon.errors import ParseError, Place, Source
from bluemoon.languages.tokens import IDENTIFIER, RESERVED, WORD_END, syntax_error
from bluemoon.model.expressions import INT_MAX, Expression, Label, Name, Operation, Temporal, TimeBound, literal
from bluemoon.model.operators import FUNCTIONS

_OPERAND = re.compile(
    rf"""\s*(?:(?P<word>{IDENTIFIER})(?P<call>\s*\()?
    |(?P<number>(?:[0-9]*\.)?[0-9]+(?:[eE][-+]?[0-9]+)?)
    |(?P<prefix>\(|!|-(?!>))
    |(?P<label>"{IDENTIFIER}"))""",
    re.VERBOSE,
)
_BRACKET = re.compile(r"\s*\[")
_OLD_CALL = re.compile(rf"\s*({IDENTIFIER})\s*,")
_MEASURE = re.compile(r"[PR](?:min|max)?|[SEA]|filter")

_RIGHT_TO_LEFT = frozenset({"^", "=>", "?"})
_TEMPORAL = frozenset("XFGUWR")
_OPENING = 0  # the precedence of a parenthesis, a call, or a `?` that still waits for its `:`


@dataclass(frozen=True)
class Dialect:
    """`levels` lists the operators, loosest first. `meanings` names those that are not known by their spelling."""

    operators: re.Pattern[str]
    levels: tuple[str, ...]
    reserved: frozenset[str]
    meanings: Mapping[str, str]
    indexing: bool = False

    @cached_property
    def precedence(self) -> dict[str, int]:
        return {operator: rank for rank, level in enumerate(self.levels, 1) for operator in level.split()}


_PRISM = Dialect(
    operators=re.compile(rf"\s*(<=>|=>|<=|>=|!=|-(?!>)|[+*/^<>=&|?:,)]|[UWR]{WORD_END})"),
    levels=("U W R", "X F G", "?", "=>", "<=>", "|", "&", "!", "= !=", "< <= > >=", "+ -", "* /", "^", "neg"),
    reserved=RESERVED,
    meanings={"^": "pow"},
)


@dataclass(slots=True)
class _Pending:
    operator: str
    precedence: int
    arity: int
    place: Place
    bound: TimeBound | None = None


class ExpressionRule(pp.Token):
    """Matches the longest expression, or raises a ParseError.

    `measure` reads the operators of properties (`P`, `S`, `filter`...), and `time_bound` what may follow a temporal
    operator; without them, those are not allowed. With `juxtaposed`, an operand follows directly, as in `F<=T (x=1)`.
    """

    def __init__(
        self,
        measure: pp.ParserElement | None = None,
        time_bound: pp.ParserElement | None = None,
        juxtaposed: bool = False,
        dialect: Dialect = _PRISM,
    ) -> None:
        super().__init__()
        self.measure = measure
        self.time_bound = time_bound
        self.juxtaposed = juxtaposed
        self.dialect = dialect
        self.set_name("an expression")

    def parseImpl(self, instring: str, loc: int, do_actions: bool = True) -> tuple[int, Any]:
        reader = _Reader(self, cast(Source, instring), loc)
        reader.operand()
        while reader.operator():
            reader.operand()
        return reader.offset, [reader.finish()]


class _Reader:
    def __init__(self, rule: ExpressionRule, source: Source, offset: int) -> None:
        self.rule = rule
        self.source = source
        self.offset = offset
        self.dialect = rule.dialect
        self.precedence = rule.dialect.precedence
        self.operands: list[Expression] = []
        self.pending: list[_Pending] = []

    def operand(self) -> None:
        """Read prefix operators and opening parentheses, up to and including an operand."""
        while True:
            match = _OPERAND.match(self.source, self.offset)
            if not match:
                raise syntax_error(self.source, self.offset, "an expression")
            kind = "word" if match["word"] else cast(str, match.lastgroup)
            text = match[kind]
            place = Place(self.source, match.start(kind))
            self.offset = match.end(kind)
            if kind == "prefix":
                operator = "neg" if text == "-" else text
                self.pending.append(_Pending(operator, self.precedence.get(operator, _OPENING), 1, place))
            elif kind == "number":
                return self.operands.append(_number(text, place))
            elif kind == "label":
                return self.operands.append(Label(place, None, (), text[1:-1]))
            elif match["call"] and self._is_call(text):
                self.offset = match.end()
                self._open_call(text, place)
            elif self.dialect.indexing and (bracket := _BRACKET.match(self.source, self.offset)):
                self.offset = bracket.end()
                self.operands.append(Name(place, None, (), text))
                self.pending.append(_Pending("index", _OPENING, 2, place))
            elif self.dialect.indexing and text in self.precedence and text != "neg":  # as in `floor x`
                self.pending.append(_Pending(text, self.precedence[text], 1, place))
            elif text in ("X", "F", "G") and self.rule.time_bound:
                self.pending.append(_Pending(text, self.precedence[text], 1, place, self._time_bound(text)))
            else:
                return self.operands.append(self._word(text, place))

    def operator(self) -> bool:
        """Read closing parentheses, up to and including an infix operator. False at the end of the expression."""
        while match := self.dialect.operators.match(self.source, self.offset):
            text = match[1]
            if text in _TEMPORAL and not self.rule.time_bound:
                break
            if text in self.precedence:
                self._reduce(self.precedence[text] + (text in _RIGHT_TO_LEFT))
                self.offset = match.end()
                bound = self._time_bound(text) if text in _TEMPORAL else None
                precedence = _OPENING if text == "?" else self.precedence[text]
                self.pending.append(_Pending(text, precedence, 2, Place(self.source, match.start(1)), bound))
                return True
            self._reduce(1)
            if not self.pending:
                break
            opening = self.pending[-1]
            if (text == ":") != (opening.operator == "?") or (text == "," and opening.operator == "("):
                break
            if (text == "]") != (opening.operator == "index"):
                break
            self.offset = match.end()
            if text in ")]":
                self._apply(self.pending.pop())
                continue
            opening.arity += 1
            if text == ":":
                opening.precedence = self.precedence["?"]
            return True
        return False

    def finish(self) -> Expression:
        self._reduce(1)
        if self.pending:
            raise syntax_error(
                self.source, self.offset, {"?": "':'", "index": "']'"}.get(self.pending[-1].operator, "')'")
            )
        return self.operands[0]

    def _is_call(self, word: str) -> bool:
        return word in FUNCTIONS or word == "func" or not (word in self.dialect.reserved or self.rule.juxtaposed)

    def _open_call(self, function: str, place: Place) -> None:
        if function == "func":
            old_style = _OLD_CALL.match(self.source, self.offset)
            if not old_style:
                raise syntax_error(self.source, self.offset, "a function's name and a comma")
            function = old_style[1]
            self.offset = old_style.end()
        self.pending.append(_Pending(function, _OPENING, 1, place))

    def _word(self, word: str, place: Place) -> Expression:
        if word not in self.dialect.reserved:
            return Name(place, None, (), word)
        if word in ("true", "false"):
            return literal(word == "true", place)
        if self.rule.measure and _MEASURE.fullmatch(word):
            self.offset, (measure,) = self.rule.measure._parse(self.source, place.offset)
            return cast(Expression, measure)
        raise syntax_error(self.source, place.offset, "an expression")

    def _time_bound(self, operator: str) -> TimeBound | None:
        if operator == "X" or not self.rule.time_bound:
            return None
        self.offset, found = self.rule.time_bound._parse(self.source, self.offset)
        return found[0] if found else None

    def _reduce(self, precedence: int) -> None:
        while self.pending and self.pending[-1].precedence >= precedence:
            self._apply(self.pending.pop())

    def _apply(self, pending: _Pending) -> None:
        if pending.operator == "(":
            return
        operands = tuple(self.operands[-pending.arity :])
        del self.operands[-pending.arity :]
        if pending.operator in _TEMPORAL and pending.precedence != _OPENING:
            self.operands.append(Temporal(pending.place, None, operands, pending.operator, pending.bound))
        else:
            operator = self.dialect.meanings.get(pending.operator, pending.operator)
            self.operands.append(Operation(pending.place, None, operands, operator))


def _number(text: str, place: Place) -> Expression:
    if text.isdigit() and (text == "0" or text[0] != "0"):
        if len(text) > 10 or int(text) > INT_MAX:
            raise ParseError("32-bit integer overflow: this number is too large for an int; add .0 for a double", place)
        return literal(int(text), place)
    value = float(text)
    if math.isinf(value) or (value == 0 and text.lower().partition("e")[0].strip("0.")):
        raise ParseError("this number is outside the range of a double", place)
    return literal(value, place)
