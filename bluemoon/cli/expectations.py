"""PRISM's -test: comparing results with the `// RESULT` comments above the properties."""

import math
import re
from collections.abc import Mapping, Sequence

from bluemoon.errors import Error
from bluemoon.languages import syntax
from bluemoon.languages.prism.property_grammar import parse_expression
from bluemoon.languages.scope import Scope
from bluemoon.model.expressions import Expression, literal
from bluemoon.model.operators import evaluate
from bluemoon.report.validation import RISK
from bluemoon.results import Result
from bluemoon.support.formatting import as_in_prism
from bluemoon.values import Scalar

_COMMENT = re.compile(r"//[ \t]*RESULT[ \t]*(?:\(([^)\n]*)\))?[ \t]*:(.*)")
_TOLERANCE = 1e-5  # PRISM's, since comments hold its rounded values
_ABSOLUTE_FOR_ZERO = 1e-12


def comments_above(declaration: syntax.Property) -> str:
    source = declaration.value.place.source
    start = declaration.start
    while start and source[start - 1].isspace():
        start -= 1
    return source.original[source.in_original(start) : source.in_original(declaration.start)]


def judge(result: Result, comments: str, names: Mapping[str, Expression]) -> tuple[bool, str]:
    """Whether the result passes, and the words for it. `names` are the model's constants."""
    for conditions, text in _COMMENT.findall(comments):
        expected = text.partition("//")[0].strip()
        try:
            if _applies(conditions, result, names):
                return _compare(result, expected, names)
        except Error as error:
            return False, f"FAIL: cannot read the expected result '{expected}': {error.message}"
    return result.error is None, "NOT TESTED: no // RESULT comment applies"


def _value(text: str, result: Result, names: Mapping[str, Expression]) -> Scalar:
    if text.lstrip("+-") in ("Infinity", "Inf", "NaN"):
        return float(text)
    expression = parse_expression(text, "<RESULT>")
    known = {**names, **{name: literal(value, expression.place) for name, value in result.constants.items()}}
    return evaluate(Scope(known).check(expression))


def _applies(conditions: str, result: Result, names: Mapping[str, Expression]) -> bool:
    for name, _, value in (condition.partition("=") for condition in conditions.split(",") if condition.strip()):
        if name.strip() not in result.constants and name.strip() not in names:
            return False
        if not math.isclose(_value(name.strip(), result, names), _value(value.strip(), result, names), rel_tol=1e-10):
            return False
    return True


def _compare(result: Result, expected: str, names: Mapping[str, Expression]) -> tuple[bool, str]:
    if expected == "?":
        return True, "NOT TESTED: the comment gives no value"
    if expected.startswith("Error"):  # the words after it are those of PRISM's message
        passed = result.error is not None
    elif result.value is None:
        passed = False
    else:
        if expected.startswith("["):
            texts = expected.strip("[]").split(",")
        else:
            texts = [expected.lstrip("~").partition(" = ")[0]]
        wanted: Sequence[Scalar] = [_value(text.strip(), result, names) for text in texts]
        found = result.value if isinstance(result.value, tuple) else (result.value,)
        passed = len(found) == len(wanted) and all(_matches(result, *pair) for pair in zip(found, wanted, strict=True))
    if result.error:
        got = "an error"
    elif result.value is None:
        got = "no value"
    else:
        got = as_in_prism(result.value)
    return passed, "PASS" if passed else f"FAIL: expected {expected}, but got {got}"


def _matches(result: Result, found: Scalar, wanted: Scalar) -> bool:
    if isinstance(found, bool) or isinstance(wanted, bool):
        return found is wanted
    if result.confidence and (interval := result.interval_at(1 - RISK)):
        return interval.holds(wanted)
    close = math.isclose(found, wanted, rel_tol=_TOLERANCE, abs_tol=0 if wanted else _ABSOLUTE_FOR_ZERO)
    return close or (math.isnan(found) and math.isnan(wanted))
