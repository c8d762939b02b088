"""Reading reward structures from explicit files, and matching their rows with those of the transitions."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from bluemoon.chains.entry_files import Entries, read_rewards
from bluemoon.chains.text_tables import Section
from bluemoon.compiler.faults import LEAST_WEIGHT
from bluemoon.languages.words import IDENTIFIER


class _Structure(NamedTuple):
    """The rewards that have been read for one reward structure."""

    name: str | None
    in_states: np.ndarray
    on_transitions: sparse.csr_array


_Key = str | int  # of a reward structure: its name or, if it has none, its position among the files of its kind


def reward_structures(
    of_states: Sequence[Section], of_transitions: Sequence[Section], transitions: Entries, warnings: list[str]
) -> list[_Structure]:
    """The reward structures in the `srew` and `trew` files. It adds to the `warnings`.

    Files with the same name in their headers belong together, and so do those without one at the same position.
    """
    size = transitions.size
    structures = dict[_Key, _Structure]()
    for indices, sections in ((1, of_states), (2, of_transitions)):
        earlier_keys = list(structures)
        for position, section in enumerate(sections):
            table = read_rewards(section, indices, transitions)
            name = _reward_name(table)
            key: _Key = name or position
            if key not in structures:
                key = _key_of_partner(key, position, earlier_keys)
            if key not in structures:
                structures[key] = _Structure(None, np.zeros(size), sparse.csr_array((size, size)))
            structure = structures[key]
            if indices == 1:
                _enter_state_rewards(table, structure.in_states)
            elif len(table.values):
                structure = structure._replace(on_transitions=_transition_rewards(table, transitions, warnings))
            structures[key] = structure._replace(name=structure.name or name)
    return list(structures.values())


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
    """The reward for each pair of states: the mean over the actions that join them. It adds to the `warnings`."""
    if table.actions is not None and transitions.actions is not None:
        return _matched_by_name(table, transitions, np.concatenate([table.actions, transitions.actions]))
    return _matched_in_order(table, transitions, warnings)


def _matched_by_name(table: Entries, transitions: Entries, actions: np.ndarray) -> sparse.csr_array:
    """The mean rewards, where both files name their `actions`. Those of the rewards come first."""
    _, action_numbers = np.unique(actions, return_inverse=True)
    pairs = np.concatenate([_pair_numbers(table), _pair_numbers(transitions)])
    moves, move_numbers = np.unique(np.column_stack([pairs, action_numbers]), axis=0, return_inverse=True)
    of_rewards, of_transitions = np.split(move_numbers.ravel(), [len(table.values)])
    table.refuse(~np.isin(of_rewards, of_transitions), "the chain has no such transition with this action")
    by_move = np.zeros(len(moves))
    by_move[of_rewards] = table.values
    table.refuse(table.differs_from(by_move[of_rewards]), "this transition is listed with different rewards")
    shares = transitions.values / np.maximum(transitions.totals_by_pair(transitions.values), LEAST_WEIGHT)
    return transitions.matrix(by_move[of_transitions] * shares)


def _matched_in_order(table: Entries, transitions: Entries, warnings: list[str]) -> sparse.csr_array:
    """The mean rewards, where the rows name no actions. It adds to the `warnings`.

    Where several actions join two states, PRISM lists them in the same order in both files, but leaves out rewards of
    0. So they are matched only if both files have equally many rows for the pair. Otherwise its rewards count equally.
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
    is_doubtful = action_counts > reward_counts
    if is_doubtful.any():
        warnings.append(_doubt_about(table, int(np.argmax(is_doubtful))))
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


def _doubt_about(table: Entries, row: int) -> str:
    sources, targets = table.states
    return (
        f"several actions lead from state {sources[row]} to state {targets[row]}, and their rewards in"
        f" {table.section.source.name} cannot be told apart; the reward is given to all of them, so values may be wrong"
    )
