"""Models that are made to mislead an estimator: by modes, by parts that only look alike, and by extreme rates."""

import itertools
import math

import numpy as np
from scipy import linalg

import bluemoon
from benchmarks.families.cases import Known, one_module, rounded, solved, spread, total
from benchmarks.families.systems import part

_REWARDS = "rewards true : 1; endrewards"


def _engine(generator: np.random.Generator) -> str:
    return str(generator.choice(["explicit", "onthefly"]))


def _by_stretch(variable: str, ends: list[int], values: list[float]) -> str:
    """The first value below the first end, and so on."""
    return (
        "("
        + "".join(f"{variable}<{end} ? {value} : " for end, value in zip(ends, values, strict=False))
        + f"{values[-1]})"
    )


def _landscape(generator: np.random.Generator, top: int, depth: float) -> tuple[list[int], list[float]]:
    """Stretches of 0..top that slope down and up in turn, each by up to `depth` powers of ten in all."""
    count = int(generator.choice([2, 2, 3, 4]))
    ends = np.sort(generator.choice(np.arange(4, top - 3, 4), count - 1, replace=False)).tolist()
    lengths = np.diff([0, *ends, top])
    slopes = np.maximum(generator.uniform(0.1, 1, count) * depth / lengths, 0.2) * (-1) ** np.arange(1, count + 1)
    return ends, [rounded(ratio) for ratio in 10**slopes]


def _question(generator: np.random.Generator, count: str, top: int) -> str:
    level = int(generator.integers(3, top))
    long_run = [f"S=? [ {count}>={level} ]", f"S=? [ {count}<{level} ]", f"S=? [ {count}={level} ]"]
    return str(generator.choice([*long_run, long_run[0], f"R=? [ F {count}>={level} ]"]))


def ladder(generator: np.random.Generator) -> Known:
    """One count with several wells, which are up to 1e-250 deep."""
    top = int(generator.integers(24, 200))
    ends, ratios = _landscape(generator, top, depth=generator.choice([12, 40, 250]))
    commands = [f"[] k<{top} -> {_by_stretch('k', ends, ratios)} : (k'=k+1);", "[] k>0 -> 1 : (k'=k-1);"]
    model = one_module("ctmc", [f"k : [0..{top}];"], commands, _REWARDS)
    query = _question(generator, "k", top)
    return Known(model, query, solved(model, query), _engine(generator))


def collapsing_parts(generator: np.random.Generator) -> Known:
    """The same wells in the number of parts that are down, of which there are too many for a chain."""
    top = int(generator.integers(24, 40))
    ends, ratios = _landscape(generator, top, depth=generator.choice([12, 40]))
    failing = _by_stretch("down", ends, ratios)
    twin = [f"[] down<{top} -> {failing} : (down'=down+1);", "[] down>0 -> 1 : (down'=down-1);"]
    names = [f"x{number}" for number in range(top)]
    commands = [f"[] {x}=0 -> failing/({top}-down) : ({x}'=1); [] {x}=1 -> 1/down : ({x}'=0);" for x in names]
    formulas = f"formula down = {total(names)};", f"formula failing = {failing};", _REWARDS
    model = one_module("ctmc", (f"{x} : [0..1];" for x in names), commands, *formulas)
    query = _question(generator, "down", top)
    return Known(model, query, solved(one_module("ctmc", [f"down : [0..{top}];"], twin, _REWARDS), query))


def overloaded_tiers(generator: np.random.Generator) -> Known:
    """Demand soars once enough calls are inside a line of tiers. The long run has Jackson's product form."""
    tiers, top = int(generator.integers(2, 4)), int(generator.integers(40, 70))
    ridge = int(generator.integers(12, top - 12))
    speeds = np.append(spread(generator, 1.3, 2, tiers - 1), 1.0)
    calm, storm = rounded(generator.uniform(0.15, 0.4)), rounded(generator.uniform(2, 4))
    names = [f"q{number}" for number in range(tiers)]
    commands = [f"[] calls<{top} -> (calls<{ridge} ? {calm} : {storm}) : (q0'=q0+1);"]
    for (source, target), speed in zip(itertools.pairwise(names), speeds, strict=False):
        commands.append(f"[] {source}>0 & {target}<{top} -> {speed} : ({source}'={source}-1) & ({target}'={target}+1);")
    commands.append(f"[] {names[-1]}>0 -> 1 : ({names[-1]}'={names[-1]}-1);")
    model = one_module("ctmc", (f"{q} : [0..{top}];" for q in names), commands, f"formula calls = {total(names)};")

    weights = np.ones(1)
    for speed in speeds:
        weights = np.convolve(weights, speed ** -np.arange(top + 1.0))[: top + 1]
    weights *= np.cumprod(np.append(1.0, np.where(np.arange(top) < ridge, calm, storm)))
    level = int(generator.integers(6, ridge))
    if weights[level:].sum() < weights[:level].sum():
        return Known(model, f"S=? [ calls>={level} ]", weights[level:].sum() / weights.sum(), _engine(generator))
    return Known(model, f"S=? [ calls<{level} ]", weights[:level].sum() / weights.sum(), _engine(generator))


