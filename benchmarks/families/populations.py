"""Molecules, cases, animals and money."""

import numpy as np
from scipy import linalg, stats

from benchmarks.families.cases import Known, one_module, rare_level, rounded, solved, spread, total


def reactions(generator: np.random.Generator) -> Known:
    """Molecules flow in and change their form independently, so that each form is Poisson at any time.

    Two of the forms interchange quickly.
    """
    count = int(generator.integers(4, 8))
    rates = np.diag(spread(generator, 0.7, 2.5, count - 1), k=1)
    rates += np.diag(spread(generator, 0.1, 0.4, count - 1) * generator.integers(2, size=count - 1), k=-1)
    fast = int(generator.integers(count - 2))
    rates[fast, fast + 1], rates[fast + 1, fast] = spread(generator, 10, 40, 2)
    inflow, decay = rounded(generator.uniform(2, 5)), rounded(generator.uniform(0.4, 1))
    flows = (rates - np.diag(rates.sum(axis=1) + decay * np.eye(count)[-1])).T
    means = np.linalg.solve(-flows, inflow * np.eye(count)[0])
    question = generator.integers(3)
    time = int(generator.integers(6, 14))
    if question:
        means -= linalg.expm(flows * time) @ means
    chances = stats.poisson.sf(np.arange(200) - 1, means[-1])
    level = rare_level(generator, chances)

    last = f"x{count - 1}"
    commands = [f"[] true -> {inflow} : (x0'=x0+1);", f"[] {last}>0 -> {decay}*{last} : ({last}'={last}-1);"]
    for k, to in zip(*np.nonzero(rates), strict=True):
        commands.append(f"[] x{k}>0 -> {rates[k, to]}*x{k} : (x{k}'=x{k}-1) & (x{to}'=x{to}+1);")
    excess = f"rewards {last}>{level} : {last}-{level}; endrewards"
    model = one_module("ctmc", (f"x{k} : int init 0;" for k in range(count)), commands, excess)
    if question == 2:
        return Known(model, f"R=? [ I={time} ]", chances[level + 1 :].sum())
    query = f"P=? [ F[{time},{time}] {last}>={level} ]" if question else f"S=? [ {last}>={level} ]"
    return Known(model, query, chances[level])


def epidemic(generator: np.random.Generator) -> Known:
    return _outbreak(generator) if generator.integers(2) else _dying_out(generator)


def _outbreak(generator: np.random.Generator) -> Known:
    """Stages of incubation do not change how many fall ill in the end."""
    people = int(generator.integers(1000, 8000))
    reproduction = rounded(generator.uniform(0.45, 0.7))
    stages = int(generator.integers(1, 5))
    # Before each further case, a geometric number of the infectious recover.
    infectious = np.eye(1, 400, 1)[0]
    chances = [1.0, 1.0]
    for cases in range(1, len(infectious) - 2):
        odds = reproduction * (people - cases) / people
        for number in range(len(infectious) - 2, 0, -1):
            infectious[number] += infectious[number + 1] / (1 + odds)
        infectious = np.append([0, 0], infectious[1:-1] * odds / (1 + odds))
        chances.append(infectious.sum())
    level = rare_level(generator, np.array(chances))

    names = [*(f"e{k}" for k in range(stages)), "i"]
    declarations = [
        f"s : [0..{people}] init {people - 1};",
        *(f"{n} : [0..{people}] init {int(n == 'i')};" for n in names),
    ]
    commands = [f"[] s>0 & i>0 -> {reproduction}*i*s/{people} : (s'=s-1) & (e0'=e0+1);", "[] i>0 -> i : (i'=i-1);"]
    for name, following, rate in zip(names, names[1:], spread(generator, 0.7, 3, stages), strict=False):
        commands.append(f"[] {name}>0 -> {rate}*{name} : ({name}'={name}-1) & ({following}'={following}+1);")
    return Known(one_module("ctmc", declarations, commands), f"P=? [ F {people}-s>={level} ]", chances[level])


