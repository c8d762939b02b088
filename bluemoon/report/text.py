"""Results as lines for a terminal. `States:`, `Transitions:` and `Result:` read as they do in PRISM."""

import math
from collections.abc import Iterator, Sequence

from bluemoon.findings import Finding, TreeStory
from bluemoon.report.explanation import (
    EventRow,
    event_rows,
    main_effects,
    rest_of,
    share_of,
    single_points_of,
    steps_of,
    summary_of,
)
from bluemoon.report.repetitions import facts_of_set, headline_of_set
from bluemoon.report.validation import exact_of, holds_exact, is_inconclusive, is_validated, verdict_on
from bluemoon.support.formatting import as_in_prism, assignments, at_most, bounds, count, percent, span, within
from bluemoon.support.monitor import STAGES

# The words for each method that draws samples.
METHODS = {
    "restart": "RESTART",
    "effort": "fixed effort",
    "weighted": "importance sampling",
    "particles": "sequential Monte Carlo",
    "montecarlo": "plain Monte Carlo",
}
# What stands in place of a missing value, by the status.
NO_VALUE = {
    "stopped": "stopped before there was a value",
    "not_seen": "not seen",
    "undecided": "undecided",
    "underflow": "below the range of a double",
}
_CONFIDENCES_IF_STOPPED = (0.8, 0.9, 0.95, 0.99)  # so that the user can see what a stopped estimate is good for
_MOST_THRESHOLDS_SHOWN = 8  # which fit on a line
_MOST_EXAMPLES = 3  # of routes, so that a large system is explained on one screen
_MOST_EVENTS = 8  # of a fault tree, for the same reason
_MOST_STEPS_SHOWN = 7  # of a route, which fit on a line


def line(title: str, text: str) -> str:
    """A line whose text starts in the same column as all others. With an empty title, it continues the line above."""
    label = f"{title}:" if title else ""
    return f"{label:<13}{text}"


def _block(title: str, texts: Sequence[str]) -> list[str]:
    """A line for each text, of which only the first has the title."""
    if not texts:
        return []
    first, *others = texts
    return [line(title, first)] + [line("", text) for text in others]


def size_lines(result: Finding) -> list[str]:
    """The numbers of states and transitions, if they are known."""
    if result.states is None:
        return []
    return [
        line("States", f"{result.states} ({result.details.initial_states} initial)"),
        line("Transitions", str(result.transitions)),
    ]


def title_of(result: Finding) -> str:
    """The property as a file would have it, with its name if it has one."""
    if result.name:
        return f'"{result.name}": {result.property}'
    return str(result.property)


def heading(result: Finding, constants: Sequence[str]) -> list[str]:
    """The lines that name the property, and the values of those `constants` that it has."""
    lines = [line("Property", title_of(result))]
    shown = {name: value for name, value in result.constants.items() if name in constants}
    if shown:
        lines.append(line("Constants", assignments(shown)))
    return lines


def body(result: Finding, *, with_distribution: bool = True, product: str | None = None) -> Iterator[str]:
    """All the lines of a result below its heading. `product` is its level probabilities, multiplied out."""
    interval = result.interval
    if result.method in METHODS:
        yield from _estimate_lines(result, product)
    elif result.method == "guided":
        yield from _exploration_lines(result)
    elif result.method == "modular":
        yield line("Method", method_of(result))
    elif not result.converged and interval and interval.low < interval.high:
        yield line("Bounds", bounds(interval))
    if with_distribution and result.distribution is not None:
        yield from distribution_lines(result)
    yield from explanation_lines(result)
    yield _time_line(result)
    is_only_distribution = result.value is None and result.distribution is not None
    if not is_only_distribution:
        yield result_line(result)


def _estimate_lines(result: Finding, product: str | None) -> Iterator[str]:
    """How an estimate was made, what it came to, and the work that it took."""
    yield line("Method", f"{method_of(result)}, seed {result.seed}")
    if result.thresholds:
        yield _thresholds_line(result.thresholds)
    if product:
        yield line("Levels", product)
    if result.details.point is not None:
        caveat = "" if result.converged else " (not converged)"
        yield line("Estimate", within(result.details.point, result.interval) + caveat)
    yield from _interval_lines(result)
    if is_validated(result):
        yield line("Exact value", exact_of(result) + verdict_on(result))
    if result.steps:
        yield line("Work", f"{count(result.steps)} steps, {count(result.samples or 0)} samples")


