"""What an explanation costs, and how often the intervals of its elasticities hold the solver's."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial

import bluemoon
from benchmarks.common import Case, header, model_path, row, tandem

_SEEDS, _REPETITIONS = range(1, 4), 100
_YEAR = 'P=? [ F<=8760 "goal" ]'
_COVERED = [
    tandem(10),
    tandem(10, "S=? [ q2=c ]"),
    Case("tandem_slotted", {"c": 10}, "P=? [ F<=200 lost ]"),
    Case("disk_array", {}, _YEAR),
    Case("disk_array", {}, 'R{"years"}=? [ F "goal" ]'),
]


def _parts(count: int) -> bluemoon.Model:
    """Each has two constants of its own, and four failed ones are too many."""
    modules = "".join(
        f"const double fail{n} = {1e-4 * (1 + n / count) / count}; const double fix{n} = {1 + n / count};"
        f" module part{n} x{n} : [0..1]; [] x{n}=0 -> fail{n} : (x{n}'=1); [] x{n}=1 -> fix{n} : (x{n}'=0); endmodule\n"
        for n in range(count)
    )
    return bluemoon.loads(f'ctmc {modules} label "goal" = {"+".join(f"x{n}" for n in range(count))} >= 4;')


def explanations() -> Iterator[str]:
    cases: list[tuple[str, Callable[[], bluemoon.Model], str | None]] = [
        *((str(case), case.load, case.query) for case in (tandem(14), tandem(100))),
        ("server_room", partial(bluemoon.load, model_path("server_room")), _YEAR),
        *((f"{count} parts", partial(_parts, count), 'S=? [ "goal" ]') for count in (25, 100, 400)),
    ]
    yield header("case", "constants", "seconds", "explained", "ratio")
    for name, load, query in cases:
        count = len(load().estimate(query, seed=0, explain=True).sensitivity or ())
        pairs = [
            [load().estimate(query, seed=seed, explain=e).seconds["total"] for e in (False, True)] for seed in _SEEDS
        ]
        plain, explained = map(statistics.median, zip(*pairs, strict=True))
        yield row(name, count, f"{plain:.2f}", f"{explained:.2f}", f"{statistics.median(b / a for a, b in pairs):.1f}")
    yield ""
    yield header("engine", "intervals", "covered")
    for engine in ("explicit", "onthefly"):
        held = list[bool]()
        for case in _COVERED:
            exact = (model := case.load()).solve(case.query, explain=True).sensitivity or []
            for result in model.estimate(case.query, engine=engine, explain=True, repeat=_REPETITIONS, seed=1):
                pairs_of_entries = zip(result.sensitivity or (), exact, strict=True)
                held += [
                    bool(ours.interval and ours.interval.holds(true.elasticity or 0)) for ours, true in pairs_of_entries
                ]
        yield row(engine, f"{len(held):,}", f"{statistics.fmean(held):.1%}")
