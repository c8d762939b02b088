"""Reading the explicit files that list numbers for states or for pairs of them, in PRISM's format or in Storm's."""

import re
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.text_tables import (
    DATA_LINE,
    GAP,
    INDEX,
    NUMBER,
    Section,
    Table,
    refusal_of_kind,
    refusal_of_weight,
    require_room_for,
    without_comment,
)
from bluemoon.languages.words import IDENTIFIER
from bluemoon.options import CHAIN_KINDS

_COUNTS = rf"{INDEX}{GAP}+{INDEX}"
_COUNTS_EXAMPLE = "'6 8' (states and rows; MDPs are not supported)"
_STORM_KINDS = "(?i:dtmc|ctmc|mdp|ma|ctmdp|pomdp|smg)"


class Entries(Table):
    """A table whose rows have one or two states, as `indices` says, and then a value and perhaps an action.

    `states` holds an array for each column of states, and `values` the next column. PRISM's header announces the number
    of rows and the `size` of the chain, which must agree with any that is given. Storm's files have other headers or
    none, and the size is then the one given, or else the least that has all their states.
    """

    def __init__(self, section: Section, indices: int, size: int | None = None, header: str | None = _COUNTS) -> None:
        super().__init__(section, header, _COUNTS_EXAMPLE)
        self._indices = indices
        self.has_counts = header == _COUNTS
        example = "'0 1 0.5'" if indices == 2 else "'0 2.5'"
        self._up_to_action = rf"(?:{INDEX}{GAP}+){{{indices}}}{NUMBER}"
        rows = self.numbers(self.body(rf"{self._up_to_action}(?:{GAP}+{IDENTIFIER})?", example), indices + 1)
        highest_states = rows[:, :indices].max(axis=1)
        if self.has_counts:
            self.size = self._announced_size(len(rows), size)
        else:
            self.size = size or int(highest_states.max(initial=-1)) + 1
        require_room_for(self.size, section.source.name)
        if not self.size:
            raise self.header_error("the chain has no states")
        self.require_states(highest_states, self.size)
        self.states = tuple(rows[:, :indices].T.astype(np.int32))
        self.values = rows[:, indices]

    def _announced_size(self, rows: int, expected: int | None) -> int:
        size, announced_rows = map(int, self.header.split())
        if expected and size != expected:
            raise self.header_error(f"the chain has {expected} states, not {size}")
        if rows != announced_rows:
            raise self.header_error(f"this line announces {announced_rows} rows, but {rows} follow")
        return size

    def _fault_in(self, line: str, example: str) -> str:
        weight = re.match(rf"\s*(?:{INDEX}\s+){{{self._indices}}}(\[.*|\S+)", line)
        refusal = refusal_of_weight(weight[1]) if weight else None
        return refusal or super()._fault_in(line, example)

    @cached_property
    def actions(self) -> np.ndarray | None:
        """The action of each row, which is empty where there is none. It is None if no row has one."""
        if not self.section.search(rf"^{GAP}*{self._up_to_action}{GAP}+{IDENTIFIER}"):
            return None
        return np.array(self.section.findall(rf"^{GAP}*{self._up_to_action}{GAP}*({IDENTIFIER})?"), object)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """A matrix with one of these values for each row of two states. Those of rows that repeat a pair add up."""
        return sparse.coo_array((values, self.states), shape=(self.size, self.size)).tocsr()

    def totals_by_pair(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of these values over all rows that have the same two states."""
        return np.asarray(self.matrix(values)[self.states])

    def differs_from(self, values: np.ndarray) -> np.ndarray:
        """The mask of the rows whose own value differs from the given one by more than rounding."""
        return ~np.isclose(values, self.values, rtol=1e-12, atol=0)


def read_transitions(section: Section, forced_kind: str | None) -> tuple[Entries, str | None]:
    """The rows of a transition file, and the kind of chain unless that is neither forced nor stated."""
    first_line = section.search(DATA_LINE)
    header = without_comment(first_line.group()).strip() if first_line else ""
    is_storms = re.fullmatch(_STORM_KINDS, header)
    if is_storms:
        stated = section.search(rf"^{GAP}*(?P<kind>{header})")
    else:
        comments = section._replace(end=first_line.start()) if first_line else section
        stated = comments.search(r"\((?P<kind>DTMC|CTMC)\)") or comments.search(r"Transitions \((?P<kind>\w+)\)")
    stated_kind = stated["kind"].lower() if stated else None

    has_rows_of_a_chain = not is_storms and re.fullmatch(_COUNTS, header)
    is_overridden = forced_kind and has_rows_of_a_chain
    if stated and stated_kind not in CHAIN_KINDS and not is_overridden:
        raise section.error(refusal_of_kind(stated["kind"]), stated.start())
    transitions = Entries(section, indices=2, header=_STORM_KINDS if is_storms else _COUNTS)
    transitions.refuse(transitions.values < 0, "this probability or rate is negative")
    return transitions, forced_kind or stated_kind


def read_rewards(section: Section, indices: int, transitions: Entries) -> Entries:
    """The rows of a reward file. Beside Storm's transitions it has no header, unless PRISM's comment shows one."""
    has_counts = transitions.has_counts or section.search(r"^# (?:State|Transition) rewards")
    return Entries(section, indices, transitions.size, header=_COUNTS if has_counts else None)
