"""A chain as the columns that its files list, with the states in PRISM's order and with names that a file can hold."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.file_names import Style
from bluemoon.chains.graph import sources_of
from bluemoon.chains.rewards import Transitions, action_rewards, listed_transitions, state_rewards, transition_rewards
from bluemoon.compiler.layout import lexicographic_order
from bluemoon.languages.words import IDENTIFIER
from bluemoon.model.checked import HIDDEN, RewardStructure
from bluemoon.support.monitor import Monitor

ROWS_AT_ONCE = 50_000  # so that little text is held at a time, and Ctrl-C is prompt
_NO_ACTION = -1  # that of a deadlock's loop, and of a row that stands for all actions


class Columns:
    """The arrays that the writers of all formats share. States have the numbers that the files give them."""

    def __init__(self, chain: ExplicitChain, monitor: Monitor) -> None:
        self.chain = chain
        self.monitor = monitor
        self.size = chain.size
        self.kind = chain.model.kind

    def rows(self, template: str, columns: Sequence[np.ndarray]) -> Iterator[str]:
        """The template, filled in with each row of the columns in turn."""
        count = len(columns[0])
        for start in range(0, count, ROWS_AT_ONCE):
            self.monitor.tick("exporting", start / count)
            yield "".join(filled(template, [column[start : start + ROWS_AT_ONCE] for column in columns]))

    # States

    @cached_property
    def _order(self) -> np.ndarray:
        """The chain's states in the order of the files. An imported chain keeps its numbering."""
        if self.chain.successors:
            return lexicographic_order(self.chain.packed)
        return np.arange(self.size)

    def variables(self) -> dict[str, np.ndarray]:
        """The value of each variable in each state, as a number."""
        layout = self.chain.layout
        names = _identifiers(variable.name for variable in layout.variables)
        return dict(zip(names, layout.unpack(self.chain.packed[self._order]).T, strict=True))

    def labels(self) -> dict[str, np.ndarray]:
        """The mask of each label, beginning with "init" and "deadlock"."""
        masks = self.chain.all_labels
        return {name: mask[self._order] for name, mask in zip(_identifiers(masks), masks.values(), strict=True)}

    def words_by_state(self, words: Iterable[object], masks: Iterable[np.ndarray]) -> np.ndarray:
        """For each state, a text with a space and a word for each of the masks that has it."""
        texts = np.full(self.size, "", object)
        for word, mask in zip(words, masks, strict=True):
            texts[mask] += f" {word}"
        return texts

    # Transitions

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self._renumbered(self.chain.matrix)

    def transitions(self, style: Style) -> Transitions:
        """The rows of transitions, sorted by source, target and action."""
        if self._tells_actions(style):
            return self._by_action
        no_actions = np.broadcast_to(_NO_ACTION, self.matrix.nnz)
        return Transitions(sources_of(self.matrix), self.matrix.indices, self.matrix.data, no_actions)

    def action_names(self, actions: np.ndarray, prefix: str) -> np.ndarray:
        """For each of the actions, the prefix and its name, or nothing if it has none."""
        texts = [prefix + name if name else "" for name in self._action_names]
        return np.array([*texts, ""], object)[actions]  # the last is for `_NO_ACTION`

    def _tells_actions(self, style: Style) -> bool:
        """Whether rows go by action. A chain that was not built from commands has forgotten its actions."""
        return style.actions and not style.for_storm and bool(self.chain.successors) and any(self.chain.model.actions)

    @cached_property
    def _action_names(self) -> list[str]:
        """The name of each of the model's actions. It is empty for one that the user did not name."""
        named = [action for action in self.chain.model.actions if action and not action.startswith(HIDDEN)]
        names = dict(zip(named, _identifiers(named), strict=True))
        return [names.get(action, "") for action in self.chain.model.actions]

    @cached_property
    def _by_action(self) -> Transitions:
        """A row for each source, target and action, with the summed weights of its commands."""
        listed = listed_transitions(self.chain, self.monitor)
        deadlocks = np.flatnonzero(self.chain.deadlocks)
        numbers = np.argsort(self._order).astype(np.int32)
        is_kept = listed.weights > 0  # a product of tiny weights can vanish
        sources = numbers[np.append(listed.sources[is_kept], deadlocks)]
        targets = numbers[np.append(listed.targets[is_kept], deadlocks)]
        weights = np.append(listed.weights[is_kept], np.ones(len(deadlocks)))
        actions = np.append(listed.actions[is_kept], np.full(len(deadlocks), _NO_ACTION)).astype(np.int32)
        del listed  # to lower the peak of memory

        # PRISM sorts by name, and takes "null" for that of an unlabelled command.
        sort_keys = [name or "null" for name in (*self._action_names, "")]
        ranks = np.argsort(np.argsort(sort_keys, kind="stable"))
        order = np.lexsort((ranks[actions], targets, sources))
        is_first = _differs_from_previous(sources[order], targets[order], actions[order])
        first_rows = order[is_first]
        summed = np.add.reduceat(weights[order], np.flatnonzero(is_first))
        return Transitions(sources[first_rows], targets[first_rows], summed, actions[first_rows])

    def _renumbered(self, matrix: sparse.csr_array) -> sparse.csr_array:
        ordered = matrix[self._order][:, self._order]
        ordered.sort_indices()
        return ordered

    # Rewards

    def reward_names(self) -> list[str | None]:
        """The name of each reward structure, if it has one."""
        names = [structure.name for structure in self.chain.model.rewards]
        written = iter(_identifiers(name for name in names if name))
        return [next(written) if name else None for name in names]

    def state_rewards(self, structure: RewardStructure) -> np.ndarray:
        return np.asarray(state_rewards(self.chain, structure)[self._order])

    def pair_rewards(self, structure: RewardStructure) -> sparse.csr_array:
        """The reward for each pair of states, which is the weighted mean if several actions join them."""
        return self._renumbered(transition_rewards(self.chain, structure, self.monitor))

    def transition_rewards(self, structure: RewardStructure, style: Style) -> list[np.ndarray]:
        """The sources, targets and rewards of those rows of `transitions` whose pair of states earns anything.

        The format names no actions here. So a reward of 0 is kept beside another of the same pair, which lets a reader
        match the rows in their order.
        """
        if not self._tells_actions(style):
            by_pair = self.pair_rewards(structure)
            by_pair.eliminate_zeros()
            return [sources_of(by_pair), by_pair.indices, by_pair.data]
        sources, targets, _, actions = self._by_action
        is_command = actions != _NO_ACTION
        rewards = np.zeros(len(sources))
        states = self._order[sources[is_command]]
        rewards[is_command] = action_rewards(self.chain, structure, states, actions[is_command])
        pairs = np.cumsum(_differs_from_previous(sources, targets))
        is_listed = np.isin(pairs, pairs[rewards != 0])
        return [sources[is_listed], targets[is_listed], rewards[is_listed]]


def filled(template: str, columns: Sequence[np.ndarray]) -> Iterator[str]:
    """The template for each row of the columns."""
    return map(template.format, *(column.tolist() for column in columns))


def number_field(style: Style) -> str:
    """The field of `str.format` that writes a double with the style's precision."""
    if style.precision:
        return f"{{:.{style.precision}g}}"
    return "{!r}"


def _differs_from_previous(*columns: np.ndarray) -> np.ndarray:
    """The mask of the first row, and of those that differ from the one before."""
    differs = np.zeros(len(columns[0]), np.bool_)
    differs[:1] = True
    for column in columns:
        differs[1:] |= column[1:] != column[:-1]
    return differs


def _identifiers(names: Iterable[str]) -> list[str]:
    """The names as different identifiers. Others, such as those of an array's elements, would break a file's rows."""
    given = list(names)
    taken = set(given)
    identifiers = []
    for name in given:
        identifier = name
        if not re.fullmatch(IDENTIFIER, name):
            identifier = re.sub(r"^(?=[0-9]|$)|[^A-Za-z0-9_]", "_", name)
            while identifier in taken:
                identifier += "_"
            taken.add(identifier)
        identifiers.append(identifier)
    return identifiers
