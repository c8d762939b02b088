"""Writing a chain in PRISM's explicit formats, with the states in PRISM's order."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.graph import sources_of
from bluemoon.chains.rewards import state_rewards, transition_rewards
from bluemoon.compiler.layout import lexicographic_order
from bluemoon.model.checked import RewardStructure
from bluemoon.model.expressions import Type
from bluemoon.monitor import Monitor

_ROWS_AT_ONCE = 50_000


class Exporter:
    def __init__(self, chain: ExplicitChain, monitor: Monitor) -> None:
        self._chain, self._monitor = chain, monitor

    def files(self, part: str, path: str) -> Iterator[tuple[str, Iterable[str]]]:
        """The name and the text of each file. Several reward structures get numbered files."""
        if part in ("tra", "sta", "lab"):
            yield path, {"tra": self._transitions, "sta": self._states, "lab": self._labels}[part]()
            return
        structures, (stem, extension) = self._chain.model.rewards, os.path.splitext(path)
        for number, structure in enumerate(structures, 1):
            name = path if len(structures) == 1 or path == "stdout" else f"{stem}{number}{extension}"
            yield name, self._rewards(structure, part)

    @cached_property
    def _order(self) -> np.ndarray:
        # An imported chain keeps its numbering.
        return lexicographic_order(self._chain.packed) if self._chain.successors else np.arange(self._chain.size)

    def _rows(self, template: str, columns: Sequence[np.ndarray]) -> Iterator[str]:
        for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
            self._monitor.tick("exporting", start / len(columns[0]))
            yield "".join(map(template.format, *(column[start : start + _ROWS_AT_ONCE].tolist() for column in columns)))

    def _entries(self, matrix: sparse.csr_array) -> Iterator[str]:
        ordered = matrix[self._order][:, self._order]
        ordered.sort_indices()
        yield f"{self._chain.size} {ordered.nnz}\n"
        yield from self._rows("{} {} {!r}\n", [sources_of(ordered), ordered.indices, ordered.data])

    def _transitions(self) -> Iterator[str]:
        yield f"# Transitions ({self._chain.model.kind.upper()})\n"
        yield from self._entries(self._chain.matrix)

    def _states(self) -> Iterator[str]:
        variables, numbers = self._chain.layout.variables, self._chain.layout.unpack(self._chain.packed[self._order])
        words = np.array(["false", "true"], object)
        columns = [
            words[column] if v.type is Type.BOOL else column for v, column in zip(variables, numbers.T, strict=True)
        ]
        yield f"# States\n({','.join(variable.name for variable in variables)})\n"
        yield from self._rows(f"{{}}:({','.join(['{}'] * len(variables))})\n", [np.arange(len(numbers)), *columns])

    def _labels(self) -> Iterator[str]:
        labels = self._chain.all_labels
        yield "# Labels\n" + " ".join(f'{number}="{name}"' for number, name in enumerate(labels)) + "\n"
        lists = np.full(self._chain.size, "", object)
        for number, mask in enumerate(labels.values()):
            lists[mask[self._order]] += f" {number}"
        labelled = np.flatnonzero(lists)
        yield from self._rows("{}:{}\n", [labelled, lists[labelled]])

    def _rewards(self, structure: RewardStructure, part: str) -> Iterator[str]:
        yield "# Reward structure" + (f' "{structure.name}"\n' if structure.name else "\n")
        if part == "trew":
            yield "# Transition rewards\n"
            yield from self._entries(transition_rewards(self._chain, structure, self._monitor))
            return
        rewards = state_rewards(self._chain, structure)[self._order]
        rewarded = np.flatnonzero(rewards)
        yield f"# State rewards\n{self._chain.size} {len(rewarded)}\n"
        yield from self._rows("{} {!r}\n", [rewarded, rewards[rewarded]])
