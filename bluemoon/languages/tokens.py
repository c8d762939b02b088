"""What the grammars share: clean text, names, punctuation, and readable syntax errors."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pyparsing as pp

from bluemoon.errors import LimitError, ParseError, Place, Source, suggestion
from bluemoon.model.expressions import Name
from bluemoon.support.files import MAX_TEXT_BYTES, unify_line_ends
from bluemoon.support.resources import collection_paused

IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
WORD_END = r"(?![A-Za-z0-9_])"
_KEYWORDS = """
    A C E F G I P R S U W X bool clock const ctmc double dtmc endinit endinvariant endmodule endobservables endrewards
    endsystem false filter formula func global init int invariant label max mdp min module nondeterministic observable
    observables pomdp popta prob probabilistic pta rate rewards stochastic system true Pmin Pmax Rmin Rmax
"""
RESERVED = frozenset(_KEYWORDS.split())

# Comments with the blanks around them, or a long blank. pyparsing would pass these a character at a time, in each rule.
_GAP, _GAP_WITH_BLOCKS = (
    re.compile(rf"(?<!\s)\s*+(?:(?:{comment})\s*+)++|\s{{100,}}+")
    for comment in (r"//[^\n]*+", r"//[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)")
)
_ODD_SPACE = re.compile(r"[^\S\n ]|[\u200b\u200c\u200d\u2060\ufeff\x1a]")
# What word processors and PDF files put in place of ASCII.
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2032\u2010\u2011\u2013\u2014\u2212", "\"\"\"'''-----")
_NEXT_TOKEN = re.compile(rf"\s*({IDENTIFIER}|[0-9.]+|->|\S|\Z)")


def plain_text(text: str, name: str) -> str:
    if len(text) > MAX_TEXT_BYTES:
        raise LimitError(f"the text is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB", file=name)
    return unify_line_ends(text).removeprefix("\ufeff")


def source_of(text: str, name: str, block_comments: bool = False) -> Source:
    """Cut out comments and straighten typography."""
    text = plain_text(text, name)
    cuts = [(0, 0)]

    def blank(gap: re.Match[str]) -> str:
        here, there = cuts[-1]
        cuts.append((here + gap.start() - there + 1, gap.end()))
        if text.find("\n", *gap.span()) >= 0:
            return "\n"
        return " "

    cleaned = (_GAP_WITH_BLOCKS if block_comments else _GAP).sub(blank, text)
    return Source.of(name, text, _ODD_SPACE.sub(" ", cleaned).translate(_TYPOGRAPHY), cuts)


def syntax_error(source: Source, offset: int, expected: str) -> ParseError:
    token = _NEXT_TOKEN.match(source, min(offset, len(source)))
    assert token
    found = token[1]
    start = token.start(1)
    previous_end = len(source[:start].rstrip())
    hint = ""
    if not found:
        described = "the end of the text"
    elif not (found.isascii() and found.isprintable()):
        described = f"the character U+{ord(found):04X} ({unicodedata.name(found, 'unnamed').lower()})"
    elif found == "'":
        described = "a prime (')"
        hint = '; an update is written as in [] x=0 -> 0.5:(x\'=1) + 0.5:true, and a label as "name"'
    elif found in RESERVED and expected in ("a name", "an expression"):
        described = f"the reserved word '{found}'"
    else:
        described = f"'{found[:40]}'"
        if source.startswith("/*", start) or found == "#":
            hint = "; comments start with //"
        elif found == "=" and source[start - 1 : start] == "=":
            hint = "; equality is written with a single '='"
        elif source.startswith("||", start - 1) and re.match(r"\|\s*[FGX]\b", source[start : start + 40]):
            hint = "; conditional probabilities are not supported, but one P=? [...] can be divided by another"
        elif found in "&|" and source[start - 1 : start] == found:
            hint = f"; the operator is a single '{found}'"
        elif found == "+" and re.match(rf"\+\s*\(\s*{IDENTIFIER}'", source[start : start + 200]):
            hint = "; '&' joins the assignments of one update, and '+' joins updates that each have a weight"
        elif found == '"' and (quoted := re.match(r'"[^"\n]+"', source[start : start + 200])):
            hint = f"; a name may hold no spaces, only letters, digits and _, as in {_as_name(quoted[0])}"
        elif len(found) > 3 and found not in RESERVED:
            hint = suggestion(found, re.findall(r"'(\w{4,})'", expected))
    # What is missing at the end of a line is better shown there than on the next one.
    missing_at_line_end = not found or ("';'" in expected and "\n" in source[previous_end:start])
    place = Place(source, previous_end if missing_at_line_end else start)
    return ParseError(f"syntax error: expected {expected}, but found {described}{hint}", place)


def _as_name(quoted: str) -> str:
    return '"' + re.sub(r"\W+|^(?=\d)", "_", quoted[1:-1], flags=re.ASCII) + '"'


def parse(grammar: pp.ParserElement, source: Source) -> list[Any]:
    try:
        with collection_paused():
            return list(grammar.parse_with_tabs().parse_string(source))
    except pp.ParseBaseException as failure:
        raise syntax_error(source, failure.loc, failure.msg.removeprefix("Expected ")) from None
    except RecursionError:
        raise LimitError("the text is nested too deeply", file=source.name) from None


def build(rule: pp.ParserElement, make: Callable[..., object]) -> pp.ParserElement:
    """Make `rule` yield `make(place, *tokens)`."""

    def action(source: Any, offset: int, tokens: pp.ParseResults) -> list[object]:
        while source[offset : offset + 1].isspace():
            offset += 1
        return [make(Place(source, offset), *tokens)]

    return rule.add_parse_action(action)


def symbol(text: str, name: str | None = None) -> pp.ParserElement:
    return pp.Literal(text).set_name(name or f"'{text}'").suppress()


def one_of(*words: str) -> pp.ParserElement:
    return pp.Regex(f"(?:{'|'.join(words)}){WORD_END}").set_name(" or ".join(f"'{word}'" for word in words))


def keyword(word: str, name: str | None = None) -> pp.ParserElement:
    return one_of(word).set_name(name or f"'{word}'").suppress()


def ahead(pattern: str) -> pp.ParserElement:
    return pp.Regex(f"(?={pattern})").suppress()


def named(pattern: str, description: str) -> pp.ParserElement:
    return build(pp.Regex(pattern).set_name(description), lambda place, text: Name(place, None, (), text.strip("\"'")))


_UNRESERVED = f"(?!(?:{'|'.join(sorted(RESERVED))}){WORD_END}){IDENTIFIER}"
name = named(_UNRESERVED, "a name")
any_name = named(IDENTIFIER, "a name")
primed_name = named(f"{IDENTIFIER}'", "a variable with a prime, as in (x'=1)")
quoted_name = named(f'"{IDENTIFIER}"', "a name in double quotes (letters, digits and _)")