def _thresholds_line(thresholds: Sequence[tuple[float, int]]) -> str:
    """The thresholds with their splitting factors. Of many, only the first and last few are shown."""
    shown = [f"{value:g} (x{factor})" for value, factor in thresholds]
    if len(shown) > _MOST_THRESHOLDS_SHOWN:
        shown = [*shown[:4], "...", *shown[-2:]]
    return line("Thresholds", f"{len(thresholds)}, at {', '.join(shown)}")


def _interval_lines(result: Finding) -> Iterator[str]:
    """The confidence interval and its width. An estimate that has not converged gets several intervals."""
    interval = result.interval
    if not interval or not result.confidence:
        return
    confidences = {result.confidence}
    if not result.converged:
        confidences.update(_CONFIDENCES_IF_STOPPED)
    texts = []
    for confidence in sorted(confidences):
        at_confidence = result.interval_at(confidence) or interval
        texts.append(f"{span(at_confidence)} at {percent(confidence)} confidence")
    yield from _block("Interval", texts)
    if result.details.point:
        width = interval.high - interval.low
        yield line("Precision", f"{100 * width / result.details.point:.3g}% (full width {width:.3g})")


def _exploration_lines(result: Finding) -> Iterator[str]:
    """The size of a guided exploration, its bounds, and the probability that it leaves out."""
    yield line("Method", method_of(result))
    if result.interval:
        yield line("Bounds", bounds(result.interval))
    if result.truncated:
        yield line("Not listed", f"a probability of {at_most(result.truncated, 2)} in all")


def method_of(result: Finding) -> str:
    """The method in words, with its importance function or the size of its exploration."""
    if result.method == "guided":
        sizes = result.details.region_sizes
        if len(sizes) > 1:
            return f"guided exploration, {sizes[-1]:,} states after {len(sizes)} rounds"
        return "guided exploration"
    if result.details.parts:
        number, largest = result.details.parts
        parts = "one part" if number == 1 else f"{number:,} independent parts"
        return f"modular, {parts} of up to {largest:,} states"
    method = str(result.method)
    words = METHODS.get(method, method)
    if result.importance not in (None, "nosplit"):
        return f"{words}, importance {result.importance}"
    return words


def distribution_lines(result: Finding) -> Iterator[str]:
    """A line such as "3:(1,true)=0.25" for each state of the distribution, as PRISM prints it."""
    for number, (valuation, probability) in zip(result.details.state_numbers, result.distribution or (), strict=True):
        state = ",".join(str(value).lower() for value in valuation.values())
        yield f"{number}:({state})={as_in_prism(probability)}"


def explanation_lines(result: Finding) -> list[str]:
    """How the event comes about, by cut sets or by routes, and which constants matter."""
    if result.details.tree:
        causes = _tree_lines(result, result.details.tree)
    else:
        causes = _route_lines(result)
    return causes + _sensitivity_lines(result)


def _tree_lines(result: Finding, story: TreeStory) -> list[str]:
    """The explanation of a fault tree: its cut sets, its single points of failure and the importance of its events."""
    return [
        line("Explained", f"{story.top} being failed {story.moment}"),
        *_cut_set_lines(result),
        line("Weak spots", single_points_of(result, _MOST_EVENTS)),
        *_event_lines(result),
    ]


def _cut_set_lines(result: Finding) -> list[str]:
    routes = result.routes or []
    texts = [f"{share_of(route.share):>4}  {route.summary}" for route in routes]
    rest = rest_of(routes)
    if rest:
        texts.append(f"{rest:>4}  other cut sets")
    return _block("Cut sets", texts)


def _event_lines(result: Finding) -> list[str]:
    """A table of the importance measures of the first events."""
    header = EventRow(name="", fussell_vesely="Fussell-Vesely", birnbaum="Birnbaum", probability="probability")
    rows = [header, *event_rows(result)[:_MOST_EVENTS]]
    width = max(len(row.name) for row in rows)
    texts = []
    for row in rows:
        texts.append(f"{row.name:<{width}}  {row.fussell_vesely:>14}  {row.birnbaum:>9}  {row.probability:>11}")
    unlisted = len(result.events or ()) - _MOST_EVENTS
    if unlisted > 0:
        texts.append(f"{unlisted:,} more (--json and --report list them)")
    return _block("Events", texts)


