"""Reading a chain from PRISM's explicit formats."""

import io
import itertools
import os
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.assembly import SUM_TOLERANCE, assemble
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.file_names import REWARD_PARTS, ChainFile
from bluemoon.chains.text_tables import DATA_LINE, GAP, INDEX, NUMBER, Entries, Table, without_comment
from bluemoon.compiler.faults import LEAST_WEIGHT
from bluemoon.errors import LimitError, OptionError, ParseError, Place, Source
from bluemoon.languages.words import IDENTIFIER
from bluemoon.support.files import read_text
from bluemoon.support.resources import available_memory

_ROUNDED_SUM = 1e-5  # how far from 1 probabilities of six digits may sum


def import_chain(listed: Sequence[ChainFile], kind: str | None) -> tuple[ExplicitChain, list[str]]:
    """The chain in these files, and warnings about all that had to be guessed.

    It needs a `tra`, and takes one `sta`, one `lab` and any number of `srew` and `trew`. Without a `kind`, that is
    taken from the transition file.
    """
    paths = _paths_by_part(listed)
    transitions = Entries(paths["tra"], "transition file", indices=2)
    matrix = transitions.matrix(transitions.values)
    warnings = []

    kind = kind or _stated_kind(transitions)
    if not kind:
        kind = _guessed_kind(matrix)
        warnings.append(f"the file does not give the model's type; from its weights it is taken to be a {kind.upper()}")

    labels = {}
    if "lab" in paths:
        labels = _labels(paths["lab"], transitions.size)
    is_initial = labels.pop("init", None)
    deadlocks = labels.pop("deadlock", None)
    if is_initial is not None and is_initial.any():
        initial = np.flatnonzero(is_initial)
    else:
        initial = np.zeros(1, np.int64)
        warnings.append('no state has the label "init", so state 0 is taken to be initial')

    variables = None
    if "sta" in paths:
        variables = _variables(paths["sta"], transitions.size)
    distinct_files = list(dict.fromkeys(listed))
    rewards = _reward_structures(distinct_files, transitions, warnings)
    chain = assemble(
        matrix=matrix,
        kind=kind,
        origin=paths["tra"],
        initial=initial,
        labels=labels,
        variables=variables,
        rewards=rewards,
        deadlocks=deadlocks,
    )
    return chain, warnings


def _paths_by_part(files: Sequence[ChainFile]) -> dict[str, str]:
    """The path of each part other than rewards, once it is known that there is a `tra` and that none has two."""
    single_files = [file for file in files if file.part not in REWARD_PARTS]
    paths = {file.part: file.path for file in single_files}
    for file in single_files:
        last_path = paths[file.part]
        if file.path != last_path:
            raise OptionError(f"a chain has one .{file.part} file, but '{file.path}' and '{last_path}' are given")
    if "tra" not in paths:
        raise OptionError("an import needs the transitions, in a .tra file")
    return paths


def _stated_kind(transitions: Entries) -> str | None:
    """The kind of chain that a comment such as `# Transitions (CTMC)` gives, if there is one."""
    stated = re.search(r"\((?P<kind>DTMC|CTMC)\)", transitions.comments)
    return stated["kind"].lower() if stated else None


def _guessed_kind(matrix: sparse.csr_array) -> str:
    sums = matrix @ np.ones(matrix.shape[0])
    deviations = np.abs(sums[sums > 0] - 1)
    are_probabilities = (deviations <= SUM_TOLERANCE).all()
    return "dtmc" if are_probabilities else "ctmc"


def read_distribution(path: str, size: int) -> np.ndarray:
    """The probability of each state of a chain of this size, from a file.

    The file has a line for each state in turn or, as -exporttr writes them, lines such as `3=0.25`.
    """
    source = Source.of(path, read_text(path, "initial distribution"))
    optional_state = rf"(?:(?P<state>{INDEX})\s*(?::\(.*\))?=)?"
    pattern = re.compile(rf"\s*{optional_state}\s*(?P<chance>{NUMBER})\s*")
    chances = np.zeros(size)
    for position, line in enumerate(DATA_LINE.finditer(source)):
        row = pattern.fullmatch(line.group())
        if not row or not 0 <= float(row["chance"]) <= 1:
            raise ParseError("expected a probability, or a row such as 3=0.25", Place(source, line.start()))
        state = int(row["state"]) if row["state"] else position
        if state >= size:
            raise ParseError(f"the chain has only {size} states, numbered from 0", Place(source, line.start()))
        chances[state] += float(row["chance"])
    total = chances.sum()
    if abs(total - 1) > _ROUNDED_SUM:
        raise ParseError(f"the probabilities sum to {total:.9g}, not 1", file=path)
    return np.asarray(chances / total)


# Rewards


class _Structure(NamedTuple):
    """The rewards that have been read for one reward structure."""

    name: str | None
    in_states: np.ndarray
    on_transitions: sparse.csr_array


