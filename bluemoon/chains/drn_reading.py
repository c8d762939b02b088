"""Reading a chain from Storm's DRN format: a header of `@` keys, and then each state's action and transitions."""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bluemoon.chains.assembly import ChainParts, Rewards
from bluemoon.chains.graph import sources_of
from bluemoon.chains.state_files import masks_of_listed
from bluemoon.chains.text_tables import (
    GAP,
    INDEX,
    NUMBER,
    PARAMETERS_REFUSED,
    Rows,
    Section,
    refusal_of_kind,
    refusal_of_weight,
    require_room_for,
)
from bluemoon.errors import suggestion
from bluemoon.languages.words import IDENTIFIER, INTERVALS_REFUSED
from bluemoon.options import CHAIN_KINDS

UNUSED_LABELS = "// Labels of no state:"  # the format has no place for those, and Storm skips a comment
_ROUNDED_RATE = 1e-4  # by which an exit rate may differ from the sum of rates that are rounded to six digits
_KEYS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states", "nr_choices", "model")

_VALUE = rf"(?:{NUMBER}|\$\w+)"
_VALUES = rf"{GAP}*{_VALUE}(?:{GAP}*,{GAP}*{_VALUE})*+{GAP}*"
_STATE = rf"state{GAP}+{INDEX}"
_EXIT_RATE = rf"(?:{GAP}+!{_VALUE})?"
_REWARDS = rf"(?:{GAP}*\[{_VALUES}\])?"
_LABELS = rf'(?:{GAP}+(?:"[^"\n]+"|[^\s"\[!{{][^\s"]*+))*+'
_ACTION = rf"action\b{GAP}*[^\s\[]*+"
_TRANSITION = rf"{INDEX}{GAP}*:{GAP}*{_VALUE}"
_LINE = rf"{_TRANSITION}|{_STATE}{_EXIT_RATE}{_REWARDS}{_LABELS}|{_ACTION}{_REWARDS}|//.*"
_START = rf"^{GAP}*"
# One variable of a valuation. Some releases of Storm write nothing at all for a bool that is true.
_ASSIGNMENT = re.compile(rf"(?P<not>!)?(?P<name>{IDENTIFIER})?(?:=(?P<value>-?{INDEX}|true|false))?")


def is_drn(section: Section) -> bool:
    """Whether the first line that is no comment has a key."""
    first_line = section.search(rf"{_START}(?!//)\S")
    return first_line is not None and first_line.group().endswith("@")


def read_drn(whole: Section, forced_kind: str | None, warnings: list[str]) -> ChainParts:
    """What the file says of a chain. It adds to the `warnings`."""
    header = _Header(whole)
    kind = header.kind(forced_kind)
    header.require_numbers()
    body = _Body(header)
    matrix = body.matrix()
    if kind == "ctmc":
        body.check_exit_rates(matrix, warnings)
    return ChainParts(
        matrix=matrix,
        kind=kind,
        labels=body.labels(warnings),
        variables=body.variables(warnings),
        rewards=body.rewards(matrix),
    )


class _Header:
    """The keys of a file, each with the text up to the next. All after the last key, `@model`, is the `body`."""

    def __init__(self, whole: Section) -> None:
        model = whole.search(rf"{_START}@model{GAP}*$")
        if not is_drn(whole) or not model:
            raise whole.error("expected a DRN file, which has keys from '@type' to '@model'", 0)
        self.section = whole._replace(end=model.start())
        self.body = whole.after(model.end())
        self._values: dict[str, Section] = {}
        keys = re.compile(rf"{_START}@(?P<key>\w*):?", re.MULTILINE).finditer(whole.source, 0, model.end())
        for key, following in itertools.pairwise(keys):
            if key["key"] not in _KEYS:
                raise whole.error(f"unknown key '@{key['key']}'{suggestion(key['key'], _KEYS)}", key.start())
            if key["key"] in self._values:
                raise whole.error(f"the key '@{key['key']}' is given twice", key.start())
            self._values[key["key"]] = Section(whole.source, key.end(), following.start())
        for needed in ("type", "nr_states"):
            if needed not in self._values:
                raise whole.error(f"expected the key '@{needed}' before this line", model.start())

    def kind(self, forced_kind: str | None) -> str:
        stated = self._text("type").strip()
        if not forced_kind and stated.lower() not in CHAIN_KINDS:
            raise self.error("type", refusal_of_kind(stated[:40]) if stated else "expected DTMC or CTMC")
        return forced_kind or stated.lower()

    def require_numbers(self) -> None:
        """Refuse a file whose weights are formulas or intervals."""
        if self._text("parameters").strip():
            raise self.error("parameters", f"this model has parameters, and {PARAMETERS_REFUSED}")
        if "interval" in self._text("value_type").lower():
            raise self.error("value_type", INTERVALS_REFUSED)

    def size(self) -> int:
        written = self._text("nr_states").strip()
        if not re.fullmatch(INDEX, written) or not int(written):
            raise self.error("nr_states", "expected the number of states, which is at least 1")
        require_room_for(int(written), self.section.source.name)
        return int(written)

    def placeholders(self) -> dict[str, str]:
        """The number that each name such as `$0` stands for."""
        if "placeholders" not in self._values:
            return {}
        section = self._values["placeholders"]
        definition = rf"(\$\w+){GAP}*:{GAP}*({NUMBER})"
        invalid = section.first_invalid_line(rf"{definition}|//.*")
        if invalid:
            raise section.error("expected a placeholder such as '$0 : 0.5'", invalid.start())
        return dict(re.findall(definition, self._text("placeholders")))

    def reward_names(self, count: int) -> list[str | None]:
        """The names of so many reward structures, or of as many as are named if that is more."""
        line = self._text("reward_models").partition("\n")[2].partition("\n")[0]
        names = self._text("reward_models").split()
        if len(set(names)) < len(names):
            raise self.error("reward_models", "a reward structure is named twice")
        if len(names) < count:  # each name is followed by one space, and a name may be empty
            names = [*re.split(GAP, line), *[""] * count][:count]
        return [name if re.fullmatch(IDENTIFIER, name) else None for name in names]

    def error(self, key: str, message: str) -> Exception:
        """An error that points to the value of a key."""
        value = self._values[key]
        first_word = value.search(r"\S")
        return value.error(message, first_word.start() if first_word else value.start)

    def _text(self, key: str) -> str:
        if key not in self._values:
            return ""
        return re.sub(rf"{_START}//.*\n", "", self._values[key].text, flags=re.MULTILINE)


