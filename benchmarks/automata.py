"""Stochastic automata whose clocks are slow, steady or long-tailed."""

import statistics
from collections.abc import Iterator

import bluemoon
from benchmarks.common import header, rough, row

_SEEDS = range(1, 4)


def _pipeline(pumps: int) -> bluemoon.Model:
    """The bundled oil pipeline, at any length."""
    modules = (
        f"""module Pump{n} p{n} : [0..2]; life : clock; mend : clock;
            [fail{n}!] p{n}==0 @ life -> (p{n}'=1);
            [begin{n}??] p{n}==1 -> (p{n}'=2) & (mend'=lognormal(1.21,0.8));
            [done{n}!] p{n}==2 @ mend -> (p{n}'=0) & (life'=exponential(0.001)); endmodule"""
        for n in range(pumps)
    )
    crew = (
        f"""[fail{n}?] -> (waiting[{n}]'=true); [done{n}?] -> (busy'=false);
            [begin{n}!!] !busy & fsteq(waiting,true)=={n} -> (busy'=true) & (waiting[{n}]'=false);"""
        for n in range(pumps)
    )
    stopped = " | ".join(" & ".join(f"p{first + n}>0" for n in range(5)) for first in range(pumps - 4))
    return bluemoon.loads(
        f"{' '.join(modules)} module Crew waiting[{pumps}] : bool; busy : bool; {' '.join(crew)} endmodule"
        f" properties S( {stopped} ) endproperties"
    )


def clocks() -> Iterator[str]:
    yield header("model", "value", "method", "steps", "seconds")
    examples = bluemoon.examples()
    cases = [
        (name, lambda name=name: bluemoon.load(examples[name])) for name in ("proof_test", "pumps", "oil_pipeline")
    ]
    for title, load in [*cases, ("the same with 60 pumps", lambda: _pipeline(60))]:
        results = [load().estimate(rarevent="ss", seed=seed) for seed in _SEEDS]
        value, steps, seconds = (
            statistics.median(column)
            for column in zip(
                *((r.value, r.steps, r.seconds["total"] - r.seconds["compile"]) for r in results), strict=True
            )
        )
        yield row(title, rough(value), results[0].method, rough(steps), f"{seconds:.1f}")
