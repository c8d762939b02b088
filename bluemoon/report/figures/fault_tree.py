"""A fault tree as an outline, in which the branches that matter most are unfolded and marked."""

import heapq
from collections import defaultdict
from typing import NamedTuple

from matplotlib.axes import Axes

from bluemoon.findings import Finding, TreeStory
from bluemoon.report.explanation import share_of
from bluemoon.report.figures.canvas import GREY, INK, RED, Caption, Sheet

_MOST_ROWS = 60  # which fill a page
_MOST_INPUTS = 10  # of one gate that get rows of their own, so that no wide gate takes them all
_NOTABLE = 0.1  # a Fussell-Vesely importance
_INDENT = 0.045  # of the width, for each level
_MOST_INDENT = 0.45  # for all levels together, which leaves room for the names
_LONGEST_NAME = 28  # letters, which fit on a phone beside that
_INCHES_PER_ROW = 0.21


class _Row(NamedTuple):
    """An element, or without a `name` the inputs of a gate that have no rows. It hangs from the row `parent`."""

    name: str
    remark: str
    depth: int
    parent: int


def draw(result: Finding, sheet: Sheet) -> Caption | None:
    story = result.details.tree
    if not story:
        return None
    importance = {event.name: event.fussell_vesely or 0.0 for event in result.events or ()}
    weights = _weights(story, importance)
    rows = _rows(story, _unfolded(story, weights), importance)
    indent = min(_INDENT, _MOST_INDENT / max(max(row.depth for row in rows), 1))
    axes = sheet.open(0.4 + _INCHES_PER_ROW * len(rows))
    for position, row in enumerate(rows):
        _draw_row(axes, position, row, indent, is_gate=row.name in story.gates, matters=weights[row.name] >= _NOTABLE)
    axes.set(xlim=(-0.02, 1), ylim=(len(rows) - 0.4, -0.6))
    axes.set_axis_off()
    reading = (
        "Each gate is a square, with its inputs indented below it, and each event is a disc with its Fussell-Vesely"
        f" importance. Red marks the events that have at least {_NOTABLE:.0%}, and the gates that they act through."
        " In a large tree, the branches that matter least are folded up."
    )
    return Caption("The fault tree", reading)


def _causes_of(story: TreeStory, name: str) -> list[str]:
    inputs = story.gates[name].inputs if name in story.gates else ()
    return list(dict.fromkeys([*inputs, *story.triggers.get(name, ())]))


def _weights(story: TreeStory, importance: dict[str, float]) -> defaultdict[str, float]:
    """For each element, the greatest importance of an event that can act through it."""
    effects = defaultdict(list)
    for name in {*story.gates, *story.triggers}:
        for cause in _causes_of(story, name):
            effects[cause].append(name)
    weights = defaultdict[str, float](float)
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
    queue = [(0.0, 0, story.top)]
    while queue:
        _, depth, name = heapq.heappop(queue)
        causes = _causes_of(story, name)
        chosen = set(heapq.nlargest(_MOST_INPUTS, causes, key=weights.__getitem__))
        needed = len(chosen) + (len(chosen) < len(causes))
        if name in shown or not 0 < needed <= room:
            continue
        room -= needed
        shown[name] = [cause for cause in causes if cause in chosen]
        for cause in chosen:
            heapq.heappush(queue, (-weights[cause], depth + 1, cause))
    return shown


def _rows(story: TreeStory, unfolded: dict[str, list[str]], importance: dict[str, float]) -> list[_Row]:
    rows: list[_Row] = []
    seen = set()
    pending = [_Row(story.top, "", depth=0, parent=-1)]
    while pending:
        row = pending.pop()
        name = row.name
        causes = _causes_of(story, name)
        is_open = name in unfolded and name not in seen
        remarks = [story.gates[name].kind if name in story.gates else "", row.remark]
        if importance.get(name, 0) > 0:
            remarks.append(share_of(importance[name]))
        if causes and not is_open:
            remarks.append("as above" if name in seen else "folded")
        rows.append(row._replace(remark=", ".join(filter(None, remarks))))
        if is_open:
            seen.add(name)
            inputs = story.gates[name].inputs if name in story.gates else ()
            below = [(cause, "" if cause in inputs else "trigger") for cause in unfolded[name]]
            if len(below) < len(causes):
                below.append(("", f"{len(causes) - len(below):,} more"))
            pending += [_Row(cause, remark, row.depth + 1, len(rows) - 1) for cause, remark in reversed(below)]
    return rows


def _draw_row(axes: Axes, position: int, row: _Row, indent: float, *, is_gate: bool, matters: bool) -> None:
    colour = RED if matters else GREY
    left = row.depth * indent
    if row.depth:
        elbow = [left - indent, left - indent, left], [row.parent, position, position]
        axes.plot(*elbow, color=colour, linewidth=1.5 if matters else 0.7, zorder=2 if matters else 1)
    if row.name:
        axes.plot(left, position, "s" if is_gate else "o", color=colour, markersize=6.5, zorder=3)
    name = row.name if len(row.name) <= _LONGEST_NAME else f"{row.name[: _LONGEST_NAME - 1]}\u2026"
    text = f"{name}  ({row.remark})" if name and row.remark else name or row.remark
    style = {"color": INK, "fontsize": 9, "fontweight": "bold" if matters else "normal", "va": "center"}
    axes.annotate(text, (left, position), (7, 0), textcoords="offset points", in_layout=False, **style)