_Key = str | int  # of a reward structure: its name or, if it has none, its position among the files of its kind


def _reward_structures(files: Sequence[ChainFile], transitions: Entries, warnings: list[str]) -> list[_Structure]:
    """The reward structures in the `srew` and `trew` files. It adds to the `warnings`.

    Files with the same name in their headers belong together, and so do those without one at the same position.
    """
    size = transitions.size
    structures = dict[_Key, _Structure]()
    for part, what, indices in (("srew", "state reward file", 1), ("trew", "transition reward file", 2)):
        paths = [path for file in files if file.part == part for path in _paths_of(file)]
        earlier_keys = list(structures)
        for position, path in enumerate(paths):
            table = Entries(path, what, indices, size)
            name = _reward_name(table)
            key: _Key = name or position
            if key not in structures:
                key = _key_of_partner(key, position, earlier_keys)
            if key not in structures:
                structures[key] = _Structure(None, np.zeros(size), sparse.csr_array((size, size)))
            structure = structures[key]
            if part == "srew":
                _enter_state_rewards(table, structure.in_states)
            elif len(table.values):
                structure = structure._replace(on_transitions=_transition_rewards(table, transitions, warnings))
            structures[key] = structure._replace(name=structure.name or name)
    return list(structures.values())


def _paths_of(file: ChainFile) -> list[str]:
    """The file's path or, if it is missing, those of the files that are numbered in its place."""
    if os.path.exists(file.path):
        return [file.path]
    numbered = map(file.numbered, itertools.count(1))
    existing = list(itertools.takewhile(os.path.exists, numbered))
    return existing or [file.path]


def _reward_name(table: Entries) -> str | None:
    named = re.search(rf'Reward structure:? *"(?P<name>{IDENTIFIER})"', table.comments)
    return named["name"] if named else None


def _key_of_partner(key: _Key, position: int, earlier_keys: Sequence[_Key]) -> _Key:
    """The key of the earlier structure at this position, if it or the new file has no name; or else the file's own."""
    if position >= len(earlier_keys):
        return key
    partner = earlier_keys[position]
    are_both_named = isinstance(key, str) and isinstance(partner, str)
    return key if are_both_named else partner


def _enter_state_rewards(table: Entries, rewards: np.ndarray) -> None:
    """Write the table's values into `rewards`. Rows that repeat a state must agree."""
    (states,) = table.states
    rewards[states] = table.values
    table.refuse(table.differs_from(rewards[states]), "this state is listed with different rewards")


def _transition_rewards(table: Entries, transitions: Entries, warnings: list[str]) -> sparse.csr_array:
    """The reward for each pair of states: the mean over the actions that join them. It adds to the `warnings`.

    Where several actions join two states, PRISM lists each in both files, but leaves out rewards of 0. If both files
    have equally many rows for a pair, those are matched in their order, and otherwise its rewards count equally.
    """
    # These arrays have an entry for each row of the table.
    action_counts, matching_rows = _matching_transitions(table, transitions)
    reward_counts = table.totals_by_pair(np.ones(len(table.values)))
    is_matched = action_counts == reward_counts
    weights = np.ones(len(table.values))
    weights[is_matched] = transitions.values[matching_rows[is_matched]]
    shares = weights / np.maximum(table.totals_by_pair(weights), LEAST_WEIGHT)
    rewards = table.matrix(table.values * shares)

    differs_from_mean = table.differs_from(rewards[table.states])
    is_repeated = reward_counts > action_counts
    table.refuse(is_repeated & differs_from_mean, "this transition is listed with different rewards")
    is_doubtful = (action_counts > reward_counts) | differs_from_mean
    if is_doubtful.any():
        row = int(np.argmax(is_doubtful))
        warnings.append(_doubt_about(table, row, is_matched=is_matched[row]))
    return rewards


def _matching_transitions(table: Entries, transitions: Entries) -> tuple[np.ndarray, np.ndarray]:
    """For each row of rewards, how many rows of transitions join the same two states, and which one it goes with.

    The k-th reward of a pair goes with its k-th transition. That entry means nothing where the pair has no k-th one.
    """
    reward_pairs = _pair_numbers(table)
    reward_order = np.argsort(reward_pairs, kind="stable")
    sorted_positions = np.argsort(reward_order)
    rank_within_pair = sorted_positions - np.searchsorted(reward_pairs[reward_order], reward_pairs)

    transition_pairs = _pair_numbers(transitions)
    transition_order = np.argsort(transition_pairs, kind="stable")
    sorted_pairs = transition_pairs[transition_order]
    first = np.searchsorted(sorted_pairs, reward_pairs, side="left")
    counts = np.searchsorted(sorted_pairs, reward_pairs, side="right") - first

    has_match = rank_within_pair < counts
    matching_rows = np.zeros(len(reward_pairs), np.int64)
    matching_rows[has_match] = transition_order[(first + rank_within_pair)[has_match]]
    return counts, matching_rows


