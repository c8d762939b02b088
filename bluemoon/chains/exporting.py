"""Writing a chain in PRISM's explicit formats or as a picture, and choosing the writer for each file."""

from collections.abc import Iterable, Iterator

import numpy as np

from bluemoon.chains import storm_writing
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.export_columns import Columns, number_field
from bluemoon.chains.file_names import REWARD_PARTS, ChainFile, Style
from bluemoon.model.expressions import Type
from bluemoon.support.monitor import Monitor

_REWARD_TITLES = {"srew": "State rewards", "trew": "Transition rewards"}


class Exporter:
    """Makes the text of a chain's files, piece by piece."""

    def __init__(self, chain: ExplicitChain, monitor: Monitor) -> None:
        self._columns = Columns(chain, monitor)
        self._structures = chain.model.rewards

    def files(self, file: ChainFile) -> Iterator[tuple[str, Iterable[str]]]:
        """The path and the text of each file that this one stands for. Several reward structures get numbered files."""
        if file.part not in REWARD_PARTS:
            yield file.path, self._text_of(file)
            return
        for position in range(len(self._structures)):
            path = file.path if len(self._structures) == 1 else file.numbered(position + 1)
            yield path, self._rewards(file.part, position, file.style)

    def _text_of(self, file: ChainFile) -> Iterator[str]:
        if file.part == "drn":
            return storm_writing.drn(self._columns, file.style)
        if file.part == "lab" and file.style.for_storm:
            return storm_writing.labels(self._columns)
        writers = {
            "tra": self._transitions,
            "sta": self._states,
            "lab": self._labels,
            "pexp": self._all_parts,
            "dot": self._picture,
        }
        return writers[file.part](file.style)

    def _all_parts(self, style: Style) -> Iterator[str]:
        """The other files one after the other, with blank lines between them."""
        later_parts = []
        if style.states:
            later_parts.append(self._states(style))
        if style.labels:
            later_parts.append(self._labels(style))
        if style.rewards:
            for position in range(len(self._structures)):
                later_parts += [self._rewards(part, position, style) for part in REWARD_PARTS]
        yield from self._transitions(style)
        for part in later_parts:
            yield "\n"
            yield from part

    def _transitions(self, style: Style) -> Iterator[str]:
        columns = self._columns
        sources, targets, weights, actions = columns.transitions(style)
        if style.for_storm:
            yield f"{columns.kind}\n"
        else:
            if style.headers:
                yield f"# Transitions ({columns.kind.upper()})\n"
            yield f"{columns.size} {len(weights)}\n"
        row = "{} {} " + number_field(style) + "{}\n"
        yield from columns.rows(row, [sources, targets, weights, columns.action_names(actions, prefix=" ")])

    def _states(self, style: Style) -> Iterator[str]:
        if style.headers:
            yield "# States\n"
        valuation, variables = self._valuations()
        yield f"({','.join(variables)})\n"
        yield from self._columns.rows("{}:" + valuation + "\n", [np.arange(self._columns.size), *variables.values()])

    def _labels(self, style: Style) -> Iterator[str]:
        labels = self._columns.labels()
        if style.headers:
            yield "# Labels\n"
        declarations = " ".join(f'{number}="{name}"' for number, name in enumerate(labels))
        yield f"{declarations}\n"
        numbers_by_state = self._columns.words_by_state(range(len(labels)), labels.values())
        labelled = np.flatnonzero(numbers_by_state)
        yield from self._columns.rows("{}:{}\n", [labelled, numbers_by_state[labelled]])

    def _rewards(self, part: str, position: int, style: Style) -> Iterator[str]:
        """The `srew` or the `trew` of the structure at this position. Storm's have the same rows, and nothing else."""
        structure = self._structures[position]
        if part == "srew":
            in_states = self._columns.state_rewards(structure)
            rewarded = np.flatnonzero(in_states)
            cells = [rewarded, in_states[rewarded]]
        else:
            cells = self._columns.transition_rewards(structure, style)
        *states, rewards = cells
        if style.for_storm:
            if not len(rewards):
                yield storm_writing.row_without_reward(self._columns, len(states))
        else:
            if style.headers:
                yield f"{_title(self._columns.reward_names()[position])}\n# {_REWARD_TITLES[part]}\n"
            yield f"{self._columns.size} {len(rewards)}\n"
        yield from self._columns.rows("{} " * len(states) + number_field(style) + "\n", cells)

    def _picture(self, style: Style) -> Iterator[str]:
        """The chain as a graph for Graphviz."""
        columns = self._columns
        yield f"digraph {columns.kind.upper()} {{\nnode [shape=box];\n"
        sources, targets, weights, actions = columns.transitions(style)
        arrow = '{} -> {} [label="' + number_field(style) + '{}"];\n'
        yield from columns.rows(arrow, [sources, targets, weights, columns.action_names(actions, prefix=":")])
        if style.states:
            valuation, variables = self._valuations()
            node = '{} [label="{}\\n' + valuation + '"];\n'
            numbers = np.arange(columns.size)
            yield from columns.rows(node, [numbers, numbers, *variables.values()])
        yield "}\n"

    def _valuations(self) -> tuple[str, dict[str, np.ndarray]]:
        """A template for a state's values, such as `({},{})`, and a column of values for each variable."""
        truth_words = np.array(["false", "true"], object)
        variables = self._columns.variables()
        for name, variable in zip(list(variables), self._columns.chain.layout.variables, strict=True):
            if variable.type is Type.BOOL:
                variables[name] = truth_words[variables[name]]
        blanks = ",".join(["{}"] * len(variables))
        return f"({blanks})", variables


def _title(name: str | None) -> str:
    if name:
        return f'# Reward structure "{name}"'
    return "# Reward structure"