class _Body:
    """The lines of the states, actions and transitions. Each kind of line is read in one pass over the text."""

    def __init__(self, header: _Header) -> None:
        self._header = header
        self._section = header.body
        self._size = header.size()
        self._placeholders = header.placeholders()
        self._check_lines()

        # Its first character tells what a line is, and it belongs to the last state before it.
        lines = Rows(self._section, rf"{_START}(?:[sa0-9]|//\[)")
        first_characters = "".join(self._section.findall(rf"{_START}([sa0-9]|/(?=/\[))"))
        self._marks = np.frombuffer(first_characters.encode(), "S1")
        self._owners = np.cumsum(self._marks == b"s") - 1
        lines.refuse((self._owners < 0) & (self._marks != b"/"), "expected a line such as 'state 0' before this one")
        self._states = Rows(self._section, rf"{_START}state")
        self._actions = Rows(self._section, rf"{_START}action")
        self._check_states()
        is_second_action = np.diff(self._owners[self._marks == b"a"], prepend=-1) == 0
        self._actions.refuse(
            is_second_action, "this state has a choice of actions, as in an MDP, which is not supported"
        )

    def _check_lines(self) -> None:
        invalid = self._section.first_invalid_line(_LINE)
        if not invalid:
            return
        weight = re.match(rf"\s*{INDEX}\s*:\s*(.*)", invalid.group())
        refusal = refusal_of_weight(weight[1]) if weight else None
        expectation = "expected a line such as 'state 0 [1] init', 'action 0 [1]' or '1 : 0.5'"
        raise self._section.error(refusal or expectation, invalid.start())

    def _check_states(self) -> None:
        numbers = np.array(self._section.findall(rf"{_START}state{GAP}+({INDEX})"), np.int64)
        self._states.refuse(numbers != np.arange(len(numbers)), "the states must be numbered in order, from 0")
        if len(numbers) != self._size:
            raise self._header.error("nr_states", f"this line announces {self._size} states, but {len(numbers)} follow")

    def _numbers(self, rows: Rows, text: str, columns: int) -> np.ndarray:
        """The numbers in a text that has a line for each of the rows, and may use placeholders."""

        def value_of(placeholder: re.Match[str]) -> str:
            if placeholder.group() not in self._placeholders:
                row = len(re.findall(r"^.*\S.*\n", text[: placeholder.start()], re.MULTILINE))
                raise rows.error(f"the placeholder '{placeholder.group()}' is not defined", row)
            return self._placeholders[placeholder.group()]

        return rows.numbers(re.sub(r"\$\w+", value_of, text), columns)

    def matrix(self) -> sparse.csr_array:
        rows = Rows(self._section, rf"{_START}[0-9]")
        text = re.sub(rf"{_START}[sa/].*", "", self._section.text, flags=re.MULTILINE)
        targets, weights = self._numbers(rows, text.replace(":", " "), columns=2).T
        rows.require_states(targets, self._size)
        rows.refuse(weights < 0, "this probability or rate is negative")
        sources = self._owners[np.char.isdigit(self._marks)]
        return sparse.coo_array((weights, (sources, targets.astype(np.int64))), shape=(self._size,) * 2).tocsr()

    def check_exit_rates(self, matrix: sparse.csr_array, warnings: list[str]) -> None:
        """Add a warning if a state's rates do not sum to the exit rate that it states."""
        written = np.array(self._section.findall(rf"{_START}{_STATE}(?:{GAP}+!({_VALUE}))?"), object)
        is_stated = written != ""
        written[~is_stated] = "0"
        stated = self._numbers(self._states, "\n".join(written), columns=1)[:, 0]
        with np.errstate(all="ignore"):
            sums = matrix @ np.ones(self._size)
            differs = is_stated & (sums > 0) & ~np.isclose(stated, sums, rtol=_ROUNDED_RATE, atol=0)
        if differs.any():
            state = np.argmax(differs)
            warnings.append(
                f"state {state} has the exit rate {stated[state]:g}, but its rates sum to {sums[state]:g};"
                " only the rates are used"
            )

    def labels(self, warnings: list[str]) -> dict[str, np.ndarray]:
        listed = self._section.findall(rf"{_START}{_STATE}{_EXIT_RATE}{_REWARDS}(.*)")
        masks = masks_of_listed(self._states, np.arange(self._size), listed, self._size, warnings)
        no_state = np.zeros(self._size, np.bool_)
        for line in self._header.section.findall(rf"^{UNUSED_LABELS}(.*)"):
            masks = masks | {name: no_state for name in re.findall(IDENTIFIER, line) if name not in masks}
        return masks

    def rewards(self, matrix: sparse.csr_array) -> list[Rewards]:
        """Each reward structure. The reward of a state's action is earned by every transition out of it."""
        of_states = self._section.findall(rf"{_START}{_STATE}{_EXIT_RATE}(?:{GAP}*\[(.*?)\])?")
        of_actions = self._section.findall(rf"{_START}{_ACTION}(?:{GAP}*\[(.*?)\])?")
        first_vector = next(filter(None, itertools.chain(of_states, of_actions)), None)
        names = self._header.reward_names(first_vector.count(",") + 1 if first_vector else 0)
        if not names:
            return []
        require_room_for(self._size * len(names), self._section.source.name)
        in_states = self._vectors(self._states, of_states, len(names))
        on_leaving = np.zeros_like(in_states)
        on_leaving[self._owners[self._marks == b"a"]] = self._vectors(self._actions, of_actions, len(names))

        structures: list[Rewards] = []
        for column, name in enumerate(names):
            on_transitions = matrix.copy()
            on_transitions.data = on_leaving[sources_of(matrix), column]
            on_transitions.eliminate_zeros()
            structures.append((name, in_states[:, column].copy(), on_transitions))
        if self._header.section.search("^// Exported by prism"):  # which lists its structures backwards
            structures.reverse()
        return structures

    def _vectors(self, rows: Rows, written: Sequence[str], count: int) -> np.ndarray:
        """The rewards that each of the rows lists, with a column for each structure. A row may list none."""
        vectors = np.array(written, object)
        vectors[vectors == ""] = ",".join("0" * count)
        lengths = np.array(list(map(str.count, vectors, itertools.repeat(",")))) + 1
        rows.refuse(lengths != count, f"expected a reward for each structure, of which there are {count}")
        return self._numbers(rows, "\n".join(vectors).replace(",", " "), count)

    def variables(self, warnings: list[str]) -> Mapping[str, np.ndarray] | None:
        """The variables in comments such as `//[!busy & x=2]`, provided that each state has the same ones."""
        valuations = self._section.findall(rf"{_START}//\[(.*)")
        if not valuations:
            return None
        has_one_for_each_state = np.array_equal(self._owners[self._marks == b"/"], np.arange(self._size))
        variables = _variables_in(valuations) if has_one_for_each_state else None
        if not variables:
            warnings.append("the states' valuations cannot be read, so the only variable is x, the state's number")
        return variables


def _variables_in(valuations: Sequence[str]) -> dict[str, np.ndarray] | None:
    """Each variable's values in texts such as `!busy & x=2]`, or None unless all list the same ints and bools."""
    if len(set(map(str.count, valuations, itertools.repeat("&")))) > 1:
        return None
    cells = re.sub(r"[\s\]]", "", "&".join(valuations)).split("&")
    variables: dict[str, np.ndarray] = {}
    for column in np.array(cells, object).reshape(len(valuations), -1).T:
        texts, text_of_state = np.unique(column, return_inverse=True)
        assignments = [match for match in map(_ASSIGNMENT.fullmatch, texts) if match]
        names = {assignment["name"] for assignment in assignments if assignment["name"]}
        values = list(map(_assigned_value, assignments))
        is_one_variable = len(assignments) == len(texts) and len(names) <= 1 and len(set(map(type, values))) == 1
        if not is_one_variable or names & variables.keys():
            return None
        for name in names:  # a bool that is always true may have none
            variables[name] = np.array(values)[text_of_state]
    return variables


def _assigned_value(assignment: re.Match[str]) -> bool | int:
    written = assignment["value"]
    if written in (None, "true", "false"):
        return written != "false" and not assignment["not"]
    return int(written)