def long_outage(generator: np.random.Generator) -> Known:
    """Far inside the goal lies a crash, which is a single state but takes very long to mend.

    It may be unlikely even from there, and the system may also have long pauses while all is well.
    """
    load, top = rounded(generator.uniform(0.1, 0.4)), int(generator.integers(30, 90))
    level = int(generator.integers(10, 20))
    crashing = rounded(10 ** -generator.uniform(0, generator.choice([0.1, 8])))
    mending = rounded(crashing * load ** (top - level) * 10 ** generator.uniform(-3, 1))
    halts = [f"[] halt=0 & down={top} -> {crashing} : (halt'=1);", f"[] halt=1 -> {mending} : (halt'=0);"]
    if generator.random() < 0.5:
        pausing, resuming = spread(generator, 1e-9, 1e-5, 2)
        halts += [f"[] halt=0 & down=0 -> {pausing} : (halt'=2);", f"[] halt=2 -> {resuming} : (halt'=0);"]

    def text(declarations: list[str], commands: list[str], *formulas: str) -> str:
        return one_module("ctmc", [*declarations, "halt : [0..2];"], commands + halts, *formulas)

    counted = [f"[] halt=0 & down<{top} -> {load} : (down'=down+1);", "[] halt=0 & down>0 -> 1 : (down'=down-1);"]
    twin, query = text([f"down : [0..{top}];"], counted), f"S=? [ down>={level} ]"
    if generator.random() < 0.25 or top > 60:
        return Known(twin, query, solved(twin, query), _engine(generator))
    names = [f"x{number}" for number in range(top)]
    commands = [f"[] halt=0 & {x}=0 -> {load}/({top}-down) : ({x}'=1);" for x in names]
    commands += [f"[] halt=0 & {x}=1 -> 1/down : ({x}'=0);" for x in names]
    model = text([f"{x} : [0..1];" for x in names], commands, f"formula down = {total(names)};")
    return Known(model, query, solved(twin, query))


def large_among_like(generator: np.random.Generator) -> Known:
    """A few of many like parts count for much more: in a rate, in a guard, or in the size of a jump."""
    small, large = int(generator.integers(20, 40)), int(generator.integers(1, 4))
    size, top = int(generator.integers(5, 13)), int(generator.integers(15, 30))
    failure, repair = spread(generator, 1e-6, 1e-4, 1)[0], spread(generator, 0.03, 0.3, 1)[0]
    capacity = small + large * size
    effect = generator.choice(
        [
            f"[] q<{top} -> 1 : (q'=q+1); [] q>0 & lost<{capacity} -> 4-4*lost/{capacity} : (q'=q-1);",
            f"[] q<{top} -> 1 : (q'=q+1); [] q>0 & lost<{size * large} -> 4 : (q'=q-1);",
            f"[] q<{top} -> 1 : (q'=min(q+1+floor(lost/{size}), {top})); [] q>0 -> 5 : (q'=q-1);",
        ]
    )

    def text(groups: list[tuple[int, int]]) -> str:
        """Each variable counts those that are down among so many parts of one size."""
        commands = [
            f"[] x{k}<{count} -> {failure}*({count}-x{k}) : (x{k}'=x{k}+1);"
            f" [] x{k}>0 -> {repair}*x{k} : (x{k}'=x{k}-1);"
            for k, (count, _) in enumerate(groups)
        ]
        declarations = [f"x{k} : [0..{count}];" for k, (count, _) in enumerate(groups)]
        lost = f"formula lost = {total(f'{weight}*x{k}' for k, (_, weight) in enumerate(groups))};"
        return one_module("ctmc", [*declarations, f"q : [0..{top}];"], [*commands, str(effect)], lost)

    sizes = generator.permutation([1] * small + [size] * large).tolist()
    query = str(generator.choice([f"S=? [ q={top} ]", f"P=? [ F<=50 q={top} ]"]))
    return Known(text([(1, weight) for weight in sizes]), query, solved(text([(small, 1), (large, size)]), query))