def _dying_out(generator: np.random.Generator) -> Known:
    """An endemic disease in several towns whose people all mix."""
    towns = int(generator.integers(4, 9))
    people = int(generator.integers(25, 45))
    reproduction = rounded(generator.uniform(1.6, 2))

    def text(count: int, size: int) -> str:
        commands = []
        for k in range(count):
            infection = f"{reproduction}*sick*({size}-i{k})/{towns * people}"
            commands += [
                f"[] sick>0 & i{k}<{size} -> {infection} : (i{k}'=i{k}+1);",
                f"[] i{k}>0 -> i{k} : (i{k}'=i{k}-1);",
            ]
        declarations = (f"i{k} : [0..{size}] init {size // people * (people // 3)};" for k in range(count))
        sick = f"formula sick = {total(f'i{k}' for k in range(count))};"
        return one_module("ctmc", declarations, commands, sick, "rewards true : 1; endrewards")

    query = str(generator.choice(["P=? [ F<=10 sick=0 ]", "P=? [ F<=100 sick=0 ]", "R=? [ F sick=0 ]"]))
    return Known(text(towns, people), query, solved(text(1, towns * people), query))


def predators(generator: np.random.Generator) -> Known:
    """Prey and predators whose numbers swing about half of the room. Each comes in two colours, which do not matter."""
    room = 8 * int(generator.integers(25, 36))
    birth, death = spread(generator, 0.8, 1.3, 2)

    def text(colours: int) -> str:
        commands = []
        for c in range(colours):
            commands.append(f"[] h{c}>0 & prey<{room} -> {birth}*h{c} : (h{c}'=h{c}+1);")
            commands.append(f"[] l{c}>0 -> {death}*l{c} : (l{c}'=l{c}-1);")
            for other in range(colours):
                guard = f"h{c}>0 & l{other}>0 & predators<{room}"
                commands.append(f"[] {guard} -> 2*h{c}*l{other}/{room} : (h{c}'=h{c}-1) & (l{other}'=l{other}+1);")
        declarations = (
            f"{kind}{c} : [0..{room}] init {room // 2 // colours};" for kind in "hl" for c in range(colours)
        )
        prey = f"formula prey = {total(f'h{c}' for c in range(colours))};"
        hunters = f"formula predators = {total(f'l{c}' for c in range(colours))};"
        return one_module("ctmc", declarations, commands, prey, hunters)

    query = f"P=? [ F<={generator.integers(6, 10)} predators=0 ]"
    return Known(text(2), query, solved(text(1), query))


def ruin(generator: np.random.Generator) -> Known:
    """Each month brings a premium, and last month's claims of several independent lines."""
    months = int(generator.choice([60, 120, 240]))
    claims = np.ones(1)
    modules = []
    for k in range(int(generator.integers(3, 6))):
        usual, large = int(generator.integers(1, 5)), int(generator.integers(8, 26))
        often, seldom = rounded(generator.uniform(0.2, 0.5)), rounded(generator.uniform(0.01, 0.06))
        claims = np.convolve(claims, np.bincount([0, usual, large], [1 - often - seldom, often, seldom]))
        updates = f"{often} : (c{k}'={usual}) + {seldom} : (c{k}'={large}) + 1-{often}-{seldom} : (c{k}'=0)"
        modules.append(f"module line{k} c{k} : [0..{large}]; [month] true -> {updates}; endmodule")
    premium = int(np.ceil(generator.uniform(1.2, 1.5) * claims @ np.arange(len(claims))))
    # The chance of ruin by capital, for ever more months. The first month has no claims yet.
    chances = np.zeros(2000)
    for _ in range(months - 1):
        extended = np.concatenate([np.ones(len(claims) - 1), chances, np.zeros(premium)])
        chances = np.convolve(extended, claims, "valid")[premium:]
    capital = rare_level(generator, chances[premium:])
    spent = total(f"c{k}" for k in range(len(modules)))
    books = (
        f"module books capital : int init {capital}; [month] true -> (capital'=capital+{premium}-({spent})); endmodule"
    )
    return Known("\n".join(["dtmc", books, *modules]), f"P=? [ F<={months} capital<0 ]", chances[capital + premium])
