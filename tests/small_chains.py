"""Small models for testing the estimators, most with answers in closed form."""

import random
from fractions import Fraction

import bluemoon

RUIN = "P=? [ x>0 U x=n ]"


def walk(n, up=1, down=3, kind="ctmc", start=1):
    """A birth-death chain on 0..n: the gambler's fortune, or the length of an M/M/1/n queue."""
    rise, fall = (up, down) if kind == "ctmc" else (f"{up}/({up}+{down})", f"{down}/({up}+{down})")
    return bluemoon.loads(f"""{kind}
        const int n = {n};
        module walk
          x : [0..n] init {start};
          [] true -> {rise} : (x'=min(x+1, n)) + {fall} : (x'=max(x-1, 0));
        endmodule
        rewards "time" true : 1; endrewards
        rewards "lost" x=n : {up}; endrewards""")


def ruin(n, up=1, down=3, start=1):
    """The probability of reaching n before 0."""
    odds = Fraction(down) / Fraction(up)
    return float((odds**start - 1) / (odds**n - 1))


def full(n, up=1, down=3):
    """The long-run probability of being at n."""
    load = Fraction(up) / Fraction(down)
    return float(load**n / sum(load**k for k in range(n + 1)))


def time_to_fill(n, up=1, down=3, start=1):
    """The mean time to reach n in the CTMC."""
    odds = Fraction(down) / Fraction(up)
    return float(sum(odds**j for k in range(start, n) for j in range(k + 1)) / up)


def tandem(c):
    return bluemoon.loads(f"""ctmc
        const int c = {c};
        module queues
          q1 : [0..c];
          q2 : [0..c] init 1;
          [] q1<c -> 3 : (q1'=q1+1);
          [] q1>0 & q2<c -> 2 : (q1'=q1-1) & (q2'=q2+1);
          [] q2>0 -> 6 : (q2'=q2-1);
        endmodule""")


def shortcut(chance=1e-12):
    """A walk to 40, whose 1e-19 is dwarfed by one direct transition."""
    return bluemoon.loads(f"""ctmc
        const int n = 40;
        module walk
          x : [0..n] init 1;
          [] x>0 & x<n -> 1 : (x'=x+1) + 3 : (x'=x-1);
          [] x=1 -> {chance} : (x'=n);
        endmodule""")


def two_routes():
    """The goal lies at either end of a line, and is far likelier to be met at the end b."""
    return bluemoon.loads("""ctmc
        module line
          a : [0..16];
          b : [0..16];
          over : bool;
          [] !over & a+b=0 -> 1 : (a'=1) + 1 : (b'=1) + 2 : (over'=true);
          [] a>0 & a<16 -> 1 : (a'=a+1) + 6 : (a'=a-1);
          [] b>0 & b<16 -> 1 : (b'=b+1) + 4 : (b'=b-1);
        endmodule
        label "goal" = a=16 | b=16;""")


def two_wells(depth):
    """A metastable chain: x drifts to the nearer end, and seldom crosses the middle."""
    return bluemoon.loads(f"""ctmc
        const int d = {depth};
        module wells
          x : [0..2*d];
          [] x<2*d -> (x<d ? 1 : 4) : (x'=x+1);
          [] x>0 -> (x<=d ? 4 : 1) : (x'=x-1);
        endmodule
        rewards "time" true : 1; endrewards""")


def repairable(failure):
    """A stiff reliability model: it is down when all three units of either sort have failed."""
    return bluemoon.loads(f"""ctmc
        module units
          a : [0..3];
          b : [0..3];
          [] a<3 -> (3-a)*{failure} : (a'=a+1);
          [] b<3 -> (3-b)*2*{failure} : (b'=b+1);
          [] a>0 -> 1 : (a'=a-1);
          [] a=0 & b>0 -> 0.5 : (b'=b-1);
        endmodule
        label "down" = a=3 | b=3;
        rewards "time" true : 1; endrewards""")


def random_model(seed):
    """A chain that drifts down, with jumps, self-loops, dead ends, and so at times several bottom components."""
    rng = random.Random(seed)
    kind, top = rng.choice(["dtmc", "ctmc"]), rng.randint(4, 12)
    commands = []
    for state in range(top + 1):
        rates = {max(state - 1, 0): rng.uniform(1, 6), min(state + 1, top): rng.uniform(0.3, 1.5)}
        for target in rng.sample(range(top + 1), rng.randint(0, 2)):
            rates[target] = rng.uniform(0.2, 1) * (0.4 ** (target - state) if target > state else 1)
        if state > 1 and rng.random() < 0.12:
            rates = {target: rate for target, rate in rates.items() if target >= state}
        if state != 1 and rng.random() < 0.06:
            rates = {state: 1.0}
        total = sum(rates.values()) if kind == "dtmc" else 1
        commands.append(f"[] x={state} -> " + " + ".join(f"{r / total!r} : (x'={t})" for t, r in rates.items()) + ";")
    return bluemoon.loads(f"""{kind}
        module m x : [0..{top}] init 1; {" ".join(commands)} endmodule
        label "goal" = x={top} | x={rng.randint(top // 2, top)};
        label "safe" = x!={rng.choice([0, 0, 0, 2, 3])};
        rewards "r" x>={rng.randint(0, top)} : x+1; [] x={rng.randint(0, top)} : 2; endrewards""")


RANDOM_QUERIES = [
    'P=? [ "safe" U "goal" ]',
    'P=? [ "safe" U<=6 "goal" ]',
    'P=? [ "safe" U[3,7] "goal" ]',
    'P=? [ "safe" U>=4 "goal" ]',
    'P=? [ F[5,5] "goal" ]',
    'P=? [ G<=4 "safe" ]',
    'P=? [ G "safe" ]',
    'P=? [ "safe" W "goal" ]',
    "P=? [ X x>1 ]",
    '1 - P=? [ "safe" U "goal" ]',
    'S=? [ "goal" ]',
    '1 - S=? [ "safe" ]',
    'S=? [ "goal" ] / S=? [ x>0 ]',
    'R=? [ F "goal" ]',
    'R=? [ F "goal" | !"safe" ]',
    "R=? [ S ]",
]


def stiff_model(seed):
    """A random graph whose rates range from 1e-12 to 1, so that it has rare transitions, traps and long-lived modes."""
    rng = random.Random(seed)
    kind, top = rng.choice(["dtmc", "ctmc"]), rng.randint(3, 8)
    commands = []
    for state in range(top + 1):
        targets = rng.sample(range(top + 1), rng.choice([1, 2, 2, 3, 3, 4]))
        rates = {target: 10 ** -rng.choice([rng.uniform(0, 1), rng.uniform(0, 12)]) for target in targets}
        total = sum(rates.values()) if kind == "dtmc" else 1
        commands.append(f"[] x={state} -> " + " + ".join(f"{r / total!r} : (x'={t})" for t, r in rates.items()) + ";")
    return bluemoon.loads(f"""{kind}
        module m x : [0..{top}] init 1; {" ".join(commands)} endmodule
        label "goal" = x={top} | x={rng.randint(2, top)};
        label "safe" = x!={rng.choice([0, 0, 0, 2, 3])};
        rewards "r" x>={rng.randint(0, top)} : x+1; [] x={rng.randint(0, top)} : 2; endrewards""")