def barriers(generator: np.random.Generator) -> Known:
    """A demand meets barriers in turn. Each nearly always holds, unless enough of its parts have failed unseen."""
    count, each = int(generator.integers(3, 8)), int(generator.integers(3, 6))
    needed = int(generator.choice([1, 1, 2]))
    parts, commands, exact = [], ["[] stage=0 -> 0.01 : (stage'=1);"], 0.01 / 100
    for barrier in range(1, count + 1):
        names = [f"x{barrier}_{number}" for number in range(each)]
        repairs = spread(generator, 1e-3, 0.05, each)
        failures = np.array([rounded(rate) for rate in repairs * spread(generator, 3e-5, 3e-3, each) ** (1 / needed)])
        leak = spread(generator, 1e-5, 1e-3, 1)[0]
        for x, failure, repair in zip(names, failures, repairs, strict=True):
            parts.append(part(x, failure, repair))
        passing = f"({total(names)}>={needed} ? 0.9 : {leak})"
        commands.append(
            f"[] stage={barrier} -> 1000*{passing} : (stage'={barrier + 1}) + 1000*(1-{passing}) : (stage'=0);"
        )
        chances = np.ones(1)
        for down in failures / (failures + repairs):
            chances = np.convolve(chances, [1 - down, down])
        exact *= 0.9 * chances[needed:].sum() + leak * chances[:needed].sum()
    commands.append(f"[] stage={count + 1} -> 100 : (stage'=0);")
    # A demand is so brief that the parts stand still meanwhile, to within 1e-3.
    model = one_module("ctmc", [f"stage : [0..{count + 1}];"], commands, *parts)
    return Known(model, f"S=? [ stage={count + 1} ]", exact, "onthefly")


def steps_back(generator: np.random.Generator) -> Known:
    """Many jobs must wait at once while none is served. A job that is served anyway can come back in time."""
    count = int(generator.integers(12, 25))
    needed = count - int(generator.integers(0, 3))
    deadline = rounded(generator.uniform(0.5, 4))
    declarations, commands = [], []
    # The chances of so many waiting jobs, and none in service.
    in_long_run = np.ones(1)
    at_deadline = np.ones(1)
    for job in range(count):
        asking, starting, finishing = spread(generator, 0.5, 3, 3)
        declarations += [f"idle{job} : [0..1] init 1;", f"waits{job} : [0..1];", f"served{job} : [0..1];"]
        commands += [
            f"[] idle{job}=1 -> {asking} : (idle{job}'=0) & (waits{job}'=1);",
            f"[] waits{job}=1 -> {starting} : (waits{job}'=0) & (served{job}'=1);",
            f"[] served{job}=1 -> {finishing} : (served{job}'=0) & (idle{job}'=1);",
        ]
        rates = np.array([asking, starting, finishing])
        cycle = np.roll(np.diag(rates), 1, axis=1) - np.diag(rates)
        in_long_run = np.convolve(in_long_run, (1 / rates / (1 / rates).sum())[:2])
        at_deadline = np.convolve(at_deadline, linalg.expm(cycle * deadline)[0, :2])

    none_served = " & ".join(f"served{job}=0" for job in range(count))
    goal = f"{total(f'waits{job}' for job in range(count))}>={needed} & {none_served}"
    model = one_module("ctmc", declarations, commands)
    if generator.random() < 0.5:
        return Known(model, f"S=? [ {goal} ]", in_long_run[needed:].sum(), "onthefly")
    return Known(model, f"P=? [ F[{deadline},{deadline}] {goal} ]", at_deadline[needed:].sum(), "onthefly")


