"""Results as lines for a terminal. `States:`, `Transitions:` and `Result:` read as they do in PRISM."""

import math
from collections.abc import Iterator, Sequence

from bluemoon.findings import Finding
from bluemoon.report.explanation import by_size, effect_of, rest_of, share_of, steps_of
from bluemoon.report.repetitions import facts_of_set, headline_of_set
from bluemoon.report.validation import exact_of, holds_exact, is_inconclusive, is_validated, verdict_on
from bluemoon.support.formatting import as_in_prism, assignments, at_most, bounds, count, percent, span, within
from bluemoon.support.monitor import STAGES

METHODS = {
    "restart": "RESTART",
    "effort": "fixed effort",
    "weighted": "weighted sampling",
    "particles": "sequential Monte Carlo",
    "montecarlo": "plain Monte Carlo",
}
NO_VALUE = {
    "stopped": "stopped before there was a value",
    "not_seen": "not seen",
    "undecided": "undecided",
    "underflow": "below the range of a double",
}
_OTHER_CONFIDENCES = (0.8, 0.9, 0.95, 0.99)
_MOST_THRESHOLDS_SHOWN, _MOST_STEPS_SHOWN = 8, 7


def line(title: str, text: str) -> str:
    return f"{title + ':' if title else '':<13}{text}"


def size_lines(result: Finding) -> list[str]:
    if result.states is None:
        return []
    return [
        line("States", f"{result.states} ({result.details.initial_states} initial)"),
        line("Transitions", str(result.transitions)),
    ]


def title_of(result: Finding) -> str:
    if result.name:
        return f'"{result.name}": {result.property}'
    return str(result.property)


def heading(result: Finding, constants: Sequence[str]) -> list[str]:
    """The property, and the values of those `constants` that it has."""
    shown = {name: value for name, value in result.constants.items() if name in constants}
    return [line("Property", title_of(result)), *([line("Constants", assignments(shown))] if shown else [])]


def body(result: Finding, with_distribution: bool = True, product: str | None = None) -> Iterator[str]:
    if result.method in METHODS:
        yield from _estimate_lines(result, product)
    elif result.method == "guided":
        yield line("Method", method_of(result))
        yield from [line("Bounds", bounds(result.interval))] if result.interval else []
        yield from (
            [line("Not listed", f"a probability of {at_most(result.truncated, 2)} in all")] if result.truncated else []
        )
    elif result.interval and result.interval.low < result.interval.high and not result.converged:
        yield line("Bounds", bounds(result.interval))
    if with_distribution and result.distribution is not None:
        yield from distribution_lines(result)
    yield from explanation_lines(result)
    stages = [f"{stage} {result.seconds[stage]:.2f}" for stage in STAGES if result.seconds.get(stage)]
    yield line("Time", f"{result.seconds['total']:.2f} s" + (f" ({', '.join(stages)})" if stages else ""))
    if result.value is not None or result.distribution is None:
        yield result_line(result)


def explanation_lines(result: Finding) -> list[str]:
    return [*_route_lines(result), *_sensitivity_lines(result)]


def _route_lines(result: Finding) -> Iterator[str]:
    for position, route in enumerate(result.routes or ()):
        yield line("" if position else "Routes", f"{share_of(route.share):>4}  {route.summary}")
        steps = steps_of(route.path, _MOST_STEPS_SHOWN)
        if steps:
            yield line("", f"      for example: {' -> '.join(steps)}")
    rest = rest_of(result.routes or ())
    if rest:
        yield line("", f"{rest:>4}  other routes")


def _sensitivity_lines(result: Finding) -> Iterator[str]:
    if result.sensitivity == []:
        yield line("Sensitivity", "none to give, since no rate or probability is a 'const double'")
    rows = [(entry.name, *effect_of(entry)) for entry in by_size(result)]
    if not rows:
        return
    names, effects = (max(len(row[column]) for row in rows) for column in (0, 1))
    yield line("Sensitivity", "1% more of a constant changes the value by")
    yield from (
        line("", f"{name:<{names}}  {effect:>{effects}}  {interval}".rstrip()) for name, effect, interval in rows
    )


