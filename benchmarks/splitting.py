"""The work to reach 95% confidence and 20% width."""

import itertools
import math
import statistics
from collections.abc import Iterator

from benchmarks.common import HARD, PAPER, header, rough, row, tandem
from bluemoon.support.formatting import duration

_SEEDS = range(1, 4)
_PATIENCE = 3  # seconds for one estimate
_STRATEGIES = ("optimal", "auto", "bfs", "likely", "sweeps", "reverse")
_HITS_NEEDED = (1.96 / 0.1) ** 2


def against_monte_carlo() -> Iterator[str]:
    yield header("case", "value", "splitting", "plain Monte Carlo", "ratio")
    for case in (tandem(8), PAPER[1], PAPER[0], PAPER[3], PAPER[2]):
        model = case.load()
        exact = float(model.solve(case.query))
        model.estimate(case.query, seed=0)  # loads the kernels
        seconds = statistics.median(case.load().estimate(case.query, seed=seed).seconds["total"] for seed in _SEEDS)
        plain = model.estimate(case.query, strategy="nosplit", seed=1, timeout=30 if exact > 1e-7 else _PATIENCE)
        needed, mark = plain.seconds["total"], ""
        if not plain.converged:
            needed, mark = _HITS_NEEDED / exact / plain.samples * plain.seconds["simulation"], " (projected)"
        yield row(case, rough(exact), duration(seconds), duration(needed) + mark, rough(needed / seconds))


def strategies() -> Iterator[str]:
    yield header("case", "optimal, steps", *_STRATEGIES[1:])
    ratios, capped = {strategy: [] for strategy in _STRATEGIES[1:]}, set()
    for case in HARD:
        model, steps, marks = case.load(), {}, {}
        for strategy in _STRATEGIES:
            options = {"strategy": strategy, "method": "restart", "timeout": _PATIENCE}
            results = [model.estimate(case.query, seed=seed, **options) for seed in _SEEDS]
            steps[strategy] = statistics.geometric_mean(result.steps for result in results)
            marks[strategy] = "" if all(result.converged for result in results) else "> "
            capped |= {strategy} if marks[strategy] else set()
        for strategy, found in ratios.items():
            found.append(steps[strategy] / steps["optimal"])
        yield row(case, rough(steps["optimal"]), *(f"{marks[s]}{found[-1]:.2f}" for s, found in ratios.items()))
    means = (f"{'> ' * (s in capped)}{statistics.geometric_mean(found):.2f}" for s, found in ratios.items())
    yield row("geometric mean", "", *means)


def growth() -> Iterator[str]:
    yield header("capacity", "value", "steps", "exponent since the last row")
    measured = []
    for capacity in (10, 20, 40, 70, 100):
        case = tandem(capacity)
        model = case.load()
        steps = statistics.geometric_mean(model.estimate(case.query, seed=seed).steps for seed in _SEEDS)
        measured.append((capacity, steps))
        slopes = [math.log(b[1] / a[1]) / math.log(b[0] / a[0]) for a, b in itertools.pairwise(measured)]
        yield row(capacity, rough(float(model.solve(case.query))), rough(steps), f"{slopes[-1]:.1f}" if slopes else "")
