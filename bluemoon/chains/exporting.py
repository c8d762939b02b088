"""Writing a chain in PRISM's explicit formats or as a picture, with the states in PRISM's order."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.file_names import ChainFile, Style
from bluemoon.chains.graph import sources_of
from bluemoon.chains.rewards import state_rewards, transition_rewards
from bluemoon.compiler.layout import lexicographic_order
from bluemoon.model.checked import RewardStructure
from bluemoon.model.expressions import Type
from bluemoon.support.monitor import Monitor

_ROWS_AT_ONCE = 50_000


class Exporter:
    def __init__(self, chain: ExplicitChain, monitor: Monitor) -> None:
        self._chain = chain
        self._monitor = monitor

    def files(self, file: ChainFile) -> Iterator[tuple[str, Iterable[str]]]:
        """The name and the text of each file. Several reward structures get numbered files."""
        part = file.part
        style = file.style
        if "rew" not in part:
            writers = {"tra": self._transitions, "sta": self._states, "lab": self._labels, "dot": self._picture}
            yield file.path, writers[part](style)
            return
        structures = self._chain.model.rewards
        for number, structure in enumerate(structures, 1):
            yield file.path if len(structures) == 1 else file.numbered(number), self._rewards(structure, part, style)

    @cached_property
    def _order(self) -> np.ndarray:
        # An imported chain keeps its numbering.
        if self._chain.successors:
            return lexicographic_order(self._chain.packed)
        return np.arange(self._chain.size)

    def _rows(self, template: str, columns: Sequence[np.ndarray]) -> Iterator[str]:
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            self._monitor.tick("exporting", start / len(columns[0]))
            yield "".join(map(template.format, *(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns)))

    def _columns(self, matrix: sparse.csr_array) -> list[np.ndarray]:
        ordered = matrix[self._order][:, self._order]
        ordered.sort_indices()
        return [sources_of(ordered), ordered.indices, ordered.data]

    def _entries(self, matrix: sparse.csr_array, style: Style) -> Iterator[str]:
        columns = self._columns(matrix)
        yield f"{self._chain.size} {len(columns[0])}\n"
        yield from self._rows(f"{{}} {{}} {_number(style)}\n", columns)

    def _transitions(self, style: Style) -> Iterator[str]:
        yield f"# Transitions ({self._chain.model.kind.upper()})\n" * style.headers
        yield from self._entries(self._chain.matrix, style)

    def _valuations(self) -> tuple[str, list[np.ndarray]]:
        """A template for a state's values, and their columns."""
        variables = self._chain.layout.variables
        numbers = self._chain.layout.unpack(self._chain.packed[self._order])
        words = np.array(["false", "true"], object)
        columns = [
            words[column] if v.type is Type.BOOL else column for v, column in zip(variables, numbers.T, strict=True)
        ]
        return f"({','.join(['{}'] * len(variables))})", columns

    def _states(self, style: Style) -> Iterator[str]:
        template, columns = self._valuations()
        yield "# States\n" * style.headers + f"({','.join(v.name for v in self._chain.layout.variables)})\n"
        yield from self._rows(f"{{}}:{template}\n", [np.arange(self._chain.size), *columns])

    def _picture(self, style: Style) -> Iterator[str]:
        """For Graphviz."""
        numbers = np.arange(self._chain.size)
        yield f"digraph {self._chain.model.kind.upper()} {{\nnode [shape=box];\n"
        yield from self._rows(f'{{}} -> {{}} [label="{_number(style)}"];\n', self._columns(self._chain.matrix))
        if style.states:
            template, columns = self._valuations()
            yield from self._rows(f'{{}} [label="{{}}\\n{template}"];\n', [numbers, numbers, *columns])
        yield "}\n"

    def _labels(self, style: Style) -> Iterator[str]:
        labels = self._chain.all_labels
        yield "# Labels\n" * style.headers + " ".join(f'{number}="{name}"' for number, name in enumerate(labels)) + "\n"
        lists = np.full(self._chain.size, "", object)
        for number, mask in enumerate(labels.values()):
            lists[mask[self._order]] += f" {number}"
        labelled = np.flatnonzero(lists)
        yield from self._rows("{}:{}\n", [labelled, lists[labelled]])

    def _rewards(self, structure: RewardStructure, part: str, style: Style) -> Iterator[str]:
        title = f' "{structure.name}"' if structure.name else ""
        yield f"# Reward structure{title}\n# {'Transition' if part == 'trew' else 'State'} rewards\n" * style.headers
        if part == "trew":
            yield from self._entries(transition_rewards(self._chain, structure, self._monitor), style)
            return
        rewards = state_rewards(self._chain, structure)[self._order]
        rewarded = np.flatnonzero(rewards)
        yield f"{self._chain.size} {len(rewarded)}\n"
        yield from self._rows(f"{{}} {_number(style)}\n", [rewarded, rewards[rewarded]])


def _number(style: Style) -> str:
    if style.precision:
        return f"{{:.{style.precision}g}}"
    return "{!r}"
