"""Systems of many parts that fail and are mended."""

import itertools

import numpy as np

from benchmarks.families.cases import Known, one_module, rare_level, rounded, solved, spread, tails, total


def part(name: str, failure: float, repair: float) -> str:
    commands = f"[] {name}=0 -> {failure} : ({name}'=1); [] {name}=1 -> {repair} : ({name}'=0);"
    return f"module part_{name} {name} : [0..1]; {commands} endmodule"


def unlike_parts(generator: np.random.Generator) -> Known:
    """They are independent, and each that is down costs some capacity."""
    count = int(generator.integers(80, 240))
    repairs = spread(generator, 0.1, 1, count)
    failures = np.array([rounded(rate) for rate in repairs * spread(generator, 0.01, 0.1, count)])
    sizes = generator.integers(1, generator.choice([2, 5]), count)

    def losses(time: float) -> np.ndarray:
        """The chance of each loss or a greater one."""
        chances = np.ones(1)
        for size, down in zip(
            sizes, failures / (failures + repairs) * -np.expm1(-(failures + repairs) * time), strict=True
        ):
            chances = np.convolve(chances, np.bincount([0, size], [1 - down, down]))
        return tails(chances)

    question = generator.integers(3)
    time = int(generator.choice([5, 20, 100]))
    level = rare_level(generator, losses(time if question else np.inf))
    lost = f"formula lost = {total(f'{size}*x{k}' for k, size in enumerate(sizes))};"
    parts = (part(f"x{k}", failures[k], repairs[k]) for k in range(count))
    model = "\n".join(["ctmc", lost, *parts, f"rewards lost>={level} : 1; endrewards"])
    if question == 0:
        return Known(model, f"S=? [ lost>={level} ]", losses(np.inf)[level])
    if question == 1:
        return Known(model, f"P=? [ F[{time},{time}] lost>={level} ]", losses(time)[level])
    nodes, weights = np.polynomial.legendre.leggauss(48)
    outage = time / 2 * weights @ [losses(time * (node + 1) / 2)[level] for node in nodes]
    return Known(model, f"R=? [ C<={time} ]", outage)


def shared_crews(generator: np.random.Generator) -> Known:
    """Machines of two or three kinds share the effort of some crews."""
    kinds = int(generator.integers(2, 4))
    each = int(generator.integers(30, 60))
    repairs = spread(generator, 0.1, 0.5, kinds)
    failures = np.array([rounded(rate) for rate in repairs * spread(generator, 0.02, 0.06, kinds)])
    usual = each * (failures / repairs).sum()
    crews = int(np.ceil(usual * generator.uniform(1.8, 2.6)))
    level = crews + int(generator.integers(14, 21))

    def text(groups: int, size: int) -> str:
        """Each variable counts those that are down among `size` machines. Nothing happens beyond the goal."""
        names = [(f"x{kind}_{group}", kind) for kind in range(kinds) for group in range(groups)]
        going = f" & down<{level}" * (size > 1)
        commands = []
        for name, kind in names:
            commands.append(f"[] {name}<{size}{going} -> {failures[kind]}*({size}-{name}) : ({name}'={name}+1);")
            commands.append(f"[] {name}>0{going} -> {repairs[kind]}*{name}*effort : ({name}'={name}-1);")
        formulas = (
            f"formula down = {total(name for name, _ in names)};",
            f"formula effort = min(1, {crews}/max(down, 1));",
        )
        declarations = (f"{name} : [0..{size}];" for name, _ in names)
        return one_module("ctmc", declarations, commands, *formulas, "rewards true : 1; endrewards")

    deadline = generator.choice([20, 200, 2000])
    query = str(generator.choice([f"P=? [ F<={deadline} down>={level} ]", f"R=? [ F down>={level} ]"]))
    return Known(text(each, 1), query, solved(text(1, each), query))


def relays(generator: np.random.Generator) -> Known:
    """A message crosses a field column by column. A relay hears those of the last column that are next to its row."""
    rows = int(generator.integers(4, 7))
    columns = int(generator.integers(6, 10))
    repairs = spread(generator, 0.3, 1, rows * columns).reshape(columns, rows)
    failures = spread(generator, 0.002, 0.01, rows * columns).reshape(columns, rows)
    time = generator.choice([np.inf, 5])
    downs = failures / (failures + repairs) * -np.expm1(-(failures + repairs) * time)

    lines = ["ctmc"]
    chances = {(True,) * rows: 1.0}
    for column in range(columns):
        neighbours = [range(max(row - 1, 0), min(row + 2, rows)) for row in range(rows)]
        for row in range(rows):
            hears = " | ".join(f"r{column - 1}_{other}" for other in neighbours[row]) if column else "true"
            lines.append(f"formula r{column}_{row} = x{column}_{row}=0 & ({hears});")
            lines.append(part(f"x{column}_{row}", failures[column, row], repairs[column, row]))
        earlier, chances = chances, dict.fromkeys(itertools.product([False, True], repeat=rows), 0.0)
        for (before, chance), after in itertools.product(earlier.items(), chances):
            reached = [
                any(before[other] for other in neighbours[row]) * (1 - downs[column, row]) for row in range(rows)
            ]
            chances[after] += chance * np.where(after, reached, 1 - np.array(reached)).prod()
    cut = "!(" + " | ".join(f"r{columns - 1}_{row}" for row in range(rows)) + ")"
    query = f"S=? [ {cut} ]" if time == np.inf else f"P=? [ F[{time:g},{time:g}] {cut} ]"
    return Known("\n".join(lines), query, chances[(False,) * rows])