def _pair_numbers(table: Entries) -> np.ndarray:
    """One number for each row's two states, by which rows can be sorted and compared."""
    sources, targets = table.states
    return sources * np.int64(table.size) + targets


def _doubt_about(table: Entries, row: int, *, is_matched: bool) -> str:
    sources, targets = table.states
    guess = "they are matched in their order" if is_matched else "the reward is given to all of them"
    return (
        f"several actions lead from state {sources[row]} to state {targets[row]}, and their rewards"
        f" in {table.source.name} cannot be told apart; {guess}, so values may be wrong"
    )


# States and labels


def _variables(path: str, size: int) -> dict[str, np.ndarray]:
    """Each variable's value in every state, from a `sta` file with rows such as `0:(3,false)`."""
    table = Table(path, "state file", rf"\( *{IDENTIFIER}(?: *, *{IDENTIFIER})* *\)", "(x,y)")
    names = re.findall(IDENTIFIER, table.header)
    if len(set(names)) < len(names):
        raise table.error("a variable is listed twice")
    are_bool = _are_bool(table, len(names))
    rows = _state_rows(table, are_bool)
    states = rows[:, 0]
    table.require_states(states, size)
    if len(states) != size or len(np.unique(states)) != size:
        raise table.error(f"each of the chain's {size} states must be listed once")
    columns = rows[np.argsort(states), 1:].T
    variables = {}
    for name, is_bool, column in zip(names, are_bool, columns, strict=True):
        variables[name] = column.astype(np.bool_) if is_bool else column
    return variables


def _are_bool(table: Table, count: int) -> list[bool]:
    """Whether each of so many variables is a bool, going by the first row."""
    are_bool = [False] * count
    first_row = re.search(r"^[ \t]*[0-9]+[ \t]*:(?P<values>.*)", table.source, re.MULTILINE)
    if first_row:
        cells = first_row["values"].split(",")
        for position, cell in enumerate(cells[:count]):
            are_bool[position] = "e" in without_comment(cell)  # as both `true` and `false` have
    return are_bool


def _state_rows(table: Table, are_bool: Sequence[bool]) -> np.ndarray:
    """The rows of a `sta` file as ints: the state's number, and then the value of each variable."""
    bool_cell = f"{GAP}*(?:true|false){GAP}*"
    int_cell = f"{GAP}*-?{INDEX}{GAP}*"
    cells = ",".join(bool_cell if is_bool else int_cell for is_bool in are_bool)
    example_cells = ",".join("false" if is_bool else "0" for is_bool in are_bool)
    body = table.body(rf"{INDEX}{GAP}*:{GAP}*\({cells}\)", f"0:({example_cells})")
    punctuation_to_spaces = str.maketrans(":(),", "    ")
    numbers = body.replace("true", "1").replace("false", "0").translate(punctuation_to_spaces)
    if not numbers.strip():
        return np.zeros((0, 1), np.int64)
    return np.loadtxt(io.StringIO(numbers), np.int64, ndmin=2)


def _labels(path: str, size: int) -> dict[str, np.ndarray]:
    """The mask of each label's states, from a `lab` file with rows such as `4: 1 2`."""
    table = Table(path, "label file", rf'(?:{INDEX}="{IDENTIFIER}"{GAP}*)+', '0="init" 1="deadlock"')
    declared = re.findall(r'([0-9]+)="(\w+)"', table.header)
    names = {int(number): name for number, name in declared}
    if len(set(names.values())) < len(declared):
        raise table.error("a label or its number is listed twice")
    if size * len(names) > available_memory() // 4:
        raise LimitError(f"{len(names):,} labels are too many for the memory available", file=path)

    states, labels, row_of_label = _label_rows(table)
    table.require_states(states, size)
    is_undeclared = ~np.isin(labels, list(names))
    if is_undeclared.any():
        first = np.argmax(is_undeclared)
        raise table.error(f"the first line declares no label {labels[first]}", int(row_of_label[first]))
    masks = {}
    for number, name in names.items():
        masks[name] = np.zeros(size, np.bool_)
        masks[name][states[row_of_label[labels == number]]] = True
    return masks


def _label_rows(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The state of each row of a `lab` file, all numbers of labels in one array, and the row of each of those."""
    body = table.body(rf"{INDEX}{GAP}*:(?:{GAP}*{INDEX}\b)*+", "'4: 1 2'")
    # A mark after each state's number sets it apart from the labels' numbers.
    numbers = np.array(body.replace(":", " -1 ").split(), np.int64)
    is_mark = numbers < 0
    state_positions = np.flatnonzero(is_mark) - 1
    is_label = ~is_mark
    is_label[state_positions] = False
    rows = np.cumsum(is_mark) - 1
    return numbers[state_positions], numbers[is_label], rows[is_label]
