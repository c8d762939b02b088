"""Writing a chain in PRISM's explicit formats or as a picture, with the states in PRISM's order."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.file_names import REWARD_PARTS, ChainFile, Style
from bluemoon.chains.graph import sources_of
from bluemoon.chains.rewards import state_rewards, transition_rewards
from bluemoon.compiler.layout import lexicographic_order
from bluemoon.model.checked import RewardStructure
from bluemoon.model.expressions import Type
from bluemoon.support.monitor import Monitor

_ROWS_AT_ONCE = 50_000  # so that little text is held at a time, and Ctrl-C is prompt


class Exporter:
    """Makes the text of a chain's files, piece by piece."""

    def __init__(self, chain: ExplicitChain, monitor: Monitor) -> None:
        self._chain = chain
        self._monitor = monitor

    def files(self, file: ChainFile) -> Iterator[tuple[str, Iterable[str]]]:
        """The path and the text of each file that this one stands for. Several reward structures get numbered files."""
        if file.part not in REWARD_PARTS:
            writers = {"tra": self._transitions, "sta": self._states, "lab": self._labels, "dot": self._picture}
            yield file.path, writers[file.part](file.style)
            return
        write = self._state_rewards if file.part == "srew" else self._transition_rewards
        structures = self._chain.model.rewards
        for number, structure in enumerate(structures, start=1):
            path = file.path if len(structures) == 1 else file.numbered(number)
            yield path, write(structure, file.style)

    # The files

    def _transitions(self, style: Style) -> Iterator[str]:
        if style.headers:
            yield f"# Transitions ({self._chain.model.kind.upper()})\n"
        yield from self._entries(self._chain.matrix, style)

    def _states(self, style: Style) -> Iterator[str]:
        if style.headers:
            yield "# States\n"
        names = ",".join(variable.name for variable in self._chain.layout.variables)
        yield f"({names})\n"
        valuation, columns = self._valuations()
        yield from self._rows("{}:" + valuation + "\n", [np.arange(self._chain.size), *columns])

    def _labels(self, style: Style) -> Iterator[str]:
        labels = self._chain.all_labels
        if style.headers:
            yield "# Labels\n"
        declarations = " ".join(f'{number}="{name}"' for number, name in enumerate(labels))
        yield f"{declarations}\n"
        numbers_by_state = np.full(self._chain.size, "", object)
        for number, mask in enumerate(labels.values()):
            numbers_by_state[mask[self._order]] += f" {number}"
        labelled = np.flatnonzero(numbers_by_state)
        yield from self._rows("{}:{}\n", [labelled, numbers_by_state[labelled]])

    def _picture(self, style: Style) -> Iterator[str]:
        """The chain as a graph for Graphviz."""
        yield f"digraph {self._chain.model.kind.upper()} {{\nnode [shape=box];\n"
        arrow = '{} -> {} [label="' + _number_template(style) + '"];\n'
        yield from self._rows(arrow, self._columns(self._chain.matrix))
        if style.states:
            valuation, columns = self._valuations()
            node = '{} [label="{}\\n' + valuation + '"];\n'
            numbers = np.arange(self._chain.size)
            yield from self._rows(node, [numbers, numbers, *columns])
        yield "}\n"

    def _state_rewards(self, structure: RewardStructure, style: Style) -> Iterator[str]:
        if style.headers:
            yield f"{_title(structure)}\n# State rewards\n"
        rewards = state_rewards(self._chain, structure)[self._order]
        rewarded = np.flatnonzero(rewards)
        yield f"{self._chain.size} {len(rewarded)}\n"
        yield from self._rows("{} " + _number_template(style) + "\n", [rewarded, rewards[rewarded]])

    def _transition_rewards(self, structure: RewardStructure, style: Style) -> Iterator[str]:
        if style.headers:
            yield f"{_title(structure)}\n# Transition rewards\n"
        yield from self._entries(transition_rewards(self._chain, structure, self._monitor), style)

    # Their parts

    @cached_property
    def _order(self) -> np.ndarray:
        """The chain's states in the order of the files. An imported chain keeps its numbering."""
        if self._chain.successors:
            return lexicographic_order(self._chain.packed)
        return np.arange(self._chain.size)

    def _rows(self, template: str, columns: Sequence[np.ndarray]) -> Iterator[str]:
        """The template, filled in with each row of the columns in turn."""
        count = len(columns[0])
        for start in range(0, count, _ROWS_AT_ONCE):
            self._monitor.tick("exporting", start / count)
            stretches = [column[start : start + _ROWS_AT_ONCE].tolist() for column in columns]
            yield "".join(map(template.format, *stretches))

    def _columns(self, matrix: sparse.csr_array) -> list[np.ndarray]:
        """The sources, targets and values of a matrix's entries, numbered and sorted as in the files."""
        ordered = matrix[self._order][:, self._order]
        ordered.sort_indices()
        return [sources_of(ordered), ordered.indices, ordered.data]

    def _entries(self, matrix: sparse.csr_array, style: Style) -> Iterator[str]:
        """A line with the numbers of states and of entries, and then a line for each entry."""
        sources, targets, values = self._columns(matrix)
        yield f"{self._chain.size} {len(values)}\n"
        yield from self._rows("{} {} " + _number_template(style) + "\n", [sources, targets, values])

    def _valuations(self) -> tuple[str, list[np.ndarray]]:
        """A template for a state's values, such as `({},{})`, and a column of values for each variable."""
        layout = self._chain.layout
        numbers = layout.unpack(self._chain.packed[self._order])
        truth_words = np.array(["false", "true"], object)
        columns = []
        for variable, column in zip(layout.variables, numbers.T, strict=True):
            columns.append(truth_words[column] if variable.type is Type.BOOL else column)
        blanks = ",".join(["{}"] * len(columns))
        return f"({blanks})", columns


def _title(structure: RewardStructure) -> str:
    if structure.name:
        return f'# Reward structure "{structure.name}"'
    return "# Reward structure"


def _number_template(style: Style) -> str:
    """The field of `str.format` that writes a double with the style's precision."""
    if style.precision:
        return f"{{:.{style.precision}g}}"
    return "{!r}"
