"""Writing a chain in Storm's DRN format, and those of Storm's explicit files that have no twin among PRISM's."""

from collections.abc import Iterator, Sequence

import numpy as np

from bluemoon.chains.drn_reading import UNUSED_LABELS
from bluemoon.chains.export_columns import ROWS_AT_ONCE, Columns, filled, number_field
from bluemoon.chains.file_names import Style
from bluemoon.chains.graph import sources_of
from bluemoon.model.checked import BUILT_IN_LABELS, RewardStructure
from bluemoon.model.expressions import Type


def labels(columns: Columns) -> Iterator[str]:
    """The label file of the explicit format."""
    masks = columns.labels()
    yield f"#DECLARATION\n{' '.join(masks)}\n#END\n"
    names_by_state = columns.words_by_state(masks, masks.values())
    labelled = np.flatnonzero(names_by_state)
    yield from columns.rows("{}{}\n", [labelled, names_by_state[labelled]])


def row_without_reward(columns: Columns, indices: int) -> str:
    """A row that gives 0 to the first state or transition, since Storm cannot read an empty reward file."""
    if indices == 1:
        return "0 0\n"
    return f"0 {columns.matrix.indices[0]} 0\n"


def drn(columns: Columns, style: Style) -> Iterator[str]:
    """A whole DRN file. Each state has one action, whose reward is the mean of those of its transitions."""
    masks = columns.labels()
    if not style.labels:
        masks = {"init": masks["init"]}
    structures = columns.chain.model.rewards if style.rewards else ()
    unused_labels = [name for name, mask in masks.items() if not mask.any() and name not in BUILT_IN_LABELS]
    yield "// Exported by bluemoon\n"
    if unused_labels:
        yield f"{UNUSED_LABELS} {' '.join(unused_labels)}\n"
    yield f"@type: {columns.kind.upper()}\n@parameters\n\n"
    names = _reward_names(columns) if structures else []
    yield f"@reward_models\n{''.join(f'{name} ' for name in names)}\n"
    yield f"@nr_states\n{columns.size}\n@nr_choices\n{columns.size}\n@model\n"

    template, cells = _lines_of_states(columns, masks, structures, style)
    matrix = columns.matrix
    arrow = "\t\t{} : " + number_field(style) + "\n"
    states_at_once = max(1, ROWS_AT_ONCE * columns.size // matrix.nnz)
    for first in range(0, columns.size, states_at_once):
        columns.monitor.tick("exporting", first / columns.size)
        states = slice(first, first + states_at_once)
        rows = matrix[states]
        heads = np.array(list(filled(template, [column[states] for column in cells])), object)
        arrows = np.array(list(filled(arrow, [rows.indices, rows.data])), object)
        yield "".join(np.insert(arrows, rows.indptr[:-1], heads))


def _reward_names(columns: Columns) -> list[str]:
    """A name for each structure. Storm tells them apart by name, so only the first without one may stay so."""
    names: list[str] = []
    given = columns.reward_names()
    for number, name in enumerate(given, start=1):
        if not name and "" in names:
            name = f"reward_{number}"
            while name in given:
                name += "_"
        names.append(name or "")
    return names


def _lines_of_states(
    columns: Columns, masks: dict[str, np.ndarray], structures: Sequence[RewardStructure], style: Style
) -> tuple[str, list[np.ndarray]]:
    """A template for the lines that come before a state's transitions, and a column for each of its fields."""
    number = number_field(style)
    rewards = ""
    if structures:
        rewards = f" [{', '.join([number] * len(structures))}]"
    exit_rates = columns.matrix @ np.ones(columns.size)

    template = "state {}"
    cells = [np.arange(columns.size)]
    if columns.kind == "ctmc":
        template += f" !{number}"
        cells.append(exit_rates)
    template += rewards + "{}\n"
    cells += [columns.state_rewards(structure) for structure in structures]
    cells.append(columns.words_by_state(masks, masks.values()))
    if style.states:
        valuation, variables = _valuations(columns)
        template += f"//[{valuation}]\n"
        cells += variables
    template += f"\taction 0{rewards}\n"
    cells += [_mean_rewards(columns, structure, exit_rates) for structure in structures]
    return template, cells


def _valuations(columns: Columns) -> tuple[str, list[np.ndarray]]:
    """A template for a state's values as Storm writes them, such as `{}busy & x={}`, and the columns for its fields."""
    signs = np.array(["!", ""], object)
    fields = []
    cells = []
    for (name, values), variable in zip(columns.variables().items(), columns.chain.layout.variables, strict=True):
        if variable.type is Type.BOOL:
            fields.append("{}" + name)
            cells.append(signs[values])
        else:
            fields.append(name + "={}")
            cells.append(values)
    return "\t& ".join(fields), cells


def _mean_rewards(columns: Columns, structure: RewardStructure, exit_rates: np.ndarray) -> np.ndarray:
    """The expected reward of the transition that each state takes next."""
    chances = columns.matrix.copy()
    chances.data /= exit_rates[sources_of(chances)]
    return np.asarray((chances * columns.pair_rewards(structure)) @ np.ones(columns.size))
