"""What the grammars share: clean text, rules for names and punctuation, and the running of a grammar."""

import re
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import pyparsing as pp

from bluemoon.errors import LimitError, Place, Source
from bluemoon.languages import syntax
from bluemoon.languages.syntax_errors import A_NAME, syntax_error
from bluemoon.languages.words import IDENTIFIER, RESERVED, WORD_END
from bluemoon.model.expressions import Expression, Name
from bluemoon.support.files import MAX_TEXT_BYTES, unify_line_ends
from bluemoon.support.resources import collection_paused

T = TypeVar("T")


def _gap_pattern(comment: str) -> re.Pattern[str]:
    """Compile a pattern for a run of such comments with the blanks around them, or for a long blank.

    pyparsing would pass these a character at a time, in each rule.
    """
    return re.compile(rf"(?<!\s)\s*+(?:(?:{comment})\s*+)++|\s{{100,}}+")


_LINE_COMMENT = r"//[^\n]*+"
_BLOCK_COMMENT = r"/\*(?s:.*?)(?:\*/|\Z)"
_GAP = _gap_pattern(_LINE_COMMENT)
_GAP_WITH_BLOCKS = _gap_pattern(f"{_LINE_COMMENT}|{_BLOCK_COMMENT}")
_ODD_SPACE = re.compile(r"[^\S\n ]|[\u200b\u200c\u200d\u2060\ufeff\x1a]")
# What word processors and PDF files put in place of ASCII.
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u2032\u2010\u2011\u2013\u2014\u2212", "\"\"\"'''-----")


def plain_text(text: str, name: str) -> str:
    """Give a text newlines for all line ends and drop its byte order mark. `name` is its file's."""
    if len(text) > MAX_TEXT_BYTES:
        raise LimitError(f"the text is larger than the limit of {MAX_TEXT_BYTES // 2**20} MiB", file=name)
    return unify_line_ends(text).removeprefix("\ufeff")


def source_of(text: str, name: str, *, block_comments: bool = False) -> Source:
    """Prepare a text for a grammar: cut out its comments, and straighten its typography."""
    original = plain_text(text, name)
    cuts = [(0, 0)]

    def cut_out(gap: re.Match[str]) -> str:
        """Note where the two texts run alike again, and return the one character that stands for the gap."""
        last_cut, last_cut_in_original = cuts[-1]
        kept_since = gap.start() - last_cut_in_original
        cuts.append((last_cut + kept_since + 1, gap.end()))
        ends_a_line = original.find("\n", gap.start(), gap.end()) >= 0
        return "\n" if ends_a_line else " "

    gaps = _GAP_WITH_BLOCKS if block_comments else _GAP
    without_gaps = gaps.sub(cut_out, original)
    cleaned = _ODD_SPACE.sub(" ", without_gaps).translate(_TYPOGRAPHY)
    return Source.of(name, original, cleaned, cuts)


def parse(grammar: pp.ParserElement, source: Source) -> list[Any]:
    """Return all that the grammar makes of the source, or raise a ParseError."""
    try:
        with collection_paused():
            return list(grammar.parse_with_tabs().parse_string(source))
    except pp.ParseBaseException as failure:
        # Only `msg` names the rule that failed. Each enclosing choice overwrites `parser_element` with its alternative.
        expected = failure.msg.removeprefix("Expected ")
        raise syntax_error(source, failure.loc, expected) from None
    except RecursionError:
        raise LimitError("the text is nested too deeply", file=source.name) from None


def parse_document(grammar: pp.ParserElement, source: Source) -> syntax.Document:
    """Parse a whole file, whose grammar yields its top-level items."""
    return syntax.Document(source, tuple(parse(grammar, source)))


def build(rule: pp.ParserElement, make: Callable[..., object]) -> pp.ParserElement:
    """Make `rule` yield `make(place, *tokens)`, where the place is that of its first character."""

    def action(source: Any, offset: int, tokens: pp.ParseResults) -> list[object]:
        while source[offset : offset + 1].isspace():
            offset += 1
        return [make(Place(source, offset), *tokens)]

    return rule.add_parse_action(action)


def in_pairs(tokens: Sequence[T]) -> tuple[tuple[T, T], ...]:
    """Pair the first token with the second, the third with the fourth, and so on."""
    return tuple(zip(tokens[::2], tokens[1::2], strict=True))


def make_property(place: Place, title: Name | None, start: int, value: list[Expression], end: int) -> syntax.Property:
    """Make a property from its title and the three tokens that pyparsing's `Located` gives for its expression."""
    (expression,) = value
    words = place.source[start:end].split()
    return syntax.Property(name=title, value=expression, start=place.offset, text=" ".join(words))


def symbol(text: str, name: str | None = None) -> pp.ParserElement:
    """Make a rule for punctuation, which yields nothing. A syntax error calls it by its `name`."""
    return pp.Literal(text).set_name(name or f"'{text}'").suppress()


def one_of(*words: str) -> pp.ParserElement:
    """Make a rule that yields whichever of these whole words it finds."""
    choices = "|".join(words)
    description = " or ".join(f"'{word}'" for word in words)
    return pp.Regex(f"(?:{choices}){WORD_END}").set_name(description)


def keyword(word: str, name: str | None = None) -> pp.ParserElement:
    """Make a rule for a whole word, which yields nothing. A syntax error calls it by its `name`."""
    return one_of(word).set_name(name or f"'{word}'").suppress()


def ahead(pattern: str) -> pp.ParserElement:
    """Make a rule that holds where the pattern follows, but reads nothing."""
    return pp.Regex(f"(?={pattern})").suppress()


def separated(rule: pp.ParserElement, separator: str = ",") -> pp.ParserElement:
    """Make a rule for one or more of `rule`, with the separator between them."""
    return rule + pp.ZeroOrMore(symbol(separator) - rule)


def range_rule(expression: pp.ParserElement) -> pp.ParserElement:
    """Make the rule for `[low..high]`, which yields a group of the two."""
    return pp.Group(symbol("[") - expression - symbol("..") - expression - symbol("]"))


def name_rule(pattern: str, description: str) -> pp.ParserElement:
    """Make a rule that yields a Name for what the pattern matches, without any quotes or prime."""

    def make(place: Place, text: str) -> Name:
        return Name(place, None, (), text.strip("\"'"))

    return build(pp.Regex(pattern).set_name(description), make)


_UNRESERVED = f"(?!(?:{'|'.join(sorted(RESERVED))}){WORD_END}){IDENTIFIER}"
name = name_rule(_UNRESERVED, A_NAME)
any_name = name_rule(IDENTIFIER, A_NAME)
primed_name = name_rule(f"{IDENTIFIER}'", "a variable with a prime, as in (x'=1)")
quoted_name = name_rule(f'"{IDENTIFIER}"', "a name in double quotes (letters, digits and _)")
