"""PRISM's -test: comparing results with the `// RESULT` comments above the properties."""

import contextlib
import math
import re
from collections.abc import Mapping
from enum import Enum
from typing import NamedTuple

from bluemoon.errors import Error
from bluemoon.languages import syntax
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.scope import Scope
from bluemoon.languages.words import FRACTION, quotient_of
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.operators import evaluate
from bluemoon.report.validation import RISK
from bluemoon.results import Result
from bluemoon.support.formatting import as_in_prism
from bluemoon.values import Scalar

# As in "// RESULT (n=3,k=1): 0.25". The groups are the conditions on constants, and what is expected.
_COMMENT = re.compile(r"\bRESULT[ \t]*(?:\(([^)\n]*)\))?[ \t]*:(.*)")
# PRISM reads these before it tries an expression, in which an int has only 32 bits.
_PLAIN_NUMBER = re.compile(r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|Infinity|Inf|NaN)")
_TOLERANCE = 1e-5  # PRISM's, since comments hold its rounded values
_ABSOLUTE_FOR_ZERO = 1e-12  # since nothing else is relatively close to 0
_SAME_CONSTANT = 1e-10  # relative, which forgives the rounding to twelve digits in exported comments

Names = Mapping[str, Expression]  # what each of the model's names stands for


class Outcome(Enum):
    """How the test of a result came out. The values are PRISM's words."""

    PASS = "PASS"
    FAIL = "FAIL"
    NOT_TESTED = "NOT TESTED"


class Judgement(NamedTuple):
    """The `outcome` of testing a result, and the `reason` for it unless it passed.

    `excuses_error` says that an error in the result should not fail the run, since a comment allows for it.
    """

    outcome: Outcome
    reason: str = ""
    excuses_error: bool = False

    def __str__(self) -> str:
        if self.reason:
            return f"{self.outcome.value}: {self.reason}"
        return self.outcome.value


def comments_above(declaration: syntax.Property) -> str:
    """The original text between the property and whatever comes before it."""
    source = declaration.value.place.source
    start = declaration.start
    while start > 0 and source[start - 1].isspace():  # the parser sees comments as blanks
        start -= 1
    return source.original[source.in_original(start) : source.in_original(declaration.start)]


def judge(result: Result, comments: str, names: Names) -> Judgement:
    """Test the result against the first of the comments whose conditions on the constants hold."""
    for conditions, rest_of_line in _COMMENT.findall(comments):
        expected = rest_of_line.partition("//")[0].strip()
        try:
            if _conditions_hold(conditions, result, names):
                return _compare_without_remark(result, expected, names)
        except Error as error:
            return Judgement(Outcome.FAIL, f"cannot read the expected result '{expected}': {error.message}")
    return Judgement(Outcome.NOT_TESTED, "no // RESULT comment applies")


def _conditions_hold(conditions: str, result: Result, names: Names) -> bool:
    """Whether the constants have the values in a list such as "n=3,k=1"."""
    for condition in conditions.split(","):
        if not condition.strip():
            continue
        written_name, _, written_value = condition.partition("=")
        name = written_name.strip()
        if name not in result.constants and name not in names:
            return False
        actual = _evaluated(name, result, names)
        required = _evaluated(written_value.strip(), result, names)
        if not math.isclose(actual, required, rel_tol=_SAME_CONSTANT):
            return False
    return True


def _evaluated(text: str, result: Result, names: Names) -> Scalar:
    """The value of an expression in a comment, which may use the constants of the model and of the result."""
    if _PLAIN_NUMBER.fullmatch(text):
        return float(text)
    if re.fullmatch(FRACTION, text):
        return float(quotient_of(text))
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    expression = parse_expression(text, "<RESULT>")
    given = {name: literal(value, expression.place) for name, value in result.constants.items()}
    return evaluate(Scope({**names, **given}).check(expression))


def _compare_without_remark(result: Result, expected: str, names: Names) -> Judgement:
    """Compare with the whole text or, if that is no value, with its first word, which is all that PRISM reads."""
    first_word = re.split(r"\s", expected)[0]
    if first_word != "?":
        with contextlib.suppress(Error):
            return _compare(result, expected, names)
    return _compare(result, first_word, names)


def _compare(result: Result, expected: str, names: Names) -> Judgement:
    if expected == "?":
        return Judgement(Outcome.NOT_TESTED, "the comment gives no value", excuses_error=True)
    if _is_as_expected(result, expected, names):
        return Judgement(Outcome.PASS, excuses_error=True)
    if result.error:
        got = "an error"
    elif result.value is None:
        got = "no value"
    else:
        got = as_in_prism(result.value)
    return Judgement(Outcome.FAIL, f"expected {expected}, but got {got}")


def _is_as_expected(result: Result, expected: str, names: Names) -> bool:
    if expected.startswith("Error"):  # the words after it are those of PRISM's message
        return result.error is not None
    if result.value is None:
        return False
    wanted_values = [_evaluated(text.strip(), result, names) for text in _expected_texts(expected)]
    found_values = result.value if isinstance(result.value, tuple) else (result.value,)
    if len(found_values) == 1 and len(wanted_values) == 2:  # bounds on one value
        low, high = wanted_values
        (found,) = found_values
        return _matches(result, found, min(max(float(found), low), high))
    if len(found_values) != len(wanted_values):
        return False
    return all(_matches(result, found, wanted) for found, wanted in zip(found_values, wanted_values, strict=True))


def _expected_texts(expected: str) -> list[str]:
    """The two ends of a range such as "[0,1]", or else the one value of a text such as "~0.5" or "1/2 = 0.5"."""
    if expected.startswith("["):
        return expected.strip("[]").split(",")
    value, _, _ = expected.lstrip("~").partition(" = ")
    return [value]


def _matches(result: Result, found: Scalar, wanted: Scalar) -> bool:
    """Whether a value of the result agrees with the wanted one. An estimate's widest interval must hold that."""
    if isinstance(found, bool) or isinstance(wanted, bool):
        return found is wanted
    interval = result.interval_at(1 - RISK) if result.confidence else None
    if interval:
        return interval.holds(wanted)
    if math.isnan(found) and math.isnan(wanted):
        return True
    absolute_tolerance = _ABSOLUTE_FOR_ZERO if wanted == 0 else 0
    return math.isclose(found, wanted, rel_tol=_TOLERANCE, abs_tol=absolute_tolerance)