def _route_lines(result: Finding) -> list[str]:
    """Each route with its share, and the first few with a path as an example."""
    routes = result.routes or []
    texts = []
    for rank, route in enumerate(routes):
        texts.append(f"{share_of(route.share):>4}  {summary_of(route)}")
        steps = steps_of(route.path, _MOST_STEPS_SHOWN)
        if steps and rank < _MOST_EXAMPLES and not route.single_point:
            texts.append(f"      for example: {' -> '.join(steps)}")
    rest = rest_of(routes)
    if rest:
        texts.append(f"{rest:>4}  other routes")
    return _block("Routes", texts)


def _sensitivity_lines(result: Finding) -> list[str]:
    """A table of the constants with the largest effects, if the result has sensitivities."""
    if result.sensitivity is None:
        return []
    if not result.sensitivity:
        return [line("Sensitivity", "none to give, since no rate or probability is a named constant")]
    effects, others = main_effects(result)
    name_width = max((len(effect.name) for effect in effects), default=0)
    change_width = max((len(effect.change) for effect in effects), default=0)
    texts = ["1% more of a constant changes the value by"]
    for effect in effects:
        columns = [effect.name.ljust(name_width), effect.change.rjust(change_width), effect.interval, effect.remark]
        texts.append("  ".join(column for column in columns if column))
    if others:
        texts.append(f"{others} (--json and --report list all)")
    return _block("Sensitivity", texts)


def _time_line(result: Finding) -> str:
    """The time in all, and that of each stage that took any."""
    text = f"{result.seconds['total']:.2f} s"
    stages = [f"{stage} {result.seconds[stage]:.2f}" for stage in STAGES if result.seconds.get(stage)]
    if stages:
        text += f" ({', '.join(stages)})"
    return line("Time", text)


def result_line(result: Finding, *, with_coverage: bool = False) -> str:
    """The line that scripts for PRISM look for. `with_coverage` adds whether the interval holds the exact value."""
    if result.value is None:
        return f"Result: ? ({NO_VALUE[result.status]})"
    remarks = [_remark_on_accuracy(result), _remark_on_status(result)]
    if with_coverage and is_validated(result):
        remarks.append(f"seed {result.seed}, {_coverage_in_a_word(result)}")
    joined = "; ".join(remark for remark in remarks if remark)
    if joined:
        return f"Result: {as_in_prism(result.value)} ({joined})"
    return f"Result: {as_in_prism(result.value)}"


def _remark_on_accuracy(result: Finding) -> str | None:
    """How far off the value may be, if it is a number with an interval."""
    value = result.value
    interval = result.interval
    if not isinstance(value, float) or not interval:
        return None
    if result.method == "guided" and not result.converged:
        if interval.high < math.inf:
            rounded_up = float(at_most(interval.high))
            return f"lower bound; at most {as_in_prism(rounded_up)}"
        return "lower bound"
    if value == 0 or not interval.low < interval.high:
        return None
    margin = max(interval.high - value, value - interval.low)
    relative_error = margin / abs(value)
    if result.confidence:
        basis = f"with probability {result.confidence:.6g}"
    else:
        basis = "at most"
    return f"+/- {as_in_prism(margin, 2)} {basis}; rel err {as_in_prism(relative_error, 2)}"


def _remark_on_status(result: Finding) -> str | None:
    if result.status in ("ok", "lower_bound"):  # the remark on accuracy has told of the latter
        return None
    if result.status == "stopped":
        return "not converged"
    return result.status.replace("_", " ")


def _coverage_in_a_word(result: Finding) -> str:
    if is_inconclusive(result):
        return "inconclusive"
    if holds_exact(result):
        return "covers"
    return "misses"


def repetition_summary(results: Sequence[Finding]) -> list[str]:
    """The lines that follow the results of repeated estimates."""
    lines = [line(title, text) for title, text in facts_of_set(results).items()]
    if results[0].details.is_verdict:
        lines.append(line("Verdict", headline_of_set(results)))
    return lines
