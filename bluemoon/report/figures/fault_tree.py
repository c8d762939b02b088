"""A fault tree as an outline, in which the branches that matter most are unfolded and marked."""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.axes import Axes

from bluemoon.findings import Finding, TreeStory
from bluemoon.report.explanation import share_of
from bluemoon.report.figures.canvas import GREY, INK, RED, Caption, Sheet

_MOST_ROWS = 60  # which fill a page
_MOST_INPUTS = 10  # of one gate that get rows of their own, so that no wide gate takes them all
_NOTABLE = 0.1  # a Fussell-Vesely importance from which an event is marked, so that only a few are
_INDENT = 0.045  # of the width, for each level
_MOST_INDENT = 0.45  # for all levels together, which leaves room for the names
_LONGEST_NAME = 28  # letters, which fit on a phone beside that
_INCHES_PER_ROW = 0.21  # a line of 9-point text, and a gap


class _Row(NamedTuple):
    """An element, or without a `name` the inputs of a gate that have no rows. It hangs from the row `parent`."""

    name: str
    remark: str
    depth: int
    parent: int


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    """Draw the tree that the result explains, if it has one."""
    story = result.details.tree
    if not story:
        return None
    importance = {event.name: event.fussell_vesely or 0.0 for event in result.events or ()}
    weights = _weights(story, importance)
    rows = _rows(story, _unfolded(story, weights), importance)
    deepest = max(row.depth for row in rows)
    indent = min(_INDENT, _MOST_INDENT / max(deepest, 1))
    axes = sheet.open(0.4 + _INCHES_PER_ROW * len(rows))
    for position, row in enumerate(rows):
        is_gate = row.name in story.gates
        matters = weights[row.name] >= _NOTABLE
        _draw_row(axes, position, row, indent, is_gate=is_gate, matters=matters)
    axes.set(xlim=(-0.02, 1), ylim=(len(rows) - 0.4, -0.6))
    axes.set_axis_off()
    reading = (
        "Each gate is a square, with its inputs indented below it, and each event is a disc with its Fussell-Vesely"
        f" importance. Red marks the events that have at least {_NOTABLE:.0%}, and the gates that they act through."
        " In a large tree, the branches that matter least are folded up."
    )
    return Caption("The fault tree", reading)


def _inputs_of(story: TreeStory, name: str) -> Sequence[str]:
    return story.gates[name].inputs if name in story.gates else ()


def _causes_of(story: TreeStory, name: str) -> list[str]:
    """The inputs of an element and then its triggers, each once."""
    causes = [*_inputs_of(story, name), *story.triggers.get(name, ())]
    return list(dict.fromkeys(causes))


def _weights(story: TreeStory, importance: dict[str, float]) -> defaultdict[str, float]:
    """For each element, the greatest importance of an event that can act through it."""
    effects = defaultdict(list)
    for name in {*story.gates, *story.triggers}:
        for cause in _causes_of(story, name):
            effects[cause].append(name)
    weights = defaultdict[str, float](float)
    # The most important come first, so the first weight that reaches an element is its greatest.
    for event in sorted(importance, key=importance.__getitem__, reverse=True):
        pending = [event]
        while pending:
            name = pending.pop()
            if name not in weights:
                weights[name] = importance[event]
                pending += effects[name]
    return weights


def _unfolded(story: TreeStory, weights: defaultdict[str, float]) -> dict[str, list[str]]:
    """The causes to show for each element that there is room to unfold, going by their weights."""
    shown: dict[str, list[str]] = {}
    room = _MOST_ROWS - 1
    queue = [(0.0, 0, story.top)]  # the heaviest first, and among equals the nearest to the top
    while queue:
        _, depth, name = heapq.heappop(queue)
        causes = _causes_of(story, name)
        chosen = set(heapq.nlargest(_MOST_INPUTS, causes, key=weights.__getitem__))
        needed = len(chosen)
        if len(chosen) < len(causes):
            needed += 1  # for the row that counts the others
        if name in shown or not causes or needed > room:
            continue
        room -= needed
        shown[name] = [cause for cause in causes if cause in chosen]
        for cause in chosen:
            heapq.heappush(queue, (-weights[cause], depth + 1, cause))
    return shown


def _rows(story: TreeStory, unfolded: dict[str, list[str]], importance: dict[str, float]) -> list[_Row]:
    """The rows from the top down. A shared element is unfolded only where it first appears."""
    rows: list[_Row] = []
    opened = set()
    pending = [_Row(name=story.top, remark="", depth=0, parent=-1)]
    while pending:
        row = pending.pop()
        name = row.name
        remarks = _remarks_on(story, row, importance)
        if name in opened:
            remarks.append("as above")
        elif name in unfolded:
            opened.add(name)
            pending += reversed(_rows_below(story, row, position=len(rows), shown=unfolded[name]))
        elif _causes_of(story, name):
            remarks.append("folded")
        rows.append(row._replace(remark=", ".join(remarks)))
    return rows


def _remarks_on(story: TreeStory, row: _Row, importance: dict[str, float]) -> list[str]:
    """The row's kind of gate, its own remark and its importance, as far as it has them."""
    remarks = []
    if row.name in story.gates:
        remarks.append(story.gates[row.name].kind)
    if row.remark:
        remarks.append(row.remark)
    if importance.get(row.name, 0) > 0:
        remarks.append(share_of(importance[row.name]))
    return remarks


def _rows_below(story: TreeStory, row: _Row, position: int, shown: Sequence[str]) -> list[_Row]:
    """The rows that hang from the one at this `position`: one for each cause that is `shown`, and one for the rest."""
    inputs = _inputs_of(story, row.name)
    depth = row.depth + 1
    below = []
    for cause in shown:
        remark = "" if cause in inputs else "trigger"
        below.append(_Row(name=cause, remark=remark, depth=depth, parent=position))
    others = len(_causes_of(story, row.name)) - len(shown)
    if others:
        below.append(_Row(name="", remark=f"{others:,} more", depth=depth, parent=position))
    return below


def _draw_row(axes: Axes, position: int, row: _Row, indent: float, *, is_gate: bool, matters: bool) -> None:
    """Draw the line from the row's parent, its marker and its text. One that `matters` is red and bold."""
    colour = RED if matters else GREY
    left = row.depth * indent
    if row.depth:
        elbow_x = [left - indent, left - indent, left]
        elbow_y = [row.parent, position, position]
        width = 1.5 if matters else 0.7
        layer = 2 if matters else 1  # so that red covers grey where siblings share a line
        axes.plot(elbow_x, elbow_y, color=colour, linewidth=width, zorder=layer)
    if row.name:
        marker = "s" if is_gate else "o"
        axes.plot(left, position, marker, color=colour, markersize=6.5, zorder=3)
    weight = "bold" if matters else "normal"
    style = {"color": INK, "fontsize": 9, "fontweight": weight, "va": "center"}
    axes.annotate(_text_of(row), (left, position), (7, 0), textcoords="offset points", in_layout=False, **style)


def _text_of(row: _Row) -> str:
    """The row's name, cut off if it is long, and its remark."""
    name = row.name
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME - 1]}\u2026"
    if name and row.remark:
        return f"{name}  ({row.remark})"
    return name or row.remark
