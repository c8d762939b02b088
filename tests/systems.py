"""Systems of many parts that seldom fail. Each is small enough to solve, and too large for a scout to see whole."""

import itertools
import random

import bluemoon

QUERIES = ['P=? [ F<=200 "down" ]', 'S=? [ "down" ]', 'R=? [ F "down" ]']


def _loaded(parts, down, kind="ctmc"):
    return bluemoon.loads(f'{kind}\n{"".join(parts)}\nlabel "down" = {down};\nrewards true : 1; endrewards')


def _rate(rng, low, high):
    return f"{10 ** rng.uniform(low, high):.3e}"


def _part(name, failure, repair, more=""):
    moves = f"[] {name}=0 -> {failure} : ({name}'=1); [] {name}=1 -> {repair} : ({name}'=0);"
    return f"module of_{name} {name} : [0..1]; {moves} {more} endmodule\n"


def _units(rng, count, factor="1", more=lambda name: ""):
    """Units that are all alike, or all different; and how many of them are out."""
    names, spread, failure = [f"u{n}" for n in range(count)], rng.choice([0, 1]), rng.uniform(-4, -3)
    rates = [(_rate(rng, failure - spread, failure), _rate(rng, -spread, 0)) for _ in names]
    return [_part(n, f"{f}*({factor})", r, more(n)) for n, (f, r) in zip(names, rates, strict=True)], "+".join(names)


def network(seed):
    """A grid of links, which is down when no path leads from one corner to the opposite one."""
    rng, rows, columns = random.Random(seed), 3, 3
    links = [((r, c), (r + dr, c + dc)) for r in range(rows) for c in range(columns) for dr, dc in ((0, 1), (1, 0))]
    links = [link for link in links if link[1][0] < rows and link[1][1] < columns]
    links += [((0, 0), (1, 1)), ((1, 1), (2, 2)), ((0, 1), (1, 2))]
    paths, pending = [], [([(0, 0)], [])]
    while pending:
        nodes, used = pending.pop()
        for number, link in enumerate(links):
            if nodes[-1] in link and (other := link[link[0] == nodes[-1]]) not in nodes:
                (paths if other == (rows - 1, columns - 1) else pending).append(([*nodes, other], [*used, number]))
    spread = rng.choice([0, 3])
    parts = [_part(f"l{n}", _rate(rng, -4 - spread, -4), _rate(rng, -spread / 3, 0)) for n in range(len(links))]
    return _loaded(parts, "!(" + " | ".join("(" + "&".join(f"l{n}=0" for n in used) + ")" for _, used in paths) + ")")


def cold_spares(seed):
    """Each stage has a spare that starts when its unit fails, unless the switch sticks. Three lost stages are fatal."""
    rng, parts = random.Random(seed), []
    for n in range(6):
        failure, stuck = _rate(rng, -5, -3), _rate(rng, -6, -2)
        parts.append(f"""module stage{n} main{n} : bool; spare{n} : [0..2];
            [] !main{n} -> {failure}*(1-{stuck}) : (main{n}'=true) & (spare{n}'=max(spare{n}, 1))
                         + {failure}*{stuck} : (main{n}'=true) & (spare{n}'=2);
            [] spare{n}=1 -> {failure} : (spare{n}'=2);
            [] main{n} -> 0.1 : (main{n}'=false) & (spare{n}'=spare{n}=1 ? 0 : spare{n});
            [] !main{n} & spare{n}=2 -> 0.05 : (spare{n}'=0);
            endmodule\n""")
    units, out = _units(rng, 3)
    lost = "+".join(f"(main{n} & spare{n}=2 ? 1 : 0)" for n in range(6))
    return _loaded(parts + units, f"{lost}+({out}=3 ? 1 : 0) >= 3")


def discrete_time(seed):
    """One part is looked at in each step, and a rare shock hurts the next few."""
    rng, count = random.Random(seed), 14
    failure, shock = _rate(rng, -5, -3), _rate(rng, -11, -8)
    parts = [f"module air hot : bool; [] !hot -> {shock} : (hot'=true) + 1-{shock} : true;"]
    parts.append("[] hot -> 0.1 : (hot'=false) + 0.9 : true; endmodule\n")
    for n in range(count):
        chance = f"(hot ? 0.3 : {failure})"
        parts.append(f"""module part{n} u{n} : [0..1];
            [] u{n}=0 -> {chance} : (u{n}'=1) + 1-{chance} : true;
            [] u{n}=1 -> 0.5 : (u{n}'=0) + 0.5 : true; endmodule\n""")
    return _loaded(parts, "+".join(f"u{n}" for n in range(count)) + ">=6", "dtmc")


def deep_cause(seed):
    """Three chillers must all be broken, beside fans that break more often, before the room heats and units suffer."""
    rng = random.Random(seed)
    parts = [_part(f"c{n}", _rate(rng, -6, -4), _rate(rng, -2, -1)) for n in range(3)]
    parts += [_part(f"f{n}", _rate(rng, -3, -2), 0.1) for n in range(2)]
    parts.append("""module room hot : bool;
        [] !hot & c0=1 & c1=1 & c2=1 -> 0.2 : (hot'=true); [] hot & c0+c1+c2<3 -> 1 : (hot'=false); endmodule\n""")
    units, out = _units(rng, 10, "hot ? 1000 : 1+f0/10+f1/10")
    return _loaded(parts + units, f"{out}>=6")


def partial_rare_transition(seed):
    """A surge takes some of the units, so that fewer have to fail by themselves."""
    rng = random.Random(seed)
    hit = {f"u{n}" for n in rng.sample(range(15), rng.randint(3, 5))}
    units, out = _units(rng, 15, "10", lambda name: f"[surge] true -> ({name}'=1);" * (name in hit))
    return _loaded([f"module mains [surge] true -> {_rate(rng, -9, -5)} : true; endmodule\n", *units], f"{out}>=7")


def alarm(seed):
    """The goal is a flag, which a monitor sets when enough units are out. A cause that it does not name is likelier."""
    rng = random.Random(seed)
    units, out = _units(rng, 12, "broken=2 ? 300 : 1")
    failure = _rate(rng, -7, -5)
    units.append(f"""module chillers broken : [0..2];
        [] broken<2 -> {failure} : (broken'=broken+1); [] broken>0 -> 0.05 : (broken'=broken-1); endmodule
        module monitor ringing : bool;
        [] !ringing & {out}>=6 -> 50 : (ringing'=true); [] ringing -> 0.5 : (ringing'=false); endmodule\n""")
    return _loaded(units, "ringing")


def lasting_mode(seed):
    """Once in a very long while the system wears, and stays so for nearly as long."""
    rng = random.Random(seed)
    units, out = _units(rng, 13, "worn=1 ? 200 : 10")
    return _loaded([_part("worn", _rate(rng, -12, -10), _rate(rng, -9, -7)), *units], f"{out}>=6")


def fault_tree(seed):
    """Random cut sets of two to five parts, whose rates differ so that cuts of any size may matter."""
    rng, names = random.Random(seed), [f"p{n}" for n in range(15)]
    parts = [_part(name, _rate(rng, -8, -2), _rate(rng, -2, 0)) for name in names]
    cuts = (rng.sample(names, size) for size in itertools.islice(itertools.cycle([5, 4, 3, 4]), 9))
    return _loaded(parts, " | ".join("(" + " & ".join(f"{name}=1" for name in cut) + ")" for cut in cuts))


SYSTEMS = [network, cold_spares, discrete_time, deep_cause, partial_rare_transition, alarm, lasting_mode, fault_tree]