def distribution_lines(result: Finding) -> Iterator[str]:
    for number, (valuation, value) in zip(result.details.state_numbers, result.distribution or (), strict=True):
        yield f"{number}:({','.join(str(v).lower() for v in valuation.values())})={as_in_prism(value)}"


def result_line(result: Finding, judged: bool = False) -> str:
    value = result.value
    interval = result.interval
    remarks = []
    if value is None:
        return f"Result: ? ({NO_VALUE[result.status]})"
    if isinstance(value, float) and interval and result.method == "guided" and not result.converged:
        if interval.high < math.inf:
            most = f"; at most {as_in_prism(float(at_most(interval.high)))}"
        else:
            most = ""
        remarks.append(f"lower bound{most}")
    elif isinstance(value, float) and interval and value and interval.low < interval.high:
        half = max(interval.high - value, value - interval.low)
        if result.confidence:
            basis = f"with probability {result.confidence:.6g}"
        else:
            basis = "at most"
        remarks.append(f"+/- {as_in_prism(half, 2)} {basis}; rel err {as_in_prism(half / abs(value), 2)}")
    if result.status not in ("ok", "lower_bound"):
        remarks.append("not converged" if result.status == "stopped" else result.status.replace("_", " "))
    if judged and is_validated(result):
        if is_inconclusive(result):
            verdict = "inconclusive"
        elif holds_exact(result):
            verdict = "covers"
        else:
            verdict = "misses"
        remarks.append(f"seed {result.seed}, {verdict}")
    return f"Result: {as_in_prism(value)}" + (f" ({'; '.join(remarks)})" if remarks else "")


def method_of(result: Finding) -> str:
    if result.method == "guided":
        sizes = result.details.region_sizes
        if len(sizes) > 1:
            rounds = f", {sizes[-1]:,} states after {len(sizes)} rounds"
        else:
            rounds = ""
        return f"guided exploration{rounds}"
    method = METHODS.get(str(result.method), str(result.method))
    if result.importance not in (None, "nosplit"):
        return f"{method}, importance {result.importance}"
    return method


def _estimate_lines(result: Finding, product: str | None) -> Iterator[str]:
    point = result.details.point
    interval = result.interval
    yield line("Method", f"{method_of(result)}, seed {result.seed}")
    if result.thresholds:
        splits = [f"{value:g} (x{factor})" for value, factor in result.thresholds]
        if len(splits) <= _MOST_THRESHOLDS_SHOWN:
            shown = splits
        else:
            shown = [*splits[:4], "...", *splits[-2:]]
        yield line("Thresholds", f"{len(splits)}, at {', '.join(shown)}")
    if product:
        yield line("Levels", product)
    if point is not None:
        yield line("Estimate", within(point, interval) + ("" if result.converged else " (not converged)"))
    if interval and result.confidence:
        if result.converged:
            confidences = [result.confidence]
        else:
            confidences = sorted({*_OTHER_CONFIDENCES, result.confidence})
        for position, confidence in enumerate(confidences):
            shown_interval = span(result.interval_at(confidence) or interval)
            yield line("" if position else "Interval", f"{shown_interval} at {percent(confidence)} confidence")
        if point:
            width = interval.high - interval.low
            yield line("Precision", f"{100 * width / point:.3g}% (full width {width:.3g})")
    if is_validated(result):
        yield line("Exact value", exact_of(result) + verdict_on(result))
    if result.steps:
        yield line("Work", f"{count(result.steps)} steps, {count(result.samples or 0)} samples")


def repetition_summary(results: Sequence[Finding]) -> list[str]:
    verdicts = [("Verdict", headline_of_set(results))] * results[0].details.is_verdict
    return [line(title, text) for title, text in (*facts_of_set(results), *verdicts)]