def late_phase(generator: np.random.Generator) -> Known:
    """A server wears out in stages, and overflows far more easily in the last, which seldom begins in time."""
    stages, top = int(generator.integers(3, 14)), int(generator.integers(12, 30))
    deadline = int(generator.choice([10, 50, 200]))
    wear = rounded(stages / deadline * generator.uniform(0.02, 0.3))
    fresh, worn = rounded(generator.uniform(3, 8)), rounded(generator.uniform(0.5, 2))
    commands = [
        f"[] age<{stages} -> {wear} : (age'=age+1);",
        f"[] a<{top} -> 1 : (a'=a+1);",
        f"[] a>0 & b<{top} -> 6 : (a'=a-1) & (b'=b+1);",
        f"[] b>0 -> (age<{stages} ? {fresh} : {worn}) : (b'=b-1);",
    ]
    declarations = f"age : [0..{stages}];", f"a : [0..{top}];", f"b : [0..{top}];"
    model = one_module("ctmc", declarations, commands, f"rewards b={top} : 1; endrewards")
    queries = [f"P=? [ F<={deadline} b={top} ]", f"P=? [ F[{deadline},{deadline}] b={top} ]", f"R=? [ C<={deadline} ]"]
    query = str(generator.choice(queries))
    return Known(model, query, solved(model, query), _engine(generator))


def bursty_hops(generator: np.random.Generator) -> Known:
    """A packet is sent again and again over each of some bursty channels, which go on changing when it has arrived."""
    hops, tries = int(generator.integers(3, 10)), int(generator.integers(8, 15))
    fading, clearing = spread(generator, 1e-3, 0.02, hops), spread(generator, 0.5, 0.85, hops)
    commands = [
        f"[tick] hop<{hops} & sent<{tries} -> loss : (sent'=sent+1) + 1-loss : (hop'=hop+1) & (sent'=0);",
        f"[tick] hop={hops} | sent={tries} -> true;",
    ]
    channels = [
        f"module channel{k} bad{k} : bool; [tick] true -> (bad{k} ? {end} : {start}) : (bad{k}'=!bad{k})"
        f" + 1-(bad{k} ? {end} : {start}) : true; endmodule"
        for k, start, end in zip(range(hops), fading, clearing, strict=True)
    ]
    loss = f"formula loss = {' | '.join(f'(hop={k} & bad{k})' for k in range(hops))} ? 0.9 : 0.05;"
    model = one_module("dtmc", [f"hop : [0..{hops}];", f"sent : [0..{tries}];"], commands, loss, *channels)
    if generator.random() < 0.5:
        query, slots = f"P=? [ F sent={tries} ]", hops * tries
    else:
        query, slots = f"P=? [ G<={2 * tries + hops} hop<{hops} ]", 2 * tries + hops
    return Known(model, query, _chance_of_no_arrival(fading, clearing, tries, slots), "onthefly")


def _chance_of_no_arrival(fading: np.ndarray, clearing: np.ndarray, tries: int, slots: int) -> float:
    """That the packet is given up or still on its way after so many slots. Its channels are independent."""
    steps = np.moveaxis(np.array([[1 - fading, fading], [clearing, 1 - clearing]]), -1, 0)
    losses = np.array([0.05, 0.9])
    chances = np.zeros((len(fading), tries, 2))  # by the hop, the tries so far, and whether that hop's channel is bad
    chances[0, 0, 0] = 1.0
    given_up = 0.0
    for slot in range(1, slots + 1):
        passed = (chances @ (1 - losses)).sum(axis=1)
        lost = (chances * losses) @ steps
        given_up += lost[:, -1].sum()
        chances = np.zeros_like(chances)
        chances[:, 1:] = lost[:, :-1]
        chances[1:, 0] = passed[:-1, None] * np.linalg.matrix_power(steps[1:], slot)[:, 0]
    return float(given_up + chances.sum())


def extreme_rates(generator: np.random.Generator) -> Known:
    """A random graph whose rates lie anywhere from 1e-300 to 1. The value is one that a double can hold."""
    while True:
        top, reach = int(generator.integers(4, 12)), generator.choice([20, 100, 300])
        commands = []
        for state in range(top + 1):
            for target in generator.choice(top + 1, generator.integers(1, 5), replace=False):
                power = generator.uniform(0, generator.choice([1, reach]))
                commands.append(f"[] x={state} -> {rounded(10**-power)} : (x'={target});")
        model = one_module("ctmc", [f"x : [0..{top}] init 1;"], commands, "rewards true : x+1; endrewards")
        goal = f"x={top}"
        queries = [
            f"S=? [ {goal} ]",
            f"P=? [ x>0 U {goal} ]",
            f"P=? [ F<=10 {goal} ]",
            f"R=? [ F {goal} ]",
            "R=? [ S ]",
        ]
        query = str(generator.choice(queries))
        try:
            exact = solved(model, query)
        except bluemoon.LimitError:  # a mean time can be too long for a double
            continue
        if 1e-290 < exact < math.inf:
            return Known(model, query, exact, _engine(generator))
