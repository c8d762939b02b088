"""Putting a syntax error into words, with a hint if it looks like a common slip."""

import re
import unicodedata

from bluemoon.errors import ParseError, Place, Source, suggestion
from bluemoon.languages.words import IDENTIFIER, RESERVED

# The names of the two rules in whose place a reserved word is worth pointing out.
A_NAME = "a name"
AN_EXPRESSION = "an expression"

_NEXT_TOKEN = re.compile(rf"\s*(?P<token>{IDENTIFIER}|[0-9.]+|->|\S|\Z)")


def syntax_error(source: Source, offset: int, expected: str) -> ParseError:
    """Make the error for a rule of the grammar that fails at `offset`.

    `expected` is that rule's name, in which any literal words and symbols stand in single quotes.
    """
    match = _NEXT_TOKEN.match(source, min(offset, len(source)))
    assert match
    token = match["token"]
    start = match.start("token")
    previous_end = len(source[:start].rstrip())

    # What is missing at the end of a line is better shown there than on the next one.
    starts_a_line = "\n" in source[previous_end:start]
    is_missing_at_line_end = not token or (starts_a_line and "';'" in expected)
    place = Place(source, previous_end if is_missing_at_line_end else start)
    found = _described(token, source, start, expected)
    return ParseError(f"syntax error: expected {expected}, but found {found}", place)


def _described(token: str, source: Source, start: int, expected: str) -> str:
    """Say what the unexpected token at `start` is, with any hint after it."""
    if not token:
        return "the end of the text"
    if not (token.isascii() and token.isprintable()):
        return f"the character U+{ord(token):04X} ({unicodedata.name(token, 'unnamed').lower()})"
    if token == "'":
        return "a prime ('); an update is written as in [] x=0 -> 0.5:(x'=1) + 0.5:true, and a label as \"name\""
    if token in RESERVED and expected in (A_NAME, AN_EXPRESSION):
        return f"the reserved word '{token}'"
    hint = _hint_on_symbol(token, source, start) or _hint_on_word(token, expected)
    return f"'{token[:40]}'{hint}"


def _hint_on_symbol(token: str, source: Source, start: int) -> str:
    """Return a clause on a symbol that is used as in another language, or nothing."""
    previous = source[start - 1 : start]
    is_doubled = previous == token
    onwards = source[start : start + 200]
    if onwards.startswith(("/*", "#")):
        return "; comments start with //"
    if token == "=" and is_doubled:
        return "; equality is written with a single '='"
    if token == "|" and is_doubled and re.match(r"\|\s*[FGX]\b", onwards[:40]):
        return "; conditional probabilities are not supported, but one P=? [...] can be divided by another"
    if token in ("&", "|") and is_doubled:
        return f"; the operator is a single '{token}'"
    if re.match(rf"\+\s*\(\s*{IDENTIFIER}'", onwards):
        return "; '&' joins the assignments of one update, and '+' joins updates that each have a weight"
    quoted = re.match(r'"(?P<name>[^"\n]+)"', onwards)
    if quoted:
        proper = re.sub(r"\W+|^(?=\d)", "_", quoted["name"], flags=re.ASCII)
        return f'; a name may hold no spaces, only letters, digits and _, as in "{proper}"'
    return ""


def _hint_on_word(token: str, expected: str) -> str:
    """Return a clause that offers the expected keyword which the token may misspell, or nothing."""
    if len(token) <= 3 or token in RESERVED:
        return ""
    keywords = re.findall(r"'(\w{4,})'", expected)
    return suggestion(token, keywords)
