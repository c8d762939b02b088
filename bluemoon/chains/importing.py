"""Reading a chain from the explicit files of PRISM or Storm."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bluemoon.chains.assembly import SUM_TOLERANCE, ChainParts, assemble
from bluemoon.chains.chain import ExplicitChain
from bluemoon.chains.drn_reading import is_drn, read_drn
from bluemoon.chains.entry_files import read_transitions
from bluemoon.chains.file_names import REWARD_PARTS, WHOLE_CHAINS, ChainFile
from bluemoon.chains.reward_files import reward_structures
from bluemoon.chains.state_files import read_labels, read_variables
from bluemoon.chains.text_tables import INDEX, NUMBER, Rows, Section, read_section, without_fractions
from bluemoon.errors import OptionError, ParseError

_ROUNDED_SUM = 1e-5  # how far from 1 probabilities of six digits may sum
_FILE_KINDS = {
    "tra": "transition file",
    "sta": "state file",
    "lab": "label file",
    "srew": "state reward file",
    "trew": "transition reward file",
}
# The comment that begins each part of a .pexp file. The name of a reward structure comes on the line before.
_PARTS_BY_TITLE = {
    "Transitions": "tra",
    "States": "sta",
    "Labels": "lab",
    "State rewards": "srew",
    "Transition rewards": "trew",
}
_TITLE = re.compile(rf"^(?:# Reward structure.*\n)?# (?P<title>{'|'.join(_PARTS_BY_TITLE)})\b", re.MULTILINE)

_Sections = Mapping[str, Sequence[Section]]  # for each part. Only rewards have several


def import_chain(listed: Sequence[ChainFile], kind: str | None) -> tuple[ExplicitChain, list[str]]:
    """The chain in these files, and warnings about all that had to be guessed.

    They are one file of a whole chain, or a `tra` with at most one `sta` and one `lab`, and any number of `srew` and
    `trew`. Without a `kind`, that is taken from the files.
    """
    files = list(dict.fromkeys(listed))
    main_file = _main_file(files)
    warnings: list[str] = []
    if main_file.part == "tra":
        parts = _parts_in(_sections_of_files(files), kind, warnings)
    else:
        whole = read_section(main_file.path, "model file")
        if main_file.part == "drn" or is_drn(whole):
            parts = read_drn(whole, kind, warnings)
        else:
            parts = _parts_in(_sections_of_whole(whole), kind, warnings)
    return _assembled(parts, main_file.path, warnings), warnings


def _main_file(files: Sequence[ChainFile]) -> ChainFile:
    """The file that has the transitions, once it is known that the others go with it."""
    by_part: dict[str, ChainFile] = {}
    for file in files:
        if file.part in WHOLE_CHAINS and len(files) > 1:
            raise OptionError(f"'{file.path}' holds a whole chain, so no other file can be imported with it")
        first = by_part.setdefault(file.part, file)
        if first.path != file.path and file.part not in REWARD_PARTS:
            raise OptionError(f"a chain has one .{file.part} file, but '{first.path}' and '{file.path}' are given")
    for part in ("tra", *WHOLE_CHAINS):
        if part in by_part:
            return by_part[part]
    raise OptionError("an import needs the transitions, in a .tra file")


def _sections_of_files(files: Sequence[ChainFile]) -> _Sections:
    sections = defaultdict[str, list[Section]](list)
    for file in files:
        sections[file.part] += [read_section(path, _FILE_KINDS[file.part]) for path in file.paths_to_read()]
    return sections


def _sections_of_whole(whole: Section) -> _Sections:
    """The parts of a .pexp file. The transitions need no title if they come first."""
    starts = [(title.start(), _PARTS_BY_TITLE[title["title"]]) for title in _TITLE.finditer(whole.source)]
    if not any(part == "tra" for _, part in starts):
        starts.insert(0, (0, "tra"))
    first_start, _ = starts[0]
    before = whole._replace(end=first_start).search(r"^[ \t]*[^#\s]")
    if before:
        raise whole.error("expected a title such as '# Transitions' before this line", before.start())
    ends = [start for start, _ in starts[1:]] + [whole.end]
    sections = defaultdict[str, list[Section]](list)
    for (start, part), end in zip(starts, ends, strict=True):
        if sections[part] and part not in REWARD_PARTS:
            raise whole.error("the file has this part twice", start)
        sections[part].append(Section(whole.source, start, end))
    return sections


def _parts_in(sections: _Sections, forced_kind: str | None, warnings: list[str]) -> ChainParts:
    """What the sections say of a chain. It adds to the `warnings`."""
    transitions, kind = read_transitions(sections["tra"][0], forced_kind)
    matrix = transitions.matrix(transitions.values)
    if not kind:
        kind = _guessed_kind(matrix)
        warnings.append(f"the file does not give the model's type; from its weights it is taken to be a {kind.upper()}")
    labels = {}
    if sections.get("lab"):
        labels = read_labels(sections["lab"][0], transitions.size, warnings)
    variables = None
    if sections.get("sta"):
        variables = read_variables(sections["sta"][0], transitions.size)
    rewards = reward_structures(sections.get("srew", ()), sections.get("trew", ()), transitions, warnings)
    return ChainParts(matrix=matrix, kind=kind, labels=labels, variables=variables, rewards=rewards)


def _guessed_kind(matrix: sparse.csr_array) -> str:
    sums = matrix @ np.ones(matrix.shape[0])
    deviations = np.abs(sums[sums > 0] - 1)
    are_probabilities = (deviations <= SUM_TOLERANCE).all()
    return "dtmc" if are_probabilities else "ctmc"


def _assembled(parts: ChainParts, origin: str, warnings: list[str]) -> ExplicitChain:
    """The chain, whose initial states and deadlocks are among the labels. It adds to the `warnings`."""
    labels = dict(parts.labels)
    is_initial = labels.pop("init", None)
    deadlocks = labels.pop("deadlock", None)
    if is_initial is not None and is_initial.any():
        initial = np.flatnonzero(is_initial)
    else:
        initial = np.zeros(1, np.int64)
        warnings.append('no state has the label "init", so state 0 is taken to be initial')
    return assemble(
        matrix=parts.matrix,
        kind=parts.kind,
        origin=origin,
        initial=initial,
        labels=labels,
        variables=parts.variables,
        rewards=parts.rewards,
        deadlocks=deadlocks,
    )


def read_distribution(path: str, size: int) -> np.ndarray:
    """The probability of each state of a chain of this size, from a file.

    The file has a line for each state in turn or, as -exporttr writes them, lines such as `3=0.25` for some states.
    """
    section = read_section(path, "initial distribution")
    rows = Rows(section)
    numbering = rf"{INDEX}[ \t]*(?::\(.*\))?="
    expectation = "expected a probability, or a row such as 3=0.25"
    invalid = section.first_invalid_line(rf"(?:{numbering})?[ \t]*{NUMBER}|#.*")
    if invalid:
        raise section.error(expectation, invalid.start())
    written_states = np.array(section.findall(rf"^[ \t]*(?=[^#\s])(?:({INDEX})[ \t]*[:=])?"), str)
    written_chances = section.findall(rf"^[ \t]*(?:{numbering})?[ \t]*({NUMBER})[ \t]*$")
    chances = np.array(without_fractions(" ".join(written_chances)).split(), np.float64)
    rows.refuse(~((chances >= 0) & (chances <= 1)), expectation)

    is_numbered = written_states != ""
    states = np.arange(len(chances))
    states[is_numbered] = written_states[is_numbered].astype(np.int64)
    rows.refuse(states >= size, f"the chain has only {size} states, numbered from 0")
    if len(chances) < size and not is_numbered.any():
        raise ParseError(f"too few values: the chain has {size} states, but the file has {len(chances)}", file=path)
    total = chances.sum()
    if abs(total - 1) > _ROUNDED_SUM:
        raise ParseError(f"the probabilities sum to {total:.9g}, not 1", file=path)
    return np.asarray(np.bincount(states, chances, size) / total)
